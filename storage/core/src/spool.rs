//! A byte buffer that moves to a nameless scratch file once it outgrows its share of memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::{Error, Meter, Result, Store};

/// Bytes that are appended and read back later, from [`crate::TaskIo::spool`]. Nothing of them outlives the process.
///
/// What goes to or from its file is held to the rate limits at the next metered step, such as [`Meter::worked`].
pub struct Spool {
    store: Store,
    meter: Arc<Meter>,
    memory_limit: usize,
    memory: Vec<u8>,
    file: Option<File>,
    len: u64,
}

impl Spool {
    pub(crate) fn new(store: &Store, meter: Arc<Meter>, memory_limit: usize) -> Spool {
        Spool { store: store.clone(), meter, memory_limit, memory: Vec::new(), file: None, len: 0 }
    }

    /// The bytes appended so far, whether in memory or in the file.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether no byte has been appended.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn memory_used(&self) -> usize {
        self.memory.len()
    }

    /// Adds to the end, first moving everything to a file if the memory limit would be passed.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        if self.file.is_none() && self.memory.len() + bytes.len() > self.memory_limit {
            self.file = Some(self.store.scratch_file()?);
            let buffered = std::mem::take(&mut self.memory);
            self.overwrite(0, &buffered)?;
        }
        match self.file {
            Some(_) => self.overwrite(self.len, bytes)?,
            None => self.memory.extend_from_slice(bytes),
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Replaces bytes that were appended earlier.
    pub fn overwrite(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        match &self.file {
            Some(file) => {
                self.meter.owe_write(bytes.len());
                file.write_all_at(bytes, offset).map_err(|cause| Error::io("write", "a scratch file", cause))
            }
            None => {
                self.memory[offset as usize..][..bytes.len()].copy_from_slice(bytes);
                Ok(())
            }
        }
    }

    /// Fills `buffer` from `offset`. The whole range must have been appended.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match &self.file {
            Some(file) => {
                self.meter.owe_read(buffer.len());
                file.read_exact_at(buffer, offset).map_err(|cause| Error::io("read", "a scratch file", cause))
            }
            None => {
                buffer.copy_from_slice(&self.memory[offset as usize..][..buffer.len()]);
                Ok(())
            }
        }
    }

    /// Up to `limit` bytes from `offset`.
    pub fn slice(&self, offset: u64, limit: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (self.len - offset).min(limit as u64) as usize];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;
    use crate::{Location, StoreOptions, Throttles};

    #[tokio::test(start_paused = true)]
    async fn only_what_goes_through_the_file_is_held_to_the_rates() {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(&Location::Directory(root.path().to_owned()), &StoreOptions::default()).unwrap();
        for (memory_limit, seconds) in [(1000, [0, 0]), (999, [10, 20])] {
            let throttles = Arc::<Throttles>::default();
            throttles.write.set(Some(100));
            throttles.read.set(Some(50));
            let meter = Meter::within(&Arc::default(), &throttles, &Arc::default());
            let (mut spool, start) = (Spool::new(&store, meter.clone(), memory_limit), Instant::now());

            spool.append(&[7; 1000]).unwrap();
            meter.worked().await;
            let writing = start.elapsed();
            assert_eq!(spool.slice(0, 1000).unwrap(), [7; 1000]);
            meter.worked().await;

            assert_eq!([writing, start.elapsed() - writing].map(|time| time.as_secs_f64().round() as u64), seconds);
        }
    }
}
