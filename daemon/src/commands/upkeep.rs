//! `compactd flush`, `purge`, `retrain` and `consolidate`: a one-shot run with upkeep in place of merges.

use compactd_actors::Report;
use compactd_storage::{Error, Purpose, RawSettings, Result, UpkeepKind, UpkeepRequest};
use serde::Serialize;

use super::one_shot::{check_refusals, describe_holds, run_once};
use crate::cli::{Global, Upkeep};
use crate::context::{Context, ignoring_branches};
use crate::output::{self, bytes};

/// What one task of the command takes on.
pub enum Scope {
    Groups,
    /// With the command's own flags. Such a task gets the whole memory budget.
    WholeField(RawSettings),
}

#[derive(Serialize)]
struct UpkeepReport {
    #[serde(flatten)]
    report: Report,
    /// After upkeep that removes data.
    #[serde(skip_serializing_if = "Option::is_none")]
    still_holding: Option<Vec<String>>,
}

pub async fn run(global: &Global, name: &'static str, arguments: Upkeep, scope: Scope) -> Result<()> {
    let sources = ignoring_branches(arguments.target.sources()?, arguments.ignore_branches);
    let mut context = Context::new(global, arguments.effort.lay_over(sources))?;
    let is_partial = arguments.modality.is_some() || arguments.effort.skip_refused;
    let mut request = UpkeepRequest { name, is_partial, arguments: RawSettings::default() };
    if let Scope::WholeField(flags) = scope {
        request.arguments = flags;
        context.config.limits.max_shard_concurrency = 1;
    }
    context.purpose = Purpose::Upkeep(request);
    let dataset = context.open().await?;
    let Some(&kind) = dataset.upkeep_kinds().iter().find(|kind| kind.name == name) else {
        return Err(Error::usage(format!("`{name}` does not apply to this {} dataset", dataset.format())));
    };
    let mut spec = context.spec(context.target());
    spec.plan.only_upkeep = Some(kind);
    spec.plan.only_field = arguments.modality;

    // Unlike a merge, upkeep can be overtaken by a writer, and then has to be done again.
    let mut report = run_once(&context, spec.clone(), &arguments.effort).await?;
    for _ in 0..arguments.effort.retries {
        if report.merges_dropped > 0 {
            let again = run_once(&context, spec.clone(), &arguments.effort).await?;
            report = Report {
                manifest: again.manifest.clone().or(report.manifest),
                merges: report.merges + again.merges,
                conflicts: report.conflicts + again.conflicts,
                bytes_read: report.bytes_read + again.bytes_read,
                bytes_written: report.bytes_written + again.bytes_written,
                ..again
            };
        }
    }
    if report.merges_dropped > 0 {
        return Err(Error::conflict(format!(
            "a writer changed the data during the {}, and nothing of its was lost; retry with --retries N, or work on a branch",
            kind.name
        )));
    }
    let document = UpkeepReport { report, still_holding: dataset.left_behind_by(kind).await? };
    output::report(context.json, &document, || describe(kind, &document))?;
    check_refusals(&document.report)
}

fn describe(kind: UpkeepKind, UpkeepReport { report, still_holding }: &UpkeepReport) -> String {
    let mut text = describe_holds(report);
    text += &match &report.manifest {
        Some(version) => format!(
            "Read {} and wrote {}.\nPublished {version}\n",
            bytes(report.bytes_read),
            bytes(report.bytes_written)
        ),
        None if !report.held.is_empty() => "Nothing was published.\n".to_owned(),
        None => format!("Nothing to {}.\n", kind.name),
    };
    if let Some(holders) = still_holding.as_ref().filter(|holders| report.manifest.is_some() || !holders.is_empty()) {
        text +=
            "\nDeleted data can still be in:\n  earlier versions, until `compactd gc` or a `retention` removes them\n";
        text.extend(holders.iter().map(|holder| format!("  {holder}\n")));
    }
    text
}
