//! What the commands that run the pipeline once have in common.

use compactd_actors::{DatasetSpec, Pipeline, Report};
use compactd_config::Sources;
use compactd_storage::{Error, ErrorKind, Result};

use crate::cli::Effort;
use crate::context::Context;
use crate::output::{self, counted};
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

pub async fn run_once(context: &Context, mut spec: DatasetSpec, effort: &Effort) -> Result<Report> {
    spec.publish.retries = effort.retries;
    spec.publish.skip_refused = effort.skip_refused;
    let measure = || match context.runtime.status.datasets().pop() {
        Some(entry) => (entry.meter.bytes_read(), Some(entry.status().condition.backlog_bytes)),
        None => (0, Some(0)),
    };
    let run = Pipeline::run_once(context.runtime.clone(), context.config.limits.clone(), spec);
    signals::unless_stopped(output::with_progress("merging", measure, run)).await.map_err(advise)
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
    // An input that cannot be read is a failure of the store, whose exit code stands with or without the flag.
    let kind = if report.has_unreadable_input { ErrorKind::Unavailable } else { ErrorKind::Refused };
    Err(Error::new(kind, format!("skipped {}:{refusals}", counted(report.refused.len() as u64, "refused group"))))
}

pub fn describe_holds(report: &Report) -> String {
    report.held.iter().map(|note| format!("{note}; --ignore-branches overrides this\n")).collect()
}
