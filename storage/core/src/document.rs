//! Our own small JSON documents under `compactd/`. Each has a `version`, which is checked before the rest is read.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, Key, Result};

const VERSION: u32 = 1;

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

pub fn encode(content: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(&Stamped { version: VERSION, content }).map_err(|cause| Error::io("encode", "a document", cause))
}

pub fn decode<T: DeserializeOwned>(key: &Key, bytes: &[u8]) -> Result<T> {
    let damaged = |cause| Error::damaged(key, cause);
    match serde_json::from_slice::<Stamp>(bytes).map_err(damaged)?.version {
        VERSION => serde_json::from_slice(bytes).map_err(damaged),
        version => Err(Error::damaged(key, format!("unknown version {version}; this release reads version {VERSION}"))),
    }
}
