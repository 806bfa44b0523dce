//! One Parquet file of an SST, and the memory that reading it takes.

use std::sync::Arc;

use arrow_schema::SchemaRef;
use compactd_storage::{Error, Result, TaskIo};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::file::metadata::ParquetMetaData;

use crate::codec::chunk::Chunk;
use crate::codec::dictionaries::leaf_types;
use crate::codec::footer;
use crate::codec::manifest::{Sst, sst_key};
use crate::codec::source::{Source, Verdict};

/// A batch of rows has about so many bytes, unless a single row is larger.
pub const BATCH_BYTES: u64 = 256 << 10;
/// The batches of a file that a merge holds: the present one, the next, and those that rows are being copied from.
const BATCHES_HELD: u64 = 4;
/// What a job may take beyond its share of the budget, if it cannot be done in less.
const OVERDRAFT: u64 = 32 << 20;

/// A file of which only the footer and the headers of the pages have been read.
#[derive(Clone)]
pub struct Input {
    pub source: Source,
    footer: ArrowReaderMetadata,
    pub is_tombstones: bool,
    /// What the manifest says that it holds.
    rows: Option<u64>,
    /// About what reading it takes.
    pub memory: u64,
}

/// The decoded size of a row of the row group that has these columns.
pub fn row_bytes(chunks: &[Chunk<'_>]) -> u64 {
    chunks.iter().map(Chunk::row_bytes).fold(1, u64::saturating_add)
}

impl Input {
    pub fn new(source: Source, is_tombstones: bool, rows: Option<u64>) -> Result<Input> {
        let footer = Arc::new(footer::read(&source)?);
        let footer = source.decoding(|| ArrowReaderMetadata::try_new(footer, Default::default()))?;
        let input = Input { source, footer, is_tombstones, rows, memory: 0 };
        Ok(Input { memory: input.source.decoding(|| input.measure())?, ..input })
    }

    /// The data file of `sst`, and the sidecar if there is one. `sources` are these files.
    pub fn of_sources(sst: &Sst, sources: Vec<Source>) -> Result<Vec<Input>> {
        let input = |(source, is_tombstones)| {
            let rows = sst.stats.as_ref().map(|stats| if is_tombstones { stats.tombstones } else { stats.rows });
            Input::new(source, is_tombstones, rows)
        };
        sources.into_iter().zip([false, true]).map(input).collect()
    }

    pub async fn of(io: &TaskIo, sst: &Sst) -> Result<Vec<Input>> {
        let mut sources = Vec::new();
        for path in sst.paths() {
            sources.push(Source::open(io, &sst_key(path)?).await?);
        }
        Input::of_sources(sst, sources)
    }

    pub fn name(&self) -> &str {
        self.source.name()
    }

    /// The columns as the file declares them.
    pub fn schema(&self) -> &SchemaRef {
        self.footer.schema()
    }

    pub fn metadata(&self) -> &ParquetMetaData {
        self.footer.metadata()
    }

    /// The columns of one row group.
    pub fn chunks(&self, group: usize) -> Verdict<Vec<Chunk<'_>>> {
        let group = self.metadata().row_group(group);
        let rows = usize::try_from(group.num_rows())?;
        let columns = group.columns().iter().zip(leaf_types(self.schema()));
        columns.map(|(metadata, declared)| Chunk::new(&self.source, metadata, declared, rows)).collect()
    }

    fn measure(&self) -> Verdict<u64> {
        let mut largest_group = 0;
        for group in 0..self.metadata().num_row_groups() {
            let chunks = self.chunks(group)?;
            let batches = row_bytes(&chunks).max(BATCH_BYTES).saturating_mul(BATCHES_HELD);
            largest_group = chunks.iter().map(Chunk::memory).fold(batches, u64::saturating_add).max(largest_group);
        }
        // Far beyond any budget, and still safe to add up.
        Ok(largest_group.min(1 << 48) + self.metadata().memory_size() as u64)
    }

    /// Refuses the file if the job has no room for `count` like it at once.
    pub fn check_fits(&self, io: &TaskIo, count: u64) -> Result<()> {
        let needed = self.memory * count;
        if needed <= (io.memory() as u64).saturating_add(OVERDRAFT) {
            return Ok(());
        }
        let cause = format!(
            "its rows are so wide that a worker needs {} MiB for them, and it has {}; \
             raise `memory_budget`, or lower `max_shard_concurrency`",
            needed.div_ceil(1 << 20),
            io.memory() >> 20
        );
        Err(Error::damaged(self.name(), cause))
    }

    /// Parquet has no checksum here, so the row count in the manifest is all that there is to check against.
    /// A reader holds each row group to the count that the footer has for it.
    pub fn check_row_count(&self) -> Result<()> {
        let found =
            self.metadata().row_groups().iter().map(|group| group.num_rows() as u64).fold(0, u64::saturating_add);
        if self.rows.is_some_and(|rows| rows != found) {
            return Err(Error::damaged(self.name(), "it does not have as many rows as the manifest says"));
        }
        Ok(())
    }
}
