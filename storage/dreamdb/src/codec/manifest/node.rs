//! A Track as a Manifest names it.

use ciborium::Value;

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::{Coverage, TrackDir};

/// Fields are in the order that a Manifest's lists are sorted by.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeKey {
    pub timeline: Hash,
    pub field: String,
    pub modality: String,
    pub address: Hash,
}

impl NodeKey {
    pub fn parse(key: &Value) -> Parsed<NodeKey> {
        Ok(NodeKey {
            timeline: key.get("timeline", Cbor::address)?,
            field: key.get("field", Cbor::text)?.to_owned(),
            modality: key.get("modality", Cbor::text)?.to_owned(),
            address: key.get("address", Cbor::address)?,
        })
    }

    pub fn to_value(&self) -> Value {
        cbor::map([
            ("field", self.field.as_str().into()),
            ("address", self.address.into()),
            ("modality", self.modality.as_str().into()),
            ("timeline", self.timeline.into()),
        ])
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub key: NodeKey,
    pub kind: String,
    pub role: String,
    pub coverage: Coverage,
}

impl Node {
    pub fn parse(node: &Value) -> Parsed<Node> {
        node.only_keys(&["kind", "role", "field", "address", "coverage", "modality", "timeline"])?;
        let coverage = Coverage::of_track(node)?;
        let (kind, role) = (node.get("kind", Cbor::text)?.to_owned(), node.get("role", Cbor::text)?.to_owned());
        Ok(Node { key: NodeKey::parse(node)?, kind, role, coverage })
    }

    pub fn to_value(&self) -> Value {
        cbor::map([
            ("kind", self.kind.as_str().into()),
            ("role", self.role.as_str().into()),
            ("field", self.key.field.as_str().into()),
            ("address", self.key.address.into()),
            ("coverage", self.coverage.into()),
            ("modality", self.key.modality.as_str().into()),
            ("timeline", self.key.timeline.into()),
        ])
    }

    pub fn dir(&self) -> Parsed<TrackDir> {
        TrackDir::new(self.key.timeline, &self.key.modality)
    }

    /// Whether both are versions of one field.
    pub fn is_same_field(&self, other: &Node) -> bool {
        let (own, other) = (&self.key, &other.key);
        own.field == other.field && own.modality == other.modality && own.timeline == other.timeline
    }

    /// The parent field's Track at the time when this layer was made.
    pub fn layer_of(&self) -> Option<Hash> {
        Hash::from_text(self.role.strip_prefix("layer-of:")?)
    }
}
