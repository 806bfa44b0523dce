//! `compactd gc`: reports, or collects, what nothing refers to.

use std::collections::BTreeMap;
use std::sync::Arc;

use compactd_config::Sources;
use compactd_storage::{Collected, Collection, Error, HistoryReport, Keep, Lease, Result, Scan, TrimReport, Volume};
use serde_json::json;

use crate::cli::{self, Gc, Global};
use crate::context::{Context, SHORT_RETENTION};
use crate::output::{self, bytes, counted, header};
use crate::{formats, signals};

const OLD_VERSIONS: &str = "This bucket keeps old versions, so nothing was freed or erased: each deleted object stays as \
    a noncurrent version. To get the rest, add a lifecycle rule with NoncurrentVersionExpiration, or delete those versions.";

#[derive(Clone, Copy, Default)]
struct Actions {
    deletes: bool,
    trims_history: bool,
}

fn keep(flags: &cli::Keep, trims_history: bool) -> Keep {
    Keep { versions: flags.keep_manifests, retention: flags.keep_since, trims_history }
}

/// What a dry run finds.
pub async fn scan(context: &Context, flags: &cli::Keep) -> Result<Scan> {
    let keep = keep(flags, false);
    let (collection, ..) = formats::collection(context.store()?, &context.runtime).await?;
    let store = collection.store().metered(context.meter());
    let scan = async move { collection.scan(&store, keep).await };
    signals::unless_stopped(context.runtime.executor.run(scan)).await
}

async fn collect(
    context: &Context,
    collection: Arc<Collection>,
    names: &[String],
    arguments: &Gc,
) -> Result<Collected> {
    let (runtime, meter) = (context.runtime.clone(), context.meter());
    let lease = |name: &String| {
        Lease::new(collection.store(), name, &runtime.owner, runtime.clock.clone(), runtime.entropy.clone())
    };
    let leases: Vec<Lease> = names.iter().map(lease).collect::<Result<_>>()?;
    let (keep, deletes, is_paused) =
        (keep(&arguments.keep, arguments.trim_history), arguments.delete, arguments.writers_paused);
    let work = async move {
        if !deletes {
            return collection.scan(&collection.store().metered(meter), keep).await.map(Collected::nothing_of);
        }
        if keep.trims_history {
            collection.store().check_conditional_writes(&runtime.entropy).await?;
        }
        if is_paused {
            collection.collect_at_once(keep, &leases, meter).await
        } else {
            collection.collect(keep, meter).await
        }
    };
    signals::unless_stopped(context.runtime.executor.run(work)).await
}

pub async fn run(global: &Global, arguments: Gc) -> Result<()> {
    let context = Context::new(global, Sources::for_url(&arguments.url)?)?;
    let actions = Actions { deletes: arguments.delete, trims_history: arguments.trim_history };
    let (collection, format, names) = formats::collection(context.store()?, &context.runtime).await?;
    if actions.trims_history && !format.can_trim_history() {
        let name = format.name();
        return Err(Error::usage(format!("--trim-history does not apply to a {name} store; leave it out")));
    }
    if arguments.delete && !arguments.writers_paused && arguments.keep.keep_since < SHORT_RETENTION {
        tracing::warn!("--keep-since is short; rows that a writer stages for longer before it commits are lost");
    }
    let collection = Arc::new(collection);
    let collected = collect(&context, collection.clone(), &names, &arguments).await?;
    let (garbage, space) = (&collected.scan.garbage, collected.space_after());
    let keeps_old_versions = collection.store().keeps_old_versions();
    let mut kinds: BTreeMap<&str, Volume> = BTreeMap::new();
    for object in garbage.objects.iter() {
        kinds.entry(object.kind).or_default().add(object.bytes);
    }
    let mut document = json!({
        "deleted": actions.deletes,
        "objects": garbage.objects.len(),
        "bytes": garbage.bytes(),
        "kinds": kinds,
        "kept_bytes": garbage.kept_bytes,
        "live_bytes": space.live_bytes,
        "trash_bytes": space.trash_bytes,
        "trashed": collected.trashed,
        "restored": collected.restored,
        "freed_bytes": if keeps_old_versions { 0 } else { collected.deleted.bytes },
        "aborted_uploads": collected.aborted_uploads,
        "bucket_keeps_versions": keeps_old_versions,
    });
    let mut lines = describe_garbage(&collected, &kinds, actions);
    if let Some(history) = &garbage.history {
        document["history_manifests"] = json!(history.manifests);
        document["history_bytes"] = json!(history.bytes);
        document["history_is_cut"] = json!(history.is_cut);
        document["undated_versions"] = json!(history.undated_versions);
        if let Some(trim) = &history.trim {
            document["trim_history"] = json!(trim);
            lines.extend(describe_trim(trim, actions));
        }
        lines.extend(describe_history(history, actions));
    }
    if keeps_old_versions && actions.deletes {
        lines.push(OLD_VERSIONS.to_owned());
    }
    output::report(context.json, &document, || lines.join("\n"))?;
    collected
        .trim_failure
        .map_or(Ok(()), |error| Err(error.within("the rest was collected, but the history was not trimmed")))
}

fn describe_garbage(collected: &Collected, kinds: &BTreeMap<&str, Volume>, actions: Actions) -> Vec<String> {
    let (found, kept) = (bytes(collected.scan.garbage.bytes()), bytes(collected.scan.garbage.kept_bytes));
    let mut lines = Vec::new();
    if kinds.is_empty() {
        lines.push(format!("No garbage; all {kept} are in use or too recent."));
    } else {
        let mut rows = vec![header(["kind", "objects", "bytes"])];
        for (kind, volume) in kinds {
            rows.push(vec![(*kind).to_owned(), volume.objects.to_string(), bytes(volume.bytes)]);
        }
        lines.push(output::table(1, &rows));
        if !actions.deletes {
            lines.push(format!("A dry run: {found} could go and {kept} would stay. To collect it, add --delete."));
        }
    }
    if collected.restored.objects > 0 {
        lines.push(format!("Put back {} that a version names.", counted(collected.restored.objects, "object")));
    }
    if collected.deleted.objects > 0 {
        lines.push(format!("Deleted {} and kept {kept}.", bytes(collected.deleted.bytes)));
    }
    if collected.aborted_uploads > 0 {
        lines.push(format!("Aborted {} that compactd had left open.", counted(collected.aborted_uploads, "upload")));
    }
    if collected.trashed.objects > 0 {
        lines.push(format!("Moved {} into the trash.", bytes(collected.trashed.bytes)));
    }
    let trash_bytes = collected.space_after().trash_bytes;
    if trash_bytes > 0 {
        lines.push(format!(
            "The trash holds {}. A run with --delete empties what has been there for --keep-since.",
            bytes(trash_bytes)
        ));
    }
    lines
}

fn quoted(names: &[String]) -> String {
    names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

fn describe_trim(trim: &TrimReport, actions: Actions) -> Vec<String> {
    let mut lines = Vec::new();
    if !trim.refs.is_empty() {
        let verb = if actions.deletes { "starts" } else { "would, with --delete, start" };
        lines.push(format!("The history of {} {verb} afresh.", quoted(&trim.refs)));
    } else if trim.waiting.is_empty() {
        lines.push("There is no history to trim.".to_owned());
    }
    if !trim.detached.is_empty() {
        let branches = quoted(&trim.detached);
        lines.push(format!(
            "These have no commit that the trunk lacks, and cannot be merged after a trim: {branches}. \
             Branch anew for more work."
        ));
    }
    for waiting in &trim.waiting {
        let (name, branches) = (&waiting.ref_name, quoted(&waiting.branches));
        lines.push(format!(
            "The history of `{name}` stays, because a trim would end merges with {branches}. \
             Merge and delete each such branch, then run this again."
        ));
    }
    lines
}

fn describe_history(history: &HistoryReport, actions: Actions) -> Vec<String> {
    let mut lines = Vec::new();
    if history.manifests > 0 {
        let (size, count) = (bytes(history.bytes), history.manifests);
        let remedy = if actions.trims_history {
            " Snapshots, tags, `publish_to` Refs and Refs that wait keep theirs."
        } else {
            " --trim-history lets them go."
        };
        lines.push(format!("{size} in {count} Manifests stay only as history, which union merges need.{remedy}"));
    }
    if history.is_cut && !actions.trims_history {
        lines.push(
            "An ancestor Manifest is missing or damaged, so union merges fail. --trim-history mends that.".to_owned(),
        );
    }
    if history.undated_versions > 0 {
        lines.push(format!(
            "{} earlier versions stay because a Ref may have left them lately. \
             They can go once --keep-since has passed after a run with --delete.",
            history.undated_versions
        ));
    }
    lines
}
