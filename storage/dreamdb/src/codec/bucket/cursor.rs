//! Reading the records of buckets, each with its rerank vector.

use std::collections::VecDeque;

use compactd_storage::{Result, TaskIo};
use futures::future::{OptionFuture, try_join, try_join_all};

use super::header::Headers;
use super::stream::Stream;
use crate::codec::cbor::Parsed;
use crate::codec::objects::Address;
use crate::codec::spatial::{Entry, Layout, SpatialTrack};

/// Consecutive records and, in step with them, their rerank vectors.
#[derive(Clone, Copy)]
pub struct Records<'a> {
    pub records: &'a [u8],
    /// Empty for a field without rerank vectors.
    pub vectors: &'a [u8],
    pub record_len: usize,
    pub vector_len: usize,
}

impl<'a> Records<'a> {
    pub fn count(&self) -> usize {
        self.records.len() / self.record_len
    }

    pub fn anchor(&self, index: usize) -> u64 {
        self.records[index * self.record_len..].first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
    }

    pub fn slice(&self, start: usize, end: usize) -> Records<'a> {
        let records = &self.records[start * self.record_len..end * self.record_len];
        Records { records, vectors: &self.vectors[start * self.vector_len..end * self.vector_len], ..*self }
    }

    pub fn iter(self) -> impl Iterator<Item = Records<'a>> {
        (0..self.count()).map(move |index| self.slice(index, index + 1))
    }
}

pub struct Cursor {
    records: Stream,
    vectors: Option<Stream>,
    record_len: usize,
    vector_len: usize,
}

impl Cursor {
    pub fn new(records: Stream, record_len: usize, vectors: Option<Stream>, vector_len: usize) -> Cursor {
        Cursor { records, record_len, vector_len: if vectors.is_some() { vector_len } else { 0 }, vectors }
    }

    pub async fn open(io: &TaskIo, track: &SpatialTrack, entry: &Entry, step: usize) -> Result<(Cursor, Headers)> {
        let layout = &track.layout;
        let bucket = track.dir.object(entry.cell, entry.bucket);
        let records = open_object(io, bucket, entry.bytes, step, layout.header_len, |header| {
            Headers::check_bucket(header, layout, entry.bytes)
        });
        let vectors = entry.vectors.zip(layout.vectors_len(entry)).map(|(hash, len)| {
            let check = |header: &[u8]| Headers::check_vectors(header, layout, layout.records_of(entry));
            open_object(io, track.dir.object("vectors", hash), len, step, Layout::VECTORS_HEADER_LEN, check)
        });
        let ((records, bucket), vectors) =
            try_join(records, async { OptionFuture::from(vectors).await.transpose() }).await?;
        let (vectors, vectors_header) = vectors.unzip();
        Ok((
            Cursor::new(records, layout.record_len, vectors, layout.vector_len),
            Headers { bucket, vectors: vectors_header },
        ))
    }

    /// Makes at least one record available; false at the end, when all hashes have been checked.
    pub async fn fill(&mut self) -> Result<bool> {
        self.records.ensure(self.record_len).await?;
        if let Some(vectors) = &mut self.vectors {
            vectors.ensure(self.vector_len).await?;
        }
        Ok(!self.available().records.is_empty())
    }

    pub fn available(&self) -> Records<'_> {
        let vectors = self.vectors.as_ref().map_or(&[][..], Stream::available);
        let all = Records {
            records: self.records.available(),
            vectors,
            record_len: self.record_len,
            vector_len: self.vector_len,
        };
        all.slice(0, all.count().min(vectors.len().checked_div(self.vector_len).unwrap_or(usize::MAX)))
    }

    pub fn consume(&mut self, count: usize) {
        self.records.consume(count * self.record_len);
        self.vectors.iter_mut().for_each(|vectors| vectors.consume(count * self.vector_len));
    }

    async fn drain(&mut self) -> Result<()> {
        self.records.drain().await?;
        OptionFuture::from(self.vectors.as_mut().map(Stream::drain)).await.unwrap_or(Ok(()))
    }
}

async fn open_object(
    io: &TaskIo,
    address: Address,
    len: u64,
    step: usize,
    header_len: usize,
    check: impl FnOnce(&[u8]) -> Parsed<()>,
) -> Result<(Stream, Vec<u8>)> {
    let mut stream = Stream::object(io, address.clone(), len, step).await?;
    stream.ensure(header_len).await?;
    let header: Vec<u8> = stream.available().iter().take(header_len).copied().collect();
    if let Err(cause) = check(&header) {
        // If the object is damaged, that is the cause to report.
        stream.drain().await?;
        return Err(address.damaged(cause));
    }
    stream.consume(header_len);
    Ok((stream, header))
}

/// Opens buckets in order, and checks that their headers agree. From a remote store it fetches several at once.
pub struct Fragments<'a> {
    io: &'a TaskIo,
    track: &'a SpatialTrack,
    step: usize,
    /// Those not handed out yet; the first of them are in `opened`.
    waiting: &'a [Entry],
    opened: VecDeque<(Cursor, Headers)>,
    headers: Option<Headers>,
}

impl<'a> Fragments<'a> {
    pub fn new(io: &'a TaskIo, track: &'a SpatialTrack, entries: &'a [Entry]) -> Fragments<'a> {
        Fragments::with_step(io, track, entries, preferred_step(io))
    }

    pub fn with_step(io: &'a TaskIo, track: &'a SpatialTrack, entries: &'a [Entry], step: usize) -> Fragments<'a> {
        Fragments { io, track, step, waiting: entries, opened: VecDeque::new(), headers: None }
    }

    pub fn next_start(&self) -> Option<u64> {
        self.waiting.first().map(|entry| entry.range.start)
    }

    /// The headers of the first bucket, once that is open.
    pub fn headers(&self) -> Option<&Headers> {
        self.headers.as_ref()
    }

    pub async fn next(&mut self) -> Result<Option<Cursor>> {
        let Some((entry, rest)) = self.waiting.split_first() else { return Ok(None) };
        if self.opened.is_empty() {
            self.open_ahead().await?;
        }
        self.waiting = rest;
        let Some((mut cursor, headers)) = self.opened.pop_front() else { return Ok(None) };
        if let Err(cause) = self.headers.get_or_insert_with(|| headers.clone()).check_agreement(&headers) {
            cursor.drain().await?;
            return Err(self.track.dir.object(entry.cell, entry.bucket).damaged(cause));
        }
        Ok(Some(cursor))
    }

    pub async fn for_each(mut self, mut visit: impl FnMut(Records<'_>)) -> Result<()> {
        while let Some(mut cursor) = self.next().await? {
            while cursor.fill().await? {
                visit(cursor.available());
                cursor.consume(cursor.available().count());
            }
        }
        Ok(())
    }

    async fn open_ahead(&mut self) -> Result<()> {
        let mut memory = 0;
        let fitting = self.waiting.iter().take(self.io.store().read_overlap()).take_while(|entry| {
            memory += cursor_memory(&self.track.layout, entry, self.step);
            memory <= self.io.memory() as u64 / 8
        });
        let batch = &self.waiting[..fitting.count().max(1)];
        self.opened =
            try_join_all(batch.iter().map(|entry| Cursor::open(self.io, self.track, entry, self.step))).await?.into();
        Ok(())
    }
}

/// How much to read at a time: what stays in cache from a disk, and enough to hide the round trip from S3.
pub fn preferred_step(io: &TaskIo) -> usize {
    let ideal = if io.store().directory().is_some() { 256 << 10 } else { 4 << 20 };
    (1 << (io.memory() / 32).max(16 << 10).ilog2()).min(ideal)
}

/// What an open cursor holds.
pub fn cursor_memory(layout: &Layout, entry: &Entry, step: usize) -> u64 {
    let window = |len: u64, unit: usize| len.min((step + unit) as u64);
    let bookkeeping = 512;
    bookkeeping
        + window(entry.bytes, layout.record_len)
        + window(layout.vectors_len(entry).unwrap_or(0), layout.vector_len)
}
