//! `compactd check-store`: tries what the daemon will need of a store.

use compactd_config::Sources;
use compactd_storage::{Error, Finding, Result, Store, Verdict, check_store};
use serde_json::json;

use crate::cli::Global;
use crate::context::Context;
use crate::output::{self, counted};
use crate::signals;

pub async fn run(global: &Global, url: &str) -> Result<()> {
    let context = Context::new(global, Sources::for_url(url)?)?;
    let (location, runtime) = (&context.target().location, context.runtime.clone());
    let store = Store::open(location, &context.config.store)?;
    let checks = async move { check_store(&store, runtime.clock.as_ref(), &runtime.entropy).await };
    let findings = signals::unless_stopped(context.runtime.executor.run(checks)).await?;

    let with = |verdict| findings.iter().filter(move |finding| finding.verdict == verdict);
    let failed: Vec<&str> = with(Verdict::Failed).map(|finding| finding.check).collect();
    let document = json!({"store": location.to_string(), "ok": failed.is_empty(), "checks": findings});
    output::report(context.json, &document, || {
        let lines: String = findings.iter().map(describe).collect();
        match with(Verdict::Warning).count() as u64 {
            _ if !failed.is_empty() => lines,
            0 => format!("{lines}\ncompactd can work on {location}."),
            warnings => format!("{lines}\ncompactd can work on {location}, with {}.", counted(warnings, "warning")),
        }
    })?;
    if failed.is_empty() {
        return Ok(());
    }
    Err(Error::unavailable(format!(
        "compactd cannot work on {location} yet; these checks failed: {}",
        failed.join(", ")
    )))
}

fn describe(finding: &Finding) -> String {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "WARNING",
        Verdict::Failed => "FAILED",
        Verdict::Skipped => "skipped",
    };
    let remedy = finding.remedy.as_ref().map_or(String::new(), |remedy| format!("{:29}Remedy: {remedy}\n", ""));
    format!("{verdict:9}{:20}{}\n{remedy}", finding.check, finding.detail)
}
