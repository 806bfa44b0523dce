//! The bytes of a stored segment, read through the rate limit.

use std::borrow::Cow;
use std::fmt::Display;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use compactd_storage::{Error, Key, Meter, Result, TaskIo};

use crate::codec::stamp::Stamp;

/// The most that is read between two waits for the rate limit.
const STEP: usize = 1 << 20;
/// A larger segment is read quicker in parts than its memory could be set up.
const MAX_HELD_LEN: usize = 8 << 20;
/// To read so many bytes that nobody wants is cheaper than another system call.
const MAX_GAP: usize = 512;

pub struct Source {
    key: Key,
    len: usize,
    content: Content,
    meter: Arc<Meter>,
}

enum Content {
    Held(Vec<u8>),
    File(File),
}

impl Source {
    /// Opens a segment that must be `len` bytes long, and gives its stamp from before any of it was read.
    /// One that fits in `memory` is read at once, and so only once.
    pub async fn open(io: &TaskIo, key: Key, len: u64, memory: usize) -> Result<(Source, Stamp)> {
        let (file, stamp) = Stamp::open(io.store(), &key)?;
        if stamp.bytes != len {
            let cause = format!("the object is {} bytes long, but its index says {len}", stamp.bytes);
            return Err(Error::damaged(key, cause));
        }
        let mut source = Source { key, len: len as usize, content: Content::File(file), meter: io.meter().clone() };
        if source.len <= memory.min(MAX_HELD_LEN) {
            source.content = Content::Held(source.read(0..source.len).await?.into_owned());
        }
        Ok((source, stamp))
    }

    #[cfg(any(test, feature = "testing"))]
    pub fn of_bytes(bytes: &[u8]) -> Result<Source> {
        let content = Content::Held(bytes.to_vec());
        Ok(Source { key: Key::new("segment")?, len: bytes.len(), content, meter: Arc::default() })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn damaged(&self, cause: impl Display) -> Error {
        Error::damaged(&self.key, cause)
    }

    /// For a part that can only be used whole.
    pub fn too_large(&self, part: &str, len: usize, limit: usize) -> Error {
        self.damaged(format!("{part} takes {len} bytes, and there is memory for {limit}; raise `memory_budget`"))
    }

    /// `range` must lie within the segment.
    pub async fn read(&self, range: Range<usize>) -> Result<Cow<'_, [u8]>> {
        let file = match &self.content {
            Content::Held(bytes) => return Ok(Cow::Borrowed(&bytes[range])),
            Content::File(file) => file,
        };
        let mut bytes = vec![0; range.len()];
        for (part, start) in bytes.chunks_mut(STEP).zip(range.step_by(STEP)) {
            file.read_exact_at(part, start as u64).map_err(|cause| Error::io("read", &self.key, cause))?;
            self.meter.read(part.len()).await;
        }
        Ok(Cow::Owned(bytes))
    }

    /// Appends the bytes of each range to `out`. Ranges that follow each other closely share a read.
    pub async fn gather(&self, mut ranges: &[Range<usize>], out: &mut Vec<u8>) -> Result<()> {
        while let Some(first) = ranges.first() {
            let is_close = |pair: &&[Range<usize>]| {
                (pair[0].end..=pair[0].end + MAX_GAP).contains(&pair[1].start) && pair[1].end - first.start <= STEP
            };
            let count = 1 + ranges.windows(2).take_while(is_close).count();
            let span = self.read(first.start..ranges[count - 1].end).await?;
            for range in &ranges[..count] {
                out.extend_from_slice(&span[range.start - first.start..range.end - first.start]);
            }
            ranges = &ranges[count..];
        }
        Ok(())
    }

    pub async fn hash_into(&self, hasher: &mut blake3::Hasher) -> Result<()> {
        for start in (0..self.len).step_by(STEP) {
            hasher.update(&self.read(start..self.len.min(start + STEP)).await?);
        }
        Ok(())
    }

    /// Fails if two reads may have seen different bytes. `opened` is the stamp from [`Source::open`].
    pub fn check_unchanged(&self, opened: Stamp) -> Result<()> {
        match &self.content {
            Content::File(file) if Stamp::of_file(file, &self.key)? != opened => {
                Err(Error::io("read", &self.key, "it was changed meanwhile"))
            }
            _ => Ok(()),
        }
    }
}
