//! A Manifest's place in history, read without building the rest of it.

use ciborium::Value;
use compactd_storage::{ErrorKind, Result, Store};
use serde::Deserialize;

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::Address;

/// The top-level key under which a Manifest that starts the history afresh records the previous tip.
pub const TRIM_KEY: &str = "compactd.trimmed";
const TRIM_VERSION: u64 = 1;

#[derive(Clone)]
pub struct History {
    pub parents: Vec<Hash>,
    /// The writer's clock, which nothing checks.
    pub written_at: u64,
    /// The previous tip, if this Manifest was written to trim the history.
    pub trimmed_from: Option<Hash>,
}

#[derive(Deserialize)]
struct Stored {
    parents: Vec<Value>,
    ts: Value,
    #[serde(rename = "compactd.trimmed")]
    trim_mark: Option<Value>,
}

impl History {
    /// `None` if the Manifest is gone or unreadable.
    pub async fn load(store: &Store, hash: Hash) -> Result<Option<History>> {
        match Address::manifest(hash).read(store).await {
            Ok(bytes) => Ok(History::decode(&bytes).ok()),
            Err(error) if error.kind() == ErrorKind::Refused => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn decode(manifest: &[u8]) -> Parsed<History> {
        let stored: Stored = cbor::decode_as(manifest)?;
        let parents: Vec<Hash> = stored.parents.iter().map(Cbor::address).collect::<Parsed<_>>()?;
        // Later commits carry the mark over, but those have a parent.
        let trimmed_from = match stored.trim_mark {
            Some(mark) if parents.is_empty() && mark.get("version", Cbor::uint) == Ok(TRIM_VERSION) => {
                mark.get("previous_tip", Cbor::address).ok()
            }
            _ => None,
        };
        Ok(History { parents, written_at: stored.ts.uint().unwrap_or(0), trimmed_from })
    }

    /// The value of [`TRIM_KEY`].
    pub fn trim_mark(previous_tip: Hash) -> Value {
        cbor::map([("version", TRIM_VERSION.into()), ("previous_tip", previous_tip.into())])
    }
}
