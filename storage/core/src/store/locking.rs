//! The locks under which a pointer moves in a local store.

use std::fs::File;
use std::path::PathBuf;

use super::local::Local;
use super::marker::{self, Marker};
use super::mount::{self, LockReach};
use super::{Key, flock, scratch};
use crate::{Error, ErrorKind, Result};

/// Where the markers of our own pointers are, where a directory cannot be locked.
const OWN_MARKERS: &str = "compactd/locks";

/// Keeps other local writers off a pointer until it is dropped. A remote store has conditional PUTs instead.
pub struct SwapLock {
    _file: Option<File>,
    marker: Option<Marker>,
}

impl SwapLock {
    pub(super) const NONE: SwapLock = SwapLock { _file: None, marker: None };

    fn by_flock(file: File) -> SwapLock {
        SwapLock { _file: Some(file), marker: None }
    }

    /// Only a marker can be lost while its holder lives.
    pub(super) fn is_held(&self) -> bool {
        self.marker.as_ref().is_none_or(Marker::is_in_place)
    }
}

pub(super) async fn lock(local: &Local, lock_file: &Key) -> Result<SwapLock> {
    flock::wait_for(open_lock_file(local, lock_file)?, lock_file).await.map(SwapLock::by_flock)
}

/// `None` while another process holds it.
pub(super) fn try_lock(local: &Local, lock_file: &Key) -> Result<Option<SwapLock>> {
    let file = open_lock_file(local, lock_file)?;
    Ok(flock::try_take(&file, lock_file)?.then(|| SwapLock::by_flock(file)))
}

pub(super) fn is_locked(local: &Local, lock_file: &Key) -> Result<bool> {
    let Some((file, _)) = local.open(lock_file)? else { return Ok(false) };
    flock::is_held(file, lock_file, local.mount())
}

/// A format's writers know no other lock than this, so we can only say where it does not reach them.
fn open_lock_file(local: &Local, key: &Key) -> Result<File> {
    local.create_directory_of(key, "open")?;
    let file = local.ownership().open_lock_file(&local.path_of(key)).map_err(|cause| Error::io("open", key, cause))?;
    if local.mount().reach == LockReach::ThisNode && mount::is_first_warning(local.root(), "locks") {
        tracing::warn!(
            store = %local.root().display(),
            mount = local.mount().description,
            "locks on this mount may not reach other nodes; a writer on another node can lose a commit to a publish"
        );
    }
    Ok(file)
}

/// On a disk the lock is on the pointer's directory, which needs no space. No shared mount passes such a lock on.
pub(super) async fn lock_own_pointer(local: &Local, key: &Key) -> Result<SwapLock> {
    if local.mount().reach == LockReach::Disk {
        let path = local.create_directory_of(key, "lock")?;
        let directory = File::open(&path).map_err(|cause| Error::io("open", path.display(), cause))?;
        // A sandbox can refuse the call.
        if flock::try_take(&directory, key).is_ok() {
            return flock::wait_for(directory, key).await.map(SwapLock::by_flock);
        }
    }
    let name = blake3::hash(key.as_str().as_bytes()).to_hex();
    place_marker(local, &Key::new(format!("{OWN_MARKERS}/{name}"))?).await
}

fn marker_path(local: &Local, key: &Key) -> PathBuf {
    local.root().join(format!("{key}.lock"))
}

pub(super) async fn place_marker(local: &Local, key: &Key) -> Result<SwapLock> {
    let failure = |cause| Error::io("lock", key, cause);
    let mut marker = Marker::prepare(local.temp_file()?, marker_path(local, key), local.mount()).map_err(failure)?;
    let deadline = tokio::time::Instant::now() + flock::PATIENCE;
    while tokio::time::Instant::now() < deadline {
        local.create_directory_of(key, "lock")?;
        if marker.place(local.ownership()).map_err(failure)? {
            return Ok(SwapLock { _file: None, marker: Some(marker) });
        }
        clear_dead_marker(local, key);
        tokio::time::sleep(flock::RETRY_DELAY).await;
    }
    let remedy = "if the process that made it has died, remove it and retry";
    Err(Error::new(ErrorKind::Locked, format!("{key}.lock has been there for {:?}; {remedy}", flock::PATIENCE)))
}

pub(super) fn clear_dead_marker(local: &Local, key: &Key) {
    let has_expired = |written_at| {
        // The file system's clock is read from this directory.
        let _ = local.ownership().create_directories(local.root(), &local.root().join(scratch::DIRECTORY));
        scratch::is_older(local.root(), written_at, marker::LIFETIME)
    };
    if local.check_root().is_ok() {
        // There usually is none.
        let _ = marker::clear_dead(&marker_path(local, key), local.mount(), has_expired);
    }
}
