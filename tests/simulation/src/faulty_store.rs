//! One process's connection to the shared objects, with faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use bytes::Bytes;
use compactd_storage::{Location, Store, StoreOptions};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

use crate::world::{Bug, RETENTION, World};

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Error,
    Slow,
    Timeout,
    Hang,
    // The rest concern writes only.
    LostReply,
    /// The write lands, and the client's resend is turned down.
    RejectedResend,
    /// The client gives up, and the write lands afterwards.
    LateLanding,
    /// A 409 that stores nothing.
    Contention,
    CrashAfterLanding,
}

const ANY_FAULT: [Fault; 6] = [Fault::Error, Fault::Error, Fault::Slow, Fault::Slow, Fault::Timeout, Fault::Hang];
const WRITE_FAULT: [Fault; 5] =
    [Fault::Error, Fault::LostReply, Fault::RejectedResend, Fault::LateLanding, Fault::Contention];

const LONGEST_DAWDLE: Duration = Duration::from_secs(RETENTION.as_secs() * 3 / 4);
const TRASH: &str = "compactd/trash/";
/// Hints between collectors, of which the last one written counts.
const NOTES: [&str; 2] = ["compactd/trash.json", "compactd/unpublished/"];

/// Presents `client` as a bucket, and adds no faults of its own.
pub fn store_over(client: Arc<dyn ObjectStore>) -> Store {
    let location = Location::Bucket { origin: None, path: "simulation".to_owned() };
    Store::over(location, client, &StoreOptions { max_requests: 8, ..StoreOptions::default() })
}

/// Where a process may dawdle, for most of a retention.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// Nowhere.
    Brisk,
    /// Between staging its objects and committing them.
    SlowToCommit,
    /// Between reading the pointer and reading what it names.
    SlowToRead,
}

/// A client of the world's objects whose requests are delayed, fail or crash the process, as the seed decides.
#[derive(Clone)]
pub struct FaultyStore {
    world: Arc<World>,
    /// The writer and the reader meet only delays, so that the model always knows what they did.
    is_daemon: bool,
    pace: Pace,
    has_crashed: Arc<AtomicBool>,
    /// The pointer as this process first saw it since its last commit.
    old_tip: Arc<Mutex<Option<Bytes>>>,
}

fn failure(what: &str) -> Error {
    Error::Generic { store: "simulation", source: what.to_owned().into() }
}

impl FaultyStore {
    /// A connection for a new process. Only a daemon's meets faults and crashes.
    pub fn new(world: &Arc<World>, is_daemon: bool) -> FaultyStore {
        FaultyStore {
            world: world.clone(),
            is_daemon,
            pace: Pace::Brisk,
            has_crashed: Arc::default(),
            old_tip: Arc::default(),
        }
    }

    /// A connection for a writer or a reader, which keeps `pace` if there are collectors.
    pub fn paced(world: &Arc<World>, pace: Pace) -> FaultyStore {
        FaultyStore { pace: if world.collects { pace } else { Pace::Brisk }, ..FaultyStore::new(world, false) }
    }

    /// A store whose requests all go through this connection.
    pub fn store(&self) -> Store {
        let store = store_over(Arc::new(self.clone()));
        store.note_time(self.world.store_time());
        store
    }

    async fn dawdle(&self) {
        if self.world.below(3) == 0 {
            self.world.pause(LONGEST_DAWDLE.as_millis() as u64).await;
        }
    }

    async fn dawdle_before_writing(&self, key: &str) {
        let is_writer_slow = self.world.state().is_writer_slow;
        if is_writer_slow && self.world.subject.ends_staging(key) {
            tokio::time::sleep(LONGEST_DAWDLE).await;
        } else if !is_writer_slow && self.world.subject.commits(key) {
            self.dawdle().await;
        }
    }

    fn dated(&self, mut object: ObjectMeta) -> ObjectMeta {
        let written_at = self.world.state().written_at.get(&object.location).copied().unwrap_or_default();
        object.last_modified = (UNIX_EPOCH + written_at).into();
        object
    }

    /// Whether the process has died at one of its requests. No later request of it is answered.
    pub fn has_crashed(&self) -> bool {
        self.has_crashed.load(Relaxed)
    }

    async fn crash(&self) {
        self.world.state().tally.crashes += u64::from(!self.has_crashed.swap(true, Relaxed));
        std::future::pending().await
    }

    /// Plays the faults that come before a request takes effect, and returns any other.
    async fn arrive(&self, path: &Path, is_write: bool) -> Result<Option<Fault>> {
        let world = &self.world;
        world.trace((path.as_ref(), is_write));
        world.pause(8).await;
        // Commits are few and matter most, so they fail more often.
        let weight = if !self.is_daemon {
            0.0
        } else if is_write && world.subject.commits(path.as_ref()) {
            12.0
        } else {
            1.0
        };
        let (fault_rate, crash_rate) = {
            let state = world.state();
            (state.fault_rate * weight, state.crash_rate * weight)
        };
        if self.has_crashed() || world.chance.fraction() < crash_rate {
            if is_write && !self.has_crashed() && world.below(2) == 0 {
                return Ok(Some(Fault::CrashAfterLanding));
            }
            self.crash().await;
        }
        if world.chance.fraction() >= fault_rate {
            return Ok(None);
        }
        world.state().tally.faults += 1;
        match if is_write && world.below(4) > 0 { world.pick(&WRITE_FAULT) } else { world.pick(&ANY_FAULT) } {
            Fault::Error => return Err(failure("500 Internal Server Error")),
            Fault::Slow => world.pause(2000).await,
            Fault::Timeout => {
                tokio::time::sleep(Duration::from_secs(3)).await;
                return Err(failure("timed out"));
            }
            Fault::Hang => std::future::pending().await,
            other => return Ok(Some(other)),
        }
        Ok(None)
    }

    async fn land(&self, path: &Path, payload: PutPayload, mut options: PutOptions) -> Result<PutResult> {
        let commits = self.world.subject.commits(path.as_ref());
        if commits && self.is_daemon && self.world.bug == Some(Bug::UnconditionalCas) {
            options.mode = PutMode::Overwrite;
        }
        let result = self.world.objects.put_opts(path, payload, options).await;
        if let Err(Error::AlreadyExists { .. }) = result {
            self.world.state().revived.insert(path.to_string());
            if !self.is_daemon && !commits && self.world.collects {
                // The real SDK takes an object that exists for its own, and does not write it again.
                return Ok(PutResult { e_tag: None, version: None, extensions: Default::default() });
            }
        }
        let result = result?;
        self.world.state().written_at.insert(path.clone(), self.world.store_time());
        if commits {
            self.world.committed(self.is_daemon);
            *self.old_tip.lock() = None;
        }
        Ok(result)
    }

    async fn remove(&self, path: &Path) -> Result<()> {
        self.world.objects.delete(path).await?;
        // Nothing that the current version needs may go.
        let mut state = self.world.state();
        let model = state.models.len() - 1;
        if self.world.collects {
            state.has_unchecked_deletes = true;
            state.tally.collected += u64::from(path.as_ref().starts_with(TRASH));
        } else if !path.as_ref().ends_with(".json") {
            state.unchecked.push_back((self.world.objects.fork(), model));
        }
        Ok(())
    }

    /// Plays any fault around `effect`, which changes the object at `path`.
    async fn write<T: Send + 'static>(
        &self,
        path: &Path,
        effect: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let rejection = || Error::AlreadyExists { path: path.to_string(), source: "409 or 412".into() };
        let fault = self.arrive(path, true).await?;
        if fault == Some(Fault::Contention) {
            return Err(rejection());
        } else if fault == Some(Fault::LateLanding) {
            let world = self.world.clone();
            tokio::spawn(async move {
                world.pause(2500).await;
                effect.await
            });
            return Err(failure("timed out"));
        }
        let landed = effect.await;
        if fault == Some(Fault::CrashAfterLanding) {
            self.crash().await;
        }
        self.world.pause(if fault.is_some() { 600 } else { 8 }).await;
        match fault {
            Some(Fault::LostReply) => Err(failure("connection reset")),
            Some(Fault::RejectedResend) => Err(rejection()),
            _ => landed,
        }
    }
}

#[async_trait]
impl ObjectStore for FaultyStore {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        if options.mode == PutMode::Overwrite && !NOTES.iter().any(|note| path.as_ref().starts_with(note)) {
            self.world.state().violation = Some(format!("{path} was written without a condition"));
        }
        if self.pace == Pace::SlowToCommit {
            self.dawdle_before_writing(path.as_ref()).await;
        }
        let (store, to) = (self.clone(), path.clone());
        self.write(path, async move { store.land(&to, payload, options).await }).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.arrive(path, false).await?;
        let mut reply = self.world.objects.get_opts(path, options).await?;
        if self.is_daemon && self.world.bug == Some(Bug::RetryOnOldTip) && self.world.subject.commits(path.as_ref()) {
            let current = self.world.objects.get(path).await?.bytes().await?;
            let old = self.old_tip.lock().get_or_insert(current).clone();
            reply.payload = GetResultPayload::Stream(stream::iter([Ok(old)]).boxed());
        }
        reply.meta = self.dated(reply.meta);
        if self.pace == Pace::SlowToRead && self.world.subject.commits(path.as_ref()) {
            self.dawdle().await;
        }
        Ok(reply)
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path: Path| {
            let store = store.clone();
            async move {
                let (remover, removed) = (store.clone(), path.clone());
                store.write(&path, async move { remover.remove(&removed).await }).await.map(|()| path)
            }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, prefix) = (self.clone(), prefix.cloned().unwrap_or_default());
        let listing = async move {
            store.arrive(&prefix, false).await?;
            let objects: Vec<ObjectMeta> = store.world.objects.list(Some(&prefix)).try_collect().await?;
            let dated: Vec<Result<ObjectMeta>> = objects.into_iter().map(|object| Ok(store.dated(object))).collect();
            Ok::<_, Error>(stream::iter(dated))
        };
        stream::once(listing).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.arrive(&prefix.cloned().unwrap_or_default(), false).await?;
        let mut listing = self.world.objects.list_with_delimiter(prefix).await?;
        listing.objects = listing.objects.into_iter().map(|object| self.dated(object)).collect();
        Ok(listing)
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(failure("no simulated object is large enough for a multipart upload"))
    }

    async fn copy_opts(&self, from: &Path, to: &Path, _: CopyOptions) -> Result<()> {
        let (store, from, copy) = (self.clone(), from.clone(), to.clone());
        let effect = async move {
            let bytes = store.world.objects.get(&from).await?.bytes().await?;
            store.world.state().tally.restored += u64::from(from.as_ref().starts_with(TRASH));
            store.land(&copy, bytes.into(), PutOptions::default()).await.map(drop)
        };
        self.write(to, effect).await
    }
}

impl std::fmt::Debug for FaultyStore {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{self}")
    }
}

impl std::fmt::Display for FaultyStore {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("FaultyStore")
    }
}
