//! What compactd itself leaves under `compactd/` and in open uploads. No version names any of it, so it needs no trash.

use std::ops::Range;
use std::time::Duration;

use super::Volume;
use crate::store::probe;
use crate::store::uploads::{self, Upload};
use crate::{ErrorKind, Listed, Result, ShardedJob, Store, UnpublishedNote, document};

/// A probe takes a few requests, so one that is older has lost its process.
const PROBE_LIFETIME: Duration = Duration::from_secs(600);
/// The same for an upload, however slow the link.
const UPLOAD_LIFETIME: Duration = Duration::from_secs(24 * 3600);

fn is_in(directory: &str, listed: &Listed) -> bool {
    listed.key.as_str().strip_prefix(directory).is_some_and(|rest| rest.starts_with('/'))
}

#[derive(Default)]
pub(super) struct Leftovers {
    /// In the order of deletion.
    pub files: Vec<Listed>,
    /// Each with whether its process is known to be dead.
    uploads: Vec<(Upload, bool)>,
    /// The times in which daemons wrote outputs that they have not published yet.
    unpublished: Vec<Range<Duration>>,
}

impl Leftovers {
    /// Results of finished jobs stay if they were published at or after `since`.
    pub async fn among(store: &Store, listing: &[Listed], since: Duration, now: Duration) -> Result<Leftovers> {
        let (unpublished, dead_notes) = UnpublishedNote::read_all(store, listing, now).await?;
        let is_old_probe = |listed: &&Listed| is_in(probe::DIRECTORY, listed) && listed.modified + PROBE_LIFETIME < now;
        let jobs = ShardedJob::finished_before(store, listing, since).await?;
        let files = jobs.into_iter().chain(dead_notes).chain(listing.iter().filter(is_old_probe)).cloned().collect();
        let mut uploads = Vec::new();
        for listed in listing.iter().filter(|listed| is_in(uploads::DIRECTORY, listed)) {
            match document::read::<Upload>(store, &listed.key).await {
                Ok(Some(upload)) => {
                    let has_died = upload.process.as_ref().is_some_and(|process| process.is_known_to_be_dead());
                    uploads.push((upload, has_died || listed.modified + UPLOAD_LIFETIME < now));
                }
                Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
                _ => {}
            }
        }
        Ok(Leftovers { files, uploads, unpublished })
    }

    pub fn may_be_unpublished(&self, written_at: Duration) -> bool {
        self.unpublished.iter().any(|time| time.contains(&written_at))
    }

    pub async fn delete_files(&self, store: &Store, deleted: &mut Volume) -> Result<()> {
        store.clear_dead_scratch();
        for file in &self.files {
            store.delete(&file.key).await?;
            deleted.add(file.bytes);
        }
        Ok(())
    }

    /// Aborts the uploads of dead processes, or all of ours if nothing `may_be_writing`. Returns how many.
    pub async fn abort_uploads(&self, store: &Store, may_be_writing: bool) -> Result<u64> {
        let mut count = 0;
        for (upload, _) in self.uploads.iter().filter(|(_, is_dead)| *is_dead || !may_be_writing) {
            store.abort_upload(upload).await?;
            count += 1;
        }
        Ok(count)
    }
}
