//! JSON objects in a store, with errors that name them.

use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Key, Result, Store};

/// Compact JSON, without the `version` that [`crate::document::encode`] adds.
pub fn encode(document: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(document).map_err(|cause| Error::io("encode", "a JSON document", cause))
}

/// Bytes that do not parse count as damage to `object`.
pub fn parse<T: DeserializeOwned>(object: impl Display, bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| Error::damaged(object, cause))
}

/// `None` if there is no such object; refused if it is longer than `limit`.
pub async fn read<T: DeserializeOwned>(store: &Store, key: &Key, limit: u64) -> Result<Option<T>> {
    store.get(key, limit).await?.map(|stored| parse(key, &stored.bytes)).transpose()
}
