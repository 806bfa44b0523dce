//! The `object_store` client, with a limit on requests under way, request counts and errors free of secrets.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Key;
use super::answers::{Listed, Swap};
use super::observed::Observed;
use super::options::StoreOptions;
use super::progress::note_progress;
use super::s3::{self, Bucket};
use crate::{Error, Result};

/// How often a request that waits for its slot looks whether those ahead of it move.
const QUEUE_LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// The kinds by which requests are counted. Access to a local store is counted in the same terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// A read of an object, or of a range of it.
    Get,
    /// A write, with or without a condition.
    Put,
    /// A look-up of an object's length.
    Head,
    /// One listing, however many pages it takes.
    List,
    /// The removal of one object.
    Delete,
}

impl Request {
    /// Every kind, for code that reports a count of each.
    pub const ALL: [Request; 5] = [Request::Get, Request::Put, Request::Head, Request::List, Request::Delete];

    /// The label in the metrics, in lower case.
    pub fn name(self) -> &'static str {
        ["get", "put", "head", "list", "delete"][self as usize]
    }
}

fn listed(meta: ObjectMeta) -> Option<Listed> {
    let modified = Duration::from_micros(meta.last_modified.timestamp_micros().max(0) as u64);
    let mut tag = DefaultHasher::new();
    meta.e_tag.hash(&mut tag);
    Some(Listed { key: Key::new(meta.location).ok()?, bytes: meta.size, modified, tag: tag.finish() })
}

#[derive(Clone)]
enum Client {
    Plain(Arc<dyn ObjectStore>),
    S3(Arc<Bucket>),
}

pub(super) struct Objects {
    client: Client,
    pub observed: Arc<Observed>,
    max_requests: usize,
    slots: Semaphore,
    requests: [AtomicU64; Request::ALL.len()],
}

/// `Path::parse` keeps the text as it is; `Path::from` would percent-encode some of it.
pub(super) fn path_of(name: &str) -> Result<Path> {
    Path::parse(name).map_err(|cause| Error::damaged(name, cause))
}

impl Objects {
    pub fn new(client: Arc<dyn ObjectStore>, max_requests: usize) -> Objects {
        Objects::over(Client::Plain(client), Arc::default(), max_requests)
    }

    pub fn on_s3(origin: Option<&str>, path: &str, options: &StoreOptions) -> Result<Objects> {
        let observed = Arc::<Observed>::default();
        let bucket = Bucket::new(origin, path, options, observed.clone())?;
        Ok(Objects::over(Client::S3(Arc::new(bucket)), observed, options.max_requests))
    }

    fn over(client: Client, observed: Arc<Observed>, max_requests: usize) -> Objects {
        Objects { client, observed, max_requests, slots: Semaphore::new(max_requests), requests: Default::default() }
    }

    pub fn counted_apart(&self) -> Objects {
        Objects::over(self.client.clone(), self.observed.clone(), self.max_requests)
    }

    pub fn bucket(&self) -> Option<&Bucket> {
        match &self.client {
            Client::Plain(_) => None,
            Client::S3(bucket) => Some(bucket),
        }
    }

    /// Whether the store itself says that there is no such key. The client takes every 404 for that, also the page
    /// of a gateway whose backend is down, and the answer for a bucket that is gone.
    pub fn is_absence(&self, cause: &object_store::Error) -> bool {
        matches!(cause, object_store::Error::NotFound { .. })
            && (self.bucket().is_none() || s3::has_code(cause, "NoSuchKey"))
    }

    pub fn max_requests(&self) -> usize {
        self.max_requests
    }

    pub fn requests(&self, kind: Request) -> u64 {
        self.requests[kind as usize].load(Relaxed)
    }

    pub fn count(&self, kind: Request) {
        self.requests[kind as usize].fetch_add(1, Relaxed);
        note_progress();
    }

    async fn admit(&self, kind: Request) -> Option<SemaphorePermit<'_>> {
        let mut waiting = std::pin::pin!(self.slots.acquire());
        let slot = loop {
            let movements = self.observed.movements();
            match tokio::time::timeout(QUEUE_LOOK_INTERVAL, &mut waiting).await {
                Ok(slot) => break slot.ok(),
                Err(_) if self.observed.movements() != movements => note_progress(),
                Err(_) => {}
            }
        };
        self.count(kind);
        slot
    }

    /// `request` can be called more than once.
    pub async fn send<T, F>(
        &self,
        kind: Request,
        request: impl Fn(Arc<dyn ObjectStore>) -> F,
    ) -> object_store::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let _slot = self.admit(kind).await;
        match &self.client {
            Client::Plain(client) => request(client.clone()).await,
            Client::S3(bucket) if kind == Request::List => bucket.send_listing(|client| request(client)).await,
            Client::S3(bucket) => bucket.send(|client| request(client)).await,
        }
    }

    /// As [`Objects::send`], for what only S3 can do.
    pub async fn send_to_s3<T, F>(&self, kind: Request, request: impl Fn(s3::Client) -> F) -> object_store::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let bucket =
            self.bucket().ok_or_else(|| object_store::Error::NotSupported { source: "this is not S3".into() })?;
        let _slot = self.admit(kind).await;
        bucket.send(request).await
    }

    pub fn failure(&self, action: &str, object: &str, cause: &object_store::Error) -> Error {
        let code = s3::code_of(cause);
        if code.as_deref() == Some("NoSuchBucket") {
            return Error::usage("the bucket does not exist");
        }
        let mut message = match cause {
            object_store::Error::NotFound { source, .. } => {
                format!("the answer is a 404, but not the store's `NoSuchKey`: {source}")
            }
            _ => s3::causes(cause),
        };
        if let Some(bucket) = self.bucket() {
            message = bucket.explain(message, code.as_deref());
        }
        Error::io(action, object, message.split_whitespace().collect::<Vec<_>>().join(" "))
            .with_denial(matches!(cause, object_store::Error::PermissionDenied { .. }))
    }

    /// How a conditional write of `key` has ended.
    pub fn swap_of<T>(&self, key: &Key, outcome: object_store::Result<T>) -> Swap {
        match outcome {
            Ok(_) => Swap::Done,
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Swap::Rejected,
            Err(cause) => Swap::Unknown(self.failure("write", key.as_str(), &cause)),
        }
    }

    pub async fn get_range(&self, key: &Key, range: Range<u64>) -> Result<Bytes> {
        let (path, range, wanted) = (&path_of(key.as_str())?, &range, range.end.saturating_sub(range.start));
        match self.send(Request::Get, |client| async move { client.get_range(path, range.clone()).await }).await {
            Ok(bytes) if bytes.len() as u64 == wanted && wanted > 0 => Ok(bytes),
            Ok(_) => Err(Error::damaged(key, "the object ends early")),
            Err(cause) if self.is_absence(&cause) => Err(Error::missing(key)),
            Err(cause) if s3::has_code(&cause, "InvalidRange") => Err(Error::damaged(key, "the object ends early")),
            Err(cause) => Err(self.failure("read", key.as_str(), &cause)),
        }
    }

    pub async fn len_of(&self, key: &Key) -> Result<Option<u64>> {
        let path = &path_of(key.as_str())?;
        let mut found = self.send(Request::Head, |client| async move { client.head(path).await }).await;
        if self.bucket().is_some() && found.is_err() {
            // The answer to a HEAD has no body to say whose 404 it is, or that the store only asks to slow down.
            found = self.send(Request::Get, |client| async move { Ok(client.get(path).await?.meta) }).await;
        }
        match found {
            Ok(meta) => Ok(Some(meta.size)),
            Err(cause) if self.is_absence(&cause) => Ok(None),
            Err(cause) => Err(self.failure("look up", key.as_str(), &cause)),
        }
    }

    /// A listing that is sent again starts from a new `T`.
    pub async fn list<T: Default>(&self, prefix: &str, add: &(impl Fn(&mut T, Listed) + Sync)) -> Result<T> {
        let path = &path_of(prefix)?;
        let listing = |client: Arc<dyn ObjectStore>| async move {
            let (mut gathered, mut objects) = (T::default(), client.list(Some(path)));
            while let Some(meta) = objects.try_next().await? {
                if let Some(listed) = listed(meta) {
                    add(&mut gathered, listed);
                }
            }
            Ok(gathered)
        };
        self.send(Request::List, listing).await.map_err(|cause| self.failure("list", &format!("{prefix}/"), &cause))
    }

    pub async fn directories(&self, prefix: &str) -> Result<Vec<String>> {
        let path = &path_of(prefix)?;
        let listing = self.send(Request::List, |client| async move { client.list_with_delimiter(Some(path)).await });
        let listing = listing.await.map_err(|cause| self.failure("list", &format!("{prefix}/"), &cause))?;
        Ok(listing.common_prefixes.into_iter().map(String::from).collect())
    }

    /// Has the store copy an object by itself, to a name that is free.
    pub async fn copy(&self, from: &Key, to: &Key) -> Result<()> {
        if self.bucket().is_some_and(|bucket| !bucket.can_copy()) {
            return Err(Error::io("copy", from, "the bucket's name is not known"));
        }
        let (source, target) = (&path_of(from.as_str())?, &path_of(to.as_str())?);
        let copy = self.send(Request::Put, |client| async move { client.copy(source, target).await });
        s3::on_condition(PutMode::Create, copy).await.map_err(|cause| self.failure("copy", from.as_str(), &cause))
    }

    pub async fn delete(&self, key: &Key) -> Result<()> {
        let path = &path_of(key.as_str())?;
        match self.send(Request::Delete, |client| async move { client.delete(path).await }).await {
            Ok(()) => Ok(()),
            Err(cause) if self.is_absence(&cause) => Ok(()),
            Err(cause) => Err(self.failure("delete", key.as_str(), &cause)),
        }
    }
}
