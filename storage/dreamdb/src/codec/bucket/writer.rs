//! Writes records, given in anchor order, as the buckets of one cell, and checks those as they stream out.

use compactd_storage::{Error, Result, RowAccount, StoredObject, TaskIo, is_planted};

use super::check::{BucketCheck, count_rows};
use super::cursor::Records;
use super::header::Headers;
use crate::codec::objects::Coverage;
use crate::codec::outboard::PayloadWriter;
use crate::codec::spatial::{Cell, Entry, SpatialTrack};
use crate::codec::tombstones::Tombstones;

pub struct Written {
    pub entries: Vec<Entry>,
    pub objects: Vec<StoredObject>,
    /// The rows dropped and written. Whoever feeds the writer adds those read.
    pub rows: RowAccount,
}

impl Default for Written {
    fn default() -> Written {
        Written { entries: Vec::new(), objects: Vec::new(), rows: RowAccount::of_no_rows() }
    }
}

impl Written {
    pub fn absorb(&mut self, other: Written) {
        self.entries.extend(other.entries);
        self.objects.extend(other.objects);
        self.rows.absorb(other.rows);
    }
}

struct OpenBucket {
    records: PayloadWriter,
    vectors: Option<PayloadWriter>,
    count: usize,
    range: Coverage,
    check: BucketCheck,
}

impl OpenBucket {
    async fn append(&mut self, records: &[u8], vectors: &[u8]) -> Result<()> {
        self.records.append(records, &mut |offset, block| self.check.see_bucket(offset, block)).await?;
        if let Some(writer) = &mut self.vectors {
            writer.append(vectors, &mut |offset, block| self.check.see_vectors(offset, block)).await?;
        }
        Ok(())
    }
}

pub struct BucketWriter<'a> {
    io: &'a TaskIo,
    track: &'a SpatialTrack,
    cell: Cell,
    headers: Headers,
    records_per_bucket: usize,
    open: Option<OpenBucket>,
    last_anchor: Option<u64>,
    /// The last record and then its vector, to compare with a repeat of its anchor.
    last: Vec<u8>,
    written: Written,
    deleted: &'a Tombstones,
}

impl<'a> BucketWriter<'a> {
    pub fn new(
        io: &'a TaskIo,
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
            deleted: Tombstones::NONE,
            written,
        }
    }

    /// Leaves out the records at these anchors.
    pub fn without(self, deleted: &'a Tombstones) -> BucketWriter<'a> {
        BucketWriter { deleted, ..self }
    }

    /// Equal records at one anchor become one; different ones are refused.
    /// Returns false on meeting a record out of order, and the writer is then of no further use.
    pub async fn push(&mut self, records: Records<'_>) -> Result<bool> {
        let mut start = usize::from(is_planted("bucket-drops-row"));
        while start < records.count() {
            let anchor = records.anchor(start);
            let next_deleted = self.deleted.first_from(anchor);
            if next_deleted == Some(anchor) {
                count_rows(records.slice(start, start + 1), self.written.rows.dropped_as("deleted"));
                start += 1;
                continue;
            }
            if self.last_anchor > Some(anchor) {
                return Ok(false);
            }
            if self.last_anchor == Some(anchor) {
                self.check_repeat(records.slice(start, start + 1))?;
                count_rows(records.slice(start, start + 1), self.written.rows.dropped_as("duplicate"));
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
                let has_vectors = self.headers.vectors.is_some();
                let records = PayloadWriter::new(self.io)?;
                let vectors = has_vectors.then(|| PayloadWriter::new(self.io)).transpose()?;
                let check = BucketCheck::new(&self.track.layout, has_vectors);
                let bucket = self.open.insert(OpenBucket { records, vectors, count: 0, range, check });
                bucket.append(&self.headers.bucket, self.headers.vectors.as_deref().unwrap_or_default()).await?;
                bucket
            }
        };
        if is_planted("bucket-swaps-rows") {
            for part in [last, run.slice(0, run.count() - 1)] {
                bucket.append(part.records, part.vectors).await?;
            }
        } else {
            bucket.append(run.records, run.vectors).await?;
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
        let Some(OpenBucket { records, vectors, count, range, mut check }) = self.open.take() else { return Ok(()) };
        self.headers.set_count(count + usize::from(is_planted("bucket-does-not-decode")));
        let (dir, cell) = (&self.track.dir, self.cell);
        let mut watch = |offset, block: &[u8]| check.see_bucket(offset, block);
        let (bucket, stored) =
            records.finish(self.io, &self.headers.bucket, &mut watch, |hash| dir.object(cell, hash)).await?;
        let mut entry = Entry { cell, range, bytes: stored.bytes, bucket, vectors: None };
        self.written.objects.push(stored);
        if let Some((vectors, header)) = vectors.zip(self.headers.vectors.as_ref()) {
            let mut watch = |offset, block: &[u8]| check.see_vectors(offset, block);
            let (hash, stored) =
                vectors.finish(self.io, header, &mut watch, |hash| dir.object("vectors", hash)).await?;
            entry.vectors = Some(hash);
            self.written.objects.push(stored);
        }
        let checked = check.finish(dir, &entry).map_err(Error::in_own_output)?;
        if !checked.is_ascending {
            return Err(dir.object(cell, bucket).damaged("its anchors are out of order").in_own_output());
        }
        *self.written.rows.written.get_or_insert_default() += checked.rows;
        self.written.entries.push(entry);
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Written> {
        self.close().await?;
        Ok(self.written)
    }
}
