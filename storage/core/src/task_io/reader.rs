//! Reading one object from start to end.

use std::fs::File;
use std::io::Read;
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
}
