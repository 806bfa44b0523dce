//! The checks that concern a file system. They write only in a scratch directory of their own.

use std::collections::VecDeque;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use rustix::fs::Access;

use super::finding::Finding;
use crate::store::local::Local;
use crate::store::mount::{LockReach, Mount};
use crate::store::scratch::Scratch;
use crate::store::temp_file::TempFile;
use crate::store::{Backend, Store, flock, marker, syncing};

const LOCKS: &str = "locks";
const HARD_LINKS: &str = "hard links";
const DIRECTORY_SYNC: &str = "directory sync";
const OWNERSHIP: &str = "ownership";
const FREE_SPACE: &str = "free space";

/// A merge needs room for its output while its inputs are still there.
const LITTLE_SPACE: ByteSize = ByteSize::gib(1);
/// Keeps the check quick in a store with many cells.
const MOST_DIRECTORIES: usize = 1000;
const ACCESS_REMEDY: &str = "run compactd as the store's owner, or in its group with directories of mode 2770";

pub(super) async fn check(store: &Store) -> Vec<Finding> {
    let Backend::Local(local) = store.backend() else {
        let checks = [LOCKS, HARD_LINKS, DIRECTORY_SYNC, OWNERSHIP, FREE_SPACE];
        return checks.map(|check| Finding::skipped(check, "the store is not on a file system")).into();
    };
    let mut findings = try_in_scratch(local).unwrap_or_else(|cause| {
        let detail = format!("cannot create a file under {}: {cause}", local.root().join("compactd").display());
        let skipped = |check| Finding::skipped(check, "no file could be created");
        let ownership = match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Finding::failed(OWNERSHIP, detail, "free some space, or raise the quota")
            }
            io::ErrorKind::ReadOnlyFilesystem => {
                Finding::failed(OWNERSHIP, detail, "mount it writable; under systemd, add it to `ReadWritePaths`")
            }
            _ => Finding::failed(OWNERSHIP, detail, ACCESS_REMEDY),
        };
        vec![skipped(LOCKS), skipped(HARD_LINKS), skipped(DIRECTORY_SYNC), ownership]
    });
    findings.push(free_space(local.free_bytes()));
    findings
}

fn try_in_scratch(local: &Local) -> io::Result<Vec<Finding>> {
    let scratch = Scratch::create(local.root(), local.ownership(), local.mount())?;
    let file = TempFile::create(scratch.path(), local.ownership())?;
    Ok(vec![
        locks(&file, local.mount()),
        hard_links(file.path()),
        directory_sync(scratch.path()),
        ownership(local.root(), &file)?,
    ])
}

/// Whether a lock on `file` keeps a second one off.
fn lock_excludes(file: &TempFile) -> io::Result<bool> {
    let (first, second) = (flock::open(file.path())?, flock::open(file.path())?);
    first.try_lock()?;
    match second.try_lock() {
        Ok(()) => Ok(false),
        Err(TryLockError::WouldBlock) => Ok(true),
        Err(TryLockError::Error(cause)) => Err(cause),
    }
}

fn locks(file: &TempFile, mount: &Mount) -> Finding {
    let kind = &mount.description;
    let remedy = "unless the format's writers lock by marker files, mount the store with working file locks";
    match (lock_excludes(file), mount.reach) {
        (Err(cause), _) => Finding::failed(LOCKS, format!("`flock` fails on {kind}: {cause}"), remedy),
        (Ok(false), _) => Finding::failed(LOCKS, format!("{kind} grants one lock twice"), remedy),
        (Ok(true), LockReach::Disk) => Finding::ok(LOCKS, format!("they work, and {kind} is this machine's alone")),
        (Ok(true), LockReach::AllNodes) => Finding::ok(LOCKS, format!("they work, and {kind} shares them among nodes")),
        (Ok(true), LockReach::ThisNode) => Finding::warning(
            LOCKS,
            format!("they work here, but on {kind} they may not reach other nodes"),
            "publish only from the node of the store's writers, or mount the store with shared locks",
        ),
    }
}

fn hard_links(file: &Path) -> Finding {
    match fs::hard_link(file, file.with_extension("link")) {
        Ok(()) => Finding::ok(HARD_LINKS, "they work"),
        Err(cause) if marker::lacks_hard_links(&cause) => Finding::warning(
            HARD_LINKS,
            format!("this mount has none: {cause}"),
            "if compactd is killed while it writes a `.lock` file, remove the empty file that it leaves",
        ),
        Err(cause) => Finding::failed(HARD_LINKS, format!("cannot make one: {cause}"), "check the disk or the mount"),
    }
}

fn directory_sync(directory: &Path) -> Finding {
    match File::open(directory).and_then(|directory| directory.sync_all()) {
        Ok(()) => Finding::ok(DIRECTORY_SYNC, "it works"),
        Err(cause) if syncing::is_unsupported(&cause) => Finding::warning(
            DIRECTORY_SYNC,
            format!("this mount cannot sync a directory: {cause}"),
            "make sure that its server stores a rename before it answers, or a power loss can undo one",
        ),
        Err(cause) => Finding::failed(DIRECTORY_SYNC, format!("it fails: {cause}"), "check the disk or the mount"),
    }
}

fn ownership(root: &Path, file: &TempFile) -> io::Result<Finding> {
    let (store, ours) = (root.metadata()?, file.handle().metadata()?);
    let mode = ours.mode() & 0o777;
    let created = format!("new files belong to {}:{} with mode {mode:o}", ours.uid(), ours.gid());
    let is_usable = ours.uid() == store.uid()
        || (ours.gid() == store.gid() && mode & 0o060 == 0o060)
        || mode & 0o006 == 0o006
        || store.uid() == 0;
    if !is_usable {
        let detail = format!("{created}, which the store's owner {}:{} cannot write", store.uid(), store.gid());
        return Ok(Finding::failed(OWNERSHIP, detail, ACCESS_REMEDY));
    }
    Ok(match first_closed_directory(root) {
        Some(closed) if is_of_the_writer(root, &store, &closed) => {
            Finding::failed(OWNERSHIP, format!("cannot write in {}", closed.display()), ACCESS_REMEDY)
        }
        // It may be none of the dataset's.
        Some(closed) => Finding::warning(OWNERSHIP, format!("cannot write in {}", closed.display()), ACCESS_REMEDY),
        None => Finding::ok(OWNERSHIP, format!("{created}, and the store's directories can be written")),
    })
}

/// What another user owns, or a file system shows of itself, such as `.zfs` or `.snapshots`, may be foreign.
fn is_of_the_writer(root: &Path, store: &fs::Metadata, directory: &Path) -> bool {
    let name = directory.strip_prefix(root).unwrap_or(directory).to_string_lossy();
    let is_of_file_system = [".zfs", ".snap", ".ckpt"].iter().any(|start| name.starts_with(start));
    !is_of_file_system && directory.metadata().is_ok_and(|found| found.uid() == store.uid())
}

/// Looks at those nearest to the root.
fn first_closed_directory(root: &Path) -> Option<PathBuf> {
    let mut queue = VecDeque::from([root.to_owned()]);
    for _ in 0..MOST_DIRECTORIES {
        let directory = queue.pop_front()?;
        let access = rustix::fs::access(&directory, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK);
        if access.is_err() && directory.exists() {
            return Some(directory);
        }
        for entry in fs::read_dir(&directory).into_iter().flatten().flatten().take(MOST_DIRECTORIES) {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) && entry.file_name() != "lost+found" {
                queue.push_back(entry.path());
            }
        }
    }
    None
}

fn free_space(free: Option<u64>) -> Finding {
    let remedy = "free some space, as with `compactd gc`: a merge needs room for its output beside its inputs";
    match free.map(ByteSize) {
        None => Finding::skipped(FREE_SPACE, "this mount does not tell its size"),
        Some(ByteSize(0)) => Finding::failed(FREE_SPACE, "no block or no inode is free", remedy),
        Some(free) if free < LITTLE_SPACE => Finding::warning(FREE_SPACE, format!("only {free} is free"), remedy),
        Some(free) => Finding::ok(FREE_SPACE, format!("{free} is free")),
    }
}

#[cfg(test)]
mod tests {
    use super::super::finding::Verdict;
    use super::*;
    use crate::{Location, StoreOptions};

    async fn verdicts(root: &Path) -> Vec<Verdict> {
        let store = Store::open(&Location::Directory(root.into()), &StoreOptions::default()).unwrap();
        check(&store).await.iter().map(|finding| finding.verdict).collect()
    }

    #[tokio::test]
    async fn a_disk_passes_and_is_left_as_it_was() {
        let root = tempfile::tempdir().unwrap();
        assert_eq!(verdicts(root.path()).await[..4], [Verdict::Ok; 4]);
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
    }

    #[tokio::test]
    async fn a_store_that_cannot_be_written_fails_once() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("compactd"), "").unwrap();
        assert_eq!(verdicts(root.path()).await[2..4], [Verdict::Skipped, Verdict::Failed]);
    }

    #[test]
    fn free_space_has_four_verdicts() {
        let verdicts = [None, Some(0), Some(4096), Some(1 << 40)].map(|free| free_space(free).verdict);
        assert_eq!(verdicts, [Verdict::Skipped, Verdict::Failed, Verdict::Warning, Verdict::Ok]);
    }
}
