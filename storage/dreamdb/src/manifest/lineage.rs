//! A Manifest's list of Tracks: the current ones, and the ancestry that leads to them.

use std::collections::{BTreeMap, BTreeSet};

use ciborium::Value;

use super::node::{Node, NodeKey};
use crate::cbor::{self, Cbor, Parsed};
use crate::hash::Hash;
use crate::objects::Coverage;

const FORMS: [&str; 4] = ["lineage-v1", "lineage-v2", "lineage-v4", "lineage-v5"];
/// The SDK cannot open a Manifest whose encoded Track list is longer.
const LINEAGE_LIMIT: usize = 1 << 20;

#[derive(Clone)]
pub struct Tracks {
    pub active: Vec<Node>,
    /// `None` in a Legacy Manifest, which is a plain array of nodes.
    ancestry: Option<Ancestry>,
}

#[derive(Clone)]
struct Ancestry {
    form: String,
    superseded: BTreeMap<NodeKey, Node>,
    /// From child to parent.
    edges: BTreeMap<NodeKey, NodeKey>,
    claims: Option<Value>,
    origins: Option<Value>,
}

fn parse_link(link: &Value, parent: &str) -> Parsed<(NodeKey, NodeKey)> {
    link.only_keys(&["child", parent])?;
    Ok((link.get("child", NodeKey::parse)?, link.get(parent, NodeKey::parse)?))
}

impl Tracks {
    pub fn parse(tracks: &Value) -> Parsed<Tracks> {
        if let Some(nodes) = tracks.as_array() {
            return Ok(Tracks { active: nodes.iter().map(Node::parse).collect::<Parsed<_>>()?, ancestry: None });
        }
        let form = tracks.get("form", Cbor::text)?;
        if !FORMS.contains(&form) {
            return Err(format!("unknown form {form:?}; this version knows {}", FORMS.join(", ")));
        }
        tracks.only_keys(&["form", "edges", "active", "lineage", "backfill_claims", "origins"])?;
        let links = tracks.get_each("edges", |edge| parse_link(edge, "exact_parent"))?;
        let link_count = links.len();
        let ancestry = Ancestry {
            form: form.to_owned(),
            superseded: tracks
                .get_each("lineage", Node::parse)?
                .into_iter()
                .map(|node| (node.key.clone(), node))
                .collect(),
            edges: links.into_iter().collect(),
            claims: tracks.find("backfill_claims").cloned(),
            origins: tracks.find("origins").cloned(),
        };
        if ancestry.edges.len() != link_count {
            return Err("a Track has two parents".to_owned());
        }
        Ok(Tracks { active: tracks.get_each("active", Node::parse)?, ancestry: Some(ancestry) })
    }

    pub fn to_value(&self) -> Value {
        let active = cbor::list(self.active.iter().map(Node::to_value));
        let Some(ancestry) = &self.ancestry else { return active };
        let edge = |(child, parent): (&NodeKey, &NodeKey)| {
            cbor::map([("child", child.to_value()), ("exact_parent", parent.to_value())])
        };
        let mut tracks = cbor::map([
            ("form", ancestry.form.as_str().into()),
            ("edges", cbor::list(ancestry.edges.iter().map(edge))),
            ("active", active),
            ("lineage", cbor::list(ancestry.superseded.values().map(Node::to_value))),
        ]);
        for (key, value) in [("backfill_claims", &ancestry.claims), ("origins", &ancestry.origins)] {
            if let Some(value) = value {
                tracks.set(key, value.clone());
            }
        }
        tracks
    }

    pub fn is_legacy(&self) -> bool {
        self.ancestry.is_none()
    }

    pub fn check_limit(&self) -> Parsed<()> {
        let used = cbor::encode_as_is(&self.to_value()).len();
        if used > LINEAGE_LIMIT && !self.is_legacy() {
            return Err(format!(
                "the lineage would take {used} bytes, and the SDK cannot open more than {LINEAGE_LIMIT}"
            ));
        }
        Ok(())
    }

    /// Why replacing this field's Track would leave the Manifest inconsistent, if it would.
    pub fn obstacle(&self, node: &Node) -> Option<&'static str> {
        let Some(ancestry) = &self.ancestry else {
            let shares_modality = |other: &Node| other.key.modality == node.key.modality && other.key != node.key;
            if self.active.iter().any(shares_modality) {
                return Some("in a Legacy Manifest, fields that share a modality cannot be told apart");
            }
            let has_layer = self.active.iter().any(|other| other.layer_of() == Some(node.key.address));
            return has_layer.then_some("a Legacy Manifest has no lineage to keep the Track that a layer names");
        };
        let mut claimed = Vec::new();
        ancestry.claims.iter().for_each(|claims| cbor::collect_hashes(claims, &mut claimed));
        claimed.contains(&node.key.address).then_some("a backfill claim names its Track; finish the backfill first")
    }

    /// Replaces the active `node` with a child that has a new Track.
    pub(super) fn advance(&mut self, node: &Node, address: Hash, coverage: Coverage) {
        let child = Node { key: NodeKey { address, ..node.key.clone() }, coverage, ..node.clone() };
        let Some(slot) = self.active.iter_mut().find(|active| active.key == node.key) else { return };
        *slot = child.clone();
        let Some(ancestry) = &mut self.ancestry else { return };
        ancestry.superseded.insert(node.key.clone(), node.clone());
        // A batch that was appended twice compacts back to an earlier Track. That one keeps the ancestry that it
        // has on every other Ref, and the steps since then go.
        if ancestry.superseded.remove(&child.key).is_some() {
            self.drop_unreachable();
        } else {
            ancestry.edges.insert(child.key, node.key.clone());
        }
    }

    fn drop_unreachable(&mut self) {
        let Some(ancestry) = &mut self.ancestry else { return };
        let origin_links = ancestry.origins.iter().filter_map(Value::as_array).flatten();
        let origins: Vec<_> = origin_links.filter_map(|origin| parse_link(origin, "ancestor").ok()).collect();
        let mut reached = BTreeSet::new();
        let mut pending: Vec<&NodeKey> = self.active.iter().map(|node| &node.key).collect();
        while let Some(key) = pending.pop() {
            if reached.insert(key.clone()) {
                pending.extend(ancestry.edges.get(key));
                pending.extend(origins.iter().filter(|(child, _)| child == key).map(|(_, ancestor)| ancestor));
            }
        }
        ancestry.superseded.retain(|key, _| reached.contains(key));
        ancestry.edges.retain(|child, _| reached.contains(child));
        if let Some(origins) = ancestry.origins.as_mut().and_then(Value::as_array_mut) {
            origins.retain(|origin| origin.get("child", NodeKey::parse).is_ok_and(|child| reached.contains(&child)));
        }
    }
}
