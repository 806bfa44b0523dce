//! Reads, durable writes and pointer swaps in a local directory.
//!
//! `object_store`'s local backend has no conditional update, cannot name a file after writing it, syncs one file at a
//! time, fails where a directory cannot be synced, and does not notice another root. So no object goes through it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::answers::{Listed, Swap, check_limit};
use super::mount::Mount;
use super::ownership::Ownership;
use super::root::{Root, is_absent};
use super::scratch::{self, Scratch};
use super::syncing::{in_parallel, sync_directories, sync_directory};
use super::temp_file::TempFile;
use super::walk::{self, Walk};
use super::{Key, nfs};
use crate::{Error, ErrorKind, Result};

pub(crate) struct Local {
    root: Root,
    ownership: Ownership,
    /// Looked up when a lock first matters.
    mount: OnceLock<Mount>,
    /// Made at the first write, so that a run with nothing to do writes nothing.
    scratch: Mutex<Option<Scratch>>,
}

impl Local {
    pub fn open_root(root: &Path) -> Result<Local> {
        let root = Root::open(root)?;
        Ok(Local {
            ownership: Ownership::of(&root.metadata()?),
            root,
            mount: OnceLock::new(),
            scratch: Mutex::new(None),
        })
    }

    /// Without symbolic links.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// Fails if the store's name no longer leads to the directory that was opened.
    pub(super) fn check_root(&self) -> Result<()> {
        self.root.check()
    }

    pub(super) fn ownership(&self) -> Ownership {
        self.ownership
    }

    pub(super) fn mount(&self) -> &Mount {
        self.mount.get_or_init(|| Mount::of(self.root()))
    }

    pub(super) fn path_of(&self, key: &Key) -> PathBuf {
        self.root().join(key.as_str())
    }

    /// For the notes of uploads that a copy of a bucket has brought along.
    pub fn object_store(&self) -> Result<Arc<dyn ObjectStore>> {
        let store = LocalFileSystem::new_with_prefix(self.root());
        Ok(Arc::new(store.map_err(|cause| Error::io("open", self.root().display(), cause))?.with_fsync(true)))
    }

    /// Opens a file and gives it to `read` with its length, anew if another node replaces it meanwhile.
    fn with_file<T>(&self, key: &Key, read: impl Fn(File, u64) -> io::Result<T>) -> Result<Option<T>> {
        // Non-blocking, so that a FIFO in an object's place cannot hang us.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let mut action = "open";
        let outcome = nfs::retry_stale(|| {
            let file = File::from(rustix::fs::open(self.path_of(key), flags, Mode::empty())?);
            let metadata = file.metadata()?;
            action = "read";
            metadata.is_file().then(|| read(file, metadata.len())).transpose()
        });
        self.root.check()?;
        match outcome {
            Ok(found) => Ok(found),
            Err(cause) if is_absent(&cause) => Ok(None),
            Err(cause) => {
                let is_denial = matches!(Errno::from_io_error(&cause), Some(Errno::ACCESS | Errno::PERM | Errno::LOOP));
                Err(Error::io(action, key, cause).with_denial(is_denial))
            }
        }
    }

    /// The file and its length, if it exists.
    pub fn open(&self, key: &Key) -> Result<Option<(File, u64)>> {
        self.with_file(key, |file, len| Ok((file, len)))
    }

    pub fn read(&self, key: &Key, limit: u64) -> Result<Option<Vec<u8>>> {
        let read = |mut file: File, len: u64| {
            if let Err(refusal) = check_limit(key, len, limit) {
                return Ok(Err(refusal));
            }
            let mut bytes = vec![0; len as usize];
            file.read_exact(&mut bytes).map(|()| Ok(bytes))
        };
        self.with_file(key, read)?.transpose()
    }

    pub fn read_range(&self, key: &Key, range: Range<u64>) -> Result<Vec<u8>> {
        let read = |file: File, len: u64| {
            if range.is_empty() || range.end > len {
                return Ok(Err(Error::damaged(key, "the object ends early")));
            }
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.read_exact_at(&mut bytes, range.start).map(|()| Ok(bytes))
        };
        self.with_file(key, read)?.ok_or_else(|| Error::missing(key))?
    }

    pub fn look_up(&self, key: &Key) -> Result<Option<Listed>> {
        let found = nfs::retry_stale(|| fs::metadata(self.path_of(key)));
        self.root.check()?;
        match found {
            Ok(metadata) => Ok(metadata.is_file().then(|| walk::listed(key.clone(), &metadata))),
            Err(cause) if walk::leads_nowhere(&cause) => Ok(None),
            Err(cause) => Err(Error::io("look up", key, cause)),
        }
    }

    /// Every file below `prefix`, in no order. Below a top-level name that `is_own`, what cannot be read is an error.
    pub fn list(
        &self,
        prefix: &str,
        is_own: &(dyn Fn(&str) -> bool + Sync),
        visit: &mut dyn FnMut(Listed),
    ) -> Result<()> {
        let outcome = Walk { root: self.root(), is_own }.files(prefix, visit);
        self.root.check()?;
        outcome
    }

    /// The directories directly below `prefix`, in no order.
    pub fn directories(&self, prefix: &str) -> Result<Vec<Key>> {
        let mut directories = Vec::new();
        let outcome =
            Walk { root: self.root(), is_own: &|_| !prefix.is_empty() }.entries(prefix, &mut |key, metadata| {
                directories.extend(metadata.is_dir().then_some(key));
                Ok(())
            });
        self.root.check()?;
        outcome.map(|()| directories)
    }

    /// Without a free inode there is no room, however many blocks are free. Some FUSE mounts tell no size at all.
    pub fn free_bytes(&self) -> Option<u64> {
        let disk = rustix::fs::statvfs(self.root()).ok().filter(|disk| disk.f_blocks > 0)?;
        let lacks_inodes = disk.f_files > 0 && disk.f_favail == 0;
        Some(if lacks_inodes { 0 } else { disk.f_bavail.saturating_mul(disk.f_frsize) })
    }

    pub fn scratch_dir(&self) -> Result<PathBuf> {
        self.root.check()?;
        let mut scratch = self.scratch.lock();
        match scratch.as_ref().filter(|scratch| scratch.path().exists()) {
            Some(scratch) => Ok(scratch.path().to_owned()),
            None => {
                let created = Scratch::create(self.root(), self.ownership, self.mount());
                let created =
                    created.map_err(|cause| Error::io("create scratch space in", self.root().display(), cause))?;
                Ok(scratch.insert(created).path().to_owned())
            }
        }
    }

    pub fn clear_dead_scratch(&self) {
        if self.root.check().is_ok() {
            scratch::clear_dead(self.root(), self.mount());
        }
    }

    pub fn temp_file(&self) -> Result<TempFile> {
        let directory = self.scratch_dir()?;
        TempFile::create(&directory, self.ownership)
            .map_err(|cause| Error::io("create a file in", directory.display(), cause))
    }

    /// Syncs the files, gives them their names, and syncs the directories that lead to those.
    ///
    /// A file that already has the name is replaced. Its content should be the same, but its writer may never
    /// have synced it, and a power loss may have torn it.
    pub fn install(&self, files: Vec<(Key, TempFile)>) -> Result<()> {
        in_parallel(&files, |(key, file)| file.sync().map_err(|cause| Error::io("sync", key, cause)))?;
        let mut directories = BTreeSet::new();
        for (key, file) in files {
            self.rename(file, &key)?;
            directories.extend(self.directories_of(&key));
        }
        sync_directories(directories)
    }

    /// The directories that have to be synced for a name to last, innermost first.
    fn directories_of(&self, key: &Key) -> Vec<PathBuf> {
        self.path_of(key).ancestors().skip(1).take(key.as_str().split('/').count()).map(Path::to_owned).collect()
    }

    fn directory_of(&self, key: &Key) -> PathBuf {
        self.path_of(key).parent().unwrap_or(self.root()).to_owned()
    }

    /// Precedes every new name, and so also makes sure of the root. `action` is for the error.
    pub(super) fn create_directory_of(&self, key: &Key, action: &str) -> Result<PathBuf> {
        self.root.check()?;
        let directory = self.directory_of(key);
        self.ownership.create_directories(self.root(), &directory).map_err(|cause| Error::io(action, key, cause))?;
        Ok(directory)
    }

    fn rename(&self, file: TempFile, key: &Key) -> Result<()> {
        self.create_directory_of(key, "write")?;
        file.rename(&self.path_of(key)).map_err(|cause| Error::io("write", key, cause))
    }

    pub fn rename_all(&self, renames: &[(Key, Key)]) -> Result<()> {
        for (from, to) in renames {
            self.create_directory_of(to, "write")?;
            nfs::rename(&self.path_of(from), &self.path_of(to)).map_err(|cause| Error::io("write", to, cause))?;
        }
        sync_directories(renames.iter().flat_map(|(_, to)| self.directories_of(to)).collect::<BTreeSet<_>>())
    }

    /// Renames an object, and returns false if there is none. After a power loss it has one of the two names.
    pub fn rename_object(&self, from: &Key, to: &Key) -> Result<bool> {
        self.create_directory_of(to, "move an object to")?;
        match nfs::rename(&self.path_of(from), &self.path_of(to)) {
            Ok(()) => Ok(true),
            Err(cause) if is_absent(&cause) => self.root.check().map(|()| false),
            Err(cause) => Err(Error::io("move", from, cause)),
        }
    }

    /// Makes the name `key` last.
    pub fn sync_name(&self, key: &Key) -> Result<()> {
        sync_directories(self.directories_of(key))
    }

    /// Durably removes those that exist, with one sync for each directory.
    pub fn delete_all(&self, keys: &[&Key]) -> Result<()> {
        let mut by_directory: BTreeMap<PathBuf, Vec<&Key>> = BTreeMap::new();
        for key in keys {
            by_directory.entry(self.directory_of(key)).or_default().push(key);
        }
        in_parallel(&Vec::from_iter(by_directory), |(directory, keys)| self.delete_in(directory, keys))
    }

    /// Goes through the open directory, so that a root which is replaced after the check loses nothing.
    fn delete_in(&self, path: &Path, keys: &[&Key]) -> Result<()> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let opened = nfs::retry_stale(|| Ok(File::from(rustix::fs::open(path, flags, Mode::empty())?)));
        self.root.check()?;
        let directory = match opened {
            Ok(directory) => directory,
            Err(cause) if is_absent(&cause) => return Ok(()),
            Err(cause) => return Err(Error::io("delete from", path.display(), cause)),
        };
        for key in keys {
            match rustix::fs::unlinkat(&directory, key.file_name(), AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => {}
                Err(cause) => return Err(Error::io("delete", key, io::Error::from(cause))),
            }
        }
        sync_directory(&directory, path)
    }

    /// The caller has taken the pointer's lock, and `is_locked` tells whether it still has it.
    pub fn swap(&self, key: &Key, expected: Option<&[u8]>, bytes: &[u8], is_locked: impl Fn() -> bool) -> Result<Swap> {
        let mut file = self.temp_file()?;
        file.append(bytes)?;
        file.sync().map_err(|cause| Error::io("sync", key, cause))?;
        let current = self.read(key, u64::from(u32::MAX))?;
        if !is_locked() {
            return Err(Error::new(ErrorKind::Locked, format!("another process has removed our lock on {key}")));
        }
        let outcome =
            if current.as_deref() == expected { self.rename(file, key).map(|()| Swap::Done)? } else { Swap::Rejected };
        // Also after a rejection: what is there may stem from our own earlier swap, whose sync failed.
        if matches!(outcome, Swap::Rejected) && current.is_none() {
            return Ok(outcome);
        }
        Ok(sync_directories(self.directories_of(key)).map_or_else(Swap::Unknown, |()| outcome))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn assert_touches_nothing(local: &Local, key: &Key) {
        let outcomes = [
            local.read(key, 9).map(drop),
            local.list("", &|_| true, &mut drop),
            local.delete_all(&[key]),
            local.rename_object(key, &Key::new("trash/object").unwrap()).map(drop),
            local.swap(key, Some(b"same"), b"new", || true).map(drop),
        ];
        assert!(outcomes.into_iter().all(|outcome| outcome.unwrap_err().kind() == ErrorKind::Usage));
    }

    #[test]
    fn a_handle_fails_once_its_name_leads_elsewhere() {
        let top = tempfile::tempdir().unwrap();
        let [first, second, link, away] = ["first", "second", "link", "away"].map(|name| top.path().join(name));
        for root in [&first, &second] {
            fs::create_dir(root).unwrap();
            fs::write(root.join("object"), "same").unwrap();
        }
        symlink(&first, &link).unwrap();
        let (key, [direct, linked]) =
            (Key::new("object").unwrap(), [&first, &link].map(|it| Local::open_root(it).unwrap()));

        fs::remove_file(&link).unwrap();
        symlink(&second, &link).unwrap();
        assert_touches_nothing(&linked, &key);
        fs::rename(&first, &away).unwrap();
        assert_touches_nothing(&direct, &key);
        fs::rename(&second, &first).unwrap();
        assert_touches_nothing(&direct, &key);

        for root in [&first, &away] {
            assert_eq!(fs::read_dir(root).unwrap().count(), 1);
            assert_eq!(fs::read(root.join("object")).unwrap(), b"same");
        }
    }

    #[test]
    fn a_swap_whose_lock_is_lost_writes_nothing() {
        let (root, key) = (tempfile::tempdir().unwrap(), Key::new("head").unwrap());
        let local = Local::open_root(root.path()).unwrap();
        assert_eq!(local.swap(&key, None, b"new", || false).unwrap_err().kind(), ErrorKind::Locked);
        assert!(local.read(&key, 9).unwrap().is_none());
    }
}
