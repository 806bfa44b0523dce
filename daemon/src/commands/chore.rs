//! `compactd flush`, `purge`, `retrain` and `consolidate`: one cycle of the pipeline, with chores in place of merges.

use compactd_actors::Report;
use compactd_storage::{ChoreKind, Error, Result, RetrainShape};

use super::compact::{check_refusals, describe_holds, run_cycle};
use crate::cli::{Chore, Global};
use crate::context::{Context, ignoring_branches};
use crate::output::{self, bytes};

pub async fn run(global: &Global, kind: ChoreKind, arguments: Chore, retrain: RetrainShape) -> Result<()> {
    let sources = ignoring_branches(arguments.target.sources()?, arguments.ignore_branches);
    let mut context = Context::new(global, arguments.effort.lay_over(sources))?;
    let rules = &mut context.config.datasets[0].rules;
    rules.asked_chore = Some(kind);
    rules.retrain = retrain;
    rules.flushes_fields_apart = arguments.modality.is_some() || arguments.effort.skip_refused;
    if matches!(kind, ChoreKind::Retrain | ChoreKind::Consolidate) {
        // Each of these takes a whole field, and gets the whole memory budget.
        context.config.limits.max_shard_concurrency = 1;
    }
    let dataset = context.open().await?;
    if !dataset.chores().contains(&kind) {
        return Err(Error::usage(format!("`{}` does not apply to this {} dataset", kind.name(), dataset.format())));
    }
    let mut spec = context.spec(context.target());
    (spec.plan.only_chore, spec.plan.only_field) = (Some(kind), arguments.modality);

    // Unlike a merge, a chore can be overtaken by a writer, and then has to be done again.
    let mut report = run_cycle(&context, spec.clone(), &arguments.effort).await?;
    for _ in 0..arguments.effort.retries {
        if report.merges_dropped > 0 {
            let again = run_cycle(&context, spec.clone(), &arguments.effort).await?;
            report = Report {
                manifest: again.manifest.clone().or(report.manifest),
                merges: report.merges + again.merges,
                ..again
            };
        }
    }
    if report.merges_dropped > 0 {
        return Err(Error::conflict(format!(
            "a writer changed the data during the {}, and nothing of its was lost; retry with --retries N, or work on a branch",
            kind.name()
        )));
    }
    if kind == ChoreKind::Purge {
        report.still_holding = Some(dataset.still_holding_deleted().await?);
    }
    output::report(context.json, &report, || describe(kind, &report))?;
    check_refusals(&report)
}

fn describe(kind: ChoreKind, report: &Report) -> String {
    let mut text = describe_holds(report);
    text += &match &report.manifest {
        Some(version) => format!(
            "Read {} and wrote {}.\nPublished {version}\n",
            bytes(report.bytes_read),
            bytes(report.bytes_written)
        ),
        None if !report.held.is_empty() => "Nothing was published.\n".to_owned(),
        None => format!("Nothing to {}.\n", kind.name()),
    };
    if let Some(holders) =
        report.still_holding.as_ref().filter(|holders| report.manifest.is_some() || !holders.is_empty())
    {
        text += "\nDeleted data can still be in:\n  earlier versions, until `compactd gc` removes them\n";
        text.extend(holders.iter().map(|holder| format!("  {holder}\n")));
    }
    text
}
