//! Knows the files of a merge by their content. After a restore the host uses the same paths again for other rows,
//! and even their entries in the manifest can be the same.

use std::collections::BTreeMap;
use std::time::Duration;

use compactd_storage::{ErrorKind, Key, Result, Store, TaskIo};
use serde::{Deserialize, Serialize};

use crate::codec::helpers::{Helpers, Steps};
use crate::codec::source::Source;

/// S3 gives times in whole seconds, and some file systems in two.
const COARSEST_FILE_TIME: Duration = Duration::from_secs(2);
const HASH_STEP: u64 = 512 << 10;

/// What a listing shows of a file. Writing the file again changes it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stamp {
    bytes: u64,
    modified: Duration,
}

/// The stamps of all SST files at one moment.
pub struct Listing(BTreeMap<Key, Stamp>);

impl Listing {
    pub async fn read(store: &Store) -> Result<Listing> {
        let files = store.list("sst").await?.into_iter();
        Ok(Listing(files.map(|file| (file.key, Stamp { bytes: file.bytes, modified: file.modified })).collect()))
    }

    pub fn stamp(&self, key: &Key) -> Option<Stamp> {
        self.0.get(key).copied()
    }

    /// `None` also for a file so new at `now` that another one written after it could get the same stamp.
    pub fn lasting_stamp(&self, key: &Key, now: Duration) -> Option<Stamp> {
        let stamp = self.stamp(key)?;
        (stamp.modified.saturating_add(COARSEST_FILE_TIME) < now).then_some(stamp)
    }
}

/// A file as a merge has read it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Content {
    key: Key,
    blake3: String,
    /// From before the file was opened. While it stays, the file need not be read again.
    stamp: Option<Stamp>,
}

/// Finds the content of the very file that the merge will read, whatever its key names by now.
pub struct Hashing {
    key: Key,
    source: Source,
    stamp: Option<Stamp>,
    hasher: blake3::Hasher,
}

impl Hashing {
    pub fn new(key: Key, source: Source, stamp: Option<Stamp>) -> Hashing {
        Hashing { key, source, stamp, hasher: blake3::Hasher::new() }
    }
}

impl Steps for Hashing {
    type Outcome = Content;

    fn step(&mut self) -> Result<Option<Content>> {
        let start = self.hasher.count();
        let end = self.source.len().min(start + HASH_STEP);
        self.hasher.update(&self.source.read(start..end)?);
        let content =
            || Content { key: self.key.clone(), blake3: self.hasher.finalize().to_string(), stamp: self.stamp };
        Ok((end == self.source.len()).then(content))
    }
}

impl Content {
    /// Whether the store still has this content under the same key.
    pub async fn is_stored(&self, store: &Store, listing: &Listing) -> Result<bool> {
        let Some(stamp) = listing.stamp(&self.key) else { return Ok(false) };
        if self.stamp == Some(stamp) {
            return Ok(true);
        }
        let io = TaskIo::for_metadata(store);
        let hash_again = async {
            let hashing = Hashing::new(self.key.clone(), Source::open(&io, &self.key).await?, None);
            Helpers::none().side_by_side(&io, 1, [hashing]).await
        };
        match hash_again.await {
            Ok(found) => Ok(found.iter().all(|found| found.blake3 == self.blake3)),
            // It has gone since the listing.
            Err(error) if error.kind() == ErrorKind::Refused => Ok(false),
            Err(error) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stamp_of_a_file_that_was_just_written_is_not_trusted() {
        let key = Key::new("sst/L0/1.parquet").unwrap();
        let stamp = Stamp { bytes: 9, modified: Duration::from_secs(100) };
        let listing = Listing([(key.clone(), stamp)].into());
        assert_eq!(listing.lasting_stamp(&key, Duration::from_secs(101)), None);
        assert_eq!(listing.lasting_stamp(&key, Duration::from_secs(103)), Some(stamp));
    }
}
