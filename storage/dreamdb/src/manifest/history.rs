//! A Manifest's place in history, read without building the rest of it.

use ciborium::Value;
use compactd_storage::{ErrorKind, Result, Store};
use serde::Deserialize;

use crate::cbor::{self, Cbor, Parsed};
use crate::hash::Hash;
use crate::objects::Address;

pub struct History {
    pub parents: Vec<Hash>,
    /// The writer's clock, which nothing checks.
    pub written_at: u64,
}

#[derive(Deserialize)]
struct Stored {
    parents: Vec<Value>,
    ts: Value,
}

impl History {
    /// `None` if the Manifest is gone or unreadable.
    pub async fn load(store: &Store, hash: Hash) -> Result<Option<History>> {
        let parse = |stored: Stored| {
            let parents = stored.parents.iter().map(Cbor::address).collect::<Parsed<_>>()?;
            Ok(History { parents, written_at: stored.ts.uint().unwrap_or(0) })
        };
        match Address::manifest(hash).read(store).await {
            Ok(bytes) => Ok(cbor::decode_as(&bytes).and_then(parse).ok()),
            Err(error) if error.kind() == ErrorKind::Refused => Ok(None),
            Err(error) => Err(error),
        }
    }
}
