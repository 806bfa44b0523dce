//! The writer and the reader against each other, in ample and in scant memory.

use std::collections::BTreeSet;

use super::layout::{FOOTER_LEN, number};
use super::*;
use crate::codec::manifest::{Descriptor, Kind, Level};
use crate::test_store::{AMPLE, Random, Row, TestStore, decode};

const KINDS: [Kind; 2] = [Kind::Nodes, Kind::Edges];
/// With none, every batch is one record.
const MEMORIES: [usize; 2] = [0, AMPLE];

fn row(id: u128, strings: [&str; 5]) -> Row {
    Row { numbers: [id, id + 100], strings: strings.map(Vec::from) }
}

async fn encoded(kind: Kind, ids: &[u128]) -> (Vec<u8>, Descriptor) {
    let rows: Vec<Row> = ids.iter().map(|&id| row(id, ["first", "second", "é", "a.rs", "{}"])).collect();
    TestStore::new().encode(kind, 0, &rows, AMPLE).await
}

/// It must not depend on the memory whether there is one.
async fn fault(bytes: &[u8], descriptor: &Descriptor, level: Level) -> String {
    let mut faults = Vec::new();
    for memory in MEMORIES {
        let outcome = decode(&Source::of_bytes(bytes).unwrap(), descriptor, level, memory).await;
        faults.push(outcome.err().map(|error| error.to_string()).unwrap_or_default());
    }
    assert_eq!(faults[0].is_empty(), faults[1].is_empty(), "{faults:?}");
    faults.remove(0)
}

#[tokio::test]
async fn a_segment_has_the_same_bytes_and_records_in_any_memory() {
    let (store, mut random) = (TestStore::new(), Random(2));
    for kind in KINDS {
        let rows: Vec<Row> = (0..1500).map(|id| random.row(kind, id << 100)).collect();
        let (expected, descriptor) = store.encode(kind, 0, &rows, AMPLE).await;
        for memory in [2000, 40_000, 400_000] {
            let (bytes, described) = store.encode(kind, 0, &rows, memory).await;
            assert!(bytes == expected && described == descriptor, "{kind:?} in {memory} bytes");

            store.put(&descriptor, &bytes);
            let (source, _) =
                Source::open(&store.io(0), descriptor.key().unwrap(), descriptor.byte_size, 0).await.unwrap();
            let read = decode(&source, &descriptor, Level::One, memory).await.unwrap();
            assert!(read.iter().map(|(row, _)| row).eq(&rows), "{kind:?} in {memory} bytes");
        }
    }
}

#[tokio::test]
async fn a_fingerprint_depends_on_every_column_and_on_the_shard() {
    let mut rows = vec![row(1, ["a", "b", "c", "d", "e"]); 9];
    for (column, row) in rows.iter_mut().enumerate().take(5) {
        row.strings[column] = "other".into();
    }
    rows[5].numbers[0] += 1 << 100;
    rows[6].numbers[1] += 1;
    rows[7].strings.swap(0, 1);

    let mut distinct = BTreeSet::new();
    for shard in [0, 1] {
        let (bytes, descriptor) = TestStore::new().encode(Kind::Nodes, shard, &rows, AMPLE).await;
        let read = decode(&Source::of_bytes(&bytes).unwrap(), &descriptor, Level::Zero, AMPLE).await.unwrap();
        distinct.extend(read.into_iter().map(|(_, fingerprint)| fingerprint));
    }

    assert_eq!(distinct.len(), 18);
}

#[tokio::test]
async fn a_shard_whose_strings_overflow_the_offsets_is_refused_by_name() {
    let store = TestStore::new();
    for memory in MEMORIES {
        let encode = async |limit| {
            let mut writer = SegmentWriter::new(&store.io(0), Kind::Nodes, 7, memory);
            writer.max_string_bytes = limit;
            writer.push(&row(1, ["a", "b", "c", "d", "a"]).record()).await.unwrap();
            writer.finish(&store.io(0), memory, &mut Vec::new()).await.map_err(|error| error.to_string())
        };
        assert!(encode(4).await.is_ok());
        assert!(encode(3).await.is_err_and(|cause| cause.contains("shard 7") && cause.contains("overflow")));
    }
}

#[tokio::test]
async fn a_record_that_does_not_fit_is_refused_with_the_remedy() {
    let rows = [row(1, ["a", "b", "c", "d", &"e".repeat(4 << 20)])];
    let (bytes, descriptor) = TestStore::new().encode(Kind::Nodes, 0, &rows, AMPLE).await;
    let source = Source::of_bytes(&bytes).unwrap();

    let error = decode(&source, &descriptor, Level::One, 1 << 20).await.err().unwrap();

    assert!(error.to_string().contains("raise `memory_budget`"), "{error}");
    assert!(decode(&source, &descriptor, Level::One, AMPLE).await.is_ok());
}

#[tokio::test]
async fn a_segment_that_is_written_to_between_two_reads_is_noticed() {
    let (store, (bytes, descriptor)) = (TestStore::new(), encoded(Kind::Nodes, &[1]).await);
    store.put(&descriptor, &bytes);
    let (source, stamp) = Source::open(&store.io(0), descriptor.key().unwrap(), descriptor.byte_size, 0).await.unwrap();
    assert!(source.check_unchanged(stamp).is_ok());

    store.put(&descriptor, &bytes[1..]);

    assert!(source.check_unchanged(stamp).is_err());
}

#[tokio::test]
async fn only_level_one_has_to_be_sorted_and_free_of_repeats() {
    for kind in KINDS {
        for ids in [[1, 3, 2], [1, 2, 2]] {
            let (bytes, descriptor) = encoded(kind, &ids).await;
            assert_eq!(fault(&bytes, &descriptor, Level::Zero).await, "");
            assert!(fault(&bytes, &descriptor, Level::One).await.contains("record 2 is out of order"));
        }
    }
}

#[tokio::test]
async fn a_list_in_the_manifest_is_empty_or_complete() {
    let (bytes, mut descriptor) = encoded(Kind::Nodes, &[1]).await;
    descriptor.file_paths = vec!["b.rs".to_owned()];
    assert!(fault(&bytes, &descriptor, Level::One).await.contains("misses the file \"a.rs\""));
    descriptor.file_paths.clear();
    assert_eq!(fault(&bytes, &descriptor, Level::One).await, "");
}

#[tokio::test]
async fn a_field_with_too_many_values_needs_no_zone() {
    let rows: Vec<Row> =
        (0..=zone_map::MAX_VALUES).map(|id| row(id as u128, ["", "type", "", &id.to_string(), ""])).collect();
    let (bytes, descriptor) = TestStore::new().encode(Kind::Nodes, 0, &rows, AMPLE).await;
    assert!(decode(&Source::of_bytes(&bytes).unwrap(), &descriptor, Level::One, 1 << 20).await.is_ok());
}

#[tokio::test]
async fn strings_that_no_record_names_and_bytes_between_strings_are_checked_too() {
    let rows = [row(1, ["type", "metadata", "", "", ""])];
    let (original, descriptor) = TestStore::new().encode(Kind::Edges, 0, &rows, AMPLE).await;
    let footer = original.len() - FOOTER_LEN;
    let (metadata_number, metadata_len) = (32 + 32 + 4, number(&original[footer + 24..][..8]) + 8 + 8 + 4);
    for zeroed in [metadata_number, metadata_len] {
        let mut bytes = original.clone();
        bytes[zeroed] = 0;
        assert_eq!(fault(&bytes, &descriptor, Level::One).await, "");
        bytes[footer - 1] = 0xc3;
        assert!(fault(&bytes, &descriptor, Level::One).await.contains("string table"));
    }
}

#[tokio::test]
async fn changed_bytes_cause_no_panic_and_are_noticed_in_every_part() {
    for kind in KINDS {
        let (bytes, descriptor) = encoded(kind, &[1, 2, 3]).await;
        let mut faults = String::new();
        for position in 0..bytes.len() {
            for value in [0, 1, 0x7f, 0xff] {
                let mut changed = bytes.clone();
                changed[position] = value;
                faults += &fault(&changed, &descriptor, Level::One).await;
            }
        }
        for part in ["filter misses", "filter of the segment", "zone map misses", "string table", "footer"] {
            assert!(faults.contains(part), "{kind:?}: no fault names `{part}`");
        }
    }
}
