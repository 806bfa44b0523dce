//! `compactd gc`: reports, or deletes, what nothing refers to.

use std::collections::BTreeMap;

use compactd_config::Sources;
use compactd_storage::{Error, Garbage, HistoryReport, Lease, Result, Retention, Store, TrimReport, collect_garbage};
use serde::Serialize;
use serde_json::json;

use crate::cli::{Gc, Global, Keep};
use crate::context::Context;
use crate::output::{self, bytes, header};
use crate::{formats, signals};

#[derive(Default, Serialize)]
struct Amount {
    objects: u64,
    bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Actions {
    deletes: bool,
    trims_history: bool,
}

/// What a plain dry run finds.
pub async fn find(context: &Context, keep: &Keep) -> Result<Garbage> {
    collect(context, keep, Actions::default()).await
}

async fn collect(context: &Context, keep: &Keep, actions: Actions) -> Result<Garbage> {
    let store = Store::open(&context.target().location, &context.config.store)?;
    let (format, names) = formats::detect(&store).await?;
    if actions.trims_history && !format.can_trim_history() {
        let name = format.name();
        return Err(Error::usage(format!("--trim-history does not apply to a {name} store; leave it out")));
    }
    let runtime = &context.runtime;
    let now = runtime.clock.now();
    let retention = Retention {
        versions: keep.keep_manifests,
        since: now.saturating_sub(keep.keep_since),
        now,
        trims_history: actions.trims_history,
    };
    let entropy = runtime.entropy.clone();
    let lease =
        |name: &String| Lease::new(&store, name, &runtime.owner, runtime.clock.clone(), runtime.entropy.clone());
    let leases: Vec<Lease> = names.iter().map(lease).collect::<Result<_>>()?;
    let work = async move {
        if actions.deletes {
            if actions.trims_history {
                store.check_conditional_writes(&entropy).await?;
            }
            collect_garbage(format, &store, retention, &leases).await
        } else {
            format.find_garbage(&store, retention).await
        }
    };
    signals::unless_stopped(runtime.executor.run(work)).await
}

pub async fn run(global: &Global, arguments: Gc) -> Result<()> {
    let context = Context::new(global, Sources::for_url(&arguments.url)?)?;
    let actions = Actions { deletes: arguments.delete, trims_history: arguments.trim_history };
    let garbage = collect(&context, &arguments.keep, actions).await?;
    let mut kinds: BTreeMap<&str, Amount> = BTreeMap::new();
    for object in &garbage.objects {
        let amount = kinds.entry(object.kind).or_default();
        amount.objects += 1;
        amount.bytes += object.bytes;
    }
    let mut document = json!({
        "deleted": actions.deletes,
        "objects": garbage.objects.len(),
        "bytes": garbage.bytes(),
        "kinds": kinds,
        "kept_bytes": garbage.kept_bytes,
    });
    let mut lines = vec![describe_garbage(&garbage, &kinds, actions)];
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
    output::report(context.json, &document, || lines.join("\n"))
}

fn describe_garbage(garbage: &Garbage, kinds: &BTreeMap<&str, Amount>, actions: Actions) -> String {
    let (freed, kept) = (bytes(garbage.bytes()), bytes(garbage.kept_bytes));
    if kinds.is_empty() {
        return format!("No garbage; all {kept} are in use or too recent.");
    }
    let mut rows = vec![header(["kind", "objects", "bytes"])];
    rows.extend(
        kinds.iter().map(|(kind, amount)| vec![(*kind).to_owned(), amount.objects.to_string(), bytes(amount.bytes)]),
    );
    let table = output::table(1, &rows);
    if actions.deletes {
        format!("{table}\nDeleted {freed} and kept {kept}.")
    } else {
        format!("{table}\nA dry run: {freed} could go and {kept} would stay. To delete, add --delete --writers-paused.")
    }
}

fn quoted(names: &[String]) -> String {
    names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

fn describe_trim(trim: &TrimReport, actions: Actions) -> Vec<String> {
    let mut lines = Vec::new();
    if !trim.refs.is_empty() {
        let verb = if actions.deletes { "starts" } else { "would, with --delete --writers-paused, start" };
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
