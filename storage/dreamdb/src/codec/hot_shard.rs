//! Hot shards: a field's items that wait to become buckets or a pack. One is decoded as it streams by.

use std::time::Duration;

use ciborium::Value;
use compactd_storage::{Error, Result, TaskIo};

use crate::codec::bucket::{Stream, preferred_step};
use crate::codec::cbor::{Cbor, Parsed};
use crate::codec::limits;
use crate::codec::manifest::{Manifest, Node};
use crate::codec::memory::check_fit;
use crate::codec::objects::Address;

pub const REGISTRY_KEY: &str = "hot_shard";

/// The most that anything but an item's payload may take. Real keys and values take under a hundred bytes.
const LOOKAHEAD: usize = 4096;
const ENDS_EARLY: &str = "the CBOR ends early";

// Major types of CBOR.
const UNSIGNED: u8 = 0;
const BYTES: u8 = 2;
const ARRAY: u8 = 4;
const MAP: u8 = 5;

pub fn address(manifest: &Manifest, node: &Node) -> Option<Address> {
    Some(node.dir().ok()?.object("hot-shard", manifest.registered(node, REGISTRY_KEY)?.address().ok()?))
}

/// What a hot shard says, apart from its items.
#[derive(Default)]
pub struct HotShard {
    pub num_items: u64,
    pub payload_bytes: u64,
    /// When the first item came.
    pub published_at: Duration,
    ttl: Duration,
    flush_threshold: u64,
}

impl HotShard {
    pub async fn load(io: &TaskIo, address: &Address) -> Result<HotShard> {
        let mut items = Items::open(io, address).await?;
        while items.advance().await?.is_some() {}
        items.decoder.finish().map_err(|cause| address.damaged(cause))
    }

    pub fn due_at(&self) -> Duration {
        if self.num_items >= self.flush_threshold { Duration::ZERO } else { self.published_at.saturating_add(self.ttl) }
    }
}

/// The items in arrival order. Only their end shows that they were those of a whole and valid shard.
pub struct Items {
    address: Address,
    stream: Stream,
    decoder: Decoder,
    memory: usize,
    payload_len: usize,
}

impl Items {
    pub async fn open(io: &TaskIo, address: &Address) -> Result<Items> {
        let len = io.store().len_of(&address.key).await?.ok_or_else(|| Error::missing(&address.key))?;
        let stream = Stream::object(io, address.clone(), len, preferred_step(io)).await?;
        Ok(Items { address: address.clone(), stream, decoder: Decoder::default(), memory: io.memory(), payload_len: 0 })
    }

    /// Moves to the next item, and returns its anchor.
    pub async fn advance(&mut self) -> Result<Option<u64>> {
        self.stream.consume(std::mem::take(&mut self.payload_len));
        loop {
            self.stream.ensure(LOOKAHEAD).await?;
            let available = self.stream.available();
            let mut rest = &available[..available.len().min(LOOKAHEAD)];
            let offered = rest.len();
            let piece = self.decoder.next(&mut rest);
            self.stream.consume(offered - rest.len());
            let error = match piece {
                Ok(Piece::Other) => continue,
                Ok(Piece::End) => return Ok(None),
                Ok(Piece::Item { anchor, payload_len }) => match self.read_payload(payload_len).await {
                    Ok(()) => return Ok(Some(anchor)),
                    Err(error) if error.kind().sets_work_aside() => error,
                    Err(error) => return Err(error),
                },
                Err(cause) => self.address.damaged(cause),
            };
            // If the object is damaged, that is the cause to report.
            self.stream.drain().await?;
            return Err(error);
        }
    }

    async fn read_payload(&mut self, len: u64) -> Result<()> {
        check_fit(format_args!("an item of {}", self.address.key), len, self.memory)?;
        self.stream.ensure(len as usize).await?;
        if self.stream.available().len() < len as usize {
            return Err(self.address.damaged(ENDS_EARLY));
        }
        self.payload_len = len as usize;
        Ok(())
    }

    /// The bytes of the current item.
    pub fn payload(&self) -> &[u8] {
        &self.stream.available()[..self.payload_len]
    }
}

pub enum Piece {
    /// The payload comes next, and the caller takes it.
    Item {
        anchor: u64,
        payload_len: u64,
    },
    Other,
    End,
}

#[derive(Default)]
pub struct Decoder {
    /// The keys of the map that are still to come; `None` before its head.
    keys_left: Option<u64>,
    items_left: u64,
    /// `None` until the key `items` has come.
    num_items: Option<u64>,
    payload_bytes: u64,
    other_pairs: Vec<(Value, Value)>,
}

impl Decoder {
    /// Takes one piece off the front of `bytes`, which are the next [`LOOKAHEAD`] bytes or all that are left.
    pub fn next(&mut self, bytes: &mut &[u8]) -> Parsed<Piece> {
        if self.items_left > 0 {
            self.items_left -= 1;
            let (2, anchor, payload_len) = item_heads(bytes).map_err(|cause| format!("`items`: {cause}"))? else {
                return Err("`items`: an item is not an anchor and its bytes".to_owned());
            };
            self.payload_bytes = self.payload_bytes.saturating_add(payload_len);
            return Ok(Piece::Item { anchor, payload_len });
        }
        match self.keys_left {
            None => match head(bytes, MAP, "a map")? {
                keys @ ..=64 => self.keys_left = Some(keys),
                keys => return Err(format!("{keys} keys are too many for a hot shard")),
            },
            Some(0) if bytes.is_empty() => return self.finish().map(|_| Piece::End),
            Some(0) => return Err("stray bytes follow the CBOR".to_owned()),
            Some(keys) => {
                self.keys_left = Some(keys - 1);
                self.take_pair(bytes)?;
            }
        }
        Ok(Piece::Other)
    }

    fn take_pair(&mut self, bytes: &mut &[u8]) -> Parsed<()> {
        let key = small_value(bytes)?;
        if key.as_text() != Some("items") {
            self.other_pairs.push((key, small_value(bytes)?));
            return Ok(());
        }
        self.items_left = head(bytes, ARRAY, "an array").map_err(|cause| format!("`items`: {cause}"))?;
        match self.num_items.replace(self.items_left) {
            None => Ok(()),
            Some(_) => Err("`items` occurs twice".to_owned()),
        }
    }

    fn finish(&self) -> Parsed<HotShard> {
        let shard = Value::Map(self.other_pairs.clone());
        shard.only_keys(&[
            "version",
            "parent_track",
            "published_at",
            "flush_threshold",
            "ttl_seconds",
            "field_kind",
        ])?;
        let version = shard.get("version", Cbor::uint)?;
        if !(1..=2).contains(&version) {
            return Err(format!("unknown hot shard version {version}"));
        }
        Ok(HotShard {
            num_items: self.num_items.ok_or("`items` is missing")?,
            payload_bytes: self.payload_bytes,
            published_at: Duration::from_nanos(shard.get("published_at", Cbor::uint)?),
            ttl: Duration::from_secs(shard.get("ttl_seconds", Cbor::uint)?),
            flush_threshold: shard.get("flush_threshold", Cbor::uint)?,
        })
    }
}

fn small_value(bytes: &mut &[u8]) -> Parsed<Value> {
    ciborium::de::from_reader_with_recursion_limit(bytes, limits::CBOR_DEPTH)
        .map_err(|_| format!("a key or a value is not valid CBOR of at most {LOOKAHEAD} bytes"))
}

/// The number of an item's elements, its anchor, and the length of its payload.
fn item_heads(bytes: &mut &[u8]) -> Parsed<(u64, u64, u64)> {
    Ok((head(bytes, ARRAY, "an array")?, head(bytes, UNSIGNED, "an unsigned integer")?, head(bytes, BYTES, "bytes")?))
}

/// The number or the length that starts a value of the type `major`.
fn head(bytes: &mut &[u8], major: u8, expected: &str) -> Parsed<u64> {
    let initial = *bytes.split_off_first().ok_or(ENDS_EARLY)?;
    match initial & 31 {
        _ if initial >> 5 != major => Err(format!("expected {expected}")),
        small @ ..24 => Ok(u64::from(small)),
        width @ 24..28 => {
            let digits = bytes.split_off(..1usize << (width - 24)).ok_or(ENDS_EARLY)?;
            Ok(digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit)))
        }
        _ => Err(format!("expected {expected} of a definite length")),
    }
}

#[cfg(test)]
mod tests {
    use compactd_storage::ErrorKind;

    use super::*;
    use crate::codec::cbor;
    use crate::scratch_store::ScratchStore;

    fn shard(items: &[(u64, Vec<u8>)]) -> Value {
        let item =
            |(anchor, payload): &(u64, Vec<u8>)| cbor::list([Value::from(*anchor), Value::Bytes(payload.clone())]);
        cbor::map([
            ("version", 1.into()),
            ("published_at", 5.into()),
            ("items", cbor::list(items.iter().map(item))),
            ("flush_threshold", 10.into()),
            ("ttl_seconds", 2.into()),
        ])
    }

    async fn read(store: &ScratchStore, bytes: &[u8]) -> Result<Vec<(u64, Vec<u8>)>> {
        let mut items = Items::open(&store.io(1 << 20), &store.put("hot-shard", bytes)).await?;
        let mut found = Vec::new();
        while let Some(anchor) = items.advance().await? {
            found.push((anchor, items.payload().to_vec()));
        }
        Ok(found)
    }

    #[tokio::test]
    async fn items_of_every_width_come_out_as_they_went_in() {
        let store = ScratchStore::new();
        let lens = [0, 23, 24, 255, 256, 5000, 65_536, 100_000];
        let items: Vec<_> = (0..64).map(|shift| (u64::MAX >> shift, vec![shift as u8; lens[shift % 8]])).collect();
        for bytes in [cbor::encode_as_is(&shard(&items)), cbor::encode(shard(&items))] {
            assert_eq!(read(&store, &bytes).await.unwrap(), items);
            let shard = HotShard::load(&store.io(1 << 20), &store.put("hot-shard", &bytes)).await.unwrap();
            assert_eq!((shard.num_items, shard.payload_bytes), (64, 8 * lens.iter().sum::<usize>() as u64));
        }
    }

    #[tokio::test]
    async fn a_shard_that_is_cut_short_or_goes_on_is_refused() {
        let store = ScratchStore::new();
        let bytes = cbor::encode(shard(&[(1, vec![1; 30]), (1000, vec![2; 3])]));
        let longer = [&bytes[..], &[0]].concat();
        for bytes in (0..bytes.len()).map(|len| &bytes[..len]).chain([&longer[..]]) {
            assert_eq!(read(&store, bytes).await.unwrap_err().kind(), ErrorKind::Refused);
        }
    }

    #[tokio::test]
    async fn unknown_keys_and_versions_are_refused_by_name() {
        let store = ScratchStore::new();
        for (key, cause) in [("stats", "unknown key \"stats\""), ("version", "unknown hot shard version 3")] {
            let mut shard = shard(&[(1, vec![1])]);
            shard.set(key, 3);
            assert!(read(&store, &cbor::encode(shard)).await.unwrap_err().to_string().contains(cause));
        }
    }

    #[tokio::test]
    async fn damage_is_reported_as_such_rather_than_as_bad_cbor() {
        let store = ScratchStore::new();
        let mut bytes = cbor::encode(shard(&[(1, vec![1; 200_000])]));
        let address = store.put("hot-shard", &bytes);
        bytes[0] ^= 0x20;
        store.write(&address, &bytes);
        let error = HotShard::load(&store.io(1 << 20), &address).await.err().unwrap();
        assert!(error.to_string().contains("does not match its name"), "{error}");
    }
}
