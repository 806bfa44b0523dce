//! Reading one object from start to end, or parts of it once more.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use crate::{Error, Key, Meter, Result, Store};

/// A metered stream of one object's bytes, from [`crate::TaskIo::open`].
pub struct Reader {
    pub(super) store: Store,
    pub(super) meter: Arc<Meter>,
    pub(super) key: Key,
    pub(super) len: u64,
    pub(super) source: Source,
}

pub(super) enum Source {
    File(File),
    Remote { buffered: Bytes, fetched: u64, window: usize },
}

impl Reader {
    /// The object that is being read, for errors to name.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// Fills `buffer` with the next bytes.
    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        match &mut self.source {
            Source::File(file) => file.read_exact(buffer).map_err(|cause| Error::io("read", &self.key, cause))?,
            Source::Remote { buffered, fetched, window } => {
                let mut filled = 0;
                while filled < buffer.len() {
                    if buffered.is_empty() {
                        let end = self.len.min(*fetched + *window as u64);
                        *buffered = self.store.get_range(&self.key, *fetched..end).await?;
                        *fetched = end;
                    }
                    let count = buffered.len().min(buffer.len() - filled);
                    buffered.copy_to_slice(&mut buffer[filled..filled + count]);
                    filled += count;
                }
            }
        }
        self.meter.read(buffer.len()).await;
        Ok(())
    }

    /// Fills `buffer` from `offset`, which costs a request on a remote store. The bytes have been counted when they
    /// were first read, so like a spill they are only held to the rate limit, at the next [`Meter::worked`].
    pub async fn read_again(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match &self.source {
            Source::File(file) => {
                file.read_exact_at(buffer, offset).map_err(|cause| Error::io("read", &self.key, cause))?;
            }
            Source::Remote { .. } => {
                buffer.copy_from_slice(&self.store.get_range(&self.key, offset..offset + buffer.len() as u64).await?);
            }
        }
        self.meter.owe_read(buffer.len());
        Ok(())
    }
}
