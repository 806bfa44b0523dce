//! Multipart uploads. A store keeps the parts of one that is never finished, and shows nobody whose they are. So each of
//! ours has a note, by which it can be aborted after its process has died.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::PutMode;
use object_store::multipart::MultipartStore;
use serde::{Deserialize, Serialize};

use super::Key;
use super::objects::{Objects, Request, path_of};
use crate::process::Process;
use crate::{BACKGROUND, Error, Meter, Result, Spool, document};

pub(crate) const DIRECTORY: &str = "compactd/uploads";

/// The note of one upload.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Upload {
    key: Key,
    id: String,
    pub process: Option<Process>,
}

fn multipart(objects: &Objects) -> Result<&dyn MultipartStore> {
    objects.multipart.as_deref().ok_or_else(|| Error::unavailable("this store takes no multipart uploads"))
}

impl Upload {
    fn note_key(&self) -> Result<Key> {
        Key::new(format!("{DIRECTORY}/{}.json", blake3::hash(self.id.as_bytes())))
    }

    /// Drops its parts, and then its note.
    pub(super) async fn abort(&self, objects: &Objects) -> Result<()> {
        let path = path_of(self.key.as_str())?;
        match objects.send(Request::Delete, multipart(objects)?.abort_multipart(&path, &self.id)).await {
            // It was finished or aborted after all.
            Err(cause) if cause.to_string().contains("NoSuchUpload") => {}
            outcome => outcome.map_err(|cause| objects.failure("abort the upload of", self.key.as_str(), &cause))?,
        }
        objects.delete(&self.note_key()?).await
    }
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

/// Stores `content` under `key`, with `overlap` parts under way at once.
pub(super) async fn put_in_parts(
    objects: &Arc<Objects>,
    key: &Key,
    content: &Spool,
    meter: &Meter,
    part_size: usize,
    overlap: usize,
) -> Result<()> {
    let failure = |cause| objects.failure("write", key.as_str(), &cause);
    let (client, path) = (multipart(objects)?, &path_of(key.as_str())?);
    let id = objects.send(Request::Put, client.create_multipart(path)).await.map_err(failure)?;
    let upload = &Upload { key: key.clone(), id, process: Process::this() };
    let mut guard = AbortOnDrop(Some((objects.clone(), upload.clone())));
    let (note_key, note) = (upload.note_key()?, document::encode(upload)?);
    let note_path = path_of(note_key.as_str())?;
    match objects.send(Request::Put, objects.client.put_opts(&note_path, note.into(), PutMode::Create.into())).await {
        // The client has sent it twice.
        Ok(_) | Err(object_store::Error::AlreadyExists { .. }) => {}
        Err(cause) => return Err(failure(cause)),
    }

    let send_part = |(number, offset)| async move {
        let part = content.slice(offset, part_size)?;
        meter.wrote(part.len()).await;
        objects.send(Request::Put, client.put_part(path, &upload.id, number, part.into())).await.map_err(failure)
    };
    let offsets = (0..content.len()).step_by(part_size).enumerate();
    let parts = stream::iter(offsets).map(send_part).buffered(overlap).try_collect().await?;
    objects.send(Request::Put, client.complete_multipart(path, &upload.id, parts)).await.map_err(failure)?;
    guard.0 = None;
    // The right to delete is not needed for compacting, and a note that stays is collected like any other leftover.
    let _ = objects.delete(&note_key).await;
    Ok(())
}
