//! The sharded form of `compactd compact`: the same pipeline, cut in two between the merges and the publish.

use std::num::NonZeroU64;

use compactd_actors::{DatasetSpec, Pipeline, Report};
use compactd_storage::{Error, Result, ShardResult, ShardedJob};

use super::one_shot::{advise, run_once};
use crate::cli::Effort;
use crate::context::Context;
use crate::signals;

/// The workers' results are worth too much to give up at the first lost CAS.
const LEAST_RETRIES: u32 = 10;

pub async fn work(
    context: &Context,
    mut spec: DatasetSpec,
    effort: &Effort,
    id: &str,
    shard: u64,
    of: NonZeroU64,
) -> Result<Report> {
    if shard >= of.get() {
        return Err(Error::usage(format!("--shard counts from 0, so it must be less than --of {of}")));
    }
    let job = ShardedJob::new(context.open().await?.store(), id)?;
    let ref_name = spec.id.ref_name.clone();
    spec.plan.shard = Some((shard, of));
    spec.publish.keeps_edits = true;
    let mut report = run_once(context, spec, effort).await?;
    let (base, edits) = report.unpublished.take().unwrap_or_default();
    let result = ShardResult {
        ref_name,
        shard,
        of: of.get(),
        base,
        cells_examined: report.cells_examined,
        edits,
        refused: report.refused.clone(),
    };
    report.result = Some(job.write_result(&result).await?);
    Ok(report)
}

pub async fn orchestrate(
    context: &Context,
    mut spec: DatasetSpec,
    effort: &Effort,
    id: &str,
    of: NonZeroU64,
) -> Result<Report> {
    let dataset = context.open().await?;
    let job = ShardedJob::new(dataset.store(), id)?;
    let (keys, mut results): (Vec<_>, Vec<_>) = job.collect(&spec.id.ref_name, of.get()).await?.into_iter().unzip();
    results.dedup_by_key(|result| result.shard);
    let Some(base) = results.first().map(|result| result.base.clone()) else { return Ok(Report::default()) };

    let edits = results.iter_mut().flat_map(|result| std::mem::take(&mut result.edits)).collect();
    spec.publish.retries = effort.retries.max(LEAST_RETRIES);
    let publish = Pipeline::publish(context.runtime.clone(), &spec, dataset, edits, base);
    let mut report = signals::unless_stopped(publish).await.map_err(advise)?;
    job.mark_published(keys).await?;
    report.cells_examined = results.iter().map(|result| result.cells_examined).sum();
    for refusal in results.into_iter().flat_map(|result| result.refused) {
        report.refused.extend((!report.refused.contains(&refusal)).then_some(refusal));
    }
    Ok(report)
}
