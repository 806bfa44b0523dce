//! An object being written.

use std::sync::Arc;

use crate::store::TempFile;
use crate::{Meter, Result, Spool};

/// An object that has no name yet, so that it can be named by its hash. [`crate::TaskIo::keep`] stores it.
pub struct Output {
    pub(super) meter: Arc<Meter>,
    pub(super) target: Target,
    pub(super) len: u64,
}

pub(super) enum Target {
    File(TempFile),
    Spool(Spool),
}

impl Output {
    /// Adds to the end, and may wait for the rate limit or for a pause to end.
    pub async fn append(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.target {
            Target::File(file) => {
                file.append(bytes)?;
                self.meter.wrote(bytes.len()).await;
            }
            // These bytes count as written when they are uploaded.
            Target::Spool(spool) => {
                spool.append(bytes)?;
                self.meter.worked().await;
            }
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Replaces bytes that were appended earlier, such as a count in a header.
    pub fn overwrite(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        match &mut self.target {
            Target::File(file) => file.overwrite(offset, bytes),
            Target::Spool(spool) => spool.overwrite(offset, bytes),
        }
    }
}
