//! From edits to a commit that is stored and checked, and only waits for the Ref to move.
//!
//! An edit can drop out at three points: its inputs are gone, a branch needs them, or the commit fails its check.
//! The commit is then made again from the others.

pub mod commit;
pub mod proof;

use std::collections::BTreeSet;

use compactd_storage::{Edit, Published, Result, Store};

use crate::branches::{Holds, Relatives};
use crate::codec::hash::Hash;
use crate::codec::objects::NewObject;
use crate::codec::tombstones;
use crate::edit::patch::Patch;
use crate::edit::revision::Revision;
use crate::letting_go;
use crate::lineage::Cutting;
use crate::publish::commit::{Draft, apply_revisions, write_objects};
use crate::publish::proof::Intent;
use crate::settings::Options;
use crate::version::snapshot::{Content, Snapshot};

/// What a commit starts from.
pub struct Ground<'a> {
    pub store: &'a Store,
    pub options: &'a Options,
    /// The source's version, with the merges that a `publish_to` Ref has already.
    pub view: &'a Snapshot,
    /// The version that the moving Ref points at, or else the source's.
    pub stored: &'a Snapshot,
    pub errand: Errand<'a>,
}

/// What a commit is for, besides its edits.
#[derive(Clone, Copy, PartialEq)]
pub enum Errand<'a> {
    None,
    /// It also cuts the lineage in place, if that has passed this share of its limit.
    CutLineage(f64),
    /// It also lets go of all the past that it may.
    LetGo,
    /// It is for the `publish_to` Ref of this name, and due even without an edit if that Ref `is_behind`.
    Mirror {
        name: &'a str,
        is_behind: bool,
    },
}

pub struct Prepared {
    /// The Manifest's hash and all new objects; `None` if nothing would change.
    pub commit: Option<(Hash, Vec<NewObject>)>,
    pub published: Published,
}

/// An edit that is still in the running: its position, and its revisions with the positions of their fields.
struct Candidate<'a> {
    edit: usize,
    revisions: Vec<(usize, &'a Revision)>,
}

/// Takes the candidates that touch `field` out, and returns the positions of their edits.
fn withdraw(candidates: &mut Vec<Candidate>, field: usize) -> Vec<usize> {
    let touches_field = |candidate: &mut Candidate| candidate.revisions.iter().any(|(position, _)| *position == field);
    candidates.extract_if(.., touches_field).map(|candidate| candidate.edit).collect()
}

pub async fn prepare(ground: &Ground<'_>, relatives: &mut Relatives, edits: &[Edit]) -> Result<Prepared> {
    let Ground { store, options, view, stored, errand } = *ground;
    let patches: Vec<Patch> = edits.iter().map(Patch::of).collect::<Result<_>>()?;
    let mut published = Published::nothing(edits);
    let mut candidates = fitting(store, view, &patches).await?;
    let holds = Holds::new(relatives, view, &options.settings);
    candidates.retain(|candidate| {
        let hold = candidate.revisions.iter().find_map(|(field, revision)| holds.on_revision(*field, revision));
        let is_free = hold.is_none();
        published.held.extend(hold.map(|note| (candidate.edit, note)));
        is_free
    });
    let mut cutting = match errand {
        Errand::LetGo => Cutting::for_space(view, &holds),
        Errand::CutLineage(share) => Cutting::of_all(share, view, &holds),
        _ => Cutting::of_new_tracks(options.settings.lineage_cut_share),
    };
    if options.retention.is_some() {
        cutting.share_for_new_tracks = 0.0;
    }
    let trims = errand == Errand::LetGo && letting_go::may_trim(options, view, relatives);

    loop {
        let mut revised = view.clone();
        let revisions: Vec<_> = candidates.iter().flat_map(|candidate| candidate.revisions.iter().copied()).collect();
        let mut outcomes = apply_revisions(&mut revised, &revisions)?.into_iter();
        // Only a flush has several revisions, and those need no entry of the Track, so none of them fails here.
        candidates
            .retain(|candidate| outcomes.by_ref().take(candidate.revisions.len()).fold(true, |all, one| all & one));
        let revisions: Vec<_> = candidates.iter().flat_map(|candidate| candidate.revisions.iter().copied()).collect();
        let mut draft = Draft::new(&revised, &cutting)?;

        // A flush only adds, as the SDK's own would.
        let rewritten: BTreeSet<usize> =
            revisions.iter().filter(|(_, revision)| revision.flushed.is_none()).map(|(field, _)| *field).collect();
        let holds = Holds::new(relatives, view, &options.settings);
        let spoilt = |field: usize| {
            holds
                .on_result(&revised.fields[field], &draft.manifest)
                .map(|(branch, note)| (field, branch.to_owned(), note))
        };
        if let Some((field, branch, note)) = rewritten.into_iter().find_map(spoilt) {
            relatives.remember_spoiling(&branch, view.fields[field].node.key.address);
            published.held.extend(withdraw(&mut candidates, field).into_iter().map(|edit| (edit, note.clone())));
            continue;
        }

        // The check loads the new indexes again, so it gets their room.
        drop(revised);

        let mut commit = None;
        let is_behind = matches!(errand, Errand::Mirror { is_behind: true, .. });
        if is_behind || trims || draft.is_cut_in_place || (draft.has_changes && !candidates.is_empty()) {
            if let Errand::Mirror { name, .. } = errand {
                draft.manifest.mark_as_mirror(name, &options.ref_name, view.hash);
                draft.skip_pages_of(stored);
            }
            if trims {
                draft.manifest.start_history_after(view.hash);
            }
            let (hash, objects) = draft.encode(options.clock.now_nanos(), "compact");
            write_objects(store, &objects).await?;
            let defects =
                proof::check_commit(store, hash, &Intent { before: view, stored, revisions: &revisions, trims })
                    .await?;
            if let Some((field, defect)) = defects.into_iter().next() {
                let culprits = withdraw(&mut candidates, field);
                if culprits.is_empty() {
                    return Err(defect);
                }
                published.rejected.extend(culprits.into_iter().map(|edit| (edit, defect.clone())));
                continue;
            }
            published.version = Some(hash.to_string());
            commit = Some((hash, objects));
        }
        for candidate in candidates {
            published.applied[candidate.edit] = true;
        }
        return Ok(Prepared { commit, published });
    }
}

/// The patches whose conditions the Manifest of `view` meets.
async fn fitting<'a>(store: &Store, view: &Snapshot, patches: &'a [Patch]) -> Result<Vec<Candidate<'a>>> {
    let is_writable = |(position, _): &(usize, &Revision)| {
        let field = &view.fields[*position];
        !matches!(field.content, Content::Refused(_)) && view.obstacle(store, &field.node).is_none()
    };
    let mut candidates = Vec::new();
    for (edit, patch) in patches.iter().enumerate() {
        if let Some(revisions) = patch.placed_in(view)
            && revisions.iter().all(is_writable)
        {
            candidates.push(Candidate { edit, revisions });
        }
    }
    let purge_of = |(position, revision): &(usize, &Revision)| {
        revision.under_tombstones.map(|head| (head, view.fields[*position].node.key.timeline))
    };
    let purges: BTreeSet<_> =
        candidates.iter().flat_map(|candidate| &candidate.revisions).filter_map(purge_of).collect();
    for (head, timeline) in purges {
        if !tombstones::still_hold(store, head, &view.manifest, timeline).await? {
            candidates.retain(|candidate| {
                candidate.revisions.iter().all(|placed| purge_of(placed) != Some((head, timeline)))
            });
        }
    }
    Ok(candidates)
}
