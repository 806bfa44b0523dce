//! `compactd gc`: reports, or deletes, what nothing refers to.

use std::collections::BTreeMap;

use compactd_config::Sources;
use compactd_storage::{Garbage, Lease, Result, Retention, Store, collect_garbage};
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

pub async fn find(context: &Context, keep: &Keep, deletes: bool) -> Result<Garbage> {
    let store = Store::open(&context.target().location, &context.config.store)?;
    let (format, names) = formats::detect(&store).await?;
    let runtime = &context.runtime;
    let retention =
        Retention { versions: keep.keep_manifests, since: runtime.clock.now().saturating_sub(keep.keep_since) };
    let lease =
        |name: &String| Lease::new(&store, name, &runtime.owner, runtime.clock.clone(), runtime.entropy.clone());
    let leases: Vec<Lease> = names.iter().map(lease).collect::<Result<_>>()?;
    let work = async move {
        if deletes {
            collect_garbage(format, &store, retention, &leases).await
        } else {
            format.find_garbage(&store, retention).await
        }
    };
    signals::unless_stopped(runtime.executor.run(work)).await
}

pub async fn run(global: &Global, arguments: Gc) -> Result<()> {
    let context = Context::new(global, Sources::for_url(&arguments.url)?)?;
    let garbage = find(&context, &arguments.keep, arguments.delete).await?;
    let mut kinds: BTreeMap<&str, Amount> = BTreeMap::new();
    for waste in &garbage.objects {
        let amount = kinds.entry(waste.kind).or_default();
        (amount.objects, amount.bytes) = (amount.objects + 1, amount.bytes + waste.bytes);
    }
    let document = json!({"deleted": arguments.delete, "objects": garbage.objects.len(), "bytes": garbage.bytes(), "kinds": kinds, "kept_bytes": garbage.kept_bytes});
    output::report(context.json, &document, || {
        let (freed, kept) = (bytes(garbage.bytes()), bytes(garbage.kept_bytes));
        if kinds.is_empty() {
            return format!("No garbage; all {kept} are in use or too recent.");
        }
        let mut rows = vec![header(["kind", "objects", "bytes"])];
        rows.extend(
            kinds
                .iter()
                .map(|(kind, amount)| vec![(*kind).to_owned(), amount.objects.to_string(), bytes(amount.bytes)]),
        );
        output::table(1, &rows)
            + &match arguments.delete {
                true => format!("\nDeleted {freed} and kept {kept}."),
                false => format!(
                    "\nA dry run: {freed} could go and {kept} would stay. To delete, add --delete --writers-paused."
                ),
            }
    })
}
