//! Durable writes and pointer swaps in a local directory.
//!
//! `object_store`'s local backend has no conditional update, cannot name a file after writing it, and syncs one
//! file at a time, so it only serves ranged reads, look-ups and deletes here.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind as IoKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::Key;
use super::answers::Listed;
use super::answers::{Swap, check_limit};
use super::marker::{self, Marker};
use super::ownership::Ownership;
use super::scratch::{Scratch, TempFile};
use super::walk;
use crate::{Error, ErrorKind, Result};

/// A writer holds a pointer's lock for microseconds, so this long means that it is stuck.
const LOCK_PATIENCE: Duration = Duration::from_secs(30);
/// Syncs that wait together share journal commits and device flushes.
const SYNC_THREADS: usize = 16;

pub(crate) struct Local {
    root: PathBuf,
    ownership: Ownership,
    /// Made at the first write, so that a run with nothing to do writes nothing.
    scratch: Mutex<Option<Scratch>>,
}

impl Local {
    pub fn open_root(root: &Path) -> Result<Local> {
        match fs::metadata(root) {
            Ok(metadata) if metadata.is_dir() => {
                Ok(Local { root: root.to_owned(), ownership: Ownership::of(&metadata), scratch: Mutex::new(None) })
            }
            Ok(_) => Err(Error::usage(format!("{} is not a directory", root.display()))),
            Err(cause) if is_absent(&cause) => Err(no_such_directory(root)),
            Err(cause) => Err(Error::io("open", root.display(), cause)),
        }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn object_store(&self) -> Result<Arc<dyn ObjectStore>> {
        let store = LocalFileSystem::new_with_prefix(&self.root);
        Ok(Arc::new(store.map_err(|cause| Error::io("open", self.root.display(), cause))?.with_fsync(true)))
    }

    /// The file and its length, if it exists.
    pub fn open(&self, key: &Key) -> Result<Option<(File, u64)>> {
        // Non-blocking, so that a FIFO in an object's place cannot hang us.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let opened = rustix::fs::open(self.root.join(key.as_str()), flags, Mode::empty()).map_err(io::Error::from);
        match opened.map(File::from).and_then(|file| Ok((file.metadata()?, file))) {
            Ok((metadata, file)) => Ok(metadata.is_file().then_some((file, metadata.len()))),
            Err(cause) if is_absent(&cause) => Ok(None),
            Err(cause) => {
                let is_denial = matches!(Errno::from_io_error(&cause), Some(Errno::ACCESS | Errno::PERM | Errno::LOOP));
                Err(Error::io("open", key, cause).with_denial(is_denial))
            }
        }
    }

    pub fn read(&self, key: &Key, limit: u64) -> Result<Option<Vec<u8>>> {
        let Some((mut file, len)) = self.open(key)? else { return Ok(None) };
        check_limit(key, len, limit)?;
        let mut bytes = vec![0; len as usize];
        file.read_exact(&mut bytes).map_err(|cause| Error::io("read", key, cause))?;
        Ok(Some(bytes))
    }

    pub fn scratch_dir(&self) -> Result<PathBuf> {
        let mut scratch = self.scratch.lock();
        match scratch.as_ref().filter(|scratch| scratch.path().exists()) {
            Some(scratch) => Ok(scratch.path().to_owned()),
            None => {
                let created = Scratch::create(&self.root, self.ownership);
                let created =
                    created.map_err(|cause| Error::io("create scratch space in", self.root.display(), cause))?;
                Ok(scratch.insert(created).path().to_owned())
            }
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
        self.root
            .join(key.as_str())
            .ancestors()
            .skip(1)
            .take(key.as_str().split('/').count())
            .map(Path::to_owned)
            .collect()
    }

    fn rename(&self, file: TempFile, key: &Key) -> Result<()> {
        let path = self.root.join(key.as_str());
        self.ownership
            .create_directories(&self.root, path.parent().unwrap_or(&self.root))
            .and_then(|()| file.rename(&path))
            .map_err(|cause| Error::io("write", key, cause))
    }

    pub async fn lock(&self, key: &Key) -> Result<File> {
        let path = self.root.join(key.as_str());
        let file = self
            .ownership
            .create_directories(&self.root, path.parent().unwrap_or(&self.root))
            .and_then(|()| self.ownership.open_lock_file(&path))
            .map_err(|cause| Error::io("open", key, cause))?;
        wait_for_lock(file, key).await
    }

    pub async fn lock_directory_of(&self, key: &Key) -> Result<File> {
        let directory = &self.directories_of(key)[0];
        let opened = self.ownership.create_directories(&self.root, directory).and_then(|()| File::open(directory));
        wait_for_lock(opened.map_err(|cause| Error::io("open", directory.display(), cause))?, key).await
    }

    /// `None` while another process holds it.
    pub fn try_lock(&self, key: &Key) -> Result<Option<File>> {
        let file = self
            .ownership
            .open_lock_file(&self.root.join(key.as_str()))
            .map_err(|cause| Error::io("open", key, cause))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", key, cause)),
        }
    }

    /// Asks the kernel's list first: trying a free lock would make its owner fail if it started in that instant.
    pub fn is_locked(&self, key: &Key) -> Result<bool> {
        let Some((file, _)) = self.open(key)? else { return Ok(false) };
        let inode = format!(":{} ", file.metadata().map_err(|cause| Error::io("look up", key, cause))?.ino());
        Ok(fs::read_to_string("/proc/locks").is_ok_and(|locks| locks.contains(&inode))
            && file.try_lock_shared().is_err())
    }

    pub fn rename_all(&self, renames: &[(Key, Key)]) -> Result<()> {
        for (from, to) in renames {
            let (from, to_path) = (self.root.join(from.as_str()), self.root.join(to.as_str()));
            self.ownership
                .create_directories(&self.root, &self.directories_of(to)[0])
                .and_then(|()| fs::rename(from, to_path))
                .map_err(|cause| Error::io("write", to, cause))?;
        }
        sync_directories(renames.iter().flat_map(|(_, to)| self.directories_of(to)).collect::<BTreeSet<_>>())
    }

    pub fn look_up(&self, key: &Key) -> Result<Option<Listed>> {
        match fs::metadata(self.root.join(key.as_str())) {
            Ok(metadata) => Ok(metadata.is_file().then(|| walk::listed(key.clone(), &metadata))),
            Err(cause) if walk::leads_nowhere(&cause) => Ok(None),
            Err(cause) => Err(Error::io("look up", key, cause)),
        }
    }

    /// Renames an object, and returns false if there is none. After a power loss it has one of the two names.
    pub fn rename_object(&self, from: &Key, to: &Key) -> Result<bool> {
        let failure = |cause| Error::io("move", from, cause);
        self.ownership.create_directories(&self.root, &self.directories_of(to)[0]).map_err(failure)?;
        match fs::rename(self.root.join(from.as_str()), self.root.join(to.as_str())) {
            Ok(()) => Ok(true),
            Err(cause) if is_absent(&cause) => Ok(false),
            Err(cause) => Err(failure(cause)),
        }
    }

    /// Makes the name `key` last.
    pub fn sync_name(&self, key: &Key) -> Result<()> {
        sync_directories(self.directories_of(key))
    }

    pub fn marker_path(&self, key: &Key) -> PathBuf {
        self.root.join(format!("{key}.lock"))
    }

    pub(super) async fn place_marker(&self, key: &Key) -> Result<Marker> {
        let (path, mut file) = (self.marker_path(key), self.temp_file()?);
        let failure = |cause| Error::io("lock", key, cause);
        file.append(marker::SIGNATURE)?;
        file.sync()
            .and_then(|()| file.handle().lock())
            .and_then(|()| self.ownership.create_directories(&self.root, &self.directories_of(key)[0]))
            .map_err(failure)?;
        let deadline = tokio::time::Instant::now() + LOCK_PATIENCE;
        while tokio::time::Instant::now() < deadline {
            file = match Marker::place(file, &path).map_err(failure)? {
                Ok(marker) => return Ok(marker),
                Err(file) => file,
            };
            let _ = marker::clear_dead(&path);
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Err(Error::new(
            ErrorKind::Locked,
            format!(
                "{key}.lock has been there for {LOCK_PATIENCE:?}; if the process that made it has died, remove it and retry"
            ),
        ))
    }

    /// The caller holds the pointer's lock.
    pub fn swap(&self, key: &Key, expected: Option<&[u8]>, bytes: &[u8]) -> Result<Swap> {
        let mut file = self.temp_file()?;
        file.append(bytes)?;
        file.sync().map_err(|cause| Error::io("sync", key, cause))?;
        let current = self.read(key, u64::from(u32::MAX))?;
        let outcome =
            if current.as_deref() == expected { self.rename(file, key).map(|()| Swap::Done)? } else { Swap::Rejected };
        // Also after a rejection: what is there may stem from our own earlier swap, whose sync failed.
        if matches!(outcome, Swap::Rejected) && current.is_none() {
            return Ok(outcome);
        }
        Ok(sync_directories(self.directories_of(key)).map_or_else(Swap::Unknown, |()| outcome))
    }
}

async fn wait_for_lock(file: File, key: &Key) -> Result<File> {
    let deadline = tokio::time::Instant::now() + LOCK_PATIENCE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(cause)) => return Err(Error::io("lock", key, cause)),
            Err(TryLockError::WouldBlock) if tokio::time::Instant::now() > deadline => {
                let message = format!("another process has held {key} for {LOCK_PATIENCE:?}");
                return Err(Error::new(ErrorKind::Locked, message));
            }
            Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(2)).await,
        }
    }
}

fn is_absent(cause: &io::Error) -> bool {
    matches!(cause.kind(), IoKind::NotFound | IoKind::NotADirectory)
}

fn no_such_directory(path: &Path) -> Error {
    let nearest = path.ancestors().find(|ancestor| ancestor.is_dir()).unwrap_or(Path::new("."));
    let entries = fs::read_dir(nearest).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir());
    let names: BTreeSet<String> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let shown: Vec<&str> = names.iter().take(30).map(String::as_str).collect();
    let found = if shown.is_empty() { "no directories".to_owned() } else { shown.join(", ") };
    let more = if names.len() > shown.len() { ", …" } else { "" };
    Error::usage(format!("{} does not exist; {} holds: {found}{more}", path.display(), nearest.display()))
}

fn sync_directories(directories: impl IntoIterator<Item = PathBuf>) -> Result<()> {
    let directories: Vec<PathBuf> = directories.into_iter().collect();
    in_parallel(&directories, |path| {
        File::open(path)
            .and_then(|directory| directory.sync_all())
            .map_err(|cause| Error::io("sync", path.display(), cause))
    })
}

fn in_parallel<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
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
