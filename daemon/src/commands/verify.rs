//! `compactd verify`: an integrity check.

use compactd_storage::{Error, ErrorKind, Result, TaskIo};
use serde_json::json;

use crate::cli::{Global, Target};
use crate::context::Context;
use crate::output::{self, bytes, counted};
use crate::{formats, signals};

pub async fn run(global: &Global, target: Target) -> Result<()> {
    let context = Context::new(global, target.sources()?)?;
    let dataset = context.open().await?;
    let meter = context.meter();
    let io = TaskIo::new(dataset.store(), meter.clone(), context.config.limits.memory_budget as usize);
    let check = context.runtime.executor.run(async move { dataset.verify(&io).await });
    let outcome =
        signals::unless_stopped(output::with_progress("verifying", || (meter.bytes_read(), None), check)).await;
    let is_damaged =
        outcome.as_ref().map_or_else(|error| error.kind() == ErrorKind::Refused, |report| !report.problems.is_empty());
    let restorable = if is_damaged { count_restorable(&context).await } else { 0 };
    let remedy = match restorable {
        0 => String::new(),
        count => format!(
            "\nThe trash holds {} that a Ref needs; `compactd restore --named URL` puts those back.",
            counted(count, "object")
        ),
    };
    let report = outcome.map_err(|error| Error::new(error.kind(), format!("{error}{remedy}")))?;

    let document = json!({"ok": report.problems.is_empty(), "objects": report.objects, "bytes": report.bytes, "problems": report.problems, "restorable": restorable});
    let problems = counted(report.problems.len() as u64, "problem");
    output::report(context.json, &document, || {
        format!("Checked {} ({}): {problems}.", counted(report.objects, "object"), bytes(report.bytes))
    })?;
    if report.problems.is_empty() {
        return Ok(());
    }
    let lines: String =
        report.problems.iter().map(|problem| format!("\n  {}: {}", problem.object, problem.cause)).collect();
    Err(Error::refused(format!("the dataset has {problems}:{lines}{remedy}")))
}

/// How many objects that a current version names are in the trash. Other damage can keep that from being known.
async fn count_restorable(context: &Context) -> u64 {
    let opened = async { formats::collection(context.store()?, &context.runtime).await }.await;
    let Ok((collection, ..)) = opened else { return 0 };
    let count = async move { collection.count_restorable().await };
    signals::unless_stopped(context.runtime.executor.run(count)).await.unwrap_or(0)
}
