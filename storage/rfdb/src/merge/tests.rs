//! Folds of made-up versions, in ample and in scant memory.

use std::collections::btree_map::Entry;

use super::*;
use crate::codec::segment::Source;
use crate::test_store::{AMPLE, Random, Row, TestStore, decode};

/// Each segment has a shard and its rows. The first has precedence.
async fn version(store: &TestStore, kind: Kind, segments: &[(u16, Vec<Row>)]) -> Manifest {
    let stats = r#"{"total_nodes": 0, "total_edges": 0, "node_segment_count": 0, "edge_segment_count": 0}"#;
    let empty =
        format!(r#"{{"version": 1, "created_at": 0, "node_segments": [], "edge_segments": [], "stats": {stats}}}"#);
    let mut manifest: Manifest = serde_json::from_str(&empty).unwrap();
    for (segment_id, (shard_id, rows)) in (0..).zip(segments.iter().rev()) {
        let (bytes, descriptor) = store.encode(kind, *shard_id, rows, AMPLE).await;
        let descriptor = Descriptor { segment_id, ..descriptor };
        store.put(&descriptor, &bytes);
        if kind == Kind::Nodes { &mut manifest.node_segments } else { &mut manifest.edge_segments }.push(descriptor);
    }
    manifest
}

fn delete(manifest: &mut Manifest, kind: Kind, row: &Row) {
    let [id, dst] = row.numbers;
    match kind {
        Kind::Nodes => manifest.tombstoned_node_ids.insert(id),
        Kind::Edges => {
            manifest.tombstoned_edge_keys.insert((id, dst, String::from_utf8(row.strings[0].clone()).unwrap()))
        }
    };
}

/// The rows of each output with their shard, and the account, which must balance.
async fn fold_in(store: &TestStore, manifest: &Manifest, kind: Kind, memory: usize) -> (Vec<(u16, Row)>, RowAccount) {
    let (io, mut account, mut rows) = (store.io(memory), RowAccount::default(), Vec::new());
    let outputs = fold_kind(&io, manifest, kind, &mut Digest::new(manifest).unwrap(), &mut account).await.unwrap();
    let mut accounted = RowCount::default();
    for (output, descriptor) in outputs {
        let key = Key::new(format!("output-{memory}-{}", descriptor.shard_id)).unwrap();
        io.keep(key.clone(), output).await.unwrap();
        io.settle().await.unwrap();
        let (source, _) = Source::open(&io, key, descriptor.byte_size, 0).await.unwrap();
        for (row, fingerprint) in decode(&source, &descriptor, Level::One, AMPLE).await.unwrap() {
            accounted.add_row(fingerprint);
            rows.push((descriptor.shard_id, row));
        }
    }
    assert_eq!(live_rows(&io, manifest).await.unwrap(), accounted);
    account.dropped.values().for_each(|dropped| accounted += *dropped);
    assert_eq!(accounted, account.read);
    (rows, account)
}

#[tokio::test]
async fn the_first_row_of_the_first_segment_wins_and_the_others_are_accounted_for() {
    let (store, mut random) = (TestStore::new(), Random(3));
    let [first, second] = [[2, 3, 2], [2, 1, 3]].map(|ids| ids.map(|id| random.row(Kind::Nodes, id)).to_vec());
    let mut manifest = version(&store, Kind::Nodes, &[(0, first.clone()), (0, second.clone())]).await;
    delete(&mut manifest, Kind::Nodes, &first[1]);

    let (rows, account) = fold_in(&store, &manifest, Kind::Nodes, AMPLE).await;

    assert_eq!(rows, [(0, second[1].clone()), (0, first[0].clone())]);
    let dropped: Vec<_> = account.dropped.iter().map(|(reason, count)| (reason.as_str(), count.rows)).collect();
    assert_eq!(dropped, [("deleted", 2), ("duplicate", 1), ("superseded", 1)]);
}

#[tokio::test]
async fn a_fold_keeps_what_a_map_of_first_copies_would_in_any_memory() {
    for kind in [Kind::Nodes, Kind::Edges] {
        let (store, mut random) = (TestStore::new(), Random(4));
        let mut segments = Vec::new();
        for (shard, len) in [(1, 40), (0, 1500), (2, 0), (1, 900), (0, 1)] {
            let ids: Vec<u128> = (0..len).map(|_| ((random.below(40) << 57) | random.below(40)) as u128).collect();
            segments.push((shard, ids.into_iter().map(|id| random.row(kind, id << 8)).collect::<Vec<_>>()));
        }
        let mut manifest = version(&store, kind, &segments).await;
        let mut model = BTreeMap::new();
        for (shard, rows) in &segments {
            for row in rows {
                if let Entry::Vacant(entry) = model.entry(row.record().key(kind)) {
                    entry.insert((*shard, row.clone()));
                }
            }
        }
        let unknown = random.row(kind, 1);
        for row in segments[1].1.iter().step_by(9).chain([&unknown]) {
            delete(&mut manifest, kind, row);
            model.remove(&row.record().key(kind));
        }
        let mut expected: Vec<(u16, Row)> = model.into_values().collect();
        expected.sort_by_key(|(shard, _)| *shard);

        for memory in [20_000, 500_000, AMPLE] {
            assert!(fold_in(&store, &manifest, kind, memory).await.0 == expected, "{kind:?} in {memory} bytes");
        }
    }
}

#[tokio::test]
async fn a_digest_holds_until_a_file_or_a_tombstone_changes() {
    let (store, rows) = (TestStore::new(), vec![Random(5).row(Kind::Nodes, 1)]);
    let manifest = version(&store, Kind::Nodes, &[(0, rows.clone())]).await;
    let mut digest = Digest::new(&manifest).unwrap();
    digest.add(&store.io(0), &manifest.node_segments[0], 0).await.unwrap();
    let digested = digest.finish(&manifest).unwrap();
    assert!(digested.still_holds(&store.store, &manifest).await.unwrap());

    let mut with_tombstone = manifest.clone();
    delete(&mut with_tombstone, Kind::Nodes, &rows[0]);
    assert!(!digested.still_holds(&store.store, &with_tombstone).await.unwrap());

    store.put(&manifest.node_segments[0], b"other");
    assert!(!digested.still_holds(&store.store, &manifest).await.unwrap());
}
