//! A small writer and reader of a table of numbers, for simulations. Each write is one commit and one level-0 SST.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{ArrayRef, RecordBatch, UInt64Array};
use compactd_storage::{Entropy, Error, Result, Store, TaskIo};

use crate::codec::helpers::Helpers;
use crate::codec::input::Input;
use crate::codec::keys::{COMMIT_COLUMN, KeyCodec};
use crate::codec::log::{Log, Position, Record, Transaction};
use crate::codec::manifest::{Catalog, Table, table_key};
use crate::codec::merger::{Change, Entry, Merger};
use crate::codec::reader::Batch;
use crate::codec::writer::{Shape, SstWriter};
use crate::merge::store_sst;

pub(crate) fn table() -> Table {
    Table {
        table_id: "sample".to_owned(),
        name: "sample".to_owned(),
        schema_fingerprint: String::new(),
        primary_key_columns: vec!["key".to_owned()],
        schema_version: 1,
    }
}

async fn commit(log: &Log, after: &Position, records: Vec<Record>) -> Result<()> {
    if log.commit(&Transaction::new(after, records)?).await? {
        Ok(())
    } else {
        Err(Error::conflict("another commit came first"))
    }
}

/// Commits a catalog with the one table, which has no rows yet.
pub async fn create(store: &Store) -> Result<()> {
    let (log, table) = (Log::new(store, "catalog"), table());
    let catalog = Catalog { tables: [(table.table_id.clone(), Default::default())].into(), next_table_ordinal: 1 };
    let records = vec![
        Record::put("Root".into(), "Catalog", &catalog)?,
        Record::put(table_key(&table.table_id), "TableMeta", &table)?,
    ];
    commit(&log, &log.position().await?, records).await
}

/// `None` deletes a key.
pub async fn write(store: &Store, rows: &BTreeMap<u64, Option<u64>>, now: Duration) -> Result<()> {
    let (log, io) = (Log::new(store, "version"), TaskIo::for_metadata(store));
    let position = log.recover(now).await?;
    let (mut state, commit_ts) = (table().state(&log, position.seq()).await?, position.seq() + 1);

    let commits = UInt64Array::from(vec![commit_ts; rows.len()]);
    let column = |values: UInt64Array| Arc::new(values) as ArrayRef;
    let values = ("value", column(rows.values().map(|value| value.unwrap_or(0)).collect()));
    let data = RecordBatch::try_from_iter([
        ("key", column(rows.keys().copied().collect())),
        values,
        (COMMIT_COLUMN, column(commits.clone())),
    ])
    .map_err(Error::usage)?;
    let codec = KeyCodec::new(&table().primary_key_columns, &data.schema()).map_err(Error::usage)?;
    let shape = Shape { row_group_rows: 64, expected: [64; 2], file_bytes: u64::MAX, files: 1 };
    let (merger, helpers) = (Merger { schema: data.schema(), codec: Arc::new(codec) }, Helpers::none());
    let mut writer = SstWriter::new(&io, &helpers, &merger, shape, 2);
    let batch = |rows| Batch::new("a sample", rows, &merger.codec, 0);
    let batches = [batch(data.clone())?, batch(data.project(&[0, 2]).map_err(Error::usage)?)?];
    for (row, is_tombstone) in rows.values().map(Option::is_none).enumerate() {
        let change = Change { commit: commit_ts, is_tombstone };
        writer.push(Entry { batch: &batches[usize::from(is_tombstone)], row, change, newer: None }).await?;
    }
    for written in writer.finish().await? {
        state.version.add(
            0,
            [store_sst(&io, written, 0, commit_ts, &Entropy::seeded(now.as_nanos() as u64), &mut Vec::new()).await?],
        );
    }
    io.settle().await?;
    commit(&log, &position, state.into_records()?).await
}

/// The rows of the newest segment, even if the head has not reached it.
pub async fn read(store: &Store) -> Result<BTreeMap<u64, u64>> {
    let (log, io) = (Log::new(store, "version"), TaskIo::for_metadata(store));
    let mut seq = log.position().await?.seq();
    while log.segment(seq + 1).await?.is_some() {
        seq += 1;
    }
    let (mut inputs, mut rows) = (Vec::new(), BTreeMap::new());
    for (_, sst) in table().state(&log, seq).await?.version.all() {
        inputs.push(Input::of(&io, sst).await?);
    }
    let Some(first) = inputs.first() else { return Ok(rows) };
    let merger = Merger::new(&table().primary_key_columns, &first[0])?;
    let helpers = Helpers::none();
    let mut entries = merger.open(&io, &helpers, inputs).await?;
    while let Some(entry) = entries.next()? {
        let number = |column: usize| entry.batch.rows.column(column).as_primitive::<UInt64Type>().value(entry.row);
        if entry.newer.is_none() && !entry.change.is_tombstone {
            rows.insert(number(0), number(1));
        }
    }
    Ok(rows)
}
