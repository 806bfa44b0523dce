//! Files that are valid Parquet, and that the host would reject or misread all the same.

use std::sync::Arc;

use arrow_array::types::Int8Type;
use arrow_array::{ArrayRef, DictionaryArray, Float64Array, Int32Array, Int64Array, RecordBatch, UInt64Array};
use compactd_storage::{ErrorKind, Location, Store, StoreOptions, TaskIo};
use parquet::arrow::ArrowWriter;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use serde_json::json;

use super::check_ssts;
use crate::codec::manifest::{Sst, Stats, Table};
use crate::test_writer;

/// Easy to find among the bytes of a file.
const BASE: i64 = 0x0101_0101_0101_0100;

struct Fixture {
    data: Vec<u8>,
    metadata: ParquetMetaData,
    sidecar: Option<Vec<u8>>,
    stats: Option<Stats>,
}

/// Row groups of four rows, in pages of two.
fn properties() -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_max_row_group_size(4)
        .set_write_batch_size(2)
        .set_data_page_row_count_limit(2)
        .set_column_bloom_filter_ndv("key".into(), 4)
}

fn batch(keys: ArrayRef, value: Option<ArrayRef>, commits: Vec<u64>) -> RecordBatch {
    let mut columns = vec![("key", keys)];
    columns.extend(value.map(|value| ("value", value)));
    columns.push(("_commit_ts", Arc::new(UInt64Array::from(commits))));
    RecordBatch::try_from_iter(columns).unwrap()
}

fn keys(offsets: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(offsets.into_iter().map(|offset| BASE + offset)))
}

fn encode(batches: &[RecordBatch], properties: WriterPropertiesBuilder) -> Fixture {
    let mut data = Vec::new();
    let mut writer = ArrowWriter::try_new(&mut data, batches[0].schema(), Some(properties.build())).unwrap();
    for batch in batches {
        writer.write(batch).unwrap();
    }
    let metadata = writer.close().unwrap();
    Fixture { data, metadata, sidecar: None, stats: None }
}

fn with_keys(offsets: [i64; 8]) -> Fixture {
    encode(&[batch(keys(offsets), None, vec![5; 8])], properties())
}

/// The keys 0 to 7 at commit 5, and a tombstone for the key 9 at commit 6.
fn healthy() -> Fixture {
    let mut fixture = with_keys([0, 1, 2, 3, 4, 5, 6, 7]);
    fixture.sidecar = Some(encode(&[batch(keys([9]), None, vec![6])], properties()).data);
    fixture.stats = Some(Stats {
        rows: 8,
        bytes: fixture.data.len() as u64,
        tombstones: 1,
        min_key: Some(vec![json!({"I64": BASE})]),
        max_key: Some(vec![json!({"I64": BASE + 9})]),
        min_commit_ts: Some(5),
        max_commit_ts: Some(6),
    });
    fixture
}

impl Fixture {
    fn first_keys(&self) -> &ColumnChunkMetaData {
        self.metadata.row_group(0).column(0)
    }

    /// Replaces the first `old` from `start` on.
    fn patch(&mut self, start: i64, old: &[u8], new: &[u8]) {
        let rest = &mut self.data[start as usize..];
        let at = rest.windows(old.len()).position(|window| window == old).unwrap();
        rest[at..at + new.len()].copy_from_slice(new);
    }

    async fn check(self) -> compactd_storage::Result<u64> {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("sst")).unwrap();
        std::fs::write(root.path().join("sst/data"), &self.data).unwrap();
        std::fs::write(root.path().join("sst/sidecar"), self.sidecar.as_deref().unwrap_or_default()).unwrap();
        let location = Location::parse(".", root.path()).unwrap();
        let io = TaskIo::for_metadata(&Store::open(&location, &StoreOptions::default()).unwrap());
        let sst = Sst {
            data_path: "data".to_owned(),
            delete_path: self.sidecar.map(|_| "sidecar".to_owned()),
            sst_id: 1,
            stats: self.stats,
            wal_segments: None,
        };
        let table: Table = test_writer::table();
        Ok(check_ssts(&io, &table, &[sst]).await?.rows)
    }

    async fn assert_refused(self, cause: &str) {
        let error = self.check().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Refused);
        assert!(error.object().is_some() && error.to_string().contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_healthy_sst_passes_and_is_counted() {
    assert_eq!(healthy().check().await.unwrap(), 9);
}

#[tokio::test]
async fn keys_must_ascend_within_and_across_row_groups() {
    with_keys([0, 2, 1, 3, 4, 5, 6, 7]).assert_refused("not in order").await;
    with_keys([4, 5, 6, 7, 0, 1, 2, 3]).assert_refused("not in order").await;
}

#[tokio::test]
async fn the_versions_of_a_key_must_descend() {
    let versions = |commits| encode(&[batch(keys([0, 0, 0]), None, commits)], properties());
    assert_eq!(versions(vec![9, 3, 3]).check().await.unwrap(), 3);
    versions(vec![9, 3, 4]).assert_refused("not in order").await;
}

#[tokio::test]
async fn a_null_key_is_refused() {
    let rows = batch(Arc::new(Int64Array::from(vec![None, Some(1)])), None, vec![5; 2]);
    encode(&[rows], properties()).assert_refused("null").await;
}

#[tokio::test]
async fn a_dictionary_must_fit_its_key_type() {
    let labelled = |first: i64| {
        let labels: Vec<String> = (first..first + 64).map(|label| label.to_string()).collect();
        let labels: DictionaryArray<Int8Type> = labels.iter().map(String::as_str).collect();
        batch(keys(first..first + 64), Some(Arc::new(labels)), vec![5; 64])
    };
    let in_groups_of = |rows| encode(&[labelled(0), labelled(64)], properties().set_max_row_group_size(rows));
    assert_eq!(in_groups_of(127).check().await.unwrap(), 128);
    in_groups_of(128).assert_refused("dictionary too large").await;
}

#[tokio::test]
async fn page_indexes_are_required() {
    let unindexed = properties().set_statistics_enabled(EnabledStatistics::Chunk).set_offset_index_disabled(true);
    encode(&[batch(keys(0..8), None, vec![5; 8])], unindexed).assert_refused("no page index").await;
}

#[tokio::test]
async fn a_page_of_nans_needs_no_bounds() {
    let numbers = Float64Array::from(vec![Some(f64::NAN), Some(f64::NAN), Some(-0.0), None, Some(0.0), Some(f64::NAN)]);
    assert_eq!(
        encode(&[batch(keys(0..6), Some(Arc::new(numbers)), vec![5; 6])], properties()).check().await.unwrap(),
        6
    );
}

#[tokio::test]
async fn a_bloom_filter_must_have_every_key() {
    let mut fixture = healthy();
    let chunk = fixture.first_keys();
    let end = (chunk.bloom_filter_offset().unwrap() + i64::from(chunk.bloom_filter_length().unwrap())) as usize;
    fixture.data[end - 32..end].fill(0);
    fixture.assert_refused("the bloom filter misses").await;
}

#[tokio::test]
async fn the_page_index_must_cover_each_page() {
    let mut fixture = healthy();
    let index = fixture.first_keys().column_index_offset().unwrap();
    fixture.patch(index, &(BASE + 3).to_le_bytes(), &(BASE + 2).to_le_bytes());
    fixture.assert_refused("the page index misses a value of page 1").await;
}

#[tokio::test]
async fn the_page_index_must_know_where_each_page_starts() {
    let mut fixture = healthy();
    let index = fixture.first_keys().offset_index_offset().unwrap();
    // The last field of a page's entry is its first row, here 2, which Thrift stores doubled.
    fixture.patch(index, &[0x16, 4, 0], &[0x16, 6, 0]);
    fixture.assert_refused("the rows of its pages").await;
}

#[tokio::test]
async fn statistics_must_cover_their_row_group() {
    let mut fixture = healthy();
    let footer = fixture.metadata.row_group(1).column(1).offset_index_offset().unwrap();
    // The bound is there twice, in an old field and a new one.
    for _ in 0..2 {
        fixture.patch(footer, &(BASE + 3).to_le_bytes(), &(BASE + 2).to_le_bytes());
    }
    fixture.assert_refused("the statistics miss").await;
}

#[tokio::test]
async fn the_manifest_must_cover_rows_and_tombstones() {
    type Change = fn(&mut Stats);
    let changes: [(Change, &str); 8] = [
        (|stats| stats.rows = 7, "as many rows"),
        (|stats| stats.tombstones = 2, "as many rows"),
        (|stats| stats.bytes += 1, "bytes long"),
        (|stats| stats.min_key = Some(vec![json!({"I64": BASE + 1})]), "`min_key`"),
        (|stats| stats.min_key = Some(vec![json!({"U64": 0})]), "`min_key`"),
        (|stats| stats.max_key = Some(vec![json!({"I64": BASE + 7})]), "`max_key`"),
        (|stats| stats.min_commit_ts = Some(6), "its commit 5"),
        (|stats| stats.max_commit_ts = Some(5), "its commit 6"),
    ];
    for (change, cause) in changes {
        let mut fixture = healthy();
        change(fixture.stats.as_mut().unwrap());
        fixture.assert_refused(cause).await;
    }
}

#[tokio::test]
async fn a_sidecar_must_be_named_and_have_the_keys_of_the_table() {
    Fixture { sidecar: None, ..healthy() }.assert_refused("names no sidecar").await;
    let narrow = encode(&[batch(Arc::new(Int32Array::from(vec![9])), None, vec![6])], properties());
    Fixture { sidecar: Some(narrow.data), ..healthy() }.assert_refused("key columns").await;
}
