//! Flushing a hot shard: a cold append of its items, as the SDK's `flush_hot()` makes it.

use std::collections::HashSet;

use ciborium::Value;
use compactd_storage::{Error, Result, RowCount, TaskIo};

use super::sampling::Sample;
use super::{ENTRY_MEMORY, table_memory};
use crate::codec::bucket::{Cursor, Headers, Records, count_rows, preferred_step};
use crate::codec::cbor::{self, Cbor};
use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::hot_shard::{self, Items};
use crate::codec::memory::check_fit;
use crate::codec::objects::Address;
use crate::codec::scalar::{AnchorSets, ScalarTrack, ScalarType, write_pack};
use crate::codec::spatial::{Cell, SpatialTrack};
use crate::codec::vector::{Compressor, Partitioner, floats, is_direction};
use crate::edit::revision::{Revision, Work};
use crate::rewrite::CellSorter;
use crate::settings::Options;
use crate::version::snapshot::{Content, FieldState, Snapshot};

const CHECKED_RECORDS: usize = 64;
/// What is held for each item: a [`HotRow`], or its anchor in a set.
const ITEM_MEMORY: u64 = 64;

/// The last item at each anchor, in arrival order.
struct LatestItems {
    items: Items,
    /// For each item that is still to come.
    is_latest: std::vec::IntoIter<bool>,
    num_items: u64,
    num_superseded: u64,
}

impl LatestItems {
    /// Reads the shard once, for its anchors.
    async fn open(io: &TaskIo, address: &Address, memory: usize) -> Result<LatestItems> {
        let (mut items, mut anchors) = (Items::open(io, address).await?, Vec::new());
        while let Some(anchor) = items.advance().await? {
            anchors.push((anchor, anchors.len()));
            check_fit(format_args!("the hot shard {}", address.key), anchors.len() as u64 * ITEM_MEMORY, memory)?;
        }
        anchors.sort_unstable();
        let (mut is_latest, mut num_superseded) = (vec![true; anchors.len()], 0);
        for pair in anchors.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
            is_latest[pair[0].1] = false;
            num_superseded += 1;
        }
        let (items, num_items) = (Items::open(io, address).await?, anchors.len() as u64);
        Ok(LatestItems { items, is_latest: is_latest.into_iter(), num_items, num_superseded })
    }

    /// Nothing may be stored before this has come to the end, where the shard's hash is checked.
    async fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        while let Some(anchor) = self.items.advance().await? {
            if self.is_latest.next() == Some(true) {
                return Ok(Some((anchor, self.items.payload())));
            }
        }
        Ok(None)
    }
}

pub async fn flush(io: &TaskIo, options: &Options, snapshot: &Snapshot, field: &FieldState) -> Result<Work> {
    let address = hot_shard::address(&snapshot.manifest, &field.node)
        .ok_or_else(|| Error::usage("the field has no hot shard"))?;
    let memory = table_memory(options).max(io.memory() / 2);
    let mut shard = LatestItems::open(io, &address, memory).await?;
    let obstacle = snapshot.obstacle(io.store(), &field.node);
    let mut work = match &field.content {
        _ if obstacle.is_some() => Err(Error::refused(obstacle.unwrap_or_default())),
        Content::Refused(error) => Err(error.clone()),
        Content::Spatial(track) => flush_vectors(io, snapshot, field, track, &mut shard, memory).await,
        Content::Overlaid(base) => flush_scalars(io, base, &mut shard, memory).await,
        _ => Err(Error::refused("this kind of field cannot be flushed")),
    }
    .map_err(|error| error.within(&address.key))?;
    work.rows.read.rows = shard.num_items;
    work.rows.dropped_as("superseded").rows += shard.num_superseded;
    work.revision = Revision { flushed: Some(address.hash), ..work.revision };
    Ok(work)
}

async fn flush_scalars(io: &TaskIo, base: &ScalarTrack, shard: &mut LatestItems, memory: usize) -> Result<Work> {
    let mut sets = AnchorSets::default();
    let (mut values, mut needed) = (HashSet::new(), shard.num_items * ITEM_MEMORY);
    while let Some((anchor, payload)) = shard.next().await? {
        if values.insert(Hash::of(payload).identity()) {
            // A value is held in its set, its entry and its edit.
            needed += ENTRY_MEMORY + 3 * payload.len() as u64;
            check_fit("a pack of its values", needed, memory)?;
        }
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

/// What it takes to compare a hot row with a cold one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HotRow {
    cell: Cell,
    anchor: u64,
    content: Hash,
}

fn in_same_cell(left: &HotRow, right: &HotRow) -> bool {
    left.cell == right.cell
}

fn content_of(row: Records<'_>) -> Hash {
    Hash(blake3::Hasher::new().update(row.records).update(row.vectors).finalize().into())
}

async fn flush_vectors(
    io: &TaskIo,
    snapshot: &Snapshot,
    field: &FieldState,
    track: &SpatialTrack,
    shard: &mut LatestItems,
    memory: usize,
) -> Result<Work> {
    let (manifest, layout) = (&snapshot.manifest, &track.layout);
    let index = manifest
        .spatial_index(&field.node)
        .ok_or_else(|| Error::refused("the field does not have exactly one spatial index"))?;
    let partitioner = Partitioner::load(io, index, layout.dim(), memory).await?;
    let compressor = Compressor::load(io, layout, memory).await?;
    check_derivation(io, track, &partitioner, &compressor).await?;
    let has_vectors =
        manifest.schema_field(&field.node).and_then(|field| field.find("rerank")?.as_bool()) == Some(true);

    let mut sorter = CellSorter::new(io, partitioner.bits());
    let (mut hot, mut read) = (Vec::new(), RowCount::default());
    while let Some((anchor, payload)) = shard.next().await? {
        let vector = floats(payload);
        let is_placeable = is_direction(&vector)
            || (matches!(partitioner, Partitioner::L2 { .. }) && vector.iter().all(|component| component.is_finite()));
        if payload.len() != layout.vector_len || !is_placeable {
            return Err(Error::refused(format!(
                "the vector at anchor {anchor} is zero, not finite or of the wrong length; append a valid one there"
            )));
        }
        let record = [&anchor.to_be_bytes()[..], &compressor.encode(&vector)].concat();
        let vectors = if has_vectors { payload } else { &[] };
        let row = Records { records: &record, vectors, record_len: layout.record_len, vector_len: vectors.len() };
        let cell = partitioner.cell(&vector);
        count_rows(row, &mut read);
        hot.push(HotRow { cell, anchor, content: content_of(row) });
        sorter.push(cell, row).await?;
        io.meter().worked().await;
    }
    drop((partitioner, compressor));

    let headers = Headers::new(layout, track.dir.modality(), index, has_vectors);
    hot.sort_unstable();
    let num_cells = hot.chunk_by(in_same_cell).count();
    check_fit(format!("an edit of {num_cells} cells"), num_cells as u64 * ENTRY_MEMORY, memory)?;
    for of_cell in hot.chunk_by(in_same_cell) {
        check_against_cold(io, track, of_cell, &headers).await?;
    }
    drop(hot);

    let mut written = sorter.finish(track, headers).await?;
    written.rows.read = read;
    let change = Change { remove: Vec::new(), add: written.entries };
    let mut work = Work::replacing(num_cells, change, written.objects, written.rows);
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
    let stored = Sample::spread(track, CHECKED_RECORDS);
    if stored.num_records() == 0 && matches!(partitioner, Partitioner::L2 { width, .. } if *width != 1.0) {
        return Err(Error::refused(
            "there is no stored record to check L2 keys of this width against; flush once with the SDK",
        ));
    }
    let mut mismatch = None;
    stored
        .for_each(io, |record| {
            if partitioner.cell(&record.vector) != record.cell || compressor.encode(&record.vector) != record.code {
                mismatch.get_or_insert((record.anchor, record.cell));
            }
        })
        .await?;
    match mismatch {
        None => Ok(()),
        Some((anchor, cell)) => Err(Error::refused(format!(
            "the key or code derived for the stored record at anchor {anchor} in cell {cell} is not the stored one; flush with the SDK"
        ))),
    }
}

/// A second, different record at an anchor would make the cell impossible to compact.
/// `hot` are the rows of one cell, in order.
async fn check_against_cold(io: &TaskIo, track: &SpatialTrack, hot: &[HotRow], headers: &Headers) -> Result<()> {
    let cell = hot[0].cell;
    let first_from = |anchor: u64| hot.get(hot.partition_point(|row| row.anchor < anchor));
    for entry in track.cell(cell) {
        if first_from(entry.range.start).is_none_or(|row| row.anchor >= entry.range.end) {
            continue;
        }
        let (mut cursor, cold_headers) = Cursor::open(io, track, &entry, preferred_step(io)).await?;
        headers.check_agreement(&cold_headers).map_err(|cause| track.dir.object(cell, entry.bucket).damaged(cause))?;
        while cursor.fill().await? {
            let cold = cursor.available();
            let differs = |cold: &Records| {
                first_from(cold.anchor(0))
                    .is_some_and(|hot| hot.anchor == cold.anchor(0) && hot.content != content_of(*cold))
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
