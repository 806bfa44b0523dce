//! Merges the buckets of one cell.
//!
//! Most buckets are sorted, so the first try streams them all through a k-way merge. Appends keep arrival order,
//! though: a record out of order, or more overlapping buckets than memory can hold open, starts a sort. That
//! gathers the rows from the inputs where it can, and otherwise spills them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use compactd_storage::{ErrorKind, Result, RowCount, TaskIo};

use super::MAX_OPEN_FILES;
use super::gather::{self, RowIndex};
use super::sorter::Sorter;
use super::tournament::Tournament;
use crate::codec::bucket::{BucketWriter, Fragments, Written, count_rows, cursor_memory, preferred_step};
use crate::codec::spatial::{Entry, SpatialTrack};
use crate::codec::tombstones::Tombstones;

const MIN_STEP: usize = 16 << 10;
/// More buffer than this only pushes the data out of the processor's cache.
const LOCAL_BUFFER_MEMORY: u64 = 16 << 20;

pub async fn merge(
    io: &TaskIo,
    track: &SpatialTrack,
    mut inputs: Vec<Entry>,
    output_size: u64,
    deleted: &Tombstones,
) -> Result<Written> {
    let listed = track.layout.records_of_all(&inputs);
    inputs.sort_unstable();
    inputs.dedup();
    let mut written = merge_distinct(io, track, &inputs, output_size, deleted).await?;
    // The index says how many rows there are, so a bucket that the merge never opened is missed too.
    written.rows.read.rows = listed;
    written.rows.dropped_as("duplicate").rows += listed - track.layout.records_of_all(&inputs);
    Ok(written)
}

async fn merge_distinct(
    io: &TaskIo,
    track: &SpatialTrack,
    inputs: &[Entry],
    output_size: u64,
    deleted: &Tombstones,
) -> Result<Written> {
    let Some(cell) = inputs.first().map(|entry| entry.cell) else { return Ok(Written::default()) };
    let writer = |fragments: &Fragments| {
        fragments
            .headers()
            .map(|headers| BucketWriter::new(io, track, cell, headers.clone(), output_size).without(deleted))
    };

    if let Some(step) = streaming_step(io, track, inputs) {
        match stream_through(Fragments::with_step(io, track, inputs, step), writer).await {
            Ok(Some(written)) => return Ok(written),
            Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
            // A flipped byte can look like an anchor conflict. The sort checks every hash before it compares.
            Ok(None) | Err(_) => {}
        }
    }

    let (mut fragments, mut read) = (Fragments::new(io, track, inputs), RowCount::default());
    let mut written = if gather::suits(io, &track.layout, inputs) {
        let index = RowIndex::build(&mut fragments, &mut read).await?;
        let Some(mut writer) = writer(&fragments) else { return Ok(Written::default()) };
        index.gather(io, track, inputs, &mut writer).await?;
        writer.finish().await?
    } else {
        let sorter = sort(io, &mut fragments, &mut read).await?;
        let Some(writer) = writer(&fragments) else { return Ok(Written::default()) };
        sorter.finish(writer).await?
    };
    written.rows.read = read;
    Ok(written)
}

async fn sort(io: &TaskIo, fragments: &mut Fragments<'_>, read: &mut RowCount) -> Result<Sorter> {
    let mut sorter = Sorter::new(io);
    while let Some(mut cursor) = fragments.next().await? {
        while cursor.fill().await? {
            let records = cursor.available();
            count_rows(records, read);
            sorter.push(records).await?;
            cursor.consume(records.count());
        }
    }
    Ok(sorter)
}

/// `None` if the inputs turn out not to be sorted.
async fn stream_through<'a>(
    mut fragments: Fragments<'a>,
    start_writer: impl Fn(&Fragments) -> Option<BucketWriter<'a>>,
) -> Result<Option<Written>> {
    let mut tournament = Tournament::default();
    let (mut writer, mut read) = (None, RowCount::default());
    loop {
        // A bucket is opened when the merge reaches its first anchor, so only overlapping ones are open together.
        while fragments.next_start().is_some_and(|start| tournament.next_anchor().is_none_or(|next| start <= next)) {
            if let Some(mut cursor) = Box::pin(fragments.next()).await? {
                // The first read usually tells, and saves opening all the other buckets for nothing.
                cursor.fill().await?;
                if !cursor.available().iter().map(|record| record.anchor(0)).is_sorted() {
                    return Ok(None);
                }
                tournament.add(cursor).await?;
            }
            writer = writer.or_else(|| start_writer(&fragments));
        }
        let Some(open) = &mut writer else { return Ok(None) };
        let Some((run, records)) = tournament.take_run(fragments.next_start().unwrap_or(u64::MAX)) else { break };
        count_rows(records, &mut read);
        if !open.push(records).await? {
            return Ok(None);
        }
        tournament.resume(run).await?;
    }
    let Some(writer) = writer else { return Ok(None) };
    let mut written = writer.finish().await?;
    written.rows.read = read;
    Ok(Some(written))
}

/// The largest read size at which all buckets that overlap can be open together.
fn streaming_step(io: &TaskIo, track: &SpatialTrack, inputs: &[Entry]) -> Option<usize> {
    let is_local = io.store().directory().is_some();
    let memory = if is_local { (io.memory() as u64 / 2).min(LOCAL_BUFFER_MEMORY) } else { io.memory() as u64 / 2 };
    let steps =
        std::iter::successors(Some(preferred_step(io)), |step| Some(step / 2)).take_while(|&step| step >= MIN_STEP);
    let step =
        steps.into_iter().find(|&step| peak(inputs, |entry| cursor_memory(&track.layout, entry, step)) <= memory)?;
    // An object that fits into one read is closed at once.
    let open_files = |entry: &Entry| {
        [Some(entry.bytes), track.layout.vectors_len(entry)]
            .into_iter()
            .flatten()
            .filter(|&len| len > step as u64)
            .count() as u64
    };
    (!is_local || peak(inputs, open_files) <= MAX_OPEN_FILES).then_some(step)
}

/// The greatest total `cost` of entries that share an anchor. They are in order of their starts.
fn peak(inputs: &[Entry], cost: impl Fn(&Entry) -> u64) -> u64 {
    let mut open = BinaryHeap::new();
    let (mut total, mut peak) = (0, 0);
    for entry in inputs {
        while let Some(Reverse((_, ended))) = open.peek().filter(|Reverse((end, _))| *end <= entry.range.start) {
            total -= ended;
            open.pop();
        }
        open.push(Reverse((entry.range.end, cost(entry))));
        total += cost(entry);
        peak = peak.max(total);
    }
    peak
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use compactd_storage::{Meter, Throttles};
    use tokio::time::Instant;

    use super::*;
    use crate::codec::spatial::Cell;
    use crate::scratch_store::ScratchStore;

    const DIM: usize = 256;
    /// With these amounts of memory, the cell is sorted in memory, gathered, and spilled in several passes.
    const MEMORIES: [usize; 3] = [16 << 20, 2 << 20, 512 << 10];

    /// About 2 MiB: two shuffled buckets, and a sorted one that repeats some of their rows.
    fn unsorted() -> [Vec<u64>; 3] {
        let shuffled = |rows: std::ops::Range<u64>| rows.map(|row| row * 389 % 1000).collect();
        [shuffled(0..500), shuffled(500..1000), (950..1050).collect()]
    }

    #[tokio::test]
    async fn every_way_to_sort_gives_the_buckets_of_sorted_input() {
        let (store, cell) = (ScratchStore::new(), Cell::new(0, 1));
        let deleted: Tombstones = (0..1050).step_by(7).collect();
        let sorted = store.track(DIM, &[(0..1050).collect()]).await;
        let expected = merge(&store.io(1 << 20), &sorted, sorted.cell(cell), 400_000, &deleted).await.unwrap();
        let track = store.track(DIM, &unsorted()).await;
        for (memory, gathers) in MEMORIES.into_iter().zip([false, true, false]) {
            let io = store.io(memory);
            assert_eq!(gather::suits(&io, &track.layout, &track.cell(cell)), gathers);
            let written = merge(&io, &track, track.cell(cell), 400_000, &deleted).await.unwrap();
            assert_eq!(written.entries, expected.entries);
            let mut accounted = written.rows.written.unwrap();
            written.rows.dropped.values().for_each(|dropped| accounted += *dropped);
            assert_eq!(accounted, written.rows.read);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn second_reads_and_spills_are_held_to_the_read_rate() {
        let store = ScratchStore::new();
        let track = store.track(DIM, &unsorted()).await;
        let throttles = Arc::<Throttles>::default();
        throttles.read.set(Some(1100 * 8 * DIM as u64));
        for (memory, passes) in MEMORIES.into_iter().zip([1.0, 2.0, 3.0]) {
            let io = TaskIo::new(&store.store, Meter::within(&Arc::default(), &throttles, &Arc::default()), memory);
            let start = Instant::now();
            merge(&io, &track, track.cell(Cell::new(0, 1)), u64::MAX, Tombstones::NONE).await.unwrap();
            assert!(start.elapsed().as_secs_f64() >= 0.95 * passes, "{memory}");
        }
    }
}
