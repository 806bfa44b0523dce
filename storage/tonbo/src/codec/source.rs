//! The bytes of one Parquet file, for the decoders. Every read is metered.

use std::fmt::Display;
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use compactd_storage::{Error, ErrorKind, Key, Result, Seekable, Spool, TaskIo};
use parking_lot::Mutex;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use crate::codec::guard::guarded;

/// The library reads only page headers as a stream.
const HEADER_BUFFER_BYTES: usize = 128;

/// The result of decoding. [`Source::decoding`] adds the file's name to an error.
pub type Verdict<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone)]
pub struct Source(Arc<Shared>);

struct Shared {
    name: String,
    bytes: Seekable,
    io: TaskIo,
    /// The decoders keep only the text of an error, and a disk that fails is no damage to the file.
    failure: Mutex<Option<Error>>,
}

impl Source {
    pub fn new(io: &TaskIo, name: String, bytes: Seekable) -> Source {
        Source(Arc::new(Shared { name, bytes, io: io.share(1), failure: Mutex::default() }))
    }

    pub async fn open(io: &TaskIo, key: &Key) -> Result<Source> {
        Ok(Source::new(io, key.to_string(), io.open_seekable(key).await?))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn len(&self) -> u64 {
        self.0.bytes.bytes()
    }

    /// Scratch space for a decoder of this file.
    pub fn spool(&self, memory_limit: usize) -> Spool {
        self.0.io.spool(memory_limit)
    }

    /// Remembers an error that is not the file's fault, so that [`Source::decoding`] can return it as it is.
    pub fn noting<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.kind() != ErrorKind::Refused
        {
            *self.0.failure.lock() = Some(error.clone());
        }
        result
    }

    /// Turns an error or a panic of `decode` into a refusal of this file, unless the system has failed.
    pub fn decoding<T, E: Display>(&self, decode: impl FnOnce() -> Result<T, E>) -> Result<T> {
        guarded(self.name(), decode).map_err(|refusal| self.0.failure.lock().clone().unwrap_or(refusal))
    }

    pub fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        if range.start > range.end || range.end > self.len() {
            return Err(Error::damaged(self.name(), "its Parquet footer points beyond its end"));
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.noting(self.0.bytes.read_at(range.start, &mut bytes))?;
        Ok(bytes)
    }

    /// Ends early where the file does.
    pub fn stream(&self, range: Range<u64>) -> Stream {
        Stream { source: self.clone(), rest: range.start.min(self.len())..range.end.min(self.len()) }
    }
}

pub struct Stream {
    source: Source,
    rest: Range<u64>,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.rest.end.saturating_sub(self.rest.start).min(buffer.len() as u64);
        let result = self.source.0.bytes.read_at(self.rest.start, &mut buffer[..count as usize]);
        self.source.noting(result).map_err(io::Error::other)?;
        self.rest.start += count;
        Ok(count as usize)
    }
}

impl Length for Source {
    fn len(&self) -> u64 {
        Source::len(self)
    }
}

impl ChunkReader for Source {
    type T = BufReader<Stream>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::with_capacity(HEADER_BUFFER_BYTES, self.stream(start..u64::MAX)))
    }

    fn get_bytes(&self, start: u64, len: usize) -> Result<Bytes, ParquetError> {
        let bytes = self.read(start..start.saturating_add(len as u64));
        bytes.map(Bytes::from).map_err(|error| ParquetError::External(error.into()))
    }
}
