//! What is known of a store's Refs and their history. All of its datasets share this, so that requests grow with the
//! number of Refs and not with its square.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{ErrorKind, Result, Store};
use tokio::time::Instant;

use super::kept::{Freshness, Kept, KeptByHash};
use crate::codec::hash::Hash;
use crate::codec::manifest::{History, Manifest, Node};
use crate::version::refs::{self, Mark, Ref};
use crate::version::snapshot::{Content, Snapshot};

/// A disk can give two versions of a file one inode and one time, if they are written within a tick of its clock.
const COARSEST_TICK: Duration = Duration::from_secs(2);
/// A Manifest's place in history is small, and takes a request to find out.
const HISTORY_KEPT_UNUSED: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct KnownRefs {
    members: Kept<Arc<[Arc<Member>]>>,
    manifests: Kept<Arc<HashSet<Hash>>>,
    histories: KeptByHash<Option<Arc<History>>>,
    ancestors: KeptByHash<Option<Arc<Snapshot>>>,
}

/// A Ref that can be written to, from one of its commits to the next.
pub struct Member {
    pub name: String,
    mark: Mark,
    first_listed: Instant,
    /// When the mark was last found to stand for the same tip.
    confirmed: parking_lot::Mutex<Instant>,
    tip: Kept<Option<Arc<Outline>>>,
    snapshot: Kept<Option<Arc<Snapshot>>>,
    /// That of an earlier commit, to save reading its pages again.
    earlier: parking_lot::Mutex<Option<Arc<Snapshot>>>,
}

/// Enough of a tip to tell whether it is of the same dataset as another.
pub struct Outline {
    pub hash: Hash,
    /// None for a `publish_to` Ref, which nobody merges.
    pub fields: Vec<Node>,
}

/// The SDK cannot merge what is damaged or gone.
fn unless_refused<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Refused => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// What is damaged may be repaired, and the rest never changes.
fn is_whole_or_fresh(snapshot: &Option<Arc<Snapshot>>, is_fresh: bool) -> bool {
    let is_whole =
        |snapshot: &Snapshot| snapshot.fields.iter().all(|field| !matches!(field.content, Content::Refused(_)));
    is_fresh || snapshot.as_deref().is_some_and(is_whole)
}

impl KnownRefs {
    /// In order of their names. This costs one listing, and reads none of them.
    pub async fn members(&self, store: &Store, freshness: Freshness) -> Result<Arc<[Arc<Member>]>> {
        self.members.get(freshness, |_, is_fresh| is_fresh, || self.list(store)).await
    }

    async fn list(&self, store: &Store) -> Result<Arc<[Arc<Member>]>> {
        self.histories.forget_unused(HISTORY_KEPT_UNUSED);
        let before = self.members.latest().unwrap_or_default();
        let before: HashMap<&str, &Arc<Member>> = before.iter().map(|member| (member.name.as_str(), member)).collect();
        let (mut members, watched) = (Vec::new(), store.for_watching());
        for (name, mark) in refs::list_with_marks(store).await? {
            match before.get(name.as_str()).copied() {
                _ if refs::is_frozen(&name) => {}
                Some(known) if known.mark == mark && !known.has_moved_unmarked(&watched).await => {
                    members.push(known.clone());
                }
                known => members.push(Arc::new(Member::new(name, mark, known.map(Arc::as_ref)))),
            }
        }
        // An ancestor can be as large as a tip, and only a change among the Refs makes one useless.
        let is_known =
            |member: &Arc<Member>| before.get(member.name.as_str()).is_some_and(|old| Arc::ptr_eq(old, member));
        if members.len() != before.len() || !members.iter().all(is_known) {
            self.ancestors.forget_unused(Duration::ZERO);
        }
        Ok(members.into())
    }

    /// The Manifests that are in the store, listed after `tip` was written.
    pub async fn manifests(&self, store: &Store, freshness: Freshness, tip: Hash) -> Result<Arc<HashSet<Hash>>> {
        let list = || async {
            let listing = store.list("manifests").await?;
            Ok(Arc::new(listing.iter().filter_map(|listed| Hash::from_text(listed.key.file_name())).collect()))
        };
        self.manifests.get(freshness, |stored, is_fresh| is_fresh && stored.contains(&tip), list).await
    }

    /// `None` where garbage collection has ended the history.
    pub async fn history(&self, store: &Store, freshness: Freshness, hash: Hash) -> Result<Option<Arc<History>>> {
        let read = || async { Ok(History::load(store, hash).await?.map(Arc::new)) };
        self.histories.of(hash).get(freshness, |history, is_fresh| is_fresh || history.is_some(), read).await
    }

    /// The version `hash`, which is an ancestor of `later`.
    pub async fn ancestor(
        &self,
        store: &Store,
        freshness: Freshness,
        hash: Hash,
        later: &Arc<Snapshot>,
    ) -> Result<Option<Arc<Snapshot>>> {
        if hash == later.hash {
            return Ok(Some(later.clone()));
        }
        let read = || async { unless_refused(Snapshot::load(store, hash, Some(later)).await.map(Arc::new)) };
        self.ancestors.of(hash).get(freshness, is_whole_or_fresh, read).await
    }
}

impl Member {
    fn new(name: String, mark: Mark, before: Option<&Member>) -> Member {
        let earlier = before.and_then(|before| before.snapshot.latest().flatten().or(before.earlier.lock().clone()));
        let now = Instant::now();
        Member {
            name,
            mark,
            first_listed: now,
            confirmed: now.into(),
            tip: Kept::default(),
            snapshot: Kept::default(),
            earlier: earlier.into(),
        }
    }

    /// Looks at the Ref itself, for as long as its mark cannot be trusted. An ETag always can.
    async fn has_moved_unmarked(&self, store: &Store) -> bool {
        if store.directory().is_none() || *self.confirmed.lock() > self.first_listed + COARSEST_TICK {
            return false;
        }
        let Some(known) = self.tip.latest().flatten() else { return false };
        let now = Instant::now();
        let has_moved = !self.read_ref(store).await.is_ok_and(|hash| hash == Some(known.hash));
        if !has_moved {
            *self.confirmed.lock() = now;
        }
        has_moved
    }

    async fn read_ref(&self, store: &Store) -> Result<Option<Hash>> {
        Ok(Ref::new(store, &self.name)?.read().await?.map(|tip| tip.manifest))
    }

    pub async fn tip(&self, store: &Store, freshness: Freshness) -> Result<Option<Arc<Outline>>> {
        let read = || async {
            let Some(hash) = unless_refused(self.read_ref(store).await)?.flatten() else { return Ok(None) };
            let Some(manifest) = unless_refused(Manifest::load(store, hash).await)? else { return Ok(None) };
            let fields = if manifest.mirrored(&self.name).is_some() { Vec::new() } else { manifest.tracks.active };
            Ok(Some(Arc::new(Outline { hash, fields })))
        };
        self.tip.get(freshness, |tip, is_fresh| is_fresh || tip.is_some(), read).await
    }

    /// All of the `tip` that [`Member::tip`] has given. What it has in common with `like` is not read again.
    pub async fn snapshot(
        &self,
        store: &Store,
        freshness: Freshness,
        tip: Hash,
        like: &Snapshot,
    ) -> Result<Option<Arc<Snapshot>>> {
        let read = || async {
            let earlier = self.earlier.lock().take();
            unless_refused(Snapshot::load(store, tip, Some(earlier.as_deref().unwrap_or(like))).await.map(Arc::new))
        };
        self.snapshot.get(freshness, is_whole_or_fresh, read).await
    }
}
