//! The `object_store` client, with a limit on requests under way, request counts and errors free of secrets.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::sync::Semaphore;

use super::Key;
use super::answers::Listed;
use super::transport::Observed;
use crate::{Error, Result};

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

tokio::task_local! {
    static TALLY: Arc<AtomicU64>;
}

/// Runs `work`, counting in `tally` the requests that it makes itself, whatever else uses the same store.
pub fn tally_requests<F: Future>(tally: Arc<AtomicU64>, work: F) -> impl Future<Output = F::Output> {
    TALLY.scope(tally, work)
}

/// A client of an S3 bucket.
pub(super) struct Connection {
    pub client: Arc<dyn ObjectStore>,
    pub multipart: Arc<dyn MultipartStore>,
    /// What has to be kept out of messages.
    pub secrets: Vec<String>,
    pub observed: Arc<Observed>,
}

fn listed(meta: ObjectMeta) -> Option<Listed> {
    let modified = Duration::from_micros(meta.last_modified.timestamp_micros().max(0) as u64);
    let mut tag = DefaultHasher::new();
    meta.e_tag.hash(&mut tag);
    Some(Listed { key: Key::new(meta.location).ok()?, bytes: meta.size, modified, tag: tag.finish() })
}

pub(super) struct Objects {
    pub client: Arc<dyn ObjectStore>,
    /// Only S3 has this.
    pub multipart: Option<Arc<dyn MultipartStore>>,
    pub observed: Arc<Observed>,
    max_requests: usize,
    slots: Semaphore,
    requests: [AtomicU64; Request::ALL.len()],
    /// S3 error bodies can quote the request's credentials.
    secrets: Vec<String>,
    /// Whether a 404 may come from something in front of the store.
    is_behind_http: bool,
}

/// `Path::parse` keeps the text as it is; `Path::from` would percent-encode some of it.
pub(super) fn path_of(name: &str) -> Result<Path> {
    Path::parse(name).map_err(|cause| Error::damaged(name, cause))
}

impl Objects {
    pub fn new(client: Arc<dyn ObjectStore>, max_requests: usize) -> Objects {
        let slots = Semaphore::new(max_requests);
        Objects {
            client,
            multipart: None,
            observed: Arc::default(),
            max_requests,
            slots,
            requests: Default::default(),
            secrets: Vec::new(),
            is_behind_http: false,
        }
    }

    pub fn on_s3(connection: Connection, max_requests: usize) -> Objects {
        let Connection { client, multipart, secrets, observed } = connection;
        Objects {
            multipart: Some(multipart),
            secrets,
            observed,
            is_behind_http: true,
            ..Objects::new(client, max_requests)
        }
    }

    /// Whether the store itself says that there is no such key. The client takes every 404 for that, also the page
    /// of a gateway whose backend is down, and the answer for a bucket that is gone.
    pub fn is_absence(&self, cause: &object_store::Error) -> bool {
        matches!(cause, object_store::Error::NotFound { .. })
            && (!self.is_behind_http || cause.to_string().contains("<Code>NoSuchKey</Code>"))
    }

    pub fn max_requests(&self) -> usize {
        self.max_requests
    }

    pub fn requests(&self, kind: Request) -> u64 {
        self.requests[kind as usize].load(Relaxed)
    }

    pub fn count(&self, kind: Request) {
        self.requests[kind as usize].fetch_add(1, Relaxed);
        let _ = TALLY.try_with(|tally| tally.fetch_add(1, Relaxed));
    }

    pub async fn send<T>(&self, kind: Request, request: impl Future<Output = T>) -> T {
        let _slot = self.slots.acquire().await;
        self.count(kind);
        request.await
    }

    pub fn failure(&self, action: &str, object: &str, cause: &object_store::Error) -> Error {
        let mut message = cause.to_string();
        for deeper in std::iter::successors(std::error::Error::source(cause), |error| error.source()) {
            if !message.contains(&deeper.to_string()) {
                message = format!("{message}: {deeper}");
            }
        }
        if message.contains("<Code>NoSuchBucket</Code>") {
            return Error::usage("the bucket does not exist");
        }
        if let object_store::Error::NotFound { source, .. } = cause {
            message = format!("the answer is a 404, but not the store's `NoSuchKey`: {source}");
        }
        // From here on an S3 error body repeats the signed request, in text and in hexadecimal.
        message.truncate(message.find("<StringToSign").or(message.find("<CanonicalRequest")).unwrap_or(message.len()));
        let message = self.secrets.iter().fold(message, |message, secret| message.replace(secret, "[redacted]"));
        Error::io(action, object, message.split_whitespace().collect::<Vec<_>>().join(" "))
            .with_denial(matches!(cause, object_store::Error::PermissionDenied { .. }))
    }

    pub async fn get_range(&self, key: &Key, range: Range<u64>) -> Result<Bytes> {
        let wanted = range.end.saturating_sub(range.start);
        match self.send(Request::Get, self.client.get_range(&path_of(key.as_str())?, range)).await {
            Ok(bytes) if bytes.len() as u64 == wanted && wanted > 0 => Ok(bytes),
            Ok(_) => Err(Error::damaged(key, "the object ends early")),
            Err(cause) if self.is_absence(&cause) => Err(Error::missing(key)),
            Err(cause) => Err(self.failure("read", key.as_str(), &cause)),
        }
    }

    pub async fn len_of(&self, key: &Key) -> Result<Option<u64>> {
        let path = path_of(key.as_str())?;
        let mut found = self.send(Request::Head, self.client.head(&path)).await;
        if self.is_behind_http && matches!(found, Err(object_store::Error::NotFound { .. })) {
            // The answer to a HEAD has no body to say whose 404 it is.
            found = self.send(Request::Get, self.client.get(&path)).await.map(|reply| reply.meta);
        }
        match found {
            Ok(meta) => Ok(Some(meta.size)),
            Err(cause) if self.is_absence(&cause) => Ok(None),
            Err(cause) => Err(self.failure("look up", key.as_str(), &cause)),
        }
    }

    pub async fn list(&self, prefix: &str) -> Result<Vec<Listed>> {
        let listing = self.client.list(Some(&path_of(prefix)?)).try_collect::<Vec<_>>();
        let found = self
            .send(Request::List, listing)
            .await
            .map_err(|cause| self.failure("list", &format!("{prefix}/"), &cause))?;
        Ok(found.into_iter().filter_map(listed).collect())
    }

    pub async fn directories(&self, prefix: &str) -> Result<Vec<String>> {
        let listing = self.send(Request::List, self.client.list_with_delimiter(Some(&path_of(prefix)?))).await;
        let listing = listing.map_err(|cause| self.failure("list", &format!("{prefix}/"), &cause))?;
        Ok(listing.common_prefixes.into_iter().map(String::from).collect())
    }

    /// Has the store copy an object by itself.
    pub async fn copy(&self, from: &Key, to: &Key) -> Result<()> {
        let copied = self.send(Request::Put, self.client.copy(&path_of(from.as_str())?, &path_of(to.as_str())?)).await;
        copied.map_err(|cause| self.failure("copy", from.as_str(), &cause))
    }

    pub async fn delete(&self, key: &Key) -> Result<()> {
        match self.send(Request::Delete, self.client.delete(&path_of(key.as_str())?)).await {
            Ok(()) => Ok(()),
            Err(cause) if self.is_absence(&cause) => Ok(()),
            Err(cause) => Err(self.failure("delete", key.as_str(), &cause)),
        }
    }
}
