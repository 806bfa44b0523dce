//! Reads a segment, a batch of records at a time, and checks all that the server relies on.
//!
//! A segment has no checksum, and some faults show only at its end. Nothing that was made of its records may be used
//! before [`SegmentReader::next_batch`] has returned `None`.

use compactd_storage::Result;

use super::batch::Batch;
use super::check::{self, ListedValues, Order};
use super::layout::{FOOTER_LEN, HEADER_LEN, Layout, NO_SEGMENT, number, string_columns};
use super::source::Source;
use super::strings::Strings;
use crate::codec::manifest::{Descriptor, Level};

/// The most that a record of a batch takes beside the bytes of its strings.
const ROW_OVERHEAD: usize = 400;
/// A batch of this size stays in the processor's cache.
const MAX_BATCH_ROWS: usize = 8192;

pub struct SegmentReader<'a> {
    source: &'a Source,
    layout: Layout,
    batch: Batch,
    /// The row that the next batch starts with, and how many rows to try for it.
    next_row: usize,
    step: usize,
    max_step: usize,
    order: Option<Order>,
    listed_values: Vec<ListedValues<'a>>,
}

impl<'a> SegmentReader<'a> {
    /// Half of `memory` is for strings, and a quarter for rows or a filter. A quarter is left for `source`.
    pub async fn open(
        source: &'a Source,
        descriptor: &'a Descriptor,
        level: Level,
        memory: usize,
    ) -> Result<SegmentReader<'a>> {
        let kind = descriptor.segment_type;
        let end = source.len().checked_sub(FOOTER_LEN).filter(|&end| end >= HEADER_LEN);
        let end = end.ok_or_else(|| source.damaged(NO_SEGMENT))?;
        let (header, footer) = (source.read(0..HEADER_LEN).await?, source.read(end..source.len()).await?);
        let layout = Layout::parse(kind, &header, &footer, end).map_err(|cause| source.damaged(cause))?;
        if layout.records as u64 != descriptor.record_count {
            return Err(source.damaged("it does not have as many records as the manifest says"));
        }
        let strings = Strings::open(source, layout.string_table.clone(), memory / 2).await?;
        check::filters(source, &layout, memory / 4).await?;
        let listed_values = ListedValues::read(source, &layout, descriptor, strings.record_limit()).await?;

        let max_step = (memory / 4 / ROW_OVERHEAD).clamp(1, MAX_BATCH_ROWS);
        let shard_id = descriptor.shard_id;
        let batch = Batch { kind, shard_id, rows: 0, numbers: Default::default(), positions: Vec::new(), strings };
        let order = (level == Level::One).then(Order::default);
        Ok(SegmentReader { source, layout, batch, next_row: 0, step: max_step, max_step, order, listed_values })
    }

    pub async fn next_batch(&mut self) -> Result<Option<&Batch>> {
        let source = self.source;
        if self.next_row == self.layout.records {
            self.batch.strings.check_rest(source).await?;
            self.listed_values.iter().try_for_each(ListedValues::finish).map_err(|cause| source.damaged(cause))?;
            return Ok(None);
        }
        while !self.load_strings().await? {
            self.step = self.batch.rows / 2;
        }
        self.step = self.max_step.min(2 * self.step);
        self.load_numbers().await?;

        if let Some(order) = &mut self.order {
            order.check(&self.batch, self.next_row).map_err(|cause| source.damaged(cause))?;
        }
        for listed in &mut self.listed_values {
            listed.check(&mut self.batch).map_err(|cause| source.damaged(cause))?;
        }
        self.next_row += self.batch.rows;
        Ok(Some(&self.batch))
    }

    /// Whether the strings of the next `step` rows have fitted.
    async fn load_strings(&mut self) -> Result<bool> {
        let batch = &mut self.batch;
        let columns = string_columns(batch.kind);
        batch.rows = self.step.min(self.layout.records - self.next_row);
        batch.positions.resize(batch.rows * columns, 0);
        for column in 0..columns {
            let start = self.layout.columns.strings + 4 * (column * self.layout.records + self.next_row);
            let stored = self.source.read(start..start + 4 * batch.rows).await?;
            for (record, stored) in batch.positions.chunks_exact_mut(columns).zip(stored.as_chunks().0) {
                record[column] = u32::from_le_bytes(*stored);
            }
        }
        batch.strings.load(self.source, &mut batch.positions, batch.rows == 1).await
    }

    async fn load_numbers(&mut self) -> Result<()> {
        for (numbers, (start, width)) in self.batch.numbers.iter_mut().zip(self.layout.columns.numbers) {
            let start = start + width * self.next_row;
            let stored = self.source.read(start..start + width * self.batch.rows).await?;
            numbers.clear();
            match width {
                16 => numbers.extend(stored.as_chunks().0.iter().map(|bytes| u128::from_le_bytes(*bytes))),
                _ => numbers.extend(stored.as_chunks::<8>().0.iter().map(|bytes| number(bytes) as u128)),
            }
        }
        Ok(())
    }
}
