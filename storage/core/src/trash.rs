//! Where garbage waits before it is deleted, so that it can be put back.
//!
//! The object `KEY` becomes `compactd/trash/KEY.MILLISECONDS.compactd-trash`. On a disk that has no room for another
//! directory, it gets the same ending where it is. No entry's name is used twice, so emptying one can never take a later one.

use std::time::Duration;

use bytes::Bytes;

use crate::key_block::Row;
use crate::key_map::KeyMap;
use crate::store::Backend;
use crate::{Clock, Error, ErrorKind, Key, Listed, Result, Store, TaskIo};

pub(crate) const DIRECTORY: &str = "compactd/trash";
const ENDING: &str = ".compactd-trash";
/// No key holds it, and it sorts before all that a key can hold.
const SEPARATOR: char = '\0';
const IN_PLACE: &str = "!";
/// S3 turns down a request that was signed longer ago than this, so none can land later.
const LATEST_LANDING: Duration = Duration::from_secs(15 * 60);

/// One object in the trash.
#[derive(Clone, Debug)]
pub struct Trashed {
    /// The name that it had.
    pub original: Key,
    /// The name that it has.
    pub key: Key,
    /// Its length.
    pub bytes: u64,
    /// When it came here, since the Unix epoch.
    pub since: Duration,
}

impl Trashed {
    fn parse(listed: &Listed, is_local: bool) -> Option<Trashed> {
        let (path, milliseconds) = listed.key.as_str().strip_suffix(ENDING)?.rsplit_once('.')?;
        let original =
            Key::new(path.strip_prefix(DIRECTORY).and_then(|path| path.strip_prefix('/')).unwrap_or(path)).ok()?;
        let named_time = Duration::from_millis(milliseconds.parse().ok()?);
        // A rename keeps the file's time, whereas a copy is dated by the store.
        let since = if is_local { named_time } else { listed.modified };
        Some(Trashed { original, key: listed.key.clone(), bytes: listed.bytes, since })
    }

    /// The original name and all that the entry's own name adds: its time, and a mark if it is where the original was.
    fn row_name(&self) -> String {
        let name = self.key.as_str().strip_suffix(ENDING).unwrap_or_default();
        let (path, milliseconds) = name.rsplit_once('.').unwrap_or_default();
        let mark = if path == self.original.as_str() { IN_PLACE } else { "" };
        format!("{}{SEPARATOR}{milliseconds}{mark}", self.original)
    }

    fn from_row((name, [bytes, seconds, nanos]): Row<3>) -> Trashed {
        let (original, addition) = name.split_once(SEPARATOR).unwrap_or_default();
        let key = match addition.strip_suffix(IN_PLACE) {
            Some(milliseconds) => [original, ".", milliseconds, ENDING].concat(),
            None => [DIRECTORY, "/", original, ".", addition, ENDING].concat(),
        };
        let since = Duration::new(seconds, nanos as u32);
        Trashed { original: Key::unpacked(original.to_owned()), key: Key::unpacked(key), bytes, since }
    }

    /// Moves an object into the trash. Returns `None` if it has gone, or has been written again since `modified`.
    /// After an error it may be there all the same.
    pub(crate) async fn take_in(
        store: &Store,
        clock: &dyn Clock,
        original: &Key,
        bytes: u64,
        modified: Duration,
    ) -> Result<Option<Trashed>> {
        let name = format!("{original}.{}{ENDING}", clock.now().as_millis() + 1);
        let mut key = Key::new(format!("{DIRECTORY}/{name}"))?;
        let is_moved = match store.backend() {
            Backend::Remote(_) => {
                let is_copied = copy(store, original, &key, bytes).await?;
                if is_copied {
                    store.delete(original).await?;
                }
                is_copied
            }
            Backend::Local(local) if local.look_up(original)?.is_none_or(|now| now.modified != modified) => false,
            Backend::Local(local) => match local.rename_object(original, &key) {
                // The disk may be full, or the object on another one than the trash.
                Err(_) => {
                    key = Key::new(name)?;
                    local.rename_object(original, &key)?
                }
                Ok(is_moved) => is_moved,
            },
        };
        Ok(is_moved.then(|| Trashed { original: original.clone(), key, bytes, since: store.now(clock) }))
    }

    /// Puts it back, unless its name is taken or it has gone. Returns whether it did.
    ///
    /// On S3 the copy stays in the trash, since a delete of the original may still be on its way.
    pub(crate) async fn put_back(&self, store: &Store) -> Result<bool> {
        if store.len_of(&self.original).await?.is_some() {
            return Ok(false);
        }
        let Backend::Local(local) = store.backend() else {
            return copy(store, &self.key, &self.original, self.bytes).await;
        };
        let is_moved = local.rename_object(&self.key, &self.original)?;
        local.sync_name(&self.original).map(|()| is_moved)
    }

    /// Deletes it for good, unless it is the only copy of an object that `is_named`, or may yet become that.
    pub(crate) async fn empty(&self, store: &Store, now: Duration, is_named: bool) -> Result<bool> {
        let may_go = match store.len_of(&self.original).await? {
            Some(_) => store.directory().is_some() || self.since + LATEST_LANDING < now,
            None => !is_named,
        };
        if may_go {
            store.delete(&self.key).await?;
        }
        Ok(may_go)
    }
}

/// Copies an object on a remote store, and returns false if there is none.
async fn copy(store: &Store, from: &Key, to: &Key, bytes: u64) -> Result<bool> {
    if store.copy(from, to).await.is_ok() && store.len_of(to).await? == Some(bytes) {
        return Ok(true);
    }
    // Not every store can copy, and S3 cannot above 5 GB.
    let io = TaskIo::for_metadata(store);
    match io.copy_of(from).await {
        Ok(output) => io.keep(to.clone(), output).await?,
        Err(error) if error.kind() == ErrorKind::Refused => return Ok(false),
        Err(error) => return Err(error),
    };
    io.settle().await.map(|()| true)
}

/// What is known to be in the trash of one store. That can be most of its objects, so it is held packed.
#[derive(Clone, Default)]
pub struct Trash(KeyMap<3>);

impl Trash {
    /// Takes in a listed object of `store` if it is an entry whose original name `is_own`, and returns whether it is.
    /// Another store in a subdirectory has a trash too.
    pub(crate) fn take_note_of(&mut self, store: &Store, listed: &Listed, is_own: impl Fn(&Key) -> bool) -> bool {
        let entry = Trashed::parse(listed, store.directory().is_some()).filter(|entry| is_own(&entry.original));
        entry.map(|entry| self.insert(&entry)).is_some()
    }

    /// Puts the object `key` back if it is missing and in the trash. Returns whether it did.
    pub async fn recover(store: &Store, key: &Key) -> Result<bool> {
        let directory = key.as_str().rsplit_once('/').map_or(String::new(), |(directory, _)| format!("/{directory}"));
        let mut trash = Trash::default();
        for listed in store.list(&format!("{DIRECTORY}{directory}")).await? {
            trash.take_note_of(store, &listed, |original| original == key);
        }
        for entry in trash.entries() {
            if entry.put_back(store).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// In the order of their original names.
    pub fn entries(&self) -> impl Iterator<Item = Trashed> + Send {
        self.0.rows_from(String::new()).map(Trashed::from_row)
    }

    /// What it takes up.
    pub fn bytes(&self) -> u64 {
        self.0.rows_from(String::new()).map(|(_, [bytes, ..])| bytes).sum()
    }

    /// Whether nothing is in it.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn copies_of(&self, original: &Key) -> Vec<Trashed> {
        let from_first = self.0.rows_from(format!("{original}{SEPARATOR}")).map(Trashed::from_row);
        from_first.take_while(|entry| entry.original == *original).collect()
    }

    /// Whether the object `original` is in it.
    pub fn holds(&self, original: &Key) -> bool {
        !self.copies_of(original).is_empty()
    }

    /// A whole object from wherever it is, refused if it is longer than `limit`.
    pub async fn read_through(&self, store: &Store, key: &Key, limit: u64) -> Result<Bytes> {
        let copies = self.copies_of(key);
        for place in std::iter::once(key).chain(copies.iter().map(|entry| &entry.key)) {
            if let Some(object) = store.get(place, limit).await? {
                return Ok(object.bytes);
            }
        }
        Err(Error::missing(key))
    }

    pub(crate) fn insert(&mut self, entry: &Trashed) {
        self.0.insert(entry.row_name(), [entry.bytes, entry.since.as_secs(), entry.since.subsec_nanos().into()]);
    }

    pub(crate) fn remove(&mut self, entry: &Trashed) {
        self.0.remove(&entry.row_name());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_back_under_their_own_names() {
        let keys = [
            "compactd/trash/a/b.0012.compactd-trash",
            "a/b.13.compactd-trash",
            "compactd/trash/a/b.c.7.compactd-trash",
            "compactd/trash/compactd/trash/x.1.compactd-trash",
        ];
        let mut trash = Trash::default();
        for key in keys {
            let listed = Listed { key: Key::new(key).unwrap(), bytes: 5, modified: Duration::new(3, 4), tag: 0 };
            trash.insert(&Trashed::parse(&listed, false).unwrap());
        }
        assert_eq!(trash.entries().map(|entry| entry.key.to_string()).collect::<Vec<_>>(), keys);
        assert!(trash.entries().all(|entry| (entry.bytes, entry.since) == (5, Duration::new(3, 4))));
        assert_eq!(trash.copies_of(&Key::new("a/b").unwrap()).len(), 2);
        assert!(!trash.holds(&Key::new("a").unwrap()));
    }
}
