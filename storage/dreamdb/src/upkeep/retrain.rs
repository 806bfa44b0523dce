//! Retraining: new centroids, and every record moved to its new cell.

use compactd_storage::{Error, Result, RowCount, TaskIo, document};

use super::ENTRY_MEMORY;
use super::health::{Baseline, mean};
use super::sampling::{self, Sample};
use crate::codec::bucket::{Fragments, Headers, Written, count_rows};
use crate::codec::cbor;
use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::memory::check_fit;
use crate::codec::spatial::{Entry, SpatialTrack};
use crate::codec::vector::{self, Partitioner, floats, unit};
use crate::edit::revision::Work;
use crate::rewrite::CellSorter;
use crate::settings::Options;
use crate::version::snapshot::{FieldState, Snapshot};

const POINTS_PER_CENTROID: usize = 256;
const LEAST_POINTS: usize = 8192;
/// What training holds for each point, apart from its vector.
const POINT_OVERHEAD: usize = 128;
/// Training holds the centroids, their matrix and their sums. Later it is their encoded, decoded and matrix forms.
const MODEL_COPIES: u64 = 3;

pub async fn retrain(
    io: &TaskIo,
    options: &Options,
    snapshot: &Snapshot,
    field: &FieldState,
    track: &SpatialTrack,
) -> Result<Work> {
    let (dim, records) = (track.layout.dim(), sampling::record_count(track));
    if !sampling::has_exact_vectors(track) {
        return Err(Error::refused(
            "the field has no exact vectors, only codes; embed its data again into a new field",
        ));
    } else if track.dir.modality().contains(".metric=") || track.dir.modality().contains(".spec=") {
        return Err(Error::refused(
            "only cosine fields without an embedding spec can be retrained; the others do not take an IVF or IMI index from outside",
        ));
    }
    let old_index = snapshot
        .manifest
        .spatial_index(&field.node)
        .ok_or_else(|| Error::refused("the field does not have exactly one spatial index"))?;
    let (parts, cells) = match Partitioner::load(io, old_index, dim, io.memory()).await? {
        Partitioner::Centroids(codebooks) => {
            (codebooks.len(), codebooks.iter().map(|codebook| codebook.rows()).product())
        }
        _ => (1, records.isqrt().max(2) as usize),
    };
    let parts = options.settings.retrain.is_two_level.map_or(parts, |is_two_level| 1 + usize::from(is_two_level));
    let cells = options.settings.retrain.cells.unwrap_or(cells);
    let count = if parts == 2 { (cells as f64).sqrt().round() as usize } else { cells }.max(2);
    if !dim.is_multiple_of(parts) {
        return Err(Error::usage(format!("IMI halves each vector, so it does not fit {dim} dimensions")));
    }

    let model_bytes = (count as u64).saturating_mul(track.layout.vector_len as u64);
    check_fit(format_args!("training {count} centroids"), model_bytes.saturating_mul(MODEL_COPIES), io.memory() / 2)
        .map_err(|error| Error::usage(format!("{error}, or lower --cells")))?;
    let num_entries = (track.entries().count() as u64).saturating_add(records.min(cells as u64));
    check_fit(format!("an edit of {num_entries} entries"), num_entries.saturating_mul(ENTRY_MEMORY), io.memory() / 2)
        .map_err(|error| Error::refused(format!("{error}, or compact the field first")))?;

    let affordable = io.memory() / 2 / (track.layout.vector_len + POINT_OVERHEAD);
    let mut sample = Vec::new();
    Sample::spread(track, (count * POINTS_PER_CENTROID).max(LEAST_POINTS).min(affordable))
        .for_each(io, |record| sample.push(unit(&record.vector)))
        .await?;
    if sample.len() < count {
        return Err(Error::usage(format!(
            "{} sampled vectors cannot train {count} centroids; lower --cells, or raise --memory-budget",
            sample.len()
        )));
    }
    let mut codebooks = Vec::new();
    for part in 0..parts {
        let points: Vec<&[f32]> = sample.iter().map(|vector| &vector[part * dim / parts..][..dim / parts]).collect();
        codebooks.push(vector::train(&points, count, io.meter()).await);
    }
    let (index, algorithm) = Partitioner::encode(&codebooks);
    drop(codebooks);
    // Cells must come from the stored centroids, exactly as the SDK will derive them.
    let partitioner =
        cbor::decode(&index.bytes).and_then(|stored| Partitioner::parse(&stored, dim)).map_err(Error::refused)?;
    let distances =
        sample.iter().filter_map(|vector| partitioner.distance_to_centroid(vector, partitioner.cell(vector)));
    let baseline = Baseline { measure: mean(distances), recorded_at_ns: options.clock.now_nanos(), records };
    drop(sample);

    let remove: Vec<Entry> = track.entries().collect();
    let headers = Headers::new(
        &track.layout,
        track.dir.modality(),
        index.address.hash,
        remove.iter().any(|entry| entry.vectors.is_some()),
    );
    let mut written = rebucket(io, track, &remove, &partitioner, index.address.hash, headers).await?;
    written.rows.read.rows = records;
    written.objects.push(io.put(index.address.key, &index.bytes).await?);
    document::write(io.store(), &Baseline::key(index.address.hash)?, &baseline).await?;

    let cells = written.entries.chunk_by(|left, right| left.cell == right.cell).count();
    let mut work = Work::replacing(cells, Change { remove, add: written.entries }, written.objects, written.rows);
    (work.revision.on_track, work.revision.new_index) =
        (Some(field.node.key.address), Some((index.address.hash, algorithm.to_owned())));
    Ok(work)
}

/// Codes do not depend on the cell, so they move unchanged.
async fn rebucket(
    io: &TaskIo,
    track: &SpatialTrack,
    entries: &[Entry],
    partitioner: &Partitioner,
    new_index: Hash,
    headers: Headers,
) -> Result<Written> {
    let (mut sorter, mut read) = (CellSorter::new(io, partitioner.bits()), RowCount::default());
    let half = io.share(2);
    let mut fragments = Fragments::new(&half, track, entries);
    while let Some(mut cursor) = fragments.next().await? {
        while cursor.fill().await? {
            let records = cursor.available();
            count_rows(records, &mut read);
            for record in records.iter() {
                let vector = floats(if record.vectors.is_empty() { &record.records[8..] } else { record.vectors });
                sorter.push(partitioner.cell(&vector), record).await?;
            }
            cursor.consume(records.count());
        }
    }
    let mut written = sorter.finish(&track.under_index(Some(new_index)), headers).await?;
    written.rows.read = read;
    Ok(written)
}
