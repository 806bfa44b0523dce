//! A Manifest's list of Tracks: the current ones, and the ancestry that leads to them.

use std::collections::{BTreeMap, BTreeSet};

use ciborium::Value;
use compactd_storage::is_planted;

use super::node::{Node, NodeKey};
use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::Coverage;

const FORMS: [&str; 4] = ["lineage-v1", "lineage-v2", "lineage-v4", "lineage-v5"];
/// The SDK cannot open a Manifest whose encoded Track list is longer.
pub const LINEAGE_LIMIT: u64 = 1 << 20;

#[derive(Clone)]
pub struct Tracks {
    pub active: Vec<Node>,
    /// `None` in a Legacy Manifest, which is a plain array of nodes.
    ancestry: Option<Graph>,
}

#[derive(Clone)]
struct Graph {
    form: String,
    superseded: BTreeMap<NodeKey, Node>,
    /// From child to parent.
    edges: BTreeMap<NodeKey, NodeKey>,
    claims: Option<Value>,
    origins: Option<Value>,
}

impl Graph {
    /// Makes the nearest ancestor that `is_kept` the parent of `child`, and returns it. If there is none, the child
    /// is left without a parent.
    fn skip_to(&mut self, child: NodeKey, is_kept: impl Fn(&NodeKey) -> bool) -> Option<NodeKey> {
        let ancestors = std::iter::successors(self.edges.get(&child), |key| self.edges.get(*key));
        let nearest = ancestors.take(self.edges.len()).find(|key| is_kept(key)).cloned();
        match &nearest {
            Some(ancestor) => self.edges.insert(child, ancestor.clone()),
            None => self.edges.remove(&child),
        };
        nearest
    }
}

/// What one field's superseded Tracks take up in the lineage.
#[derive(Clone, Copy, Default)]
pub struct Ancestry {
    pub bytes: u64,
    /// What would be left after a cut.
    pub kept_bytes: u64,
}

fn edge_value(child: &NodeKey, parent: &NodeKey) -> Value {
    cbor::map([("child", child.to_value()), ("exact_parent", parent.to_value())])
}

pub fn parse_link(link: &Value, parent: &str) -> Parsed<(NodeKey, NodeKey)> {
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
        let ancestry = Graph {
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
        let mut tracks = cbor::map([
            ("form", ancestry.form.as_str().into()),
            ("edges", cbor::list(ancestry.edges.iter().map(|(child, parent)| edge_value(child, parent)))),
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

    pub fn all_nodes(&self) -> impl Iterator<Item = &Node> {
        self.active.iter().chain(self.ancestry.iter().flat_map(|graph| graph.superseded.values()))
    }

    pub fn is_legacy(&self) -> bool {
        self.ancestry.is_none()
    }

    /// A Legacy Manifest has no lineage.
    pub fn lineage_used(&self) -> Option<u64> {
        (!self.is_legacy()).then(|| cbor::encode_as_is(&self.to_value()).len() as u64)
    }

    /// Why a new Track of this field must keep its edge to the old one, if it must.
    pub fn why_uncuttable(&self, node: &Node) -> Option<&'static str> {
        let is_filled = |list: &Option<Value>| {
            list.as_ref().is_some_and(|list| list.as_array().is_none_or(|items| !items.is_empty()))
        };
        if node.role != "base" {
            return Some("a layer must descend from its parent field");
        }
        let has_provenance =
            self.ancestry.as_ref().is_some_and(|graph| is_filled(&graph.claims) || is_filled(&graph.origins));
        has_provenance
            .then_some("the Manifest has origins or backfill claims, under which a cut is not known to be safe")
    }

    /// Drops the ancestry of those of `fields` that allow it. No other Ref that may be merged must have their Tracks.
    /// A Track in `overlay_bases` stays as the parent of its overlay, and loses its own ancestry.
    pub fn cut(&mut self, fields: &[&Node], overlay_bases: &BTreeSet<Hash>) {
        let is_cut =
            |node: &&Node| fields.iter().any(|field| field.is_same_field(node)) && self.why_uncuttable(node).is_none();
        let children: Vec<NodeKey> = self.active.iter().filter(is_cut).map(|node| node.key.clone()).collect();
        // An image layer is recomputed onto its parent's current Track, which must descend from the one in its role.
        let needed = self.image_layer_parents();
        let Some(graph) = &mut self.ancestry else { return };
        if children.is_empty() {
            return;
        }
        let is_kept = |key: &NodeKey| needed.contains(&key.address) || overlay_bases.contains(&key.address);
        for child in children {
            if let Some(parent) = graph.skip_to(child, is_kept)
                && overlay_bases.contains(&parent.address)
            {
                graph.skip_to(parent, is_kept);
            }
        }
        self.drop_unreachable();
    }

    /// The Tracks that the roles of image layers name.
    fn image_layer_parents(&self) -> BTreeSet<Hash> {
        self.active.iter().filter(|node| node.key.modality.starts_with("image.")).filter_map(Node::layer_of).collect()
    }

    pub fn has_image_layer_on(&self, field: &Node) -> bool {
        let parents = self.image_layer_parents();
        self.all_nodes().any(|node| parents.contains(&node.key.address) && node.is_same_field(field))
    }

    /// Lets the field's active Track take the place of its parent `old`, instead of following it.
    pub fn replace_parent(&mut self, old: &Node) {
        let Some(child) = self.active.iter().find(|node| node.is_same_field(old)) else { return };
        if let Some(graph) = &mut self.ancestry
            && let Some(grandparent) = graph.edges.get(&old.key).cloned()
        {
            graph.edges.insert(child.key.clone(), grandparent);
            self.drop_unreachable();
        }
    }

    /// By field name, supposing that `cuttable` are cut.
    pub fn ancestries(&self, cuttable: &[&Node], overlay_bases: &BTreeSet<Hash>) -> BTreeMap<&str, Ancestry> {
        let mut after = self.clone();
        after.cut(cuttable, overlay_bases);
        let mut ancestries: BTreeMap<&str, Ancestry> = BTreeMap::new();
        for (key, node) in self.ancestry.iter().flat_map(|graph| &graph.superseded) {
            let bytes = cbor::encode_as_is(&node.to_value()).len() + cbor::encode_as_is(&edge_value(key, key)).len();
            let ancestry = ancestries.entry(&key.field).or_default();
            ancestry.bytes += bytes as u64;
            if after.ancestry.as_ref().is_some_and(|graph| graph.superseded.contains_key(key)) {
                ancestry.kept_bytes += bytes as u64;
            }
        }
        ancestries
    }

    pub fn parent_of(&self, key: &NodeKey) -> Option<&NodeKey> {
        self.ancestry.as_ref()?.edges.get(key)
    }

    pub fn is_within_one_commit(&self, node: &Node, ancestor: &Node) -> bool {
        node.key == ancestor.key || self.parent_of(&node.key) == Some(&ancestor.key)
    }

    /// The SDK refuses one for a Legacy Manifest, and for the form that has origins.
    pub fn allows_union_merge(&self) -> bool {
        self.ancestry.as_ref().is_some_and(|graph| graph.origins.is_none())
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

    /// Replaces the active `node` with a child that has another Track, and returns whether that is a new one.
    pub(super) fn advance(&mut self, node: &Node, address: Hash, coverage: Coverage) -> bool {
        let child = Node { key: NodeKey { address, ..node.key.clone() }, coverage, ..node.clone() };
        let Some(slot) = self.active.iter_mut().find(|active| active.key == node.key) else { return false };
        *slot = child.clone();
        let Some(ancestry) = &mut self.ancestry else { return true };
        ancestry.superseded.insert(node.key.clone(), node.clone());
        // A batch that was appended twice compacts back to an earlier Track. That one keeps the ancestry that it
        // has on every other Ref, and the steps since then go.
        if ancestry.superseded.remove(&child.key).is_some() {
            self.drop_unreachable();
            return false;
        }
        if !is_planted("manifest-drops-edge") {
            ancestry.edges.insert(child.key, node.key.clone());
        }
        true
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
