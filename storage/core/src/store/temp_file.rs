//! A file on its way into a local store.

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tempfile::NamedTempFile;

use super::nfs;
use super::ownership::Ownership;
use crate::{Error, Result};

/// Writing back in steps keeps the disk busy during the merge and the final sync short.
const WRITEBACK_STEP: u64 = 4 << 20;

/// A file without a name. Where the mount has no `O_TMPFILE`, it has one for an instant.
pub(super) fn unnamed_in(directory: &Path) -> io::Result<File> {
    tempfile::tempfile_in(directory).or_else(|_| NamedTempFile::new_in(directory).map(NamedTempFile::into_file))
}

pub(crate) struct TempFile {
    file: NamedTempFile,
    len: u64,
    written_back: u64,
}

impl TempFile {
    pub(super) fn create(directory: &Path, ownership: Ownership) -> io::Result<TempFile> {
        let file = NamedTempFile::new_in(directory)?;
        ownership.apply(file.as_file());
        Ok(TempFile { file, len: 0, written_back: 0 })
    }

    pub(super) fn path(&self) -> &Path {
        self.file.path()
    }

    pub(super) fn handle(&self) -> &File {
        self.file.as_file()
    }

    fn write_failure(&self, cause: io::Error) -> Error {
        Error::io("write", self.file.path().display(), cause)
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.handle().write_all(bytes).map_err(|cause| self.write_failure(cause))?;
        self.len += bytes.len() as u64;
        if self.len - self.written_back >= WRITEBACK_STEP {
            self.start_writeback();
        }
        Ok(())
    }

    pub fn overwrite(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.handle().write_all_at(bytes, offset).map_err(|cause| self.write_failure(cause))
    }

    /// Asks the kernel to start writing what was appended. Only a hint: the sync is what makes it durable.
    pub fn start_writeback(&mut self) {
        #[cfg(target_os = "linux")]
        if let Some(len) = NonZeroU64::new(self.len - self.written_back) {
            let _ = rustix::fs::fadvise(self.handle(), self.written_back, Some(len), rustix::fs::Advice::DontNeed);
        }
        self.written_back = self.len;
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.handle().sync_all()
    }

    pub(super) fn rename(mut self, path: &Path) -> io::Result<()> {
        nfs::rename(self.file.path(), path)?;
        self.file.disable_cleanup(true);
        Ok(())
    }
}
