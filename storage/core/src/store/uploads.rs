//! Multipart uploads. A store keeps the parts of one that is never finished, and shows nobody whose they are. So each of
//! ours has a note, by which it can be aborted after its process has died.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::multipart::MultipartStore;
use object_store::{ObjectStore, PutMode, PutPayload};
use serde::{Deserialize, Serialize};

use super::Key;
use super::answers::Swap;
use super::objects::{Objects, Request, path_of};
use super::s3::{self, has_code};
use crate::process::Process;
use crate::{BACKGROUND, Meter, Result, Spool, document};

pub(crate) const DIRECTORY: &str = "compactd/uploads";

/// The note of one upload.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Upload {
    key: Key,
    id: String,
    pub process: Option<Process>,
}

/// How an object is cut up.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    pub size: usize,
    /// How many are under way at once.
    pub overlap: usize,
}

impl Upload {
    async fn begin(objects: &Objects, key: &Key) -> Result<Upload> {
        let path = &path_of(key.as_str())?;
        let id = objects.send_to_s3(Request::Put, |client| async move { client.create_multipart(path).await }).await;
        let id = id.map_err(|cause| objects.failure("write", key.as_str(), &cause))?;
        Ok(Upload { key: key.clone(), id, process: Process::this() })
    }

    fn note_key(&self) -> Result<Key> {
        Key::new(format!("{DIRECTORY}/{}.json", blake3::hash(self.id.as_bytes())))
    }

    async fn note(&self, objects: &Objects) -> Result<()> {
        let key = self.note_key()?;
        let (path, note) = (&path_of(key.as_str())?, &PutPayload::from(document::encode(self)?));
        let request =
            |client: s3::Client| async move { client.put_opts(path, note.clone(), PutMode::Create.into()).await };
        match objects.swap_of(&key, objects.send_to_s3(Request::Put, request).await) {
            // A rejection means that the client has sent it twice.
            Swap::Done | Swap::Rejected => Ok(()),
            Swap::Unknown(error) => Err(error),
        }
    }

    /// Drops its parts, and then its note.
    pub(super) async fn abort(&self, objects: &Objects) -> Result<()> {
        self.drop_parts(objects).await?;
        objects.delete(&self.note_key()?).await
    }

    async fn drop_parts(&self, objects: &Objects) -> Result<()> {
        let (path, id) = (&path_of(self.key.as_str())?, &self.id);
        match objects.send_to_s3(Request::Delete, |client| async move { client.abort_multipart(path, id).await }).await
        {
            // It was finished or aborted after all.
            Err(cause) if has_code(&cause, "NoSuchUpload") => Ok(()),
            outcome => outcome.map_err(|cause| objects.failure("abort the upload of", self.key.as_str(), &cause)),
        }
    }
}

/// Begins an upload only to see whether it can be aborted.
pub(super) async fn try_abort(objects: &Objects, key: &Key) -> Result<()> {
    Upload::begin(objects, key).await?.drop_parts(objects).await
}

/// Aborts its upload when it is dropped, so that a cancelled merge leaves no parts either.
struct AbortOnDrop(Option<(Arc<Objects>, Upload)>);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        if let (Some((objects, upload)), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            BACKGROUND.spawn_on(async move { upload.abort(&objects).await }, &runtime);
        }
    }
}

/// Stores `content` under `key`, on the condition `mode`.
pub(super) async fn put_in_parts(
    objects: &Arc<Objects>,
    key: &Key,
    content: &Spool,
    meter: &Meter,
    parts: Parts,
    mode: PutMode,
) -> Result<Swap> {
    let failure = |cause| objects.failure("write", key.as_str(), &cause);
    let path = &path_of(key.as_str())?;
    let upload = Upload::begin(objects, key).await?;
    let mut guard = AbortOnDrop(Some((objects.clone(), upload.clone())));
    upload.note(objects).await?;

    let id = &upload.id;
    let send_part = |(number, offset)| async move {
        let part = &PutPayload::from(content.slice(offset, parts.size)?);
        meter.wrote(part.content_length()).await;
        let request = |client: s3::Client| async move { client.put_part(path, id, number, part.clone()).await };
        objects.send_to_s3(Request::Put, request).await.map_err(failure)
    };
    let offsets = (0..content.len()).step_by(parts.size).enumerate();
    let sent: &Vec<_> = &stream::iter(offsets).map(send_part).buffered(parts.overlap).try_collect().await?;

    let complete = |client: s3::Client| async move { client.complete_multipart(path, id, sent.clone()).await };
    let outcome = match s3::on_condition(mode, objects.send_to_s3(Request::Put, complete)).await {
        // Some servers know conditions only on plain writes. The name stands for the content, so nothing can be lost.
        Err(cause) if has_code(&cause, "NotImplemented") => {
            objects.swap_of(key, objects.send_to_s3(Request::Put, complete).await)
        }
        // The request has landed before and was sent again, or the object that it was to replace has gone.
        Err(cause) if has_code(&cause, "NoSuchUpload") || objects.is_absence(&cause) => Swap::Rejected,
        outcome => objects.swap_of(key, outcome),
    };
    if matches!(outcome, Swap::Done) {
        guard.0 = None;
        // The right to delete is not needed for compacting, and a note that stays is collected like any other leftover.
        let _ = objects.delete(&upload.note_key()?).await;
    }
    Ok(outcome)
}
