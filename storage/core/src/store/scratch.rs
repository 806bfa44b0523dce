//! Files on their way into a local store. They wait under `compactd/tmp/`, on the store's own file system, in a
//! directory per process: no reader, lister or collector of the format ever sees a half-written object.

use std::fs::{self, File};
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempDir};

use super::ownership::{Ownership, open_own};
use crate::{Error, Result};

const SCRATCH_ROOT: &str = "compactd/tmp";
const SCRATCH_PREFIX: &str = "scratch-";
const RANDOM_LEN: usize = 12;
/// Writing back in steps keeps the disk busy during the merge and the final sync short.
const WRITEBACK_STEP: u64 = 4 << 20;

pub(super) struct Scratch {
    directory: Option<TempDir>,
    path: PathBuf,
    /// An `flock` on the directory, which ends with the process and so tells the living from the dead.
    _held: File,
}

/// Failures are no reason to stop: what stays behind only takes space.
pub(super) fn clear_dead(root: &Path) {
    let is_ours = |name: &str| {
        name.strip_prefix(SCRATCH_PREFIX)
            .is_some_and(|random| random.len() == RANDOM_LEN && random.bytes().all(|byte| byte.is_ascii_alphanumeric()))
    };
    for entry in fs::read_dir(root.join(SCRATCH_ROOT)).into_iter().flatten().flatten() {
        if entry.file_name().to_str().is_some_and(is_ours)
            && entry.file_type().is_ok_and(|kind| kind.is_dir())
            && let Ok(directory) = File::open(entry.path())
            && directory.try_lock().is_ok()
            && let Err(cause) = fs::remove_dir_all(entry.path())
        {
            tracing::warn!(directory = %entry.path().display(), %cause, "cannot remove old scratch files");
        }
    }
}

impl Scratch {
    pub fn create(root: &Path, ownership: Ownership) -> io::Result<Scratch> {
        let parent = root.join(SCRATCH_ROOT);
        let attempt = || {
            ownership.create_directories(root, &parent)?;
            let directory =
                tempfile::Builder::new().prefix(SCRATCH_PREFIX).rand_bytes(RANDOM_LEN).tempdir_in(&parent)?;
            let held = open_own(directory.path())?;
            ownership.apply(&held);
            held.lock()?;
            fs::metadata(directory.path())?;
            Ok(Scratch { path: directory.path().to_owned(), directory: Some(directory), _held: held })
        };
        // Another process that is tidying up can remove a directory before we have locked it.
        attempt().or_else(|_: io::Error| attempt()).or_else(|_| attempt())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        drop(self.directory.take());
        // These fail, as they should, while anything else is in them.
        let _ = self.path.ancestors().skip(1).take(2).try_for_each(fs::remove_dir);
    }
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

    pub(super) fn rename(self, path: &Path) -> io::Result<()> {
        self.file.persist(path).map(drop).map_err(|failure| failure.error)
    }
}
