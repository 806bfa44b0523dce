//! Moving a Ref, and finding out whether it moved when the store's answer does not say.

use compactd_storage::{Error, Result, Store, Swap, SwapLock};

use crate::codec::hash::Hash;
use crate::codec::manifest::History;
use crate::version::refs::{Ref, Tip};

/// How far back to look for our Manifest. The search normally ends at the Manifest that we replaced.
const MAX_ANCESTORS: usize = 10_000;

/// One compare-and-swap. Sending it again is harmless: it can land only once.
#[derive(Clone)]
pub struct Move {
    pub from: Option<Tip>,
    pub to: Hash,
}

impl Move {
    /// True if the move landed, false if another commit won. After an error the outcome is unknown.
    pub async fn send(&self, store: &Store, target: &Ref, lock: &SwapLock) -> Result<bool> {
        let doubt = match target.swap(lock, self.from.as_ref(), self.to).await? {
            Swap::Done => return Ok(true),
            // Renamed but not synced: visible now, yet it might not survive a power loss.
            Swap::Unknown(error) if store.directory().is_some() => return Err(error),
            Swap::Unknown(error) => error,
            Swap::Rejected => {
                Error::io("move", format!("the Ref `{}`", target.name()), "the store turned down a valid swap")
            }
        };
        let from = self.from.as_ref().map(|tip| tip.manifest);
        match target.read().await?.map(|tip| tip.manifest) {
            // The write may yet arrive.
            current if current == from => Err(doubt),
            Some(current) => self.is_in_ancestry(store, current, from).await,
            None => Ok(false),
        }
    }

    /// A Ref's own history runs along first parents; the others belong to merged branches.
    async fn is_in_ancestry(&self, store: &Store, mut current: Hash, from: Option<Hash>) -> Result<bool> {
        for _ in 0..MAX_ANCESTORS {
            if current == self.to || Some(current) == from {
                break;
            }
            match History::load(store, current)
                .await?
                .and_then(|history| history.parents.first().copied().or(history.trimmed_from))
            {
                Some(parent) => current = parent,
                None => break,
            }
        }
        Ok(current == self.to)
    }
}
