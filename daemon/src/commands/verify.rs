//! `compactd verify`: an integrity check.

use std::sync::Arc;

use compactd_storage::{Error, Meter, Result, TaskIo};
use serde_json::json;

use crate::cli::{Global, Target};
use crate::context::Context;
use crate::output::{self, bytes, counted};
use crate::signals;

pub async fn run(global: &Global, target: Target) -> Result<()> {
    let context = Context::new(global, target.sources()?)?;
    let dataset = context.open().await?;
    let meter = Arc::<Meter>::default();
    let io = TaskIo::new(dataset.store(), meter.clone(), context.config.limits.memory_budget as usize);
    let check = context.runtime.executor.run(async move { dataset.verify(&io).await });
    let report =
        signals::unless_stopped(output::with_progress("verifying", || (meter.bytes_read(), None), check)).await?;

    let document = json!({"ok": report.problems.is_empty(), "objects": report.objects, "bytes": report.bytes, "problems": report.problems});
    let problems = counted(report.problems.len() as u64, "problem");
    output::report(context.json, &document, || {
        format!("Checked {} ({}): {problems}.", counted(report.objects, "object"), bytes(report.bytes))
    })?;
    if report.problems.is_empty() {
        return Ok(());
    }
    let lines: String =
        report.problems.iter().map(|problem| format!("\n  {}: {}", problem.object, problem.cause)).collect();
    Err(Error::refused(format!("the dataset has {problems}:{lines}")))
}
