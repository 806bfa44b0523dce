//! A daemon's note that it has outputs which wait for a publish. Nothing names those, so they look like garbage.
//!
//! The note gives the time in which they were written, which takes a few bytes however many they are.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::process::Process;
use crate::{Entropy, ErrorKind, Key, Listed, Owner, Result, Store, document};

const DIRECTORY: &str = "compactd/unpublished/";
/// Covers the time that a note takes to be written, and the coarsest clock of a store.
const SLACK: Duration = Duration::from_secs(2);

/// Times count back from when the note was written, so that only the store's clock dates it.
#[derive(Serialize, Deserialize)]
struct Content {
    process: Option<Process>,
    began_ms_ago: u64,
    /// `None` while outputs are still being written.
    ended_ms_ago: Option<u64>,
}

/// The note of one dataset's actor.
#[derive(Clone)]
pub struct UnpublishedNote {
    key: Key,
    process: Option<Process>,
}

impl UnpublishedNote {
    /// A note has to be written again after this time.
    pub const RENEWAL: Duration = Duration::from_secs(600);
    /// One that has not been for this long is a dead daemon's.
    const LIFETIME: Duration = Duration::from_secs(3600);

    /// A note that is not in the store yet.
    pub fn new(owner: &Owner, entropy: &Entropy) -> Result<UnpublishedNote> {
        Ok(UnpublishedNote {
            key: Key::new(format!("{DIRECTORY}{:016x}.json", entropy.draw()))?,
            process: owner.process.clone(),
        })
    }

    /// Says that outputs have been written from `began_ago` until `ended_ago`, or else until further notice.
    pub async fn write(&self, store: &Store, began_ago: Duration, ended_ago: Option<Duration>) -> Result<()> {
        let ended_ms_ago = ended_ago.map(|ago| ago.as_millis() as u64);
        let content =
            Content { process: self.process.clone(), began_ms_ago: began_ago.as_millis() as u64, ended_ms_ago };
        document::write(store, &self.key, &content).await
    }

    /// Says that nothing waits any more.
    pub async fn remove(&self, store: &Store) -> Result<()> {
        store.delete(&self.key).await
    }

    /// The times in which objects may be outputs that wait, and the notes of daemons that have died.
    pub(crate) async fn read_all<'a>(
        store: &Store,
        listing: &'a [Listed],
        now: Duration,
    ) -> Result<(Vec<Range<Duration>>, Vec<&'a Listed>)> {
        let (mut times, mut dead) = (Vec::new(), Vec::new());
        for listed in listing.iter().filter(|listed| listed.key.as_str().starts_with(DIRECTORY)) {
            let content: Content = match document::read(store, &listed.key).await {
                Ok(Some(content)) => content,
                Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
                _ => continue,
            };
            if listed.modified + UnpublishedNote::LIFETIME < now
                || content.process.is_some_and(|it| it.is_known_to_be_dead())
            {
                dead.push(listed);
                continue;
            }
            let ago = |milliseconds| listed.modified.saturating_sub(Duration::from_millis(milliseconds));
            times.push(
                ago(content.began_ms_ago).saturating_sub(SLACK)
                    ..content.ended_ms_ago.map_or(Duration::MAX, |ms| ago(ms) + SLACK),
            );
        }
        Ok((times, dead))
    }
}
