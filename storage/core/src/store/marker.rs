//! Locks that consist in a file's existence, which every node of a shared mount sees. Nothing breaks such a lock when
//! its holder dies, so ours say whose they are and how the next process can tell that one is stale.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind as IoKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::mount::{LockReach, Mount};
use super::ownership::Ownership;
use super::root::is_named;
use super::temp_file::TempFile;
use super::{flock, syncing};
use crate::process::Process;

/// The first release writes version 1, which has only `held_by`, and leaves any other marker alone.
const VERSION: u32 = 2;
const HOLDER: &str = "compactd";
const MAX_BYTES: u64 = 4096;
/// A marker is held for one small write, so at this age its holder is dead even if nothing else shows that.
pub(super) const LIFETIME: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
struct Content {
    version: u32,
    held_by: String,
    /// Who can see the `flock` that the marker carries, if it carries one.
    lock_domain: Option<String>,
    process: Option<Process>,
    /// Tells this marker from every other.
    token: Option<String>,
}

/// Dropping it releases the lock.
pub(super) struct Marker {
    path: PathBuf,
    content: Vec<u8>,
    /// Has the content and the `flock` before it gets its name, so that a marker is ours and live from its first moment.
    draft: TempFile,
    /// The marker itself, on a mount without hard links.
    copy: Option<File>,
    is_locked: bool,
}

impl Marker {
    /// One that is not in its place yet.
    pub fn prepare(draft: TempFile, path: PathBuf, mount: &Mount) -> io::Result<Marker> {
        // Under FUSE a lock does not even reach the file's other names.
        let is_locked = mount.reach != LockReach::ThisNode && draft.handle().try_lock().is_ok();
        let content = Content {
            version: VERSION,
            held_by: HOLDER.to_owned(),
            lock_domain: is_locked.then(|| mount.lock_domain.clone()),
            process: Process::this(),
            token: Some(blake3::hash(draft.path().as_os_str().as_encoded_bytes()).to_hex().to_string()),
        };
        let content = serde_json::to_vec(&content)?;
        draft.handle().write_all(&content)?;
        draft.sync()?;
        Ok(Marker { path, content, draft, copy: None, is_locked })
    }

    /// Returns false while another process has the lock.
    pub fn place(&mut self, ownership: Ownership) -> io::Result<bool> {
        let outcome = match fs::hard_link(self.draft.path(), &self.path) {
            Err(cause) if lacks_hard_links(&cause) => self.place_copy(ownership),
            outcome => outcome,
        };
        match outcome {
            Ok(()) => Ok(true),
            // NFS sends a request again whose reply was lost, and that one then meets our own marker.
            Err(cause) if cause.kind() == IoKind::AlreadyExists => Ok(self.is_in_place()),
            Err(cause) => Err(cause),
        }
    }

    /// A crash in the midst of this leaves an empty marker, as that of the format's own writer does.
    fn place_copy(&mut self, ownership: Ownership) -> io::Result<()> {
        let mut file: &File = self.copy.insert(File::create_new(&self.path)?);
        ownership.apply(file);
        if self.is_locked {
            file.lock()?;
        }
        file.write_all(&self.content)?;
        file.sync_all()
    }

    /// False also if we have stalled for so long that another node has taken us for dead.
    pub fn is_in_place(&self) -> bool {
        // Not every mount gives the names of one file the same inode number.
        is_named(self.copy.as_ref().unwrap_or(self.draft.handle()), &self.path).unwrap_or(false)
            || File::open(&self.path).and_then(|file| read(&file)).is_ok_and(|content| content == self.content)
    }
}

impl Drop for Marker {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub(super) fn lacks_hard_links(cause: &io::Error) -> bool {
    syncing::is_unsupported(cause) || matches!(cause.kind(), IoKind::PermissionDenied | IoKind::CrossesDevices)
}

fn read(file: &File) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut content)?;
    Ok(content)
}

/// Removes the marker at `path` if a compactd that is dead left it. `has_expired` judges the time of its writing.
pub(super) fn clear_dead(path: &Path, mount: &Mount, has_expired: impl Fn(SystemTime) -> bool) -> io::Result<()> {
    let file = flock::open(path)?;
    let content: Content = serde_json::from_slice(&read(&file)?)?;
    let is_lock_visible = match content.version {
        _ if content.held_by != HOLDER => return Ok(()),
        1 => mount.reach != LockReach::ThisNode,
        VERSION => content.lock_domain.as_ref() == Some(&mount.lock_domain),
        _ => return Ok(()),
    };
    // The lock also keeps two processes from clearing at once, of which the later would remove a successor.
    let is_dead = match file.try_lock() {
        Err(TryLockError::WouldBlock) => false,
        Ok(()) if is_lock_visible => true,
        _ if content.process.as_ref().is_some_and(Process::is_known_to_be_dead) => true,
        _ => has_expired(file.metadata()?.modified()?),
    };
    if is_dead && is_named(&file, path)? {
        fs::remove_file(path)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(reach: LockReach) -> Mount {
        Mount { description: String::new(), reach, lock_domain: format!("{reach:?}") }
    }

    fn prepare(directory: &Path, reach: LockReach) -> (Marker, Ownership) {
        let ownership = Ownership::of(&directory.metadata().unwrap());
        let draft = TempFile::create(directory, ownership).unwrap();
        (Marker::prepare(draft, directory.join("head.lock"), &mount(reach)).unwrap(), ownership)
    }

    #[test]
    fn a_link_that_is_sent_again_finds_its_own_marker() {
        let directory = tempfile::tempdir().unwrap();
        let [(mut first, ownership), (mut second, _)] = [(); 2].map(|()| prepare(directory.path(), LockReach::Disk));
        assert!(first.place(ownership).unwrap() && first.place(ownership).unwrap());
        assert!(!second.place(ownership).unwrap());
        drop(second);
        clear_dead(&first.path, &mount(LockReach::Disk), |_| true).unwrap();
        assert!(first.is_in_place());
    }

    #[test]
    fn a_marker_whose_lock_cannot_be_seen_goes_by_age_and_its_holder_spares_the_next() {
        let directory = tempfile::tempdir().unwrap();
        let [(mut stalled, ownership), (mut next, _)] =
            [(); 2].map(|()| prepare(directory.path(), LockReach::ThisNode));
        assert!(stalled.place(ownership).unwrap());
        for has_expired in [false, true] {
            clear_dead(&stalled.path, &mount(LockReach::Disk), |_| has_expired).unwrap();
            assert_eq!(next.place(ownership).unwrap(), has_expired);
        }
        assert!(!stalled.is_in_place());
        drop(stalled);
        assert!(next.is_in_place());
    }

    #[test]
    fn only_our_own_known_markers_are_cleared() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("head.lock");
        for (content, reach, stays) in [
            (r#"{"version":1,"held_by":"compactd"}"#, LockReach::AllNodes, false),
            (r#"{"version":1,"held_by":"compactd"}"#, LockReach::ThisNode, true),
            (r#"{"version":3,"held_by":"compactd"}"#, LockReach::Disk, true),
            (r#"{"version":1,"held_by":"another"}"#, LockReach::Disk, true),
            ("", LockReach::Disk, true),
        ] {
            fs::write(&path, content).unwrap();
            let _ = clear_dead(&path, &mount(reach), |_| false);
            assert_eq!(path.exists(), stays, "{content}");
        }
    }
}
