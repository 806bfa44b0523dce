//! Writes records, given in anchor order, as the buckets of one cell.

use std::collections::BTreeSet;

use compactd_storage::{Error, JobIo, Result, StoredObject};

use super::cursor::Records;
use super::header::Headers;
use crate::objects::Coverage;
use crate::outboard::PayloadWriter;
use crate::spatial::{Cell, Entry, SpatialTrack};

static NONE: BTreeSet<u64> = BTreeSet::new();

#[derive(Default)]
pub struct Written {
    pub entries: Vec<Entry>,
    pub objects: Vec<StoredObject>,
}

struct OpenBucket {
    records: PayloadWriter,
    vectors: Option<PayloadWriter>,
    count: usize,
    range: Coverage,
}

pub struct BucketWriter<'a> {
    io: &'a JobIo,
    track: &'a SpatialTrack,
    cell: Cell,
    headers: Headers,
    records_per_bucket: usize,
    open: Option<OpenBucket>,
    last_anchor: Option<u64>,
    /// The last record and then its vector, to compare with a repeat of its anchor.
    last: Vec<u8>,
    written: Written,
    deleted: &'a BTreeSet<u64>,
}

impl<'a> BucketWriter<'a> {
    pub fn new(
        io: &'a JobIo,
        track: &'a SpatialTrack,
        cell: Cell,
        headers: Headers,
        output_size: u64,
    ) -> BucketWriter<'a> {
        let records_per_bucket = track.layout.records_in(output_size) as usize;
        let written = Written::default();
        BucketWriter {
            io,
            track,
            cell,
            headers,
            records_per_bucket,
            open: None,
            last_anchor: None,
            last: Vec::new(),
            deleted: &NONE,
            written,
        }
    }

    /// Leaves out the records at these anchors.
    pub fn without(self, deleted: &'a BTreeSet<u64>) -> BucketWriter<'a> {
        BucketWriter { deleted, ..self }
    }

    /// Equal records at one anchor become one; different ones are refused.
    /// Returns false on meeting a record out of order, and the writer is then of no further use.
    pub async fn push(&mut self, records: Records<'_>) -> Result<bool> {
        let mut start = 0;
        while start < records.count() {
            let anchor = records.anchor(start);
            let next_deleted = self.deleted.range(anchor..).next().copied();
            if next_deleted == Some(anchor) {
                start += 1;
                continue;
            }
            if self.last_anchor > Some(anchor) {
                return Ok(false);
            }
            if self.last_anchor == Some(anchor) {
                self.check_repeat(records.slice(start, start + 1))?;
                start += 1;
                continue;
            }
            let room = self.records_per_bucket - self.open.as_ref().map_or(0, |bucket| bucket.count);
            let limit = records.count().min(start + room);
            let ends_run = |&next: &usize| {
                records.anchor(next) <= records.anchor(next - 1)
                    || next_deleted.is_some_and(|deleted| deleted <= records.anchor(next))
            };
            let end = (start + 1..limit).find(ends_run).unwrap_or(limit);
            self.append(records.slice(start, end)).await?;
            start = end;
        }
        Ok(true)
    }

    fn check_repeat(&self, repeat: Records<'_>) -> Result<()> {
        let (record, vector) = self.last.split_at(repeat.records.len());
        if (record, vector) == (repeat.records, repeat.vectors) {
            return Ok(());
        }
        let (anchor, cell) = (repeat.anchor(0), self.cell);
        Err(Error::refused(format!(
            "anchor conflict: anchor {anchor} has two different vectors in cell {cell}; neither was chosen"
        )))
    }

    async fn append(&mut self, run: Records<'_>) -> Result<()> {
        let last = run.slice(run.count() - 1, run.count());
        let range = Coverage::of_anchors(run.anchor(0), last.anchor(0));
        let bucket = match &mut self.open {
            Some(bucket) => bucket,
            None => {
                let records = start_object(self.io, &self.headers.bucket).await?;
                let vectors = match &self.headers.vectors {
                    Some(header) => Some(start_object(self.io, header).await?),
                    None => None,
                };
                self.open.insert(OpenBucket { records, vectors, count: 0, range })
            }
        };
        bucket.records.append(run.records).await?;
        if let Some(vectors) = &mut bucket.vectors {
            vectors.append(run.vectors).await?;
        }
        bucket.count += run.count();
        bucket.range.end = range.end;
        let is_full = bucket.count == self.records_per_bucket;

        self.last_anchor = Some(last.anchor(0));
        self.last.clear();
        self.last.extend_from_slice(last.records);
        self.last.extend_from_slice(last.vectors);
        if is_full { Box::pin(self.close()).await } else { Ok(()) }
    }

    async fn close(&mut self) -> Result<()> {
        let Some(open) = self.open.take() else { return Ok(()) };
        self.headers.set_count(open.count);
        let (dir, cell) = (&self.track.dir, self.cell);
        let (bucket, stored) =
            open.records.finish(self.io, &self.headers.bucket, |hash| dir.object(cell, hash)).await?;
        let mut entry = Entry { cell, range: open.range, bytes: stored.bytes, bucket, vectors: None };
        self.written.objects.push(stored);
        if let Some((vectors, header)) = open.vectors.zip(self.headers.vectors.as_ref()) {
            let (hash, stored) = vectors.finish(self.io, header, |hash| dir.object("vectors", hash)).await?;
            entry.vectors = Some(hash);
            self.written.objects.push(stored);
        }
        self.written.entries.push(entry);
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Written> {
        self.close().await?;
        Ok(self.written)
    }
}

async fn start_object(io: &JobIo, header: &[u8]) -> Result<PayloadWriter> {
    let mut writer = PayloadWriter::new(io)?;
    writer.append(header).await?;
    Ok(writer)
}
