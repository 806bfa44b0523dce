//! Syncing many files or directories at once.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::{mount, nfs};
use crate::{Error, Result};

/// Syncs that wait together share journal commits and device flushes.
const SYNC_THREADS: usize = 16;

/// Whether the mount does not have the call at all, as opposed to having failed at it.
pub(super) fn is_unsupported(cause: &io::Error) -> bool {
    let unsupported = [Errno::INVAL, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOSYS];
    Errno::from_io_error(cause).is_some_and(|errno| unsupported.contains(&errno))
}

pub(super) fn sync_directories(directories: impl IntoIterator<Item = PathBuf>) -> Result<()> {
    let directories: Vec<PathBuf> = directories.into_iter().collect();
    in_parallel(&directories, |path| {
        let directory = nfs::retry_stale(|| File::open(path));
        sync_directory(&directory.map_err(|cause| Error::io("sync", path.display(), cause))?, path)
    })
}

/// On a mount that cannot do this, the formats' own writers go without it too.
pub(super) fn sync_directory(directory: &File, path: &Path) -> Result<()> {
    match directory.sync_all() {
        Err(cause) if is_unsupported(&cause) => {
            if mount::is_first_warning(path, "directory sync") {
                tracing::warn!(
                    directory = %path.display(),
                    %cause,
                    "this file system cannot sync a directory, so whether new names survive a power loss is up to it"
                );
            }
            Ok(())
        }
        outcome => outcome.map_err(|cause| Error::io("sync", path.display(), cause)),
    }
}

pub(super) fn in_parallel<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    let mut shares = items.chunks(items.len().div_ceil(SYNC_THREADS).max(2));
    let own = shares.next().unwrap_or_default();
    let work = &work;
    std::thread::scope(|scope| {
        let spawn =
            |share| std::thread::Builder::new().spawn_scoped(scope, move || <[T]>::iter(share).try_for_each(work));
        let helpers: Vec<_> = shares.map(spawn).collect();
        own.iter().try_for_each(work)?;
        helpers.into_iter().try_for_each(|helper| {
            let helper = helper.map_err(|cause| Error::io("start", "a thread", cause))?;
            helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}
