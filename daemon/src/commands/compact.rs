//! `compactd compact`: one cycle of the pipeline.

use compactd_actors::{DatasetSpec, Pipeline, Report};
use compactd_config::Sources;
use compactd_storage::{Error, ErrorKind, Result};

use super::sharded;
use crate::cli::{Compact, Effort, Global};
use crate::context::Context;
use crate::output::{self, bytes, counted};
use crate::signals;

impl Effort {
    pub fn lay_over(&self, sources: Sources) -> Sources {
        sources
            .with_flag("max_shard_concurrency", self.max_shard_concurrency.as_ref())
            .with_flag("memory_budget", self.memory_budget.as_ref())
            .with_flag("read_rate", self.read_rate.as_ref())
            .with_flag("write_rate", self.write_rate.as_ref())
    }
}

pub async fn run(global: &Global, Compact { selection, effort, sharding }: Compact) -> Result<()> {
    let context = Context::new(global, effort.lay_over(selection.sources()?))?;
    let spec = selection.spec(&context);
    let report = match (sharding.job_id.zip(sharding.of), sharding.shard) {
        (Some((id, of)), Some(shard)) => sharded::work(&context, spec, &effort, &id, shard, of).await?,
        (Some((id, of)), None) => sharded::orchestrate(&context, spec, &effort, &id, of).await?,
        (None, _) => run_cycle(&context, spec, &effort).await?,
    };
    output::report(context.json, &report, || describe(&report))?;
    check_refusals(&report)
}

pub async fn run_cycle(context: &Context, mut spec: DatasetSpec, effort: &Effort) -> Result<Report> {
    (spec.publish.retries, spec.publish.skip_refused) = (effort.retries, effort.skip_refused);
    let measure = || {
        let board = context.runtime.board.datasets().pop();
        board.map_or((0, Some(0)), |board| (board.meter.bytes_read(), Some(board.status().backlog_bytes)))
    };
    let cycle = Pipeline::run_once(context.runtime.clone(), context.config.limits.clone(), spec);
    signals::unless_stopped(output::with_progress("merging", measure, cycle)).await.map_err(advise)
}

pub fn advise(error: Error) -> Error {
    if error.kind() != ErrorKind::Conflict {
        return error;
    }
    Error::conflict(format!(
        "{error}; retry, with --retries N to keep the finished merges, or compact on a branch and merge it"
    ))
}

pub fn check_refusals(report: &Report) -> Result<()> {
    if report.refused.is_empty() {
        return Ok(());
    }
    let refusals: String = report.refused.iter().map(|refusal| format!("\n  {refusal}")).collect();
    Err(Error::refused(format!("skipped {}:{refusals}", counted(report.refused.len() as u64, "refused group"))))
}

pub fn describe_holds(report: &Report) -> String {
    report.held.iter().map(|note| format!("{note}; --ignore-branches overrides this\n")).collect()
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
