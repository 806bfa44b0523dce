//! Retraining: new centroids, and every record moved to its new cell.

use compactd_storage::{Error, Result, TaskIo, document};

use super::health::{Baseline, mean_distance};
use super::sampling;
use crate::codec::bucket::{BucketWriter, Fragments, Headers, Records, Written, count_rows};
use crate::codec::cbor;
use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::spatial::{Cell, Entry, SpatialTrack};
use crate::codec::vector::{self, Partitioner, floats, unit};
use crate::edit::revision::Work;
use crate::rewrite::{Sink, Sorter};
use crate::settings::Options;
use crate::version::snapshot::{FieldState, Snapshot};

const POINTS_PER_CENTROID: usize = 256;
const LEAST_POINTS: usize = 8192;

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
    let (parts, cells) = match Partitioner::load(io.store(), old_index, dim).await? {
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

    let affordable = io.memory() / 2 / (track.layout.vector_len + track.layout.record_len + 128);
    let mut sample =
        sampling::spread(io, track, (count * POINTS_PER_CENTROID).max(LEAST_POINTS).min(affordable)).await?;
    if sample.len() < count {
        return Err(Error::usage(format!(
            "{} sampled vectors cannot train {count} centroids; lower --cells, or raise --memory-budget",
            sample.len()
        )));
    }
    sample.iter_mut().for_each(|record| record.vector = unit(&record.vector));
    let mut codebooks = Vec::new();
    for part in 0..parts {
        let points: Vec<&[f32]> =
            sample.iter().map(|record| &record.vector[part * dim / parts..][..dim / parts]).collect();
        codebooks.push(vector::train(&points, count, io.meter()).await);
    }
    let (index, algorithm) = Partitioner::encode(&codebooks);
    // Cells must come from the stored centroids, exactly as the SDK will derive them.
    let partitioner =
        cbor::decode(&index.bytes).and_then(|stored| Partitioner::parse(&stored, dim)).map_err(Error::refused)?;
    sample.iter_mut().for_each(|record| record.cell = partitioner.cell(&record.vector));
    let baseline = Baseline {
        measure: mean_distance(&partitioner, sample.iter()),
        recorded_at_ns: options.clock.now_nanos(),
        records,
    };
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

/// Two external sorts: all records by their new cell, which goes in front of each, and then each cell's by anchor.
/// Codes do not depend on the cell, so they move unchanged.
async fn rebucket(
    io: &TaskIo,
    track: &SpatialTrack,
    entries: &[Entry],
    partitioner: &Partitioner,
    new_index: Hash,
    headers: Headers,
) -> Result<Written> {
    let (half, mut written) = (io.share(2), Written::default());
    let mut by_cell = Sorter::new(&half);
    let (mut fragments, mut keyed) = (Fragments::new(&half, track, entries), Vec::new());
    while let Some(mut cursor) = fragments.next().await? {
        while cursor.fill().await? {
            let records = cursor.available();
            count_rows(records, &mut written.rows.read);
            keyed.clear();
            for record in records.iter() {
                let vector = floats(if record.vectors.is_empty() { &record.records[8..] } else { record.vectors });
                keyed.extend(partitioner.cell(&vector).number().to_be_bytes());
                keyed.extend(record.records);
            }
            by_cell.push(Records { records: &keyed, record_len: records.record_len + 8, ..records }).await?;
            cursor.consume(records.count());
        }
    }
    let track = &track.under_index(Some(new_index));
    let mut cells = CellWriter { io: &half, track, headers, bits: partitioner.bits(), current: None, written };
    by_cell.drain(&mut cells).await?;
    cells.close().await?;
    Ok(cells.written)
}

struct CellWriter<'a> {
    io: &'a TaskIo,
    track: &'a SpatialTrack,
    headers: Headers,
    bits: u32,
    current: Option<(Cell, Sorter<'a>)>,
    written: Written,
}

impl CellWriter<'_> {
    async fn close(&mut self) -> Result<()> {
        let Some((cell, sorter)) = self.current.take() else { return Ok(()) };
        let written =
            sorter.finish(BucketWriter::new(self.io, self.track, cell, self.headers.clone(), u64::MAX)).await?;
        self.written.absorb(written);
        Ok(())
    }
}

impl Sink for CellWriter<'_> {
    async fn accept(&mut self, records: Records<'_>) -> Result<()> {
        for keyed in records.iter() {
            let cell = Cell::new(keyed.anchor(0), self.bits);
            if self.current.as_ref().is_some_and(|(current, _)| *current != cell) {
                Box::pin(self.close()).await?;
            }
            let (_, sorter) = self.current.get_or_insert_with(|| (cell, Sorter::new(self.io)));
            sorter.push(Records { records: &keyed.records[8..], record_len: keyed.record_len - 8, ..keyed }).await?;
        }
        Ok(())
    }
}
