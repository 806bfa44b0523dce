//! Reads and conditional writes on an object store.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::{Attribute, GetOptions, PutMode, PutOptions, UpdateVersion};
use tokio::sync::OnceCell;

use super::Key;
use super::answers::{Swap, Versioned, check_limit};
use super::objects::{Objects, Request, path_of};
use super::options::StoreOptions;
use super::uploads;
use crate::{Error, Meter, Result, Spool};

const PUT_ATTEMPTS: u32 = 5;
// S3 sets the first and the last of these.
const MIN_PART: usize = 5 << 20;
const MAX_PART: usize = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const PARTS_IN_FLIGHT: usize = 4;

pub(crate) struct Remote {
    objects: Arc<Objects>,
    scratch_dir: PathBuf,
    pub(super) is_probed: OnceCell<()>,
}

impl Remote {
    pub(super) fn new(objects: Arc<Objects>, options: &StoreOptions) -> Remote {
        Remote { objects, scratch_dir: options.scratch_dir.clone(), is_probed: OnceCell::new() }
    }

    pub fn scratch_dir(&self) -> &Path {
        &self.scratch_dir
    }

    /// The object's length and ETag, and its body unless `wanted` turns the length down.
    async fn fetch(
        &self,
        key: &Key,
        options: GetOptions,
        wanted: impl FnOnce(u64) -> bool,
    ) -> Result<Option<(u64, Versioned)>> {
        let path = path_of(key.as_str())?;
        let request = async {
            let reply = self.objects.client.get_opts(&path, options).await?;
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

    async fn put(&self, key: &Key, bytes: Bytes, options: PutOptions) -> Result<Swap> {
        let path = path_of(key.as_str())?;
        let request = self.objects.client.put_opts(&path, bytes.into(), options);
        Ok(match self.objects.send(Request::Put, request).await {
            Ok(_) => Swap::Done,
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Swap::Rejected,
            Err(cause) => Swap::Unknown(self.objects.failure("write", key.as_str(), &cause)),
        })
    }

    pub async fn swap(
        &self,
        key: &Key,
        expected: Option<&Versioned>,
        bytes: &[u8],
        metadata: &[(&'static str, String)],
    ) -> Result<Swap> {
        let mode = match expected {
            None => PutMode::Create,
            Some(Versioned { etag: None, .. }) => return Err(Error::io("replace", key, "the store gave no ETag")),
            Some(Versioned { etag, .. }) => PutMode::Update(UpdateVersion { e_tag: etag.clone(), version: None }),
        };
        let attributes =
            metadata.iter().map(|(name, value)| (Attribute::Metadata((*name).into()), value.clone())).collect();
        self.put(key, Bytes::copy_from_slice(bytes), PutOptions { mode, attributes, ..PutOptions::default() }).await
    }

    /// Stores an object whose name stands for its content, holding about `memory` bytes of it at a time.
    pub async fn put_immutable(&self, key: &Key, content: &Spool, meter: &Meter, memory: usize) -> Result<()> {
        let part_size =
            (memory / PARTS_IN_FLIGHT).clamp(MIN_PART, MAX_PART).max(content.len().div_ceil(MAX_PARTS) as usize);
        if content.len() > part_size as u64 {
            let overlap = (memory / part_size).clamp(1, PARTS_IN_FLIGHT);
            return uploads::put_in_parts(&self.objects, key, content, meter, part_size, overlap).await;
        }
        let bytes = Bytes::from(content.slice(0, part_size)?);
        meter.wrote(bytes.len()).await;
        let mut mode = PutMode::Create;
        for attempt in 0..PUT_ATTEMPTS {
            match self.put(key, bytes.clone(), mode.clone().into()).await? {
                Swap::Done => return Ok(()),
                Swap::Unknown(error) => return Err(error),
                // What exists may be damaged, or so old that a collector takes it for garbage, so it is written again.
                // "Already exists" is also how a 409 that stored nothing arrives.
                Swap::Rejected => match self.fetch(key, GetOptions::default(), |_| false).await? {
                    Some((_, Versioned { etag: e_tag @ Some(_), .. })) => {
                        mode = PutMode::Update(UpdateVersion { e_tag, version: None })
                    }
                    Some(_) => return Err(Error::io("replace", key, "the store gave no ETag")),
                    None => {
                        mode = PutMode::Create;
                        tokio::time::sleep(Duration::from_millis(50) * attempt).await;
                    }
                },
            }
        }
        Err(Error::io("write", key, "the store turns down every write, whether it has the object or not"))
    }
}
