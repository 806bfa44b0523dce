//! `compactd check-config`: validates a file without touching any store.

use std::path::Path;

use compactd_config::{DatasetConfig, Sources};
use compactd_storage::Result;
use humantime::format_duration;
use serde_json::json;

use crate::cli::Global;
use crate::context::Context;
use crate::output::{self, bytes, header};

pub fn run(global: &Global, file: &Path) -> Result<()> {
    let Context { config, json, .. } = Context::new(global, Sources::from_file(file)?)?;
    let limits = &config.limits;
    let dataset = |dataset: &DatasetConfig| {
        json!({
            "name": dataset.name,
            "url": dataset.location.to_string(),
            "ref": dataset.ref_name,
            "strategy": dataset.plan.policy.strategy.name(),
            "segments_per_merge": dataset.plan.policy.segments_per_merge,
            "retention_seconds": config.retention_of(&dataset.location).map(|retention| retention.as_secs_f64()),
            "min_publish_interval_seconds": dataset.publish.min_interval.as_secs_f64(),
        })
    };
    let document = json!({
        "ok": true,
        "interval_seconds": limits.interval.as_secs_f64(),
        "max_shard_concurrency": limits.workers(),
        "memory_budget_bytes": limits.memory_budget,
        "listen": config.listen,
        "datasets": config.datasets.iter().map(dataset).collect::<Vec<_>>(),
    });
    output::report(json, &document, || {
        let mut rows = vec![header(["url", "ref", "strategy", "publishes at most every"])];
        rows.extend(config.datasets.iter().map(|dataset| {
            let (strategy, interval) = (dataset.plan.policy.strategy, format_duration(dataset.publish.min_interval));
            vec![dataset.location.to_string(), dataset.ref_name.clone(), strategy.to_string(), interval.to_string()]
        }));
        let (interval, workers, memory) =
            (format_duration(limits.interval), limits.workers(), bytes(limits.memory_budget));
        format!(
            "The config is valid: a survey every {interval}, {workers} merges at a time in {memory}.\n\n{}",
            output::table(4, &rows)
        )
    })
}
