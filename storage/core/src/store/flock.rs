//! Taking and observing an `flock`.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;

use super::mount::{LockReach, Mount};
use super::{Key, syncing};
use crate::{Error, ErrorKind, Result};

/// A writer holds a pointer's lock for microseconds, so this long means that it is stuck.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
pub(super) const RETRY_DELAY: Duration = Duration::from_millis(2);
/// The kernel gives its first PID namespace this fixed number.
const HOST_PID_NAMESPACE: &str = "pid:[4026531836]";

/// NFS grants an exclusive lock only on a descriptor that is open for writing. Another user's file may be read-only to
/// us, which is enough on a disk.
pub(super) fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path).or_else(|_| File::open(path))
}

/// Returns false while another process holds it.
pub(super) fn try_take(file: &File, key: &Key) -> Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) if is_unsupported(&cause) => {
            let remedy = "the format's writers rely on this lock, so mount the store with working file locks";
            Err(Error::io("lock", key, format!("{cause}; {remedy}")))
        }
        Err(TryLockError::Error(cause)) if Errno::from_io_error(&cause) == Some(Errno::BADF) => {
            Err(Error::io("lock", key, format!("{cause}; on this mount that needs permission to write the file")))
        }
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", key, cause)),
    }
}

pub(super) async fn wait_for(file: File, key: &Key) -> Result<File> {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    while !try_take(&file, key)? {
        if tokio::time::Instant::now() > deadline {
            return Err(Error::new(ErrorKind::Locked, format!("another process has held {key} for {PATIENCE:?}")));
        }
        tokio::time::sleep(RETRY_DELAY).await;
    }
    Ok(file)
}

/// Trying a free lock would make its owner fail if it started in that instant. So this asks the kernel's list first,
/// where that is complete: it lacks the locks of other nodes, and of processes outside our PID namespace.
pub(super) fn is_held(file: File, key: &Key, mount: &Mount) -> Result<bool> {
    let inode = format!(":{} ", file.metadata().map_err(|cause| Error::io("look up", key, cause))?.ino());
    let is_list_complete = mount.reach == LockReach::Disk
        && fs::read_link("/proc/self/ns/pid").is_ok_and(|namespace| namespace == Path::new(HOST_PID_NAMESPACE));
    if is_list_complete && fs::read_to_string("/proc/locks").is_ok_and(|locks| !locks.contains(&inode)) {
        return Ok(false);
    }
    match file.try_lock_shared() {
        Ok(()) => Ok(false),
        Err(TryLockError::WouldBlock) => Ok(true),
        // Reading is harmless, and whatever would change the store fails when it takes the lock.
        Err(TryLockError::Error(cause)) if is_unsupported(&cause) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", key, cause)),
    }
}

fn is_unsupported(cause: &io::Error) -> bool {
    syncing::is_unsupported(cause) || Errno::from_io_error(cause) == Some(Errno::NOLCK)
}
