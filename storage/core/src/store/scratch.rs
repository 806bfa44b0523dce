//! Where files wait on their way into a local store: under `compactd/tmp/`, on the store's own file system, in a
//! directory per process. No reader, lister or collector of the format ever sees a half-written object.
//!
//! The directory is `scratch-v2-DOMAIN-RANDOM`, and beside it is an empty file of that name with `.lock`. Its process
//! holds an `flock` on that file, and renews its time. `DOMAIN` says who can see the lock; all others go by the time.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind as IoKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::mount::{LockReach, Mount};
use super::ownership::{Ownership, open_own};
use super::root::is_named;
use super::{flock, heartbeat};

pub(super) const DIRECTORY: &str = "compactd/tmp";
/// The first release does not know such names, and so leaves them alone.
const PREFIX: &str = "scratch-v2-";
const FIRST_RELEASE_PREFIX: &str = "scratch-";
const LOCK_ENDING: &str = ".lock";
/// Of the domain, and of the random part.
const PART_LEN: usize = 12;
/// The domain of a process whose mount has refused the lock.
const NO_DOMAIN: &str = "withoutlocks";
/// A process whose lock cannot be seen is dead once its file has not been renewed for this long.
const SILENCE: Duration = Duration::from_secs(3600);
/// The first release renews nothing, so only its writes are signs of life.
const FIRST_RELEASE_SILENCE: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Scratch {
    path: PathBuf,
    /// `None` only while it is dropped.
    lock: Option<Arc<File>>,
}

impl Scratch {
    pub fn create(root: &Path, ownership: Ownership, mount: &Mount) -> io::Result<Scratch> {
        let parent = root.join(DIRECTORY);
        let attempt = || {
            ownership.create_directories(root, &parent)?;
            let (lock, lock_path) = create_lock(&parent, &domain_of(mount))?;
            ownership.apply(&lock);
            let lock = Arc::new(lock);
            let scratch = Scratch { path: lock_path.with_extension(""), lock: Some(lock.clone()) };
            heartbeat::keep_fresh(&lock)?;
            fs::create_dir(&scratch.path)?;
            ownership.apply(&open_own(&scratch.path)?);
            Ok(scratch)
        };
        // Another process that is tidying up can remove the file before we have locked it, or the empty parent.
        attempt().or_else(|_: io::Error| attempt()).or_else(|_| attempt())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let is_gone = remove_directory(&self.path).is_ok();
        // NFS keeps a deleted file under another name while it is open.
        self.lock = None;
        if is_gone {
            let _ = fs::remove_file(lock_of(&self.path));
        }
        // These fail, as they should, while anything else is in them.
        let _ = self.path.ancestors().skip(1).take(2).try_for_each(fs::remove_dir);
    }
}

fn domain_of(mount: &Mount) -> String {
    blake3::hash(mount.lock_domain.as_bytes()).to_hex()[..PART_LEN].to_owned()
}

fn lock_of(directory: &Path) -> PathBuf {
    directory.with_extension(&LOCK_ENDING[1..])
}

fn create_lock(parent: &Path, domain: &str) -> io::Result<(File, PathBuf)> {
    let create = |domain: &str| {
        let prefix = format!("{PREFIX}{domain}-");
        tempfile::Builder::new().prefix(&prefix).rand_bytes(PART_LEN).suffix(LOCK_ENDING).tempfile_in(parent)
    };
    let file = create(domain)?;
    match file.as_file().try_lock() {
        Ok(()) if is_named(file.as_file(), file.path())? => Ok(file.keep()?),
        Ok(()) | Err(TryLockError::WouldBlock) => Err(IoKind::WouldBlock.into()),
        Err(TryLockError::Error(_)) => Ok(create(NO_DOMAIN)?.keep()?),
    }
}

fn remove_directory(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(cause) if cause.kind() == IoKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

fn is_part(text: &str) -> bool {
    text.len() == PART_LEN && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Whether `name` is that of a scratch directory of the first release, which has an `flock` on the directory itself.
pub(super) fn is_of_first_release(name: &str) -> bool {
    name.strip_prefix(FIRST_RELEASE_PREFIX).is_some_and(is_part)
}

/// The domain, if `name` is that of a scratch directory's lock file.
fn domain_in(name: &str) -> Option<&str> {
    let (domain, random) = name.strip_prefix(PREFIX)?.strip_suffix(LOCK_ENDING)?.split_once('-')?;
    (is_part(domain) && is_part(random)).then_some(domain)
}

/// Whether `time` is more than `age` ago by the file system's clock. In doubt it is not.
pub(super) fn is_older(root: &Path, time: SystemTime, age: Duration) -> bool {
    let now = File::open(root.join(DIRECTORY)).and_then(|directory| heartbeat::touch(&directory));
    now.is_ok_and(|now| now.duration_since(time).is_ok_and(|elapsed| elapsed > age))
}

/// Needs no space. Failures are no reason to stop: what stays behind only takes space.
pub(super) fn clear_dead(root: &Path, mount: &Mount) {
    for entry in fs::read_dir(root.join(DIRECTORY)).into_iter().flatten().flatten() {
        let (Ok(name), Ok(kind)) = (entry.file_name().into_string(), entry.file_type()) else { continue };
        let outcome = match domain_in(&name) {
            Some(domain) if kind.is_file() => clear_if_dead(root, &entry.path(), domain == domain_of(mount)),
            None if kind.is_dir() && is_of_first_release(&name) => clear_first_release(root, &entry.path(), mount),
            _ => continue,
        };
        // These mean that another process is at it too, or that NFS still keeps a deleted file there.
        let passing = [IoKind::NotFound, IoKind::StaleNetworkFileHandle, IoKind::ResourceBusy];
        if let Err(cause) = outcome
            && !passing.contains(&cause.kind())
        {
            tracing::warn!(directory = %entry.path().display(), %cause, "cannot remove old scratch files");
        }
    }
}

fn clear_if_dead(root: &Path, lock_path: &Path, is_lock_visible: bool) -> io::Result<()> {
    let Ok(lock) = flock::open(lock_path) else { return Ok(()) };
    let is_dead = match lock.try_lock() {
        Err(TryLockError::WouldBlock) => false,
        Ok(()) if is_lock_visible => true,
        _ => is_older(root, lock.metadata()?.modified()?, SILENCE),
    };
    if is_dead {
        remove_directory(&lock_path.with_extension(""))?;
        fs::remove_file(lock_path)?;
    }
    Ok(())
}

fn clear_first_release(root: &Path, path: &Path, mount: &Mount) -> io::Result<()> {
    let Ok(directory) = File::open(path) else { return Ok(()) };
    let is_dead = match directory.try_lock() {
        Err(TryLockError::WouldBlock) => false,
        Ok(()) if mount.reach == LockReach::Disk => true,
        _ => {
            let mut written_at = directory.metadata()?.modified()?;
            for entry in fs::read_dir(path)? {
                written_at = written_at.max(entry?.metadata()?.modified()?);
            }
            is_older(root, written_at, FIRST_RELEASE_SILENCE)
        }
    };
    if is_dead { remove_directory(path) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(reach: LockReach, domain: &str) -> Mount {
        Mount { description: String::new(), reach, lock_domain: domain.to_owned() }
    }

    /// A scratch directory on which nobody here sees a lock.
    fn unlocked(root: &Path, mount: &Mount) -> PathBuf {
        let mut scratch = Scratch::create(root, Ownership::of(&root.metadata().unwrap()), mount).unwrap();
        scratch.lock = None;
        let path = scratch.path.clone();
        std::mem::forget(scratch);
        path
    }

    fn age(path: &Path, by: Duration) {
        File::open(path).unwrap().set_modified(SystemTime::now() - by).unwrap();
    }

    #[test]
    fn a_free_lock_means_death_only_to_those_who_would_see_it() {
        let root = tempfile::tempdir().unwrap();
        let [here, there] = ["here", "there"].map(|node| mount(LockReach::ThisNode, node));
        let (own, other) = (unlocked(root.path(), &here), unlocked(root.path(), &there));
        clear_dead(root.path(), &here);
        assert_eq!((own.exists(), other.exists()), (false, true));

        age(&lock_of(&other), 2 * SILENCE);
        clear_dead(root.path(), &here);
        assert_eq!(fs::read_dir(root.path().join(DIRECTORY)).unwrap().count(), 0);
    }

    #[test]
    fn a_held_lock_means_life_at_any_age_and_the_first_release_does_not_know_the_name() {
        let (root, disk) = (tempfile::tempdir().unwrap(), mount(LockReach::Disk, "disk"));
        let scratch = Scratch::create(root.path(), Ownership::of(&root.path().metadata().unwrap()), &disk).unwrap();
        age(&lock_of(scratch.path()), 2 * SILENCE);
        clear_dead(root.path(), &disk);
        assert!(scratch.path().exists());
        assert!(!is_of_first_release(scratch.path().file_name().unwrap().to_str().unwrap()));
        drop(scratch);
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
    }

    #[test]
    fn the_first_releases_directory_goes_at_once_only_on_a_disk() {
        let root = tempfile::tempdir().unwrap();
        let (path, nfs) = (root.path().join("compactd/tmp/scratch-abcdefABCDEF"), mount(LockReach::AllNodes, "nfs"));
        fs::create_dir_all(&path).unwrap();
        fs::write(path.join("output"), "").unwrap();
        age(&path, 2 * FIRST_RELEASE_SILENCE);
        clear_dead(root.path(), &nfs);
        age(&path.join("output"), 2 * FIRST_RELEASE_SILENCE);
        clear_dead(root.path(), &nfs);
        assert!(!path.exists());

        fs::create_dir(&path).unwrap();
        clear_dead(root.path(), &mount(LockReach::Disk, "disk"));
        assert!(!path.exists());
    }
}
