//! Writes rows that come in any order as the buckets of their cells.
//!
//! That takes two external sorts: all rows by their cell, which goes in front of each, and then each cell's by anchor.

use compactd_storage::{Result, TaskIo};

use super::sorter::{Sink, Sorter};
use crate::codec::bucket::{BucketWriter, Headers, Records, Written};
use crate::codec::spatial::{Cell, SpatialTrack};

pub struct CellSorter {
    /// Each of the two sorts gets half of the memory.
    half: TaskIo,
    /// The length of a cell's key.
    bits: u32,
    by_cell: Sorter,
    keyed: Vec<u8>,
}

impl CellSorter {
    pub fn new(io: &TaskIo, bits: u32) -> CellSorter {
        let half = io.share(2);
        CellSorter { by_cell: Sorter::new(&half), half, bits, keyed: Vec::new() }
    }

    /// `row` is a single one.
    pub async fn push(&mut self, cell: Cell, row: Records<'_>) -> Result<()> {
        self.keyed.clear();
        self.keyed.extend(cell.number().to_be_bytes());
        self.keyed.extend_from_slice(row.records);
        self.by_cell.push(Records { records: &self.keyed, record_len: row.record_len + 8, ..row }).await
    }

    pub async fn finish(self, track: &SpatialTrack, headers: Headers) -> Result<Written> {
        let (io, bits) = (&self.half, self.bits);
        let mut cells = CellWriter { io, track, headers, bits, current: None, written: Written::default() };
        self.by_cell.drain(&mut cells).await?;
        cells.close().await?;
        Ok(cells.written)
    }
}

struct CellWriter<'a> {
    io: &'a TaskIo,
    track: &'a SpatialTrack,
    headers: Headers,
    bits: u32,
    current: Option<(Cell, Sorter)>,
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
