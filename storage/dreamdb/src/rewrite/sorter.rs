//! An external sort of records by anchor: sorted runs go to scratch space and are merged from there.

use std::sync::Arc;

use compactd_storage::{Error, Meter, Result, Spool, TaskIo};

use super::tournament::Tournament;
use crate::codec::bucket::{BucketWriter, Cursor, Extent, Records, Stream, Written};

/// More memory saves little: with these, a second pass starts only beyond two gigabytes in one cell.
const MAX_RUN_BYTES: usize = 12 << 20;
const MAX_FAN_IN: usize = 192;
const STEP: usize = 64 << 10;

/// How much is sorted in memory, without a spill.
pub fn run_memory(io: &TaskIo) -> usize {
    (io.memory() / 2).min(MAX_RUN_BYTES)
}

pub struct Sorter {
    io: TaskIo,
    /// Both come with the first records.
    record_len: usize,
    vector_len: usize,
    records: Vec<u8>,
    vectors: Vec<u8>,
    runs: Runs,
}

impl Sorter {
    pub fn new(io: &TaskIo) -> Sorter {
        Sorter {
            io: io.share(1),
            record_len: 8,
            vector_len: 0,
            records: Vec::new(),
            vectors: Vec::new(),
            runs: Runs::new(io),
        }
    }

    fn buffered(&self) -> Records<'_> {
        Records {
            records: &self.records,
            vectors: &self.vectors,
            record_len: self.record_len,
            vector_len: self.vector_len,
        }
    }

    pub async fn push(&mut self, mut records: Records<'_>) -> Result<()> {
        (self.record_len, self.vector_len) = (records.record_len, records.vector_len);
        let capacity =
            (run_memory(&self.io) / (records.record_len + records.vector_len + size_of::<(u64, usize)>())).max(1);
        if self.records.capacity() == 0 {
            self.records.reserve_exact(capacity * records.record_len);
            self.vectors.reserve_exact(capacity * records.vector_len);
        }
        while records.count() > 0 {
            if self.buffered().count() == capacity {
                self.spill().await?;
            }
            let count = records.count().min(capacity - self.buffered().count());
            self.records.extend_from_slice(records.slice(0, count).records);
            self.vectors.extend_from_slice(records.slice(0, count).vectors);
            records = records.slice(count, records.count());
        }
        Ok(())
    }

    async fn spill(&mut self) -> Result<()> {
        let buffered = Records {
            records: &self.records,
            vectors: &self.vectors,
            record_len: self.record_len,
            vector_len: self.vector_len,
        };
        for record in in_order(buffered) {
            self.runs.push(record).await?;
        }
        self.runs.end_run()?;
        self.records.clear();
        self.vectors.clear();
        Ok(())
    }

    pub async fn finish(self, mut writer: BucketWriter<'_>) -> Result<Written> {
        self.drain(&mut writer).await?;
        writer.finish().await
    }

    /// Hands over all records in order of their first eight bytes.
    pub async fn drain(mut self, sink: &mut impl Sink) -> Result<()> {
        if self.runs.extents.is_empty() {
            for record in in_order(self.buffered()) {
                sink.accept(record).await?;
            }
            return Ok(());
        }
        self.spill().await?;
        let fan_in = (self.io.memory() / 2 / (2 * STEP + self.record_len + self.vector_len)).clamp(2, MAX_FAN_IN);
        let Sorter { io, record_len, vector_len, records, vectors, runs } = self;
        drop((records, vectors));
        let io = &io;

        let mut runs = runs.into_readable(vector_len > 0);
        while runs.extents.len() > fan_in {
            let mut longer = Runs::new(io);
            for extents in runs.extents.chunks(fan_in) {
                let mut tournament = runs.open(io, (record_len, vector_len), extents).await?;
                while let Some((run, records)) = tournament.take_run(u64::MAX) {
                    longer.push(records).await?;
                    tournament.resume(run).await?;
                }
                longer.end_run()?;
            }
            runs = longer.into_readable(vector_len > 0);
        }
        let mut tournament = runs.open(io, (record_len, vector_len), &runs.extents).await?;
        while let Some((run, records)) = tournament.take_run(u64::MAX) {
            sink.accept(records).await?;
            tournament.resume(run).await?;
        }
        Ok(())
    }
}

fn in_order(records: Records<'_>) -> impl Iterator<Item = Records<'_>> {
    let mut order: Vec<(u64, usize)> = (0..records.count()).map(|index| (records.anchor(index), index)).collect();
    order.sort_unstable();
    order.into_iter().map(move |(_, index)| records.slice(index, index + 1))
}

pub trait Sink: Send {
    fn accept(&mut self, records: Records<'_>) -> impl Future<Output = Result<()>> + Send;
}

impl Sink for BucketWriter<'_> {
    async fn accept(&mut self, records: Records<'_>) -> Result<()> {
        if self.push(records).await? {
            Ok(())
        } else {
            Err(Error::io("read", "a scratch file", "its records are out of order"))
        }
    }
}

/// Records go to one column and vectors to the other, as they do in the store.
struct Runs {
    columns: [Column; 2],
    meter: Arc<Meter>,
    extents: Vec<[Extent; 2]>,
}

impl Runs {
    fn new(io: &TaskIo) -> Runs {
        let column = || Column { spool: io.spool(0), pending: Vec::new(), hasher: Default::default(), run_start: 0 };
        Runs { columns: [column(), column()], meter: io.meter().clone(), extents: Vec::new() }
    }

    async fn push(&mut self, records: Records<'_>) -> Result<()> {
        for (column, bytes) in self.columns.iter_mut().zip([records.records, records.vectors]) {
            column.pending.extend_from_slice(bytes);
            if column.pending.len() >= 4 * STEP {
                column.flush()?;
                self.meter.worked().await;
            }
        }
        Ok(())
    }

    fn end_run(&mut self) -> Result<()> {
        self.extents.push([self.columns[0].end_run()?, self.columns[1].end_run()?]);
        Ok(())
    }

    fn into_readable(self, has_vectors: bool) -> ReadableRuns {
        let [records, vectors] = self.columns.map(|column| Arc::new(column.spool));
        ReadableRuns { records, vectors: has_vectors.then_some(vectors), extents: self.extents }
    }
}

struct Column {
    spool: Spool,
    pending: Vec<u8>,
    hasher: crc32fast::Hasher,
    run_start: u64,
}

impl Column {
    fn flush(&mut self) -> Result<()> {
        self.hasher.update(&self.pending);
        self.spool.append(&self.pending)?;
        self.pending.clear();
        Ok(())
    }

    fn end_run(&mut self) -> Result<Extent> {
        self.flush()?;
        let offset = std::mem::replace(&mut self.run_start, self.spool.len());
        Ok(Extent { offset, len: self.spool.len() - offset, checksum: std::mem::take(&mut self.hasher).finalize() })
    }
}

struct ReadableRuns {
    records: Arc<Spool>,
    vectors: Option<Arc<Spool>>,
    extents: Vec<[Extent; 2]>,
}

impl ReadableRuns {
    async fn open(
        &self,
        io: &TaskIo,
        (record_len, vector_len): (usize, usize),
        extents: &[[Extent; 2]],
    ) -> Result<Tournament> {
        let mut tournament = Tournament::default();
        for [records, vectors] in extents {
            let vectors = self.vectors.as_ref().map(|spool| Stream::spilled(io, spool, vectors, STEP));
            tournament
                .add(Cursor::new(Stream::spilled(io, &self.records, records, STEP), record_len, vectors, vector_len))
                .await?;
        }
        Ok(tournament)
    }
}
