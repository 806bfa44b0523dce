//! Merges the buckets of one cell.
//!
//! Most buckets are sorted, so the first try streams them all through a k-way merge. Appends keep arrival order,
//! though: a record out of order, or more overlapping buckets than memory can hold open, starts an external sort.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use compactd_storage::{ErrorKind, Result, RowCount, TaskIo};

use super::sorter::Sorter;
use super::tournament::Tournament;
use crate::codec::bucket::{BucketWriter, Fragments, Written, count_rows, cursor_memory, preferred_step};
use crate::codec::spatial::{Entry, SpatialTrack};

const MIN_STEP: usize = 16 << 10;
/// More buffer than this only pushes the data out of the processor's cache.
const LOCAL_BUFFER_MEMORY: u64 = 16 << 20;
const MAX_OPEN_FILES: u64 = 128;

pub async fn merge(
    io: &TaskIo,
    track: &SpatialTrack,
    mut inputs: Vec<Entry>,
    output_size: u64,
    deleted: &BTreeSet<u64>,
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
    deleted: &BTreeSet<u64>,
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

    let mut fragments = Fragments::new(io, track, inputs);
    let (mut sorter, mut read) = (Sorter::new(io), RowCount::default());
    while let Some(mut cursor) = fragments.next().await? {
        while cursor.fill().await? {
            let records = cursor.available();
            count_rows(records, &mut read);
            sorter.push(records).await?;
            cursor.consume(records.count());
        }
    }
    let Some(writer) = writer(&fragments) else { return Ok(Written::default()) };
    let mut written = sorter.finish(writer).await?;
    written.rows.read = read;
    Ok(written)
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
            if let Some(cursor) = Box::pin(fragments.next()).await? {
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
