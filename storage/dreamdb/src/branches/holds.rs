//! What must stay as it is, so that a merge which would work without compactd still does.
//!
//! A publish ends fast-forwards into our Ref, so a union merge has to do. The SDK refuses one when
//! - the registries differ in anything but their tombstones,
//! - the dataset has pending scalar hot items, origins or a Legacy Manifest, or lacks an ancestor Manifest,
//! - both sides have rewritten the same buckets of their common ancestor,
//! - both sides have changed a layer, and either did so more than once,
//! - both sides have changed a field, and the union is the Track of one of them, or
//! - one Track has different parents on the two sides.
//!
//! A survey applies these rules so that no work is wasted, and a publish again, since branches move meanwhile.

use std::collections::BTreeSet;

use compactd_storage::{Field, UpkeepKind};

use super::relatives::{Relative, Relatives};
use crate::codec::cbor::{self, Cbor};
use crate::codec::hash::Hash;
use crate::codec::manifest::{Manifest, Node};
use crate::codec::{hot_shard, tombstones};
use crate::edit::revision::Revision;
use crate::settings::{CONSOLIDATE, FLUSH, RECORD_HEALTH, RETRAIN, Settings};
use crate::version::snapshot::{Content, FieldState, Snapshot};

const REMEDY: &str = "merge that branch if it is still wanted, and delete it";

/// The rules as they apply to one version of our Ref.
pub struct Holds<'a> {
    relatives: &'a Relatives,
    own: &'a Snapshot,
    settings: &'a Settings,
    /// Why the Ref must not move at all, if it must not.
    ref_hold: Option<String>,
    /// For each of our fields, what each branch needs of it.
    needs: Vec<Vec<(&'a Relative, Needed)>>,
}

/// The buckets or packs of one field that one branch needs.
type Needed = BTreeSet<Hash>;

/// A note names no more branches than these.
const MOST_NAMES: usize = 8;

fn names(relatives: &[&Relative]) -> String {
    let all = || relatives.iter().flat_map(|relative| &relative.branches);
    let mut shown: Vec<&str> = all().take(MOST_NAMES).map(|branch| branch.name.as_str()).collect();
    shown.sort_unstable();
    match all().count() - shown.len() {
        0 => format!("`{}`", shown.join("`, `")),
        others => format!("`{}` and {others} more", shown.join("`, `")),
    }
}

fn note(what_waits: &str, branches: &[&Relative]) -> String {
    format!("{what_waits}, so that a merge with {} remains possible; {REMEDY}", names(branches))
}

impl<'a> Holds<'a> {
    pub fn new(relatives: &'a Relatives, own: &'a Snapshot, settings: &'a Settings) -> Holds<'a> {
        let mut holds = Holds { relatives, own, settings, ref_hold: None, needs: Vec::new() };
        let needs = |field| holds.protected().map(|relative| (relative, holds.needed_by(relative, field))).collect();
        holds.needs = own.fields.iter().map(needs).collect();
        holds.ref_hold = holds.on_ref();
        holds
    }

    fn protected(&self) -> impl Iterator<Item = &'a Relative> + use<'a> {
        let related = self.settings.protect_branches.then_some(&self.relatives.related);
        related.into_iter().flatten()
    }

    fn on_ref(&self) -> Option<String> {
        for relative in &self.relatives.related {
            if relative.base.hash != self.own.hash {
                continue;
            }
            let reason = if self.settings.keep_fast_forward {
                "`keep_fast_forward` is on"
            } else if let Some(obstacle) = union_obstacle(self.own, relative) {
                obstacle
            } else {
                continue;
            };
            let name = &relative.branches[0].name;
            return Some(format!(
                "the Ref stays where it is, so that it can be fast-forwarded to `{name}` ({reason}); {REMEDY}"
            ));
        }
        None
    }

    /// The branches that upkeep of `kind` on `field` would spoil, by what it does to the registry.
    fn on_upkeep(&self, field: &FieldState, kind: UpkeepKind) -> Vec<&'a Relative> {
        let is_spoilt = |relative: &Relative| match kind {
            RETRAIN | CONSOLIDATE | RECORD_HEALTH => true,
            FLUSH => {
                let shard = hot_shard::address(&self.own.manifest, &field.node);
                let shares_shard = shard == hot_shard::address(&relative.tip.manifest, &field.node);
                shard.is_some() && (shares_shard || self.shares_text_index(field, relative))
            }
            _ => false,
        };
        self.protected().filter(|relative| is_spoilt(relative)).collect()
    }

    /// A new Track takes its text indexes along, which changes the registry.
    fn shares_text_index(&self, field: &FieldState, relative: &Relative) -> bool {
        let theirs = &relative.tip.manifest.registry;
        self.own.manifest.text_indexes_on(&field.node).any(|(name, entry)| theirs.find(name) == Some(entry))
    }

    fn needed_by(&self, relative: &Relative, field: &FieldState) -> Needed {
        let Some((theirs, base)) = relative.tip.field_like(&field.node).zip(relative.base.field_like(&field.node))
        else {
            return Needed::new();
        };
        let they_changed = theirs.node != base.node;
        // Once our side of a layer is two commits ahead, a third makes no merge worse.
        let is_delicate_layer = field.node.layer_of().is_some()
            && (they_changed || self.own.manifest.tracks.is_within_one_commit(&field.node, &base.node));
        let (own_set, their_set, base_set) = (field.fragments(), theirs.fragments(), base.fragments());
        // As after a resent batch: whatever we made of the buckets would be the union itself.
        let they_add_nothing = they_changed
            && matches!(field.content, Content::Spatial(_))
            && base_set.is_subset(&their_set)
            && their_set.difference(&base_set).all(|bucket| own_set.contains(bucket));
        // An image layer that both sides compute again merges only if its parent has one Track on both.
        let carries_image_layer = field.node == theirs.node
            && [self.own, &*relative.tip].iter().any(|side| side.manifest.tracks.has_image_layer_on(&field.node));
        if is_delicate_layer
            || carries_image_layer
            || they_add_nothing
            || self.shares_text_index(field, relative)
            || relative.spoiling_tracks.contains(&field.node.key.address)
        {
            return own_set;
        }
        if self.settings.keeps_inherited {
            // All that this Ref shares with another is the trunk's to merge.
            return &base_set & &own_set;
        }
        &(&base_set - &their_set) & &own_set
    }

    /// Marks the fragments that must stay as they are. `fields` describe those of our snapshot.
    pub fn hold_fragments(&self, fields: &mut [Field]) {
        let ref_hold = &self.ref_hold;
        for (needs, described) in self.needs.iter().zip(fields) {
            let held: BTreeSet<u64> = needs.iter().flat_map(|(_, needed)| needed).map(|hash| hash.identity()).collect();
            let branches: Vec<&Relative> =
                needs.iter().filter(|(_, needed)| !needed.is_empty()).map(|(relative, _)| *relative).collect();
            let is_ref_held = ref_hold.is_some();
            if !is_ref_held && held.is_empty() {
                continue;
            }
            let count = described.groups.hold(move |identity| is_ref_held || held.contains(&identity));
            if count > 0 {
                let own_note = || note(&format!("{count} fragments stay as they are"), &branches);
                described.held = Some(ref_hold.clone().unwrap_or_else(own_note));
            }
        }
    }

    /// Takes away the upkeep that must not be done. Where somebody wants it, a note is left.
    pub fn hold_upkeep(&self, fields: &mut [Field]) {
        for (field, described) in self.own.fields.iter().zip(fields) {
            for upkeep in std::mem::take(&mut described.upkeep) {
                let is_joint = upkeep.kind == FLUSH && !self.settings.flushes_fields_apart;
                let concerned = if is_joint { &self.own.fields[..] } else { std::slice::from_ref(field) };
                let hold = self.ref_hold.clone().or_else(|| self.upkeep_note(concerned, upkeep.kind));
                match hold {
                    None => described.upkeep.push(upkeep),
                    Some(hold) if self.settings.asked_upkeep == Some(upkeep.kind) => described.held = Some(hold),
                    // Any embedding field could be retrained.
                    Some(_) if upkeep.kind == RETRAIN => {}
                    Some(hold) => drop(described.held.get_or_insert(hold)),
                }
            }
        }
    }

    fn upkeep_note(&self, fields: &[FieldState], kind: UpkeepKind) -> Option<String> {
        let mut branches: Vec<&Relative> = fields.iter().flat_map(|field| self.on_upkeep(field, kind)).collect();
        let mut seen = BTreeSet::new();
        branches.retain(|relative| seen.insert(relative.tip.hash));
        (!branches.is_empty()).then(|| note(&format!("`{}` waits", kind.name), &branches))
    }

    /// Why the field's Track must keep the ancestry that it has, if it must.
    pub fn on_cut(&self, field: &FieldState) -> Option<String> {
        let is_cut = |node: &Node| {
            node.key == field.node.key
                || (node.is_same_field(&field.node) && Some(node.key.address) == field.overlay_base())
        };
        let sharing = self.protected().filter(|relative| relative.tip.manifest.tracks.all_nodes().any(is_cut));
        let branches: Vec<&Relative> = sharing.collect();
        self.ref_hold.clone().or_else(|| (!branches.is_empty()).then(|| note("the ancestry stays", &branches)))
    }

    /// What `status` says of the branches.
    pub fn describe(&self) -> Vec<String> {
        if let Some(hold) = &self.ref_hold {
            return vec![hold.clone()];
        }
        let branches: Vec<&Relative> = self.protected().collect();
        let what_waits = "retraining and all else that changes the registry waits";
        Vec::from_iter((!branches.is_empty()).then(|| note(what_waits, &branches)))
    }

    /// Why `revision` of the field at `position` must not be published, if it must not.
    pub fn on_revision(&self, position: usize, revision: &Revision) -> Option<String> {
        let field = &self.own.fields[position..=position];
        let on_registry = || revision.registry_upkeep().and_then(|kind| self.upkeep_note(field, kind));
        let on_fragments = || {
            let needs = self.needs[position].iter().filter(|(_, needed)| !needed.is_empty());
            let needs_them = needs.filter(|(_, needed)| !needed.is_disjoint(&revision.removed_fragments()));
            let branches: Vec<&Relative> = needs_them.map(|(relative, _)| *relative).collect();
            (!branches.is_empty()).then(|| note("fragments stay as they are", &branches))
        };
        self.ref_hold.clone().or_else(on_registry).or_else(on_fragments)
    }

    /// The tip of the branch that a field's new Track would spoil, with a note. Only the result of the merges shows this.
    /// `revised` has the new entries, and `manifest` the new Track.
    pub fn on_result(&self, revised: &FieldState, manifest: &Manifest) -> Option<(&'a Hash, String)> {
        let node = manifest.tracks.active.iter().find(|node| node.is_same_field(&revised.node))?;
        let is_spoilt = |relative: &Relative| {
            let their_tracks = &relative.tip.manifest.tracks;
            let has_other_parent = their_tracks.all_nodes().any(|theirs| theirs.key == node.key)
                && their_tracks.parent_of(&node.key) != manifest.tracks.parent_of(&node.key);
            // Scalars are merged by plain union, so that would be the branch's own Track as soon as it appends.
            let adds_nothing = matches!(revised.content, Content::Scalar(_))
                && relative
                    .tip
                    .field_like(node)
                    .is_some_and(|theirs| revised.fragments().is_subset(&theirs.fragments()));
            let is_back_at_base = relative.base.field_like(node).is_some_and(|base| base.node.key == node.key);
            has_other_parent || (adds_nothing && !is_back_at_base)
        };
        if node.key == revised.node.key {
            return None;
        }
        let relative = self.protected().find(|relative| is_spoilt(relative))?;
        Some((&relative.tip.hash, note("the field stays as it is", &[relative])))
    }
}

/// Why the SDK would refuse a union merge with `relative` after any commit of ours.
fn union_obstacle(own: &Snapshot, relative: &Relative) -> Option<&'static str> {
    let registry = |manifest: &Manifest| {
        let mut registry = manifest.registry.clone();
        registry.remove(tombstones::REGISTRY_KEY);
        cbor::encode(registry)
    };
    if registry(&own.manifest) != registry(&relative.tip.manifest) || own.fields.len() != relative.tip.fields.len() {
        Some("it has changed the registry, which a union merge refuses")
    } else if own.fields.iter().any(|field| matches!(field.content, Content::Overlaid(_))) {
        Some("a union merge refuses pending scalar hot items")
    } else if [own, &*relative.tip].iter().any(|side| !side.manifest.tracks.allows_union_merge()) {
        Some("a union merge refuses this form of Manifest")
    } else if relative.lacks_ancestors {
        Some("a union merge needs ancestor Manifests that have been collected")
    } else {
        None
    }
}
