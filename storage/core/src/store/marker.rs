//! Locks that consist in a file's existence. Nothing breaks such a lock when its holder dies, so ours say whose they
//! are and carry an `flock`, by which the next process can tell that one is stale.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::scratch::TempFile;

pub(super) const SIGNATURE: &[u8] = b"{\"version\":1,\"held_by\":\"compactd\"}\n";

/// Dropping it releases the lock.
pub(super) struct Marker {
    path: PathBuf,
    _file: TempFile,
}

impl Marker {
    /// `file` holds the signature, and is synced and locked: a marker is ours and live from its first moment.
    pub fn place(file: TempFile, path: &Path) -> io::Result<Result<Marker, TempFile>> {
        match fs::hard_link(file.path(), path) {
            Ok(()) => Ok(Ok(Marker { path: path.to_owned(), _file: file })),
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => Ok(Err(file)),
            Err(cause) => Err(cause),
        }
    }
}

impl Drop for Marker {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Removes the marker at `path` if a compactd that is dead left it.
pub(super) fn clear_dead(path: &Path) -> io::Result<()> {
    let (file, mut content) = (File::open(path)?, Vec::new());
    (&file).take(SIGNATURE.len() as u64 + 1).read_to_end(&mut content)?;
    if content == SIGNATURE && file.try_lock().is_ok() && fs::metadata(path)?.ino() == file.metadata()?.ino() {
        fs::remove_file(path)?;
    }
    Ok(())
}
