//! Merges of files with pages as large as the host makes them, in one pass and in several.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, UInt64Type};
use arrow_array::{ArrayRef, BinaryArray, FixedSizeBinaryArray, ListArray, RecordBatch, UInt64Array};
use compactd_storage::{Entropy, ErrorKind, Location, Meter, Result, Store, StoreOptions, TaskIo, Throttles};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use tempfile::TempDir;
use tokio::time::Instant;

use super::history::Cutoffs;
use super::passes::{Merge, Merged};
use super::{shape, store_sst};
use crate::codec::input::Input;
use crate::codec::manifest::Sst;
use crate::test_writer::table;
use crate::verify::check_ssts;
use crate::version::content::Listing;

const AMPLE: usize = 256 << 20;

struct Fixture {
    root: TempDir,
    throttles: Arc<Throttles>,
    ssts: Vec<Sst>,
    /// The newest row of each key.
    model: BTreeMap<u64, RecordBatch>,
}

/// Every third is null, and every fifth repeats an earlier one.
fn blobs(rows: u64, width: usize) -> impl Iterator<Item = Option<Vec<u8>>> {
    let blob = move |number: u64| number.to_le_bytes().repeat(width / 8);
    (0..rows).map(move |row| (row % 3 > 0).then(|| blob(if row % 5 == 0 { row / 2 } else { row })))
}

fn wide_binaries(rows: u64, width: usize) -> ArrayRef {
    Arc::new(BinaryArray::from_iter(blobs(rows, width)))
}

impl Fixture {
    fn new() -> Fixture {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("sst")).unwrap();
        Fixture { root, throttles: Arc::default(), ssts: Vec::new(), model: BTreeMap::new() }
    }

    /// Adds an SST with the keys from `first_key` on. An older commit does not replace a row, nor does the same one.
    fn add(&mut self, first_key: u64, commit: u64, values: ArrayRef, compression: Compression) {
        let keys = first_key..first_key + values.len() as u64;
        let rows = RecordBatch::try_from_iter_with_nullable([
            ("key", Arc::new(UInt64Array::from_iter_values(keys.clone())) as ArrayRef, false),
            ("value", values, true),
            ("_commit_ts", Arc::new(UInt64Array::from_iter_values(keys.clone().map(|_| commit))), false),
        ])
        .unwrap();
        let commit_of = |row: &RecordBatch| row.column(2).as_primitive::<UInt64Type>().value(0);
        for (row, key) in keys.enumerate() {
            if self.model.get(&key).is_none_or(|held| commit_of(held) < commit) {
                self.model.insert(key, rows.slice(row, 1));
            }
        }
        let data_path = format!("{}.parquet", self.ssts.len());
        let file = std::fs::File::create(self.root.path().join("sst").join(&data_path)).unwrap();
        let properties = WriterProperties::builder().set_compression(compression).set_data_page_size_limit(8 << 20);
        let mut writer = ArrowWriter::try_new(file, rows.schema(), Some(properties.build())).unwrap();
        writer.write(&rows).unwrap();
        writer.close().unwrap();
        self.ssts.push(Sst { data_path, delete_path: None, sst_id: 1, stats: None, wal_segments: None });
    }

    fn io(&self, memory: usize) -> TaskIo {
        let location = Location::parse(".", self.root.path()).unwrap();
        let meter = Meter::within(&Arc::default(), &self.throttles, &Arc::default());
        TaskIo::new(&Store::open(&location, &StoreOptions::default()).unwrap(), meter, memory)
    }

    /// Merges all SSTs, and has the library's own reader compare the result with the model. Returns its size.
    async fn merge(&self, memory: usize) -> Result<u64> {
        let (io, inputs) = (self.io(memory), self.ssts.iter().collect::<Vec<_>>());
        let merge = Merge {
            table: &table(),
            inputs: &inputs,
            shape: shape(&inputs, 0, u64::MAX, 1),
            cutoffs: Cutoffs { oldest_snapshot: u64::MAX, settled_below: 0 },
            listing: &Listing::read(io.store()).await?,
            listed_at: Duration::ZERO,
        };
        let Merged { mut written, rows, .. } = merge.run(&io).await?;
        let output = store_sst(&io, written.remove(0), 0, 1, &Entropy::seeded(memory as u64), &mut Vec::new()).await?;
        io.settle().await?;

        let file = std::fs::File::open(self.root.path().join("sst").join(&output.data_path)).unwrap();
        let mut expected = self.model.values();
        for batch in ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap().map(Result::unwrap) {
            assert!((0..batch.num_rows()).all(|row| Some(&batch.slice(row, 1)) == expected.next()));
        }
        assert_eq!(expected.len(), 0);
        let mut accounted = check_ssts(&io, &table(), &[output]).await?;
        rows.dropped.values().for_each(|count| accounted += *count);
        assert_eq!(accounted, rows.read);
        assert_eq!(check_ssts(&io, &table(), &self.ssts).await?, rows.read);
        Ok(io.meter().bytes_written())
    }
}

fn zstd() -> Compression {
    Compression::ZSTD(Default::default())
}

#[tokio::test]
async fn large_pages_are_read_in_pieces() {
    let fixed = FixedSizeBinaryArray::try_from_sparse_iter_with_size(blobs(1100, 4000), 4000).unwrap();
    let list =
        |row: i64| (row % 7 > 0).then(|| (0..row % 4 * 700).map(move |item| (item != 5).then_some(row << 20 | item)));
    let lists = ListArray::from_iter_primitive::<Int64Type, _, _>((0..600).map(list));
    let columns: [(ArrayRef, _); 3] =
        [(wide_binaries(2100, 6000), zstd()), (Arc::new(fixed), Compression::UNCOMPRESSED), (Arc::new(lists), zstd())];
    for (values, compression) in columns {
        let mut fixture = Fixture::new();
        fixture.add(0, 1, values.clone(), compression);
        fixture.add(50, 2, values.slice(0, 20), compression);
        let input = Input::of(&fixture.io(AMPLE), &fixture.ssts[0]).await.unwrap().remove(0);
        let largest_page = input.chunks(0).unwrap()[1].headers.iter().map(|page| page.bytes).max().unwrap();
        assert!(input.chunks(0).unwrap()[1].memory() < largest_page);

        fixture.merge(AMPLE).await.unwrap();
    }
}

#[tokio::test]
async fn passes_keep_the_order_that_decides_between_equal_commits() {
    let mut fixture = Fixture::new();
    for sst in 0..45 {
        let values = Arc::new(UInt64Array::from(vec![sst; 30]));
        fixture.add(sst * 7 % 50, sst % 3, values, zstd());
    }
    for memory in [1 << 20, 6 << 20, 12 << 20, AMPLE] {
        fixture.merge(memory).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn an_output_is_written_once_and_passes_are_paid_for() {
    let mut fixture = Fixture::new();
    for sst in 0..4 {
        fixture.add(sst * 100, 1, wide_binaries(100, 8), zstd());
    }
    fixture.throttles.write.set(Some(1));
    let seconds_beyond_output = async |memory| {
        let start = Instant::now();
        let output_bytes = fixture.merge(memory).await.unwrap();
        start.elapsed().as_secs_f64().round() - output_bytes as f64
    };

    assert_eq!(seconds_beyond_output(AMPLE).await, 0.0);
    assert!(seconds_beyond_output(1 << 20).await > 1000.0);
}

#[tokio::test]
async fn an_sst_that_cannot_fit_is_refused_with_the_remedy() {
    let mut fixture = Fixture::new();
    fixture.add(0, 1, wide_binaries(2, 12 << 20), zstd());

    let error = fixture.merge(4 << 20).await.unwrap_err();

    assert_eq!((error.kind(), error.object()), (ErrorKind::Refused, Some("sst/0.parquet")));
    assert!(error.to_string().contains("raise `memory_budget`"), "{error}");
}

#[tokio::test]
async fn damage_to_a_large_page_is_refused_by_name() {
    let mut fixture = Fixture::new();
    fixture.add(0, 1, wide_binaries(900, 6000), Compression::UNCOMPRESSED);
    let (io, path) = (fixture.io(AMPLE), fixture.root.path().join("sst/0.parquet"));
    let input = Input::of(&io, &fixture.ssts[0]).await.unwrap().remove(0);
    let [dictionary, positions] = &input.chunks(0).unwrap()[1].headers[..] else { panic!("not two pages") };
    let healthy = std::fs::read(&path).unwrap();
    // The length of the first value, that of the levels, and the last positions.
    for place in [dictionary.body.start, positions.body.start, positions.body.end - 40] {
        let mut damaged = healthy.clone();
        damaged[place as usize..][..4].fill(0xff);
        std::fs::write(&path, damaged).unwrap();

        let error = check_ssts(&io, &table(), &fixture.ssts).await.unwrap_err();

        assert_eq!((error.kind(), error.object()), (ErrorKind::Refused, Some("sst/0.parquet")), "{error}");
    }
}
