//! Finds what nothing refers to any more.
//!
//! Marking is generous: it follows every hash in every piece of metadata, known or not. Sweeping is narrow: it takes
//! only kinds of object for which that finds every reference.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use compactd_storage::{Error, ErrorKind, Garbage, Listed, Result, Retention, ShardedJob, Store, Waste};
use futures::{StreamExt, stream};

use crate::cbor::{self, Cbor};
use crate::hash::Hash;
use crate::manifest::{History, Manifest};
use crate::objects::Address;
use crate::scalar::ScalarType;
use crate::spatial::{Cell, Modality};
use crate::{refs, tombstones};

/// In the order of deletion.
const KINDS: [&str; 10] =
    ["manifest", "track", "index", "tombstones", "hot-shard", "bucket", "vectors", "pack", "graph-page", "outboard"];
/// Directories of CBOR objects that name others.
const METADATA: [&str; 9] =
    ["manifests", "track", "index", "items", "tombstones", "graph-index", "entity-key-index", "pkindex", "text-index"];

/// The kind of an object that may be deleted.
fn kind_of(listed: &Listed) -> Option<&'static str> {
    let (modality, directory) = match listed.key.as_str().split('/').collect::<Vec<_>>()[..] {
        ["manifests", _] => return Some("manifest"),
        [tombstones::DIRECTORY, _] => return Some("tombstones"),
        [timeline, modality, directory, _] if Hash::from_text(timeline).is_some() => (modality, directory),
        _ => return None,
    };
    let (is_spatial, is_scalar) = (Modality::parse(modality).is_some(), ScalarType::of_modality(modality).is_some());
    let is_graph = crate::graph::is_fresh_graph(modality);
    match directory {
        "track" if is_spatial || is_scalar || is_graph => Some("track"),
        "index" if is_spatial || is_scalar => Some("index"),
        "hot-shard" if is_spatial || is_scalar => Some("hot-shard"),
        "vectors" if is_spatial => Some("vectors"),
        "bucket" if is_scalar => Some("pack"),
        "graph-page" if is_graph => Some("graph-page"),
        cell if is_spatial && Cell::parse(cell).is_ok() => Some("bucket"),
        _ => None,
    }
}

/// Changes whenever any Ref does.
pub async fn witness(store: &Store) -> Result<String> {
    Ok(format!("{:?}", refs::roots(store).await?))
}

struct Marker<'a> {
    store: &'a Store,
    stored: HashMap<Hash, Vec<&'a Listed>>,
    marked: HashSet<Hash>,
}

pub async fn find(store: &Store, retention: Retention) -> Result<Garbage> {
    let roots = refs::roots(store).await?;
    let listing = store.list("").await?;
    if let Some(foreign) = listing.iter().find(|listed| listed.key.as_str().starts_with("federation-refs/")) {
        return Err(Error::damaged(
            &foreign.key,
            "what a federation Ref keeps alive is not known; nothing was deleted",
        ));
    }
    let mut marker = Marker { store, stored: HashMap::new(), marked: HashSet::new() };
    let named = || listing.iter().filter_map(|listed| Some((Hash::from_text(listed.key.file_name())?, listed)));
    named().for_each(|(hash, listed)| marker.stored.entry(hash).or_default().push(listed));

    let kept = marker.kept_manifests(roots.iter().map(|(_, hash)| *hash).collect(), retention).await?;
    marker.mark(kept, true).await.map_err(|error| error.within("nothing was deleted"))?;
    // These may be incomplete: a commit that never finished, or an anchor index that an earlier collector outlived.
    let is_root = |listed: &Listed| {
        listed.key.as_str().starts_with("pkindex/")
            || (retention.is_recent(listed) && kind_of(listed) == Some("manifest"))
    };
    let unpublished = ShardedJob::unpublished_outputs(store).await?;
    let others = named().filter(|(_, listed)| is_root(listed)).map(|(hash, _)| hash);
    marker
        .mark(others.chain(unpublished.iter().filter_map(|key| Hash::from_text(key.file_name()))).collect(), false)
        .await?;

    let is_outboard = |listed: &Listed| listed.key.as_str().starts_with("bao-outboard/");
    let is_waste = |listed: &Listed| kind_of(listed).is_some() && !retention.is_recent(listed);
    let mut objects = Vec::new();
    for (hash, listed) in named().filter(|(hash, _)| !marker.marked.contains(hash)) {
        let mut subjects = marker.stored[&hash].iter().filter(|other| !is_outboard(other));
        if is_outboard(listed) && !retention.is_recent(listed) && subjects.all(|subject| is_waste(subject)) {
            objects.push(Waste::new(listed, "outboard"));
        } else if is_waste(listed) {
            objects.extend(kind_of(listed).map(|kind| Waste::new(listed, kind)));
        }
    }
    objects.sort_by_key(|waste| KINDS.iter().position(|kind| *kind == waste.kind));
    Ok(Garbage::among(listing.iter(), objects, format!("{roots:?}")))
}

impl Marker<'_> {
    fn manifest(&self, hash: Hash) -> Option<&Listed> {
        self.stored.get(&hash)?.iter().copied().find(|listed| kind_of(listed) == Some("manifest"))
    }

    /// The tips, their nearest ancestors, and every Manifest that was still current within the retention time.
    async fn kept_manifests(&self, tips: BTreeSet<Hash>, retention: Retention) -> Result<BTreeSet<Hash>> {
        if let Some(&missing) = tips.iter().find(|&&tip| self.manifest(tip).is_none()) {
            return Err(
                Address::manifest(missing).damaged("a Ref names it, but the object is missing; nothing was deleted")
            );
        }
        let (mut kept, mut generation) = (tips.clone(), tips);
        for depth in 0.. {
            let is_followed = |hash: &Hash| {
                depth < retention.versions || self.manifest(*hash).is_some_and(|listed| retention.is_recent(listed))
            };
            let mut parents = BTreeSet::new();
            for hash in generation.into_iter().filter(is_followed) {
                // Marking reports a Manifest that cannot be read.
                parents.extend(History::load(self.store, hash).await?.into_iter().flat_map(|history| history.parents));
            }
            generation =
                parents.into_iter().filter(|&parent| self.manifest(parent).is_some() && kept.insert(parent)).collect();
            if generation.is_empty() {
                break;
            }
        }
        Ok(kept)
    }

    /// With `is_strict`, damage that could hide a reference is an error.
    async fn mark(&mut self, mut level: BTreeSet<Hash>, is_strict: bool) -> Result<()> {
        while !level.is_empty() {
            level.retain(|&hash| self.marked.insert(hash));
            let is_metadata = |listed: &&&Listed| {
                listed.key.as_str().split('/').rev().skip(1).any(|directory| METADATA.contains(&directory))
            };
            let objects = level.iter().flat_map(|&hash| {
                self.stored
                    .get(&hash)
                    .into_iter()
                    .flatten()
                    .filter(is_metadata)
                    .map(move |listed| (hash, Listed::clone(listed)))
            });
            let (objects, marker) = (objects.collect::<Vec<_>>(), &*self);
            let mut found = stream::iter(objects)
                .map(|(hash, listed)| marker.references(hash, listed, is_strict))
                .buffered(self.store.read_overlap());
            level = BTreeSet::new();
            while let Some(references) = found.next().await {
                match references {
                    Err(error) if error.kind() == ErrorKind::Refused && !is_strict => {}
                    references => level.extend(references?),
                }
            }
        }
        Ok(())
    }

    async fn references(&self, hash: Hash, listed: Listed, is_strict: bool) -> Result<Vec<Hash>> {
        let address = Address { key: listed.key.clone(), hash };
        let bytes = address.read(self.store).await?;
        let kind = kind_of(&listed);
        let mut value = match cbor::decode(&bytes) {
            // Other kinds need not be CBOR, and then cannot name anything that we would delete.
            Err(_) if kind.is_none() => return Ok(Vec::new()),
            decoded => decoded.map_err(|cause| address.damaged(cause))?,
        };
        let mut required: BTreeMap<Hash, Option<Address>> = BTreeMap::new();
        if kind == Some("manifest") {
            let manifest = Manifest::parse(value.clone()).map_err(|cause| address.damaged(cause))?;
            let track = |node: &crate::manifest::Node| {
                (node.key.address, node.dir().ok().map(|dir| dir.object("track", node.key.address)))
            };
            required.extend(manifest.tracks.all_nodes().map(track));
            required.extend(
                tombstones::head(&manifest)?.map(|head| (head, Some(Address::new(tombstones::DIRECTORY, head)))),
            );
            value.remove("parents");
        }
        value.remove("timeline");
        let mut found = Vec::new();
        cbor::collect_hashes(&value, &mut found);
        if kind.is_some_and(|kind| kind != "manifest") {
            required.extend(found.iter().map(|&hash| (hash, None)));
        }
        let is_present = |hash: &Hash| {
            self.stored
                .get(hash)
                .is_some_and(|stored| stored.iter().any(|listed| !listed.key.as_str().starts_with("bao-outboard/")))
        };
        match required.into_iter().find(|(hash, _)| is_strict && !is_present(hash)) {
            Some((_, Some(missing))) => Err(missing.damaged("the object is missing")),
            Some((missing, None)) => Err(address.damaged(format!("it names {missing}, which is missing"))),
            None => Ok(found),
        }
    }
}
