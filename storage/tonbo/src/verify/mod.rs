//! Checks what the host would trip over or misread: for `verify`, and for our own outputs before a publish.

mod indexes;
mod sst;
#[cfg(test)]
mod tests;

use compactd_storage::{Error, Result, RowCount, TaskIo, Verification};

use self::sst::SstCheck;
use crate::codec::log::Log;
use crate::codec::manifest::{Sst, Table, sst_key};
use crate::version::tip::Tip;

/// Checks the three logs, and every SST of the newest version.
pub async fn check_table(io: &TaskIo, tip: &Tip) -> Result<Verification> {
    let mut report = Verification::default();
    for name in ["catalog", "version", "gc"] {
        let log = Log::new(io.store(), name);
        report.record(format!("manifest/{name}"), check_log(io, &log).await)?;
    }
    let mut check = SstCheck::new(&tip.table);
    for (_, sst) in tip.state.version.all() {
        let before = io.meter().bytes_read();
        let checked = check.run(io, sst).await.map(|_| io.meter().bytes_read() - before);
        report.record(sst_key(&sst.data_path)?, checked)?;
    }
    Ok(report)
}

/// Checks SSTs that belong together, and counts their rows and tombstones.
pub async fn check_ssts(io: &TaskIo, table: &Table, ssts: &[Sst]) -> Result<RowCount> {
    let mut check = SstCheck::new(table);
    let mut count = RowCount::default();
    for sst in ssts {
        count += check.run(io, sst).await?;
    }
    Ok(count)
}

/// The host reads a log's old segments too. Returns the bytes of all.
async fn check_log(io: &TaskIo, log: &Log) -> Result<u64> {
    let position = log.position().await?;
    let mut total = 0;
    for seq in 1..=position.seq() {
        let key = log.segment_key(seq)?;
        let bytes = log.segment_bytes(seq).await?.ok_or_else(|| Error::missing(&key))?;
        position.check_segment(&key, &bytes)?;
        total += bytes.len() as u64;
        io.meter().worked().await;
    }
    Ok(total)
}
