//! Streaming reads and durable writes for one assignment. Outputs are made durable in groups: on a disk that shares the
//! syncs, and on S3 it overlaps the uploads.

mod output;
mod reader;
mod seekable;

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

pub use self::output::Output;
use self::output::Target;
pub use self::reader::Reader;
use self::reader::Source;
pub use self::seekable::Seekable;
use crate::store::{Backend, TempFile};
use crate::{Error, Key, Meter, Result, Spool, Store, StoredObject};

/// Bounds the descriptors that kept outputs hold.
const MAX_UNSETTLED: usize = 128;
const COPY_STEP: usize = 1 << 20;

/// An assignment's access to the store. What passes through it is metered and held to the rate limits.
pub struct TaskIo {
    store: Store,
    meter: Arc<Meter>,
    memory: usize,
    unsettled: Arc<Mutex<Unsettled>>,
}

#[derive(Default)]
struct Unsettled {
    files: Vec<(Key, TempFile)>,
    uploads: Vec<(Key, Spool)>,
    upload_bytes: u64,
    /// Merges of one assignment share a settle, so its failure has to reach all of them.
    failure: Option<Error>,
}

impl TaskIo {
    /// `memory` is what the assignment may spend on buffers.
    pub fn new(store: &Store, meter: Arc<Meter>, memory: usize) -> TaskIo {
        TaskIo { store: store.clone(), meter, memory, unsettled: Arc::default() }
    }

    /// For the few small objects of a publish, which are neither counted nor slowed down.
    pub fn for_metadata(store: &Store) -> TaskIo {
        TaskIo::new(store, Arc::default(), 64 << 20)
    }

    /// The same assignment with one of `parts` equal shares of its memory.
    pub fn share(&self, parts: usize) -> TaskIo {
        let memory = self.memory / parts.max(1);
        TaskIo { store: self.store.clone(), meter: self.meter.clone(), memory, unsettled: self.unsettled.clone() }
    }

    /// The store itself, whose own methods bypass the meter.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Where work that moves no bytes through the store reports its progress.
    pub fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    /// The bytes that the holder may spend on buffers.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// An empty buffer that moves to scratch space once it exceeds `memory_limit` bytes.
    pub fn spool(&self, memory_limit: usize) -> Spool {
        Spool::new(&self.store, self.meter.clone(), memory_limit)
    }

    /// Starts reading an object that must be `len` bytes long. A remote store is read `window` bytes at a time.
    pub async fn open(&self, key: Key, len: u64, window: usize) -> Result<Reader> {
        let (actual, source) = match self.store.backend() {
            Backend::Local(local) => {
                self.store.count(crate::Request::Get);
                local.open(&key)?.map(|(file, len)| (len, Source::File(file)))
            }
            Backend::Remote(remote) => remote.get_start(&key, len, window).await?.map(|(actual, buffered)| {
                let fetched = buffered.len() as u64;
                (actual, Source::Remote { buffered, fetched, window })
            }),
        }
        .ok_or_else(|| Error::missing(&key))?;
        if actual != len {
            return Err(Error::damaged(&key, format!("the object is {actual} bytes long, but its index says {len}")));
        }
        Ok(Reader { store: self.store.clone(), meter: self.meter.clone(), key, len, source })
    }

    /// A whole object, refused if it is longer than `limit`.
    pub async fn read_whole(&self, key: &Key, limit: u64) -> Result<Bytes> {
        let bytes = self.store.get_required(key, limit).await?;
        self.meter.read(bytes.len()).await;
        Ok(bytes)
    }

    /// An object for a decoder that seeks. From a remote store it is a copy in scratch space.
    pub async fn open_seekable(&self, key: &Key) -> Result<Seekable> {
        let missing = || Error::missing(key);
        if let Backend::Local(local) = self.store.backend() {
            self.store.count(crate::Request::Get);
            let (file, len) = local.open(key)?.ok_or_else(missing)?;
            return Ok(Seekable::of_file(key.clone(), file, len, self.meter.clone()));
        }
        let len = self.store.len_of(key).await?.ok_or_else(missing)?;
        let (mut reader, mut copy) = (self.open(key.clone(), len, 4 * COPY_STEP).await?, self.spool(0));
        for offset in (0..len).step_by(COPY_STEP) {
            let mut block = vec![0; COPY_STEP.min((len - offset) as usize)];
            reader.read(&mut block).await?;
            copy.append(&block)?;
        }
        Ok(copy.into())
    }

    /// An output with the content of an object.
    pub(crate) async fn copy_of(&self, key: &Key) -> Result<Output> {
        let len = self.store.len_of(key).await?.ok_or_else(|| Error::missing(key))?;
        let (mut reader, mut output) = (self.open(key.clone(), len, 4 * COPY_STEP).await?, self.create()?);
        for offset in (0..len).step_by(COPY_STEP) {
            let mut block = vec![0; COPY_STEP.min((len - offset) as usize)];
            reader.read(&mut block).await?;
            output.append(&block).await?;
        }
        Ok(output)
    }

    /// Starts an object whose name is not known yet. Dropping it leaves nothing behind.
    pub fn create(&self) -> Result<Output> {
        let target = match self.store.backend() {
            Backend::Local(local) => Target::File(local.temp_file()?),
            Backend::Remote(_) => Target::Spool(self.spool(self.memory / 16)),
        };
        Ok(Output { meter: self.meter.clone(), target, len: 0 })
    }

    /// Names an output. It is durable under that name after [`TaskIo::settle`].
    ///
    /// A name must always stand for the same bytes: it is a content hash, or is never used twice.
    pub async fn keep(&self, key: Key, output: Output) -> Result<StoredObject> {
        let stored = StoredObject { key: key.clone(), bytes: output.len };
        let is_full = {
            let mut unsettled = self.unsettled.lock();
            match output.target {
                Target::File(mut file) => {
                    file.start_writeback();
                    unsettled.files.push((key, file));
                }
                Target::Spool(spool) => {
                    // A spool on disk is uploaded at once, so that scratch space holds one output at a time.
                    let spilled = spool.memory_used() as u64 != spool.len();
                    unsettled.upload_bytes += if spilled { self.memory as u64 } else { spool.len() };
                    unsettled.uploads.push((key, spool));
                }
            }
            unsettled.files.len() + unsettled.uploads.len() >= MAX_UNSETTLED
                || unsettled.upload_bytes > self.memory as u64 / 8
        };
        if is_full {
            self.settle().await?;
        }
        Ok(stored)
    }

    /// Writes a whole object at once. Like any kept output, it is durable only after [`TaskIo::settle`].
    pub async fn put(&self, key: Key, bytes: &[u8]) -> Result<StoredObject> {
        let mut output = self.create()?;
        output.append(bytes).await?;
        self.keep(key, output).await
    }

    /// Removes the kept outputs of a task that failed. What this cannot remove is garbage like any other.
    pub async fn abandon(&self, outputs: &[StoredObject]) {
        let _ = self.settle().await;
        let _ = self.store.delete_all(outputs.iter().map(|output| &output.key)).await;
    }

    /// Makes every kept output durable.
    pub async fn settle(&self) -> Result<()> {
        let (files, uploads) = {
            let mut unsettled = self.unsettled.lock();
            unsettled.upload_bytes = 0;
            (std::mem::take(&mut unsettled.files), std::mem::take(&mut unsettled.uploads))
        };
        let outcome = match self.store.backend() {
            Backend::Local(local) => {
                files.iter().for_each(|_| self.store.count(crate::Request::Put));
                local.install(files)
            }
            Backend::Remote(remote) => {
                let upload = |(key, spool): (Key, Spool)| async move {
                    remote.put_immutable(&key, &spool, &self.meter, self.memory / 4).await
                };
                stream::iter(uploads).map(upload).buffer_unordered(MAX_UNSETTLED).try_collect().await
            }
        };
        let mut unsettled = self.unsettled.lock();
        if let Err(error) = outcome {
            unsettled.failure = Some(error);
        }
        unsettled.failure.clone().map_or(Ok(()), Err)
    }
}
