//! What a network file system does and a disk does not: stale handles, requests that are sent twice, and stand-ins for
//! deleted files.

use std::fs;
use std::io::{self, ErrorKind as IoKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Errno;

/// Each further try needs another replacement of the file within one read.
const STALE_TRIES: usize = 5;

pub(super) fn is_stale(cause: &io::Error) -> bool {
    cause.kind() == IoKind::StaleNetworkFileHandle
}

/// Repeats `attempt`, which starts from a path, if another node has replaced the file under it. A stale handle never
/// counts as absence: the name of a pointer that was replaced is still there.
pub(super) fn retry_stale<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 1..STALE_TRIES {
        match attempt() {
            Err(cause) if is_stale(&cause) => {}
            outcome => return outcome,
        }
    }
    attempt()
}

/// A rename whose reply was lost is sent again, and then finds no source although it has worked.
pub(super) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let inode = fs::symlink_metadata(from)?.ino();
    match rustix::fs::rename(from, to) {
        Err(Errno::NOENT) if fs::symlink_metadata(to).is_ok_and(|found| found.ino() == inode) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Whether NFS or FUSE has given this name to a file that is deleted but still open. It goes by itself.
pub(super) fn is_deleted_file(name: &str) -> bool {
    let number = name.strip_prefix(".nfs").or(name.strip_prefix(".fuse_hidden"));
    number.is_some_and(|number| number.len() >= 4 && number.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_handle_is_tried_again_but_not_for_ever() {
        for (stale_answers, works) in [(STALE_TRIES - 1, true), (STALE_TRIES, false)] {
            let mut answers = (0..stale_answers).map(|_| Err(IoKind::StaleNetworkFileHandle.into()));
            assert_eq!(retry_stale(|| answers.next().unwrap_or(Ok(()))).is_ok(), works);
        }
    }

    #[test]
    fn only_the_names_that_a_mount_makes_up_are_deleted_files() {
        assert!([".nfs00000000012a4f3b00000007", ".fuse_hidden0000001200000001"].into_iter().all(is_deleted_file));
        assert!(![".nfs", ".nfs-notes", "nfs0001"].into_iter().any(is_deleted_file));
    }
}
