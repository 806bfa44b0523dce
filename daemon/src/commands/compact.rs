//! `compactd compact`: one run of the pipeline.

use compactd_actors::Report;
use compactd_storage::Result;

use super::one_shot::{check_refusals, describe_holds, run_once};
use super::sharded;
use crate::cli::{Compact, Global};
use crate::context::Context;
use crate::output::{self, bytes, counted};

pub async fn run(global: &Global, Compact { selection, effort, sharding }: Compact) -> Result<()> {
    let context = Context::new(global, effort.lay_over(selection.sources()?))?;
    let spec = selection.spec(&context);
    let report = match (sharding.job_id.zip(sharding.of), sharding.shard) {
        (Some((id, of)), Some(shard)) => sharded::work(&context, spec, &effort, &id, shard, of).await?,
        (Some((id, of)), None) => sharded::orchestrate(&context, spec, &effort, &id, of).await?,
        (None, _) => run_once(&context, spec, &effort).await?,
    };
    output::report(context.json, &report, || describe(&report))?;
    check_refusals(&report)
}

fn describe(report: &Report) -> String {
    let examined = counted(report.cells_examined, "cell");
    let held = describe_holds(report);
    if let Some(result) = &report.result {
        return format!(
            "{held}Merged {} of {examined}. The orchestrator will publish {result}",
            report.cells_compacted
        );
    }
    let Some(version) = &report.manifest else { return format!("{held}Nothing to publish: examined {examined}.") };
    let counts: String =
        report.counts.iter().map(|(name, count)| format!("{}: {count}\n", name.replace('_', " "))).collect();
    format!(
        "{held}Compacted {} of {examined}, collapsing {}.\n{counts}Read {} and wrote {}.\nPublished {version}",
        report.cells_compacted,
        counted(report.fragments_collapsed, "fragment"),
        bytes(report.bytes_read),
        bytes(report.bytes_written),
    )
}
