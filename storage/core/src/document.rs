//! Our own small JSON documents under `compactd/`. Each has a `version`, which is checked before the rest is read.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, Key, Result, Store, Swap, json};

const VERSION: u32 = 1;
pub(crate) const MAX_BYTES: u64 = 64 << 10;

#[derive(Serialize)]
struct Stamped<'a, T> {
    version: u32,
    #[serde(flatten)]
    content: &'a T,
}

#[derive(Deserialize)]
struct Stamp {
    version: u32,
}

/// The fields of `content` as a JSON object, with this release's `version` added.
pub fn encode(content: &impl Serialize) -> Result<Vec<u8>> {
    json::encode(&Stamped { version: VERSION, content })
}

/// Refuses a document that is malformed or of another version. `key` only names it in the error.
pub fn decode<T: DeserializeOwned>(key: &Key, bytes: &[u8]) -> Result<T> {
    match json::parse::<Stamp>(key, bytes)?.version {
        VERSION => json::parse(key, bytes),
        version => Err(Error::damaged(key, format!("unknown version {version}; this release reads version {VERSION}"))),
    }
}

/// A note that only saves work or informs.
pub async fn read<T: DeserializeOwned>(store: &Store, key: &Key) -> Result<Option<T>> {
    store.get(key, MAX_BYTES).await?.map(|stored| decode(key, &stored.bytes)).transpose()
}

/// Replaces such a note. If another process writes it at the same moment, either one wins.
pub async fn write(store: &Store, key: &Key, content: &(impl Serialize + Sync)) -> Result<()> {
    let lock = store.lock_directory_of(key).await?;
    match store.swap(&lock, key, store.get(key, MAX_BYTES).await?.as_ref(), &encode(content)?).await? {
        Swap::Done | Swap::Rejected => Ok(()),
        Swap::Unknown(error) => Err(error),
    }
}
