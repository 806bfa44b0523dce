//! The integrity check: every object of the current version exists, matches its hash and is well formed.

use std::collections::BTreeSet;

use compactd_storage::{Error, ErrorKind, JobIo, Result, Verification};
use futures::{StreamExt, stream};

use crate::bucket::Cursor;
use crate::cbor::{self, Cbor};
use crate::hash::Hash;
use crate::objects::{Address, TrackDir};
use crate::opaque::Directory;
use crate::outboard::{BLOCK_LEN, TreeHasher};
use crate::scalar::{self, ScalarTrack};
use crate::snapshot::{Content, Snapshot};
use crate::spatial::{Entry, SpatialTrack};

/// Keys of a registry entry that name an object, and where that object is.
const REGISTERED_OBJECTS: [(&str, &str); 5] = [
    ("spatial_index", "spatial-index"),
    ("vector_compressor", "vector-compressor"),
    ("scalar_index_hash", "scalar-index"),
    ("graph_index", "graph-index"),
    ("head", "tombstones"),
];
const WINDOW: usize = 1 << 20;

pub async fn verify(io: &JobIo, manifest: Hash) -> Result<Verification> {
    let mut report = Verification::default();
    let snapshot = match Snapshot::load(io.store(), manifest, None).await {
        Ok(snapshot) => snapshot,
        Err(error) => return report.record(Address::manifest(manifest).key, Err(error)).map(|()| report),
    };
    let mut metadata = BTreeSet::from([Address::manifest(manifest)]);
    for (_, entry) in snapshot.manifest.registry.as_map().into_iter().flatten() {
        for (key, directory) in REGISTERED_OBJECTS {
            let mut hashes = Vec::new();
            entry.find(key).into_iter().for_each(|value| cbor::collect_hashes(value, &mut hashes));
            metadata.extend(hashes.into_iter().map(|hash| Address::new(directory, hash)));
        }
    }
    for field in &snapshot.fields {
        let name = format!("field `{}`", field.node.key.field);
        let dir = match (field.node.dir(), &field.content) {
            (_, Content::Refused(error)) => Err(error.clone()),
            (dir, _) => dir.map_err(Error::refused),
        };
        let Ok(dir) = &dir else {
            report.record(name, dir.map(|_| 0))?;
            continue;
        };
        let hot_shard = snapshot
            .manifest
            .registry
            .find(dir.modality())
            .and_then(|entry| entry.get("hot_shard", Cbor::address).ok());
        metadata.extend(hot_shard.map(|hash| dir.object("hot-shard", hash)));
        // Loading the snapshot has checked the Tracks and pages of the first two kinds.
        match &field.content {
            Content::Spatial(track) => verify_buckets(io, track, &mut report).await?,
            Content::Scalar(track) => verify_packs(io, track, &mut report).await?,
            _ => verify_opaque(io, dir, field.node.key.address, &mut report).await?,
        }
    }
    for address in metadata {
        report.record(&address.key, verify_payload(io, &address, None).await)?;
    }
    Ok(report)
}

/// Checks an object's hash and, if it has an outboard, that too: a wrong one breaks the SDK's ranged reads.
async fn verify_payload(io: &JobIo, address: &Address, len: Option<u64>) -> Result<u64> {
    let len = match len {
        Some(len) => len,
        None => io.store().len_of(&address.key).await?.ok_or_else(|| address.damaged("the object is missing"))?,
    };
    let mut hasher = TreeHasher::new(io);
    let mut reader = io.open(address.key.clone(), len, WINDOW).await?;
    let mut block = vec![0; len.min(BLOCK_LEN as u64) as usize];
    for offset in (0..len).step_by(BLOCK_LEN) {
        block.truncate((len - offset) as usize);
        reader.read(&mut block).await?;
        hasher.push(&block)?;
    }
    let (hash, pieces) = hasher.finish();
    address.check(hash)?;

    let key = address.outboard_key();
    let Some(stored_len) = io.store().len_of(&key).await? else { return Ok(len) };
    let wrong =
        || Error::damaged(&key, "the outboard does not match its object; delete it, since reads work without one");
    if stored_len != 8 + 64 * len.div_ceil(1024).saturating_sub(1) {
        return Err(wrong());
    }
    let mut reader = io.open(key.clone(), stored_len, WINDOW).await?;
    for piece in pieces {
        let piece = piece?;
        let mut stored = vec![0; piece.len()];
        reader.read(&mut stored).await?;
        if stored != piece {
            return Err(wrong());
        }
    }
    Ok(len + stored_len)
}

async fn verify_buckets(io: &JobIo, track: &SpatialTrack, report: &mut Verification) -> Result<()> {
    let entries: BTreeSet<Entry> = track.entries().copied().collect();
    let check = |entry: Entry| async move {
        let bucket = track.dir.object(entry.cell, entry.bucket);
        let mut checked = vec![(verify_payload(io, &bucket, Some(entry.bytes)).await, bucket.key)];
        if let Some(vectors) = entry.vectors.map(|hash| track.dir.object("vectors", hash)) {
            checked.push((verify_payload(io, &vectors, track.layout.vectors_len(&entry)).await, vectors.key));
        }
        if checked.iter().all(|(outcome, _)| outcome.is_ok())
            && let Err(error) = Cursor::open(io, track, &entry, 1024).await
        {
            checked[0].0 = Err(error);
        }
        checked
    };
    let mut outcomes = stream::iter(entries).map(check).buffered(io.store().read_overlap());
    while let Some(checked) = outcomes.next().await {
        checked.into_iter().try_for_each(|(outcome, key)| report.record(key, outcome))?;
    }
    Ok(())
}

async fn verify_packs(io: &JobIo, track: &ScalarTrack, report: &mut Verification) -> Result<()> {
    for (pack, entries) in track.packs() {
        let address = track.dir.object("bucket", pack);
        let outcome = match scalar::read_pack(io, &track.dir, pack, &entries).await {
            Ok(_) => verify_payload(io, &address, None).await,
            Err(error) => Err(error),
        };
        report.record(&address.key, outcome)?;
    }
    Ok(())
}

async fn verify_opaque(io: &JobIo, dir: &TrackDir, track: Hash, report: &mut Verification) -> Result<()> {
    let directory = Directory::list(io.store(), dir).await?;
    let mut reached = BTreeSet::new();
    match directory.reach(io.store(), dir, track, &mut reached).await {
        Err(error) if error.kind() == ErrorKind::Refused => {
            return report.record(dir.object("track", track).key, Err(error));
        }
        outcome => outcome?,
    }
    for hash in reached {
        if directory.find(hash).is_empty() {
            report.record(format!("{dir}/…/{hash}"), Err(Error::refused("the object is missing")))?;
        }
        for listed in directory.find(hash) {
            let address = Address { key: listed.key.clone(), hash };
            report.record(&listed.key, verify_payload(io, &address, Some(listed.bytes)).await)?;
        }
    }
    Ok(())
}
