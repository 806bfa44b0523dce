//! Reads and conditional writes on an object store.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use object_store::{Attribute, Attributes, GetOptions, ObjectStore, PutMode, PutOptions, UpdateVersion};
use tokio::sync::OnceCell;

use super::Key;
use super::answers::{Swap, Versioned, check_limit};
use super::objects::{Objects, Request, path_of};
use super::options::StoreOptions;
use super::uploads::{self, Parts};
use crate::{Error, Meter, Result, Spool};

const PUT_ATTEMPTS: u32 = 5;
// S3 sets the first and the last of these.
const MIN_PART: usize = 5 << 20;
const MAX_PART: usize = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const PARTS_IN_FLIGHT: usize = 4;

#[derive(Clone)]
pub(crate) struct Remote {
    objects: Arc<Objects>,
    scratch_dir: PathBuf,
    pub(super) is_probed: Arc<OnceCell<()>>,
    /// Whether the server wants an ETag in quotes, once a write has shown it.
    wants_quotes: Arc<OnceLock<bool>>,
}

impl Remote {
    pub(super) fn new(objects: Arc<Objects>, options: &StoreOptions) -> Remote {
        Remote {
            objects,
            scratch_dir: options.scratch_dir.clone(),
            is_probed: Arc::default(),
            wants_quotes: Arc::default(),
        }
    }

    /// The same store, with all that has been learned about it.
    pub(super) fn through(&self, objects: Arc<Objects>) -> Remote {
        Remote { objects, ..self.clone() }
    }

    pub fn scratch_dir(&self) -> &Path {
        &self.scratch_dir
    }

    /// The object's length and ETag, and its body unless `wanted` turns the length down.
    async fn fetch(
        &self,
        key: &Key,
        options: GetOptions,
        wanted: impl Fn(u64) -> bool,
    ) -> Result<Option<(u64, Versioned)>> {
        let (path, options, wanted) = (&path_of(key.as_str())?, &options, &wanted);
        let request = |client: Arc<dyn ObjectStore>| async move {
            let reply = client.get_opts(path, options.clone()).await?;
            let (len, etag) = (reply.meta.size, reply.meta.e_tag.clone());
            let bytes = if wanted(len) { reply.bytes().await? } else { Bytes::new() };
            Ok((len, Versioned { bytes, etag }))
        };
        match self.objects.send(Request::Get, request).await {
            Ok(found) => Ok(Some(found)),
            Err(cause) if self.objects.is_absence(&cause) => Ok(None),
            Err(cause) => Err(self.objects.failure("read", key.as_str(), &cause)),
        }
    }

    pub async fn get(&self, key: &Key, limit: u64) -> Result<Option<Versioned>> {
        let found = self.fetch(key, GetOptions::default(), |len| len <= limit).await?;
        found.map(|(len, object)| check_limit(key, len, limit).map(|()| object)).transpose()
    }

    /// The object's real length and, if that is `expected`, its first `window` bytes.
    pub async fn get_start(&self, key: &Key, expected: u64, window: usize) -> Result<Option<(u64, Bytes)>> {
        let range = (expected > window as u64).then(|| (0..window as u64).into());
        let is_ranged = range.is_some();
        match self.fetch(key, GetOptions { range, ..GetOptions::default() }, |len| len == expected).await {
            // An empty object has no range to give.
            Err(_) if is_ranged && matches!(self.objects.len_of(key).await, Ok(Some(0))) => Ok(Some((0, Bytes::new()))),
            fetched => Ok(fetched?.map(|(len, object)| (len, object.bytes))),
        }
    }

    /// The ways to ask that `key` still is `expected`, of which the server takes at least one.
    ///
    /// A gateway can hand out an ETag as weak or without its quotes, and `If-Match` compares strongly. Most servers want
    /// the quotes, but some only match without. Each spelling stands for the same content, so trying both is safe.
    fn conditions(&self, key: &Key, expected: Option<&Versioned>) -> Result<Vec<(PutMode, Option<bool>)>> {
        let Some(expected) = expected else { return Ok(vec![(PutMode::Create, None)]) };
        let etag = expected.etag.as_deref().ok_or_else(|| Error::io("replace", key, "the store gave no ETag"))?;
        let update = |e_tag: String| PutMode::Update(UpdateVersion { e_tag: Some(e_tag), version: None });
        if self.objects.bucket().is_none() {
            return Ok(vec![(update(etag.to_owned()), None)]);
        }
        let bare = etag.strip_prefix("W/").unwrap_or(etag).trim_matches('"');
        let spellings = self.wants_quotes.get().map_or(vec![true, false], |known| vec![*known]);
        let spell = |is_quoted| update(if is_quoted { format!("\"{bare}\"") } else { bare.to_owned() });
        Ok(spellings.into_iter().map(|is_quoted| (spell(is_quoted), Some(is_quoted))).collect())
    }

    async fn write_if<F: Future<Output = Result<Swap>>>(
        &self,
        key: &Key,
        expected: Option<&Versioned>,
        write: impl Fn(PutMode) -> F,
    ) -> Result<Swap> {
        for (mode, is_quoted) in self.conditions(key, expected)? {
            match (write(mode).await?, is_quoted) {
                (Swap::Rejected, _) => {}
                (Swap::Done, Some(is_quoted)) => {
                    self.wants_quotes.get_or_init(|| is_quoted);
                    return Ok(Swap::Done);
                }
                (outcome, _) => return Ok(outcome),
            }
        }
        Ok(Swap::Rejected)
    }

    async fn put(&self, key: &Key, bytes: &Bytes, options: PutOptions) -> Result<Swap> {
        let (path, options) = (&path_of(key.as_str())?, &options);
        let request = |client: Arc<dyn ObjectStore>| async move {
            client.put_opts(path, bytes.clone().into(), options.clone()).await
        };
        Ok(self.objects.swap_of(key, self.objects.send(Request::Put, request).await))
    }

    pub async fn swap(
        &self,
        key: &Key,
        expected: Option<&Versioned>,
        bytes: &[u8],
        metadata: &[(&'static str, String)],
    ) -> Result<Swap> {
        let bytes = Bytes::copy_from_slice(bytes);
        let attributes: Attributes =
            metadata.iter().map(|(name, value)| (Attribute::Metadata((*name).into()), value.clone())).collect();
        let options = |mode| PutOptions { mode, attributes: attributes.clone(), ..PutOptions::default() };
        self.write_if(key, expected, |mode| self.put(key, &bytes, options(mode))).await
    }

    /// Stores an object whose name stands for its content, holding about `memory` bytes of it at a time.
    pub async fn put_immutable(&self, key: &Key, content: &Spool, meter: &Meter, memory: usize) -> Result<()> {
        let size = (memory / PARTS_IN_FLIGHT).clamp(MIN_PART, MAX_PART).max(content.len().div_ceil(MAX_PARTS) as usize);
        if content.len() > size as u64 {
            let parts = Parts { size, overlap: (memory / size).clamp(1, PARTS_IN_FLIGHT) };
            // A condition fails only after all parts have been sent, so it pays to look first.
            let existing = self.look_up(key).await?;
            let upload = |mode| uploads::put_in_parts(&self.objects, key, content, meter, parts, mode);
            return self.write_over(key, existing, upload).await;
        }
        let bytes = Bytes::from(content.slice(0, size)?);
        meter.wrote(bytes.len()).await;
        self.write_over(key, None, |mode| self.put(key, &bytes, mode.into())).await
    }

    /// An object without its content.
    async fn look_up(&self, key: &Key) -> Result<Option<Versioned>> {
        Ok(self.fetch(key, GetOptions::default(), |_| false).await?.map(|(_, object)| object))
    }

    /// What exists may be damaged, or so old that a collector takes it for garbage, so it is written again.
    async fn write_over<F: Future<Output = Result<Swap>>>(
        &self,
        key: &Key,
        mut existing: Option<Versioned>,
        write: impl Fn(PutMode) -> F,
    ) -> Result<()> {
        for attempt in 0..PUT_ATTEMPTS {
            match self.write_if(key, existing.as_ref(), &write).await? {
                Swap::Done => return Ok(()),
                Swap::Unknown(error) => return Err(error),
                Swap::Rejected => existing = self.look_up(key).await?,
            }
            // "Already exists" is also how a 409 that stored nothing arrives.
            if existing.is_none() {
                tokio::time::sleep(Duration::from_millis(50) * attempt).await;
            }
        }
        Err(Error::io("write", key, "the store turns down every write, whether it has the object or not"))
    }
}
