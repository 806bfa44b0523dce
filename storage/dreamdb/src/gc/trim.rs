//! Starts a Ref's history afresh, with a copy of its Manifest that has no parents.
//!
//! Two Refs can be merged only through a common ancestor, and a trim leaves none. So it waits for related branches
//! that may still have to be merged, and Refs at the same version get the same copy.

use std::collections::HashSet;
use std::time::Duration;

use compactd_storage::{Error, Result, Store, TrimReport, WaitingTrim, is_planted};

use super::ancestry::Ancestry;
use super::inventory::{Inventory, RefKind, Root};
use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::manifest::{History, Manifest, TRIM_KEY};
use crate::codec::objects::{Address, NewObject};
use crate::codec::tombstones;
use crate::publish::commit::write_objects;
use crate::verify::manifest::{decode_checked, load_checked};
use crate::version::refs::Ref;
use crate::version::swap::Move;

/// Nothing records which of two Refs was branched from the other, so only its name can make one the trunk.
const TRUNK: &str = "main";
/// All that the copy may differ in.
const REWRITTEN_KEYS: [&str; 4] = ["parents", "ts", "writer", TRIM_KEY];

/// The move of one Ref.
pub struct Step {
    pub ref_name: String,
    pub previous: Hash,
    pub manifest: NewObject,
}

#[derive(Default)]
pub struct Trim {
    pub steps: Vec<Step>,
    /// `None` if no trim was asked for.
    pub report: Option<TrimReport>,
}

impl Trim {
    /// Changes nothing.
    pub async fn plan(store: &Store, inventory: &Inventory, ancestry: &Ancestry, now: Duration) -> Result<Trim> {
        let mut steps: Vec<Step> = Vec::new();
        let mut report = TrimReport::default();
        for family in families(inventory, ancestry) {
            let Some(trunk) = family.iter().find(|root| root.name == TRUNK).or(family.first()) else { continue };
            let others = family.iter().filter(|root| root.tip != trunk.tip);
            let (merged, pending): (Vec<&Root>, Vec<&Root>) =
                others.partition(|branch| is_merged(branch, trunk, inventory, ancestry));
            if !pending.is_empty() {
                report.waiting.push(WaitingTrim { ref_name: trunk.name.clone(), branches: names_of(&pending) });
                continue;
            }
            report.detached.extend(names_of(&merged));
            for root in family.iter().filter(|root| !ancestry.parents(root.tip).is_empty()) {
                let manifest = match steps.iter().find(|step| step.previous == root.tip) {
                    Some(step) => NewObject::new("manifests", step.manifest.bytes.clone()),
                    None => copy_of(store, root.tip, inventory, ancestry, now).await?,
                };
                report.refs.push(root.name.clone());
                steps.push(Step { ref_name: root.name.clone(), previous: root.tip, manifest });
            }
        }
        Ok(Trim { steps, report: Some(report) })
    }

    /// Moves each Ref with one compare-and-swap.
    pub async fn publish(&self, store: &Store) -> Result<()> {
        for step in &self.steps {
            let target = Ref::new(store, &step.ref_name)?;
            let moved = || {
                let name = &step.ref_name;
                Error::conflict(format!(
                    "the Ref `{name}` moved, so its history was not trimmed. Pause its writer, then retry"
                ))
            };
            let lock = target.lock().await?;
            let tip = target.read_required().await?;
            if tip.manifest != step.previous {
                return Err(moved());
            }
            write_objects(store, std::slice::from_ref(&step.manifest)).await?;
            check_stored(store, step).await?;
            let swap = Move { from: Some(tip), to: step.manifest.address.hash };
            if !swap.send(store, &target, &lock).await? {
                return Err(moved());
            }
        }
        Ok(())
    }
}

fn names_of(roots: &[&Root]) -> Vec<String> {
    roots.iter().map(|root| root.name.clone()).collect()
}

/// The branches, grouped by whether they share an ancestor.
fn families<'a>(inventory: &'a Inventory, ancestry: &Ancestry) -> Vec<Vec<&'a Root>> {
    let mut families: Vec<(HashSet<Hash>, Vec<&Root>)> = Vec::new();
    for root in inventory.roots.iter().filter(|root| root.kind == RefKind::Branch) {
        let mut ancestors = ancestry.ancestors([root.tip]);
        let mut members = vec![root];
        let (related, unrelated): (Vec<_>, Vec<_>) =
            families.into_iter().partition(|(theirs, _)| !theirs.is_disjoint(&ancestors));
        for (their_ancestors, their_members) in related {
            ancestors.extend(their_ancestors);
            members.extend(their_members);
        }
        members.sort_by_key(|member| &member.name);
        families = unrelated;
        families.push((ancestors, members));
    }
    families.into_iter().map(|(_, members)| members).collect()
}

/// Whether `branch` has done its work and the trunk has all of it. One that is merely behind may yet get a commit.
fn is_merged(branch: &Root, trunk: &Root, inventory: &Inventory, ancestry: &Ancestry) -> bool {
    if trunk.name != TRUNK || !ancestry.ancestors([trunk.tip]).contains(&branch.tip) {
        return false;
    }
    inventory.is_known_to_have_moved(branch) || !ancestry.first_parents(trunk.tip).contains(&branch.tip)
}

async fn copy_of(
    store: &Store,
    tip: Hash,
    inventory: &Inventory,
    ancestry: &Ancestry,
    now: Duration,
) -> Result<NewObject> {
    // An interrupted run may have moved only some of the Refs at this version. The rest have to join them.
    if let Some(moved) = inventory.roots.iter().find(|root| ancestry.trimmed_from(root.tip) == Some(tip))
        && let Ok(bytes) = Address::manifest(moved.tip).read(store).await
        && check_copy(&Address::manifest(tip).read(store).await?, &bytes, tip).is_ok()
    {
        return Ok(NewObject::new("manifests", bytes.to_vec()));
    }
    // Damage that is there already must not be taken for a fault of the copy.
    load_checked(store, tip).await?;
    let mut manifest = Manifest::load(store, tip).await?;
    manifest.start_history_after(tip);
    if is_planted("trim_drops_tombstones") {
        manifest.registry.remove(tombstones::REGISTRY_KEY);
    }
    Ok(manifest.encode(u64::try_from(now.as_nanos()).unwrap_or(u64::MAX), "trim-history"))
}

async fn check_stored(store: &Store, step: &Step) -> Result<()> {
    let original = Address::manifest(step.previous).read(store).await?;
    let address = &step.manifest.address;
    let copy = address.read(store).await.map_err(Error::in_own_output)?;
    check_copy(&original, &copy, step.previous).map_err(|cause| address.damaged(cause).in_own_output())
}

/// Checks that `copy` is the same version as `original`, in the form that the SDK can write after.
fn check_copy(original: &[u8], copy: &[u8], original_hash: Hash) -> Parsed<()> {
    let history = History::decode(copy)?;
    if !history.parents.is_empty() || history.trimmed_from != Some(original_hash) {
        return Err("it does not start the history afresh".to_owned());
    }
    decode_checked(copy)?;
    if cbor::encode(cbor::decode(copy)?) != copy {
        return Err("its CBOR is not canonical".to_owned());
    }
    let content = |bytes: &[u8]| {
        let mut manifest = cbor::decode(bytes)?;
        for key in REWRITTEN_KEYS {
            manifest.remove(key);
        }
        Parsed::Ok(cbor::encode(manifest))
    };
    if content(original)? != content(copy)? {
        return Err(format!("its content is not that of the Manifest {original_hash}"));
    }
    Ok(())
}
