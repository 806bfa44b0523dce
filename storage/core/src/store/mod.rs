//! One store, on a local disk or in an S3 bucket: reads, listings and the compare-and-swap of a pointer.
//! Bulk data goes through [`crate::TaskIo`].

mod answers;
mod check;
mod flock;
mod heartbeat;
mod key;
mod local;
mod location;
mod locking;
mod marker;
mod mount;
mod nfs;
mod objects;
mod observed;
mod open_stores;
mod options;
mod ownership;
pub(crate) mod probe;
mod progress;
mod remote;
mod root;
mod s3;
mod scratch;
mod staging;
mod syncing;
mod temp_file;
pub(crate) mod uploads;
mod walk;

use std::any::Any;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use answers::{Listed, Swap, Versioned};
use bytes::Bytes;
pub use check::{Finding, Verdict, check_store};
pub use key::Key;
use local::Local;
pub use location::Location;
pub use locking::SwapLock;
use object_store::ObjectStore;
use objects::Objects;
pub use objects::Request;
pub use open_stores::OpenStores;
pub use options::StoreOptions;
use parking_lot::Mutex;
pub(crate) use progress::note_progress;
pub use progress::tally_progress;
use remote::Remote;
pub(crate) use temp_file::TempFile;

use crate::{Clock, Entropy, Error, ErrorKind, Meter, Result};

/// A handle on a directory or bucket. Clones share one client, its request limit and its counts.
///
/// It stays with the directory that it was opened on. Once its location leads elsewhere, calls fail with `Usage`.
#[derive(Clone)]
pub struct Store(Arc<Inner>, Option<Arc<Meter>>);

struct Inner {
    location: Location,
    objects: Arc<Objects>,
    backend: Backend,
    /// One value of each type, for all handles on the store.
    memos: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
    /// The handle that this one counts apart from.
    original: Option<Arc<Inner>>,
}

pub(crate) enum Backend {
    Local(Arc<Local>),
    Remote(Remote),
}

impl Store {
    /// Sends no request to a bucket, so one that is missing or out of reach fails only when it is used.
    pub fn open(location: &Location, options: &StoreOptions) -> Result<Store> {
        match location {
            Location::Directory(root) => {
                let local = Local::open_root(root)?;
                let objects = Arc::new(Objects::new(local.object_store()?, options.max_requests));
                Ok(Store::of(location.clone(), objects, Backend::Local(Arc::new(local)), None))
            }
            Location::Bucket { origin, path } => {
                Ok(Store::remote(location.clone(), Objects::on_s3(origin.as_deref(), path, options)?, options))
            }
        }
    }

    /// A store over any client that has conditional PUTs.
    pub fn over(location: Location, client: Arc<dyn ObjectStore>, options: &StoreOptions) -> Store {
        Store::remote(location, Objects::new(client, options.max_requests), options)
    }

    fn remote(location: Location, objects: Objects, options: &StoreOptions) -> Store {
        let objects = Arc::new(objects);
        let backend = Backend::Remote(Remote::new(objects.clone(), options));
        Store::of(location, objects, backend, None)
    }

    fn of(location: Location, objects: Arc<Objects>, backend: Backend, original: Option<Arc<Inner>>) -> Store {
        Store(Arc::new(Inner { location, objects, backend, memos: Mutex::default(), original }), None)
    }

    fn original(&self) -> &Arc<Inner> {
        self.0.original.as_ref().unwrap_or(&self.0)
    }

    /// A handle with its own request limit and counts, which shares all else.
    fn counted_apart(&self) -> Store {
        let objects = Arc::new(self.0.objects.counted_apart());
        let backend = match self.backend() {
            Backend::Local(local) => Backend::Local(local.clone()),
            Backend::Remote(remote) => Backend::Remote(remote.through(objects.clone())),
        };
        Store::of(self.location().clone(), objects, backend, Some(self.original().clone()))
    }

    /// What a format remembers of this store for all of its datasets. It must not hold a handle on the store.
    pub fn memo<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let mut memos = self.original().memos.lock();
        memos.iter().find_map(|memo| memo.clone().downcast().ok()).unwrap_or_else(|| {
            let memo = Arc::<T>::default();
            memos.push(memo.clone());
            memo
        })
    }

    /// What the store was opened with, for messages and for telling two stores apart.
    pub fn location(&self) -> &Location {
        &self.0.location
    }

    /// The root without symbolic links, if the store is on a local disk.
    pub fn directory(&self) -> Option<&Path> {
        match self.backend() {
            Backend::Local(local) => Some(local.root()),
            Backend::Remote(_) => None,
        }
    }

    /// How many reads are worth having under way at once. Local reads do not wait, so they gain nothing.
    pub fn read_overlap(&self) -> usize {
        if self.directory().is_some() { 1 } else { self.0.objects.max_requests() }
    }

    /// A handle for looking at a pointer again and again. On a disk that costs next to nothing, and so is left out of
    /// [`Store::requests`].
    pub fn for_watching(&self) -> Store {
        match self.backend() {
            Backend::Local(_) => self.counted_apart(),
            Backend::Remote(_) => self.clone(),
        }
    }

    /// The same store, with every read counted by `meter` and held to its limits.
    pub fn metered(&self, meter: Arc<Meter>) -> Store {
        Store(self.0.clone(), Some(meter))
    }

    async fn pay_for(&self, bytes: usize) {
        if let Some(meter) = &self.1 {
            meter.read(bytes).await;
        }
    }

    /// The time to compare the times of objects with. A clock that is ahead of a remote store's would make them
    /// look older than they are, so the store's counts where it is known and earlier.
    pub fn now(&self, clock: &dyn Clock) -> Duration {
        self.0.objects.observed.time().map_or(clock.now(), |time| time.min(clock.now()))
    }

    /// Tells what a remote store's clock shows. S3 does so with every answer.
    pub fn note_time(&self, since_epoch: Duration) {
        self.0.objects.observed.note_time(since_epoch);
    }

    /// Whether an answer has shown that the bucket keeps what is deleted, as an old version.
    pub fn keeps_old_versions(&self) -> bool {
        self.0.objects.observed.keeps_versions()
    }

    /// The room on a local store's disk. Without a free inode there is none, however many blocks are free.
    pub fn free_bytes(&self) -> Option<u64> {
        self.local().ok()?.free_bytes()
    }

    /// How many requests of a kind this store has been sent.
    pub fn requests(&self, kind: Request) -> u64 {
        self.0.objects.requests(kind)
    }

    /// A whole object, refused if it is longer than `limit`.
    pub async fn get(&self, key: &Key, limit: u64) -> Result<Option<Versioned>> {
        let found = match self.backend() {
            Backend::Local(local) => {
                self.count(Request::Get);
                local.read(key, limit)?.map(|bytes| Versioned { bytes: bytes.into(), etag: None })
            }
            Backend::Remote(remote) => remote.get(key, limit).await?,
        };
        self.pay_for(found.as_ref().map_or(0, |object| object.bytes.len())).await;
        Ok(found)
    }

    /// As [`Store::get`], for an object that something else refers to.
    pub async fn get_required(&self, key: &Key, limit: u64) -> Result<Bytes> {
        let object = self.get(key, limit).await?;
        object.map(|object| object.bytes).ok_or_else(|| Error::missing(key))
    }

    /// Exactly the bytes of `range`, which must not be empty. An object that is missing or ends early is refused.
    pub async fn get_range(&self, key: &Key, range: Range<u64>) -> Result<Bytes> {
        let bytes = match self.backend() {
            Backend::Local(local) => {
                self.count(Request::Get);
                local.read_range(key, range)?.into()
            }
            Backend::Remote(_) => self.0.objects.get_range(key, range).await?,
        };
        self.pay_for(bytes.len()).await;
        Ok(bytes)
    }

    /// An object's length, if it exists.
    pub async fn len_of(&self, key: &Key) -> Result<Option<u64>> {
        let Backend::Local(local) = self.backend() else { return self.0.objects.len_of(key).await };
        self.count(Request::Head);
        Ok(local.open(key)?.map(|(_, len)| len))
    }

    /// Every object below `prefix`, in key order. Names that no object can have are left out.
    pub async fn list(&self, prefix: &str) -> Result<Vec<Listed>> {
        self.list_minding(prefix, &|_| true).await
    }

    /// Every object of the store. What cannot be read is left out too, unless it is below a top-level name that
    /// `is_own`, as the root of a disk has a `lost+found` that is closed to us.
    pub async fn list_all(&self, is_own: impl Fn(&str) -> bool + Sync) -> Result<Vec<Listed>> {
        self.list_minding("", &is_own).await
    }

    /// As [`Store::list_all`], without holding the listing: `add` gathers what it needs of each object, in no order.
    pub async fn gather_all<T: Default>(
        &self,
        is_own: impl Fn(&str) -> bool + Sync,
        add: impl Fn(&mut T, Listed) + Sync,
    ) -> Result<T> {
        self.gather("", &is_own, add).await
    }

    async fn list_minding(&self, prefix: &str, is_own: &(dyn Fn(&str) -> bool + Sync)) -> Result<Vec<Listed>> {
        let mut listed = self.gather(prefix, is_own, Vec::push).await?;
        listed.sort_by(|left, right| left.key.cmp(&right.key));
        Ok(listed)
    }

    async fn gather<T: Default>(
        &self,
        prefix: &str,
        is_own: &(dyn Fn(&str) -> bool + Sync),
        add: impl Fn(&mut T, Listed) + Sync,
    ) -> Result<T> {
        let Backend::Local(local) = self.backend() else { return self.0.objects.list(prefix, &add).await };
        self.count(Request::List);
        let mut gathered = T::default();
        local.list(prefix, is_own, &mut |listed| add(&mut gathered, listed))?;
        Ok(gathered)
    }

    /// The directories directly below `prefix`.
    pub async fn directories(&self, prefix: &str) -> Result<Vec<String>> {
        let mut names = match self.backend() {
            Backend::Local(local) => {
                self.count(Request::List);
                local.directories(prefix)?.into_iter().map(String::from).collect()
            }
            Backend::Remote(_) => self.0.objects.directories(prefix).await?,
        };
        names.sort();
        Ok(names)
    }

    /// Succeeds also if the object is already gone.
    pub async fn delete(&self, key: &Key) -> Result<()> {
        self.delete_all(std::iter::once(key)).await
    }

    /// Deletes side by side, in no order. After an error, any of the objects may be left.
    pub async fn delete_all(&self, keys: impl Iterator<Item = &Key>) -> Result<()> {
        let keys: Vec<&Key> = keys.collect();
        let Backend::Local(local) = self.backend() else {
            return futures::future::try_join_all(keys.into_iter().map(|key| self.0.objects.delete(key)))
                .await
                .map(drop);
        };
        keys.iter().for_each(|_| self.count(Request::Delete));
        local.delete_all(&keys)?;
        // Nothing on a disk waits, so a long collection could otherwise not be cancelled.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Takes the `flock` on `lock_file`, which the format's own writers take before they move a pointer.
    pub async fn lock(&self, lock_file: &Key) -> Result<SwapLock> {
        match self.backend() {
            Backend::Local(local) => locking::lock(local, lock_file).await,
            Backend::Remote(_) => Ok(SwapLock::NONE),
        }
    }

    fn local(&self) -> Result<&Local> {
        match self.backend() {
            Backend::Local(local) => Ok(local),
            Backend::Remote(_) => Err(Error::usage("this format works only on a local disk")),
        }
    }

    /// The file of an object on a local disk. Whoever reads it has to meter that.
    pub fn open_file(&self, key: &Key) -> Result<File> {
        self.count(Request::Get);
        self.local()?.open(key)?.map(|(file, _)| file).ok_or_else(|| Error::missing(key))
    }

    /// As [`Store::lock`], for a lock that its owner holds for as long as it runs: `None` while it does.
    pub fn try_lock(&self, lock_file: &Key) -> Result<Option<SwapLock>> {
        locking::try_lock(self.local()?, lock_file)
    }

    /// Whether such a lock is held. Where the kernel does not tell, this takes a free lock for an instant.
    pub fn is_locked(&self, lock_file: &Key) -> Result<bool> {
        locking::is_locked(self.local()?, lock_file)
    }

    /// A key for a file that waits for its final name, and is ours while this handle lives. `name` must be unique.
    pub fn staged_key(&self, name: &str) -> Result<Key> {
        staging::key(self.local()?, name)
    }

    /// The staged files of processes that have ended, or whose scratch files have been cleared.
    pub fn abandoned_staged_keys(&self) -> Result<Vec<Key>> {
        staging::abandoned(self.local()?)
    }

    /// Durably gives local objects new names.
    pub fn rename_all(&self, renames: &[(Key, Key)]) -> Result<()> {
        self.local()?.rename_all(renames)
    }

    /// As [`Store::lock`], for a pointer of our own, which no writer of the format locks.
    pub async fn lock_directory_of(&self, key: &Key) -> Result<SwapLock> {
        match self.backend() {
            Backend::Local(local) => locking::lock_own_pointer(local, key).await,
            Backend::Remote(_) => Ok(SwapLock::NONE),
        }
    }

    /// As [`Store::lock`], for a format whose lock on `key` is that `<key>.lock` exists.
    pub async fn lock_by_marker(&self, key: &Key) -> Result<SwapLock> {
        match self.backend() {
            Backend::Local(local) => locking::place_marker(local, key).await,
            Backend::Remote(_) => Ok(SwapLock::NONE),
        }
    }

    /// Removes such a lock if a compactd has died holding it.
    pub fn clear_dead_marker(&self, key: &Key) {
        if let Backend::Local(local) = self.backend() {
            locking::clear_dead_marker(local, key);
        }
    }

    /// Durably replaces `key` if it still is `expected`; `None` expects it to be absent.
    /// An `Err` means that nothing was written.
    pub async fn swap(&self, held: &SwapLock, key: &Key, expected: Option<&Versioned>, bytes: &[u8]) -> Result<Swap> {
        self.swap_with_metadata(held, key, expected, bytes, &[]).await
    }

    /// Only S3 has a place for `metadata`.
    pub async fn swap_with_metadata(
        &self,
        held: &SwapLock,
        key: &Key,
        expected: Option<&Versioned>,
        bytes: &[u8],
        metadata: &[(&'static str, String)],
    ) -> Result<Swap> {
        match self.backend() {
            Backend::Local(local) => {
                self.count(Request::Put);
                local.swap(key, expected.map(|object| object.bytes.as_ref()), bytes, || held.is_held())
            }
            Backend::Remote(remote) => remote.swap(key, expected, bytes, metadata).await,
        }
    }

    /// Fails unless the store enforces conditional writes. Only the first success costs requests.
    pub async fn check_conditional_writes(&self, entropy: &Entropy) -> Result<()> {
        let Backend::Remote(remote) = self.backend() else { return Ok(()) };
        let probe = async || {
            let key = probe::new_key(entropy)?;
            let outcome = probe::run(remote, &key).await;
            // The right to delete is not needed for anything else, so lacking it only leaves a tiny object behind.
            let _ = self.delete(&key).await;
            outcome
        };
        remote.is_probed.get_or_try_init(probe).await.copied()
    }

    /// Removes the scratch files of compactd processes that have died.
    pub fn clear_dead_scratch(&self) {
        if let Backend::Local(local) = self.backend() {
            local.clear_dead_scratch();
        }
    }

    /// A file without a name, so that not even SIGKILL leaves it behind.
    pub(crate) fn scratch_file(&self) -> Result<File> {
        let directory = match self.backend() {
            Backend::Local(local) => match local.scratch_dir() {
                // Whoever may only read a store can still verify it.
                Err(error) if error.kind() != ErrorKind::Usage && !error.lacks_space() => std::env::temp_dir(),
                directory => directory?,
            },
            Backend::Remote(remote) => remote.scratch_dir().to_owned(),
        };
        temp_file::unnamed_in(&directory).map_err(|cause| Error::io("create a file in", directory.display(), cause))
    }

    pub(crate) async fn copy(&self, from: &Key, to: &Key) -> Result<()> {
        self.0.objects.copy(from, to).await
    }

    pub(crate) async fn abort_upload(&self, upload: &uploads::Upload) -> Result<()> {
        upload.abort(&self.0.objects).await
    }

    pub(crate) fn backend(&self) -> &Backend {
        &self.0.backend
    }

    pub(crate) fn count(&self, kind: Request) {
        self.0.objects.count(kind);
    }
}
