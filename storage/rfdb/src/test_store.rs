//! What the unit tests share: a store in a temporary directory, and seeded records.

use std::fs;
use std::sync::Arc;

use compactd_storage::{Location, Result, Store, StoreOptions, TaskIo};
use tempfile::TempDir;

use crate::codec::manifest::{Descriptor, Kind, Level};
use crate::codec::segment::{Record, SegmentReader, SegmentWriter, Source, string_columns};

/// Memory in which no test spills.
pub const AMPLE: usize = 1 << 30;

pub struct TestStore {
    root: TempDir,
    pub store: Store,
}

impl TestStore {
    pub fn new() -> TestStore {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(&Location::Directory(root.path().to_owned()), &StoreOptions::default()).unwrap();
        TestStore { root, store }
    }

    pub fn io(&self, memory: usize) -> TaskIo {
        TaskIo::new(&self.store, Arc::default(), memory)
    }

    pub async fn encode(&self, kind: Kind, shard_id: u16, rows: &[Row], memory: usize) -> (Vec<u8>, Descriptor) {
        let (io, mut bytes) = (self.io(memory), Vec::new());
        let mut writer = SegmentWriter::new(&io, kind, shard_id, memory);
        for row in rows {
            writer.push(&row.record()).await.unwrap();
        }
        let descriptor = writer.finish(&io, memory, &mut bytes).await.unwrap();
        (bytes, descriptor)
    }

    /// Writes over the segment if it exists.
    pub fn put(&self, descriptor: &Descriptor, bytes: &[u8]) {
        let path = self.root.path().join(descriptor.key().unwrap().as_str());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

/// Each record with its fingerprint.
pub async fn decode(source: &Source, descriptor: &Descriptor, level: Level, memory: usize) -> Result<Vec<(Row, u64)>> {
    let (mut reader, mut rows) = (SegmentReader::open(source, descriptor, level, memory).await?, Vec::new());
    while let Some(batch) = reader.next_batch().await? {
        rows.extend((0..batch.rows).map(|row| (Row::of(&batch.record(row)), batch.fingerprint(row))));
    }
    Ok(rows)
}

/// A record that owns its strings.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub numbers: [u128; 2],
    pub strings: [Vec<u8>; 5],
}

impl Row {
    pub fn of(record: &Record) -> Row {
        Row { numbers: record.numbers, strings: record.strings.map(Vec::from) }
    }

    pub fn record(&self) -> Record<'_> {
        Record { numbers: self.numbers, strings: self.strings.each_ref().map(Vec::as_slice) }
    }
}

/// A seed.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % end
    }

    /// Its strings are frequent, rare or unique, short or long, and the same in any column.
    pub fn row(&mut self, kind: Kind, id: u128) -> Row {
        let mut row = Row { numbers: [id, self.below(3) as u128], strings: Default::default() };
        for text in &mut row.strings[..string_columns(kind)] {
            let choices = [3, 3, 400, 1 << 30][self.below(4)];
            let choice = self.below(choices);
            *text = format!("{choice}é").repeat(if choice % 97 == 5 { 300 } else { choice % 7 }).into_bytes();
        }
        row
    }
}
