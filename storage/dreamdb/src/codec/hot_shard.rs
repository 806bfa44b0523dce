//! Hot shards: a field's items that wait to become buckets or a pack.

use std::collections::BTreeMap;
use std::time::Duration;

use ciborium::Value;
use compactd_storage::{Result, Store};

use crate::codec::cbor::{Cbor, Parsed};
use crate::codec::manifest::{Manifest, Node};
use crate::codec::objects::Address;

pub const REGISTRY_KEY: &str = "hot_shard";

pub fn address(manifest: &Manifest, node: &Node) -> Option<Address> {
    Some(node.dir().ok()?.object("hot-shard", manifest.registered(node, REGISTRY_KEY)?.address().ok()?))
}

#[derive(Default)]
pub struct HotShard {
    /// In arrival order.
    pub items: Vec<(u64, Vec<u8>)>,
    /// When the first of them came.
    pub published_at: Duration,
    ttl: Duration,
    flush_threshold: u64,
}

impl HotShard {
    pub async fn load(store: &Store, address: &Address) -> Result<HotShard> {
        address.load(store, HotShard::parse).await
    }

    pub fn parse(shard: Value) -> Parsed<HotShard> {
        shard.only_keys(&[
            "version",
            "parent_track",
            "published_at",
            "flush_threshold",
            "ttl_seconds",
            "items",
            "field_kind",
        ])?;
        let version = shard.get("version", Cbor::uint)?;
        if !(1..=2).contains(&version) {
            return Err(format!("unknown hot shard version {version}"));
        }
        let item = |item: &Value| match item.items()? {
            [anchor, payload] => Ok((anchor.uint()?, payload.blob()?.to_vec())),
            _ => Err("an item is not an anchor and its bytes".to_owned()),
        };
        Ok(HotShard {
            items: shard.get_each("items", item)?,
            published_at: Duration::from_nanos(shard.get("published_at", Cbor::uint)?),
            ttl: Duration::from_secs(shard.get("ttl_seconds", Cbor::uint)?),
            flush_threshold: shard.get("flush_threshold", Cbor::uint)?,
        })
    }

    pub fn bytes(&self) -> u64 {
        self.items.iter().map(|(_, payload)| payload.len() as u64).sum()
    }

    pub fn due_at(&self) -> Duration {
        if self.items.len() as u64 >= self.flush_threshold {
            Duration::ZERO
        } else {
            self.published_at.saturating_add(self.ttl)
        }
    }

    /// The last item at each anchor.
    pub fn latest(&self) -> BTreeMap<u64, &[u8]> {
        self.items.iter().map(|(anchor, payload)| (*anchor, payload.as_slice())).collect()
    }
}
