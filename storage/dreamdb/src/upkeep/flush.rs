//! Flushing a hot shard: a cold append of its items, as the SDK's `flush_hot()` makes it.

use std::collections::BTreeMap;

use ciborium::Value;
use compactd_storage::{Error, Result, TaskIo};

use super::sampling;
use crate::codec::bucket::{BucketWriter, Cursor, Headers, Records, Written, count_rows};
use crate::codec::cbor::{self, Cbor};
use crate::codec::change::Change;
use crate::codec::hot_shard::{self, HotShard};
use crate::codec::scalar::{AnchorSets, ScalarTrack, ScalarType, write_pack};
use crate::codec::spatial::{Cell, SpatialTrack};
use crate::codec::vector::{Compressor, Partitioner, floats, is_direction};
use crate::edit::revision::{Revision, Work};
use crate::version::snapshot::{Content, FieldState, Snapshot};

const CHECKED_RECORDS: usize = 64;

pub async fn flush(io: &TaskIo, snapshot: &Snapshot, field: &FieldState) -> Result<Work> {
    let address = hot_shard::address(&snapshot.manifest, &field.node)
        .ok_or_else(|| Error::usage("the field has no hot shard"))?;
    let shard = HotShard::load(io.store(), &address).await?;
    let obstacle = snapshot.obstacle(io.store(), &field.node);
    let mut work = match &field.content {
        _ if obstacle.is_some() => Err(Error::refused(obstacle.unwrap_or_default())),
        Content::Refused(error) => Err(error.clone()),
        Content::Spatial(track) => flush_vectors(io, snapshot, field, track, &shard).await,
        Content::Overlaid(base) => flush_scalars(io, base, &shard).await,
        _ => Err(Error::refused("this kind of field cannot be flushed")),
    }
    .map_err(|error| error.within(&address.key))?;
    work.rows.read.rows = shard.items.len() as u64;
    work.rows.dropped_as("superseded").rows += (shard.items.len() - shard.latest().len()) as u64;
    work.revision = Revision { flushed: Some(address.hash), ..work.revision };
    Ok(work)
}

async fn flush_scalars(io: &TaskIo, base: &ScalarTrack, shard: &HotShard) -> Result<Work> {
    let mut sets = AnchorSets::default();
    for (anchor, payload) in shard.latest() {
        let value = match (base.value_type, payload) {
            (ScalarType::Bool, [byte @ (0 | 1)]) => Some(Value::Bool(*byte == 1)),
            (ScalarType::Bool, _) => None,
            (ScalarType::String | ScalarType::Categorical, text) => str::from_utf8(text).ok().map(Value::from),
            (ScalarType::Int, bytes) => bytes.try_into().ok().map(|bytes| i64::from_le_bytes(bytes).into()),
            (ScalarType::Float, bytes) => {
                bytes.try_into().ok().map(f64::from_le_bytes).filter(|number| number.is_finite()).map(Value::Float)
            }
        };
        let value = value
            .ok_or_else(|| Error::refused(format!("the item at anchor {anchor} is no value of the field's type")))?;
        sets.add(cbor::encode(value).into(), [anchor].into());
    }
    let (add, pack) = write_pack(io, &base.dir, &sets).await?;
    Ok(Work::replacing(add.len(), Change { remove: Vec::new(), add }, pack.into_iter().collect(), sets.rows))
}

/// A cell's new records and rerank vectors.
type Buffers = (Vec<u8>, Vec<u8>);

async fn flush_vectors(
    io: &TaskIo,
    snapshot: &Snapshot,
    field: &FieldState,
    track: &SpatialTrack,
    shard: &HotShard,
) -> Result<Work> {
    let (manifest, layout) = (&snapshot.manifest, &track.layout);
    let index = manifest
        .spatial_index(&field.node)
        .ok_or_else(|| Error::refused("the field does not have exactly one spatial index"))?;
    let (partitioner, compressor) =
        (Partitioner::load(io.store(), index, layout.dim()).await?, Compressor::load(io.store(), layout).await?);
    check_derivation(io, track, &partitioner, &compressor).await?;
    let has_vectors =
        manifest.schema_field(&field.node).and_then(|field| field.find("rerank")?.as_bool()) == Some(true);

    let mut cells: BTreeMap<Cell, Buffers> = BTreeMap::new();
    for (anchor, payload) in shard.latest() {
        let vector = floats(payload);
        let is_placeable = is_direction(&vector)
            || (matches!(partitioner, Partitioner::L2 { .. }) && vector.iter().all(|component| component.is_finite()));
        if payload.len() != layout.vector_len || !is_placeable {
            return Err(Error::refused(format!(
                "the vector at anchor {anchor} is zero, not finite or of the wrong length; append a valid one there"
            )));
        }
        let (records, vectors) = cells.entry(partitioner.cell(&vector)).or_default();
        records.extend(anchor.to_be_bytes().into_iter().chain(compressor.encode(&vector)));
        vectors.extend(if has_vectors { payload } else { &[] });
        io.meter().worked().await;
    }

    let headers = Headers::new(layout, track.dir.modality(), index, has_vectors);
    let mut written = Written::default();
    for (&cell, (records, vectors)) in &cells {
        let hot = Records {
            records,
            vectors,
            record_len: layout.record_len,
            vector_len: if has_vectors { layout.vector_len } else { 0 },
        };
        check_against_cold(io, track, cell, hot, &headers).await?;
        let mut writer = BucketWriter::new(io, track, cell, headers.clone(), u64::MAX);
        writer.push(hot).await?;
        written.absorb(writer.finish().await?);
        count_rows(hot, &mut written.rows.read);
    }
    let change = Change { remove: Vec::new(), add: written.entries };
    let mut work = Work::replacing(cells.len(), change, written.objects, written.rows);
    work.revision.under_index = Some(index);
    Ok(work)
}

/// Where stored records have exact vectors, our keys and codes for those must be the stored ones.
async fn check_derivation(
    io: &TaskIo,
    track: &SpatialTrack,
    partitioner: &Partitioner,
    compressor: &Compressor,
) -> Result<()> {
    let stored = sampling::spread(io, track, CHECKED_RECORDS).await?;
    if stored.is_empty() && matches!(partitioner, Partitioner::L2 { width, .. } if *width != 1.0) {
        return Err(Error::refused(
            "there is no stored record to check L2 keys of this width against; flush once with the SDK",
        ));
    }
    match stored.iter().find(|record| {
        partitioner.cell(&record.vector) != record.cell || compressor.encode(&record.vector) != record.code
    }) {
        None => Ok(()),
        Some(record) => {
            let (anchor, cell) = (record.anchor, record.cell);
            Err(Error::refused(format!(
                "the key or code derived for the stored record at anchor {anchor} in cell {cell} is not the stored one; flush with the SDK"
            )))
        }
    }
}

/// A second, different record at an anchor would make the cell impossible to compact.
async fn check_against_cold(
    io: &TaskIo,
    track: &SpatialTrack,
    cell: Cell,
    hot: Records<'_>,
    headers: &Headers,
) -> Result<()> {
    let hot: BTreeMap<u64, Records> = hot.iter().map(|record| (record.anchor(0), record)).collect();
    for entry in track.cell(cell).iter().filter(|entry| hot.range(entry.range.start..entry.range.end).next().is_some())
    {
        let (mut cursor, cold_headers) = Cursor::open(io, track, entry, 256 << 10).await?;
        headers.check_agreement(&cold_headers).map_err(|cause| track.dir.object(cell, entry.bucket).damaged(cause))?;
        while cursor.fill().await? {
            let cold = cursor.available();
            let differs = |cold: &Records| {
                hot.get(&cold.anchor(0)).is_some_and(|hot| (hot.records, hot.vectors) != (cold.records, cold.vectors))
            };
            if let Some(anchor) = cold.iter().find(differs).map(|cold| cold.anchor(0)) {
                return Err(Error::refused(format!(
                    "anchor conflict: anchor {anchor} has a different vector in cell {cell} already"
                )));
            }
            cursor.consume(cold.count());
        }
    }
    Ok(())
}
