//! Checks what the host would trip over or misread: for `verify`, and for our own outputs before a publish.

mod indexes;
mod row_group;
mod sst;
#[cfg(test)]
mod tests;

use compactd_storage::{Error, Result, RowCount, TaskIo, Verification};

use self::sst::SstCheck;
use crate::codec::input::Input;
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
        report.record(sst_key(&sst.data_path)?, check_stored(io, &mut check, sst).await)?;
    }
    Ok(report)
}

/// Returns the bytes of its files.
async fn check_stored(io: &TaskIo, check: &mut SstCheck<'_>, sst: &Sst) -> Result<u64> {
    let files = Input::of(io, sst).await?;
    for file in &files {
        // The file may well be healthy, so this is no finding.
        file.check_fits(io, 1).map_err(Error::usage)?;
    }
    check.run(io, sst, &files).await?;
    Ok(files.iter().map(|file| file.source.len()).sum())
}

/// Checks SSTs that belong together, and counts their rows and tombstones.
pub async fn check_ssts(io: &TaskIo, table: &Table, ssts: &[Sst]) -> Result<RowCount> {
    let mut check = SstCheck::new(table);
    let mut count = RowCount::default();
    for sst in ssts {
        count += check.run(io, sst, &Input::of(io, sst).await?).await?;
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
