//! The rules by which the SDK opens a Manifest and writes after it, applied to the stored bytes.

use std::collections::{BTreeMap, BTreeSet};

use ciborium::Value;
use compactd_storage::{Result, Store};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::manifest::{LINEAGE_LIMIT, Manifest, Node, NodeKey, parse_link};
use crate::codec::objects::Address;

/// The Manifest and its length.
pub async fn load_checked(store: &Store, hash: Hash) -> Result<(Manifest, u64)> {
    let address = Address::manifest(hash);
    let bytes = address.read(store).await?;
    let manifest = decode_checked(&bytes).map_err(|cause| address.damaged(cause))?;
    Ok((manifest, bytes.len() as u64))
}

pub fn decode_checked(bytes: &[u8]) -> Parsed<Manifest> {
    let stored = cbor::decode(bytes)?;
    let manifest = Manifest::parse(stored.clone())?;
    stored.get("ts", Cbor::uint)?;
    stored.get("writer", Cbor::text)?;
    stored.get_each("timelines", Cbor::address)?;
    if has_float(&stored) {
        return Err("it holds a floating-point number, so the SDK cannot open it".to_owned());
    }
    if manifest.tracks.is_legacy() {
        return Ok(manifest);
    }
    stored.get("tracks", check_lineage)?;
    if cbor::encode(stored) != bytes {
        return Err("its CBOR is not canonical, so no writer can follow it".to_owned());
    }
    Ok(manifest)
}

fn has_float(value: &Value) -> bool {
    match value {
        Value::Float(_) => true,
        Value::Array(items) => items.iter().any(has_float),
        Value::Map(pairs) => pairs.iter().any(|(key, value)| has_float(key) || has_float(value)),
        Value::Tag(_, inner) => has_float(inner),
        _ => false,
    }
}

/// From a Track to those that it comes from.
type Parents<'a> = BTreeMap<&'a NodeKey, Vec<&'a NodeKey>>;

fn check_lineage(tracks: &Value) -> Parsed<()> {
    let len = cbor::encode_as_is(tracks).len() as u64;
    if len > LINEAGE_LIMIT {
        return Err(format!("it takes {len} bytes, and the SDK cannot open more than {LINEAGE_LIMIT}"));
    }
    let (active, superseded) = (tracks.get_each("active", Node::parse)?, tracks.get_each("lineage", Node::parse)?);
    let edges = tracks.get_each("edges", |edge| parse_link(edge, "exact_parent"))?;
    check_ascending("active", active.iter().map(|node| &node.key))?;
    check_ascending("lineage", superseded.iter().map(|node| &node.key))?;
    check_ascending("edges", edges.iter().map(|(child, _)| child))?;

    let nodes: BTreeSet<&NodeKey> = active.iter().chain(&superseded).map(|node| &node.key).collect();
    if nodes.len() != active.len() + superseded.len() {
        return Err("a Track is both active and superseded".to_owned());
    }
    let origins = match tracks.find("origins") {
        Some(_) => tracks.get_each("origins", |origin| parse_link(origin, "ancestor"))?,
        None => Vec::new(),
    };
    let mut parents = Parents::new();
    for (child, parent) in edges.iter().chain(&origins) {
        if !nodes.contains(child) || !nodes.contains(parent) {
            return Err(format!("a link of the field `{}` names a Track that is not listed", child.field));
        }
        parents.entry(child).or_default().push(parent);
    }
    let order = parents_first(&active, &parents)?;
    if order.len() != nodes.len() {
        return Err("a superseded Track is no ancestor of an active one".to_owned());
    }
    check_layers(active.iter().chain(&superseded), &order, &parents)
}

fn check_ascending<'a>(list: &str, keys: impl Iterator<Item = &'a NodeKey>) -> Parsed<()> {
    if keys.is_sorted_by(|earlier, later| earlier < later) { Ok(()) } else { Err(format!("`{list}` is out of order")) }
}

/// The active Tracks and their ancestors, each after those that it comes from.
fn parents_first<'a>(active: &'a [Node], parents: &Parents<'a>) -> Parsed<Vec<&'a NodeKey>> {
    let (mut order, mut entered, mut finished) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    let mut path: Vec<&NodeKey> = active.iter().map(|node| &node.key).collect();
    while let Some(&key) = path.last() {
        entered.insert(key);
        match parents.get(key).into_iter().flatten().find(|parent| !finished.contains(**parent)) {
            Some(parent) if entered.contains(parent) => {
                return Err(format!("a Track of the field `{}` is its own ancestor", key.field));
            }
            Some(parent) => path.push(parent),
            None => {
                order.extend(finished.insert(key).then_some(key));
                path.pop();
            }
        }
    }
    Ok(order)
}

/// Each layer must descend from the Track that its role names.
fn check_layers<'a>(nodes: impl Iterator<Item = &'a Node>, order: &[&NodeKey], parents: &Parents) -> Parsed<()> {
    let mut layers: BTreeMap<Hash, Vec<&NodeKey>> = BTreeMap::new();
    for node in nodes {
        if let Some(track) = node.layer_of() {
            layers.entry(track).or_default().push(&node.key);
        }
    }
    for (track, layers) in layers {
        let mut descendants = BTreeSet::new();
        for &key in order {
            let descends = |parent: &&NodeKey| parent.address == track || descendants.contains(parent);
            if parents.get(key).is_some_and(|parents| parents.iter().any(descends)) {
                descendants.insert(key);
            }
        }
        if let Some(stray) = layers.iter().find(|layer| !descendants.contains(*layer)) {
            return Err(format!("the layer `{}` does not descend from the Track that its role names", stray.field));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::objects::Coverage;

    /// A letter is the field, and a digit the Track: `l1` is a layer on `a1`.
    fn node(name: &str) -> Node {
        let hash = |name: &str| Hash([name.as_bytes()[0] + name.as_bytes()[1] % 16 * 16; 32]);
        let key =
            NodeKey { timeline: Hash([0; 32]), field: name[..1].to_owned(), modality: "m".into(), address: hash(name) };
        let role = if name.starts_with('l') { format!("layer-of:{}", hash("a1")) } else { "base".to_owned() };
        Node { key, kind: "continuous".to_owned(), role, coverage: Coverage::EMPTY }
    }

    fn verdict(active: &str, superseded: &str, edges: &str) -> String {
        let nodes = |names: &str| cbor::list(names.split_whitespace().map(|name| node(name).to_value()));
        let edge = |edge: &str| {
            cbor::map([("child", node(&edge[..2]).key.to_value()), ("exact_parent", node(&edge[3..]).key.to_value())])
        };
        let edges = cbor::list(edges.split_whitespace().map(edge));
        let tracks = cbor::map([("active", nodes(active)), ("lineage", nodes(superseded)), ("edges", edges)]);
        check_lineage(&tracks).err().unwrap_or_else(|| "valid".to_owned())
    }

    #[test]
    fn each_rule_of_the_lineage_is_enforced() {
        for (active, superseded, edges, expected) in [
            ("a3 l2", "a1 a2 l1", "a2>a1 a3>a2 l1>a1 l2>l1", "valid"),
            ("a1 l1", "", "l1>a1", "valid"),
            ("b1 a1", "", "", "`active` is out of order"),
            ("a3", "a2 a1", "a2>a1 a3>a2", "`lineage` is out of order"),
            ("a3", "a1 a2", "a3>a2 a2>a1", "`edges` is out of order"),
            ("a1", "a1", "", "both active and superseded"),
            ("a2", "", "a2>a1", "not listed"),
            ("a2", "a1", "", "no ancestor of an active one"),
            ("a3", "a1 a2", "a1>a2 a2>a1 a3>a2", "its own ancestor"),
            ("a2 l1", "", "l1>a2", "does not descend"),
        ] {
            let verdict = verdict(active, superseded, edges);
            assert!(verdict.contains(expected), "{active} / {superseded} / {edges}: {verdict}");
        }
    }
}
