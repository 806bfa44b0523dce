//! Where objects live, and reading them with their hash checked.

use bytes::Bytes;
use ciborium::Value;
use compactd_policy::Span;
use compactd_storage::{Error, Key, Result, Store};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::limits;

/// An object's key together with the hash that its content must have.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub key: Key,
    pub hash: Hash,
}

impl Address {
    /// `directory` is a constant, or comes from a [`TrackDir`], which has checked it.
    pub fn new(directory: impl std::fmt::Display, hash: Hash) -> Address {
        Address { key: Key::new(format!("{directory}/{hash}")).expect("a checked directory"), hash }
    }

    pub fn manifest(hash: Hash) -> Address {
        Address::new("manifests", hash)
    }

    pub fn outboard_key(&self) -> Key {
        Address::new("bao-outboard", self.hash).key
    }

    pub fn check(&self, actual: Hash) -> Result<()> {
        if actual == self.hash {
            return Ok(());
        }
        Err(self.damaged(format!("the content does not match its name: its hash is {actual}")))
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        Error::damaged(&self.key, cause)
    }

    /// Fetches a metadata object.
    pub async fn read(&self, store: &Store) -> Result<Bytes> {
        let is_manifest = self.key.as_str().starts_with("manifests/");
        let limit = if is_manifest { limits::MANIFEST_BYTES } else { limits::METADATA_BYTES };
        let bytes = store.get_required(&self.key, limit).await?;
        self.check(Hash::of(&bytes))?;
        Ok(bytes)
    }

    /// Fetches a CBOR object and reads it with `parse`.
    pub async fn load<T>(&self, store: &Store, parse: impl FnOnce(Value) -> Parsed<T>) -> Result<T> {
        cbor::decode(&self.read(store).await?).and_then(parse).map_err(|cause| self.damaged(cause))
    }
}

/// An encoded object that has yet to be written.
pub struct NewObject {
    pub address: Address,
    pub bytes: Vec<u8>,
}

impl NewObject {
    pub fn new(directory: impl std::fmt::Display, bytes: Vec<u8>) -> NewObject {
        NewObject { address: Address::new(directory, Hash::of(&bytes)), bytes }
    }
}

/// `<timeline>/<modality>`, which holds everything of one field.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TrackDir {
    pub timeline: Hash,
    modality: String,
}

impl TrackDir {
    pub fn new(timeline: Hash, modality: &str) -> Parsed<TrackDir> {
        if modality.contains('/') || Key::new(modality).is_err() {
            return Err(format!(
                "the modality {:?} is not a plain directory name",
                modality.chars().take(300).collect::<String>()
            ));
        }
        Ok(TrackDir { timeline, modality: modality.to_owned() })
    }

    pub fn modality(&self) -> &str {
        &self.modality
    }

    pub fn object(&self, kind: impl std::fmt::Display, hash: Hash) -> Address {
        Address::new(format_args!("{self}/{kind}"), hash)
    }

    pub fn new_track(&self, coverage: Coverage, index: Value) -> NewObject {
        let track = cbor::map([
            ("coverage", coverage.into()),
            ("modality", self.modality().into()),
            ("timeline", self.timeline.into()),
            ("object_index", index),
        ]);
        NewObject::new(format_args!("{self}/track"), cbor::encode(track))
    }

    /// `listed` is the coverage that the Manifest gives for the Track, if it names it.
    pub async fn load_track(&self, store: &Store, track: Hash, listed: Option<Coverage>) -> Result<StoredTrack> {
        let address = self.object("track", track);
        let parse = |mut track: Value| {
            track.only_keys(&["coverage", "modality", "timeline", "object_index"])?;
            if track.get("modality", Cbor::text)? != self.modality
                || track.get("timeline", Cbor::address)? != self.timeline
            {
                return Err("the Track belongs to another modality or timeline".to_owned());
            }
            let index = track.remove("object_index").ok_or("`object_index` is missing")?;
            Ok(StoredTrack { address: address.clone(), coverage: Coverage::of_track(&track)?, listed, index })
        };
        address.load(store, parse).await
    }
}

pub struct StoredTrack {
    pub address: Address,
    /// Its `object_index`.
    pub index: Value,
    coverage: Coverage,
    listed: Option<Coverage>,
}

impl StoredTrack {
    /// `entries` is the range that its entries span.
    pub fn check_coverage(&self, entries: Option<Coverage>) -> Parsed<()> {
        self.coverage.check_against(self.listed.unwrap_or(self.coverage), entries)
    }
}

impl std::fmt::Display for TrackDir {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}/{}", self.timeline, self.modality)
    }
}

/// A half-open range of anchors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Coverage {
    pub start: u64,
    pub end: u64,
}

impl Coverage {
    /// What a Track without entries has.
    pub const EMPTY: Coverage = Coverage { start: 0, end: 1 };

    pub fn of_anchors(first: u64, last: u64) -> Coverage {
        Coverage { start: first, end: last.saturating_add(1) }
    }

    pub fn parse(start: &Value, end: &Value) -> Parsed<Coverage> {
        let (start, end) = (start.uint()?, end.uint()?);
        if start <= end { Ok(Coverage { start, end }) } else { Err(format!("the range {start}..{end} runs backwards")) }
    }

    /// The `coverage` of a Track or of a Manifest's node.
    pub fn of_track(track: &Value) -> Parsed<Coverage> {
        track.get("coverage", |range| match range.items()? {
            [start, end] => Coverage::parse(start, end),
            _ => Err("expected a start and an end".to_owned()),
        })
    }

    /// Checks a Track's coverage against what the Manifest lists and what its entries span.
    pub fn check_against(self, listed: Coverage, entries: Option<Coverage>) -> Parsed<()> {
        match entries {
            _ if self != listed => Err(format!("its coverage is {self}, but the Manifest says {listed}")),
            Some(entries) if !self.contains(entries) => Err(format!("its coverage {self} misses some of {entries}")),
            _ => Ok(()),
        }
    }

    pub fn contains(self, other: Coverage) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub fn join(self, other: Coverage) -> Coverage {
        Coverage { start: self.start.min(other.start), end: self.end.max(other.end) }
    }

    pub fn span(self) -> Span {
        Span { first: self.start, last: self.end.saturating_sub(1).max(self.start) }
    }
}

impl std::fmt::Display for Coverage {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}..{}", self.start, self.end)
    }
}

impl From<Coverage> for Value {
    fn from(coverage: Coverage) -> Value {
        cbor::list([coverage.start, coverage.end])
    }
}
