//! `compactd plan`: what `compact` would do.

use compactd_actors::{DatasetSpec, Plan, PlanContext};
use compactd_config::Sources;
use compactd_policy::{Moment, Strategy};
use compactd_storage::{Field, Result, Task};
use serde_json::json;

use crate::cli::{Global, Selection};
use crate::context::{Context, ignoring_branches};
use crate::output::{self, bytes, counted, header};

const SHOWN_MERGES: usize = 20;

impl Selection {
    pub fn sources(&self) -> Result<Sources> {
        let mut sources = self
            .target
            .sources()?
            .with_implied_flag("dataset.level0_threshold", self.threshold.as_deref().or(Some("1")))
            .with_flag("dataset.publish_to", self.publish_to.as_ref())
            .with_flag("dataset.lineage_cut_share", self.lineage_cut_share.as_ref());
        // Under the default strategy, `--threshold` means something in every format.
        let is_default = self.strategy.parse() == Ok(Strategy::Full);
        for (key, value) in [("strategy", Some(&self.strategy)), ("threshold", self.threshold.as_ref())] {
            let key = &format!("dataset.policy.{key}");
            sources = if is_default { sources.with_implied_flag(key, value) } else { sources.with_flag(key, value) };
        }
        Ok(self.policy.lay_over(ignoring_branches(sources, self.ignore_branches)))
    }

    pub fn spec(&self, context: &Context) -> DatasetSpec {
        let mut spec = context.spec(context.target());
        spec.plan.only_field = self.modality.clone();
        spec.plan.max_groups = Some(self.max_cells).filter(|&most| most > 0);
        spec
    }
}

pub async fn run(global: &Global, selection: Selection) -> Result<()> {
    let context = Context::new(global, selection.sources()?)?;
    let spec = selection.spec(&context).for_one_shot();
    let survey = (spec.open)().await?.survey().await?;
    let moment = Moment { now: context.runtime.clock.now(), ..Moment::default() };
    let plan = compactd_actors::plan(&survey, &spec.plan, &PlanContext::at(moment))?;
    let before: u64 = survey.fields.iter().map(Field::fragments).sum();
    let after = before - plan.tasks.iter().map(|task| task.merge.reads_saved() as u64).sum::<u64>();
    let merge = |task: &Task| {
        json!({
            "field": task.field().name,
            "group": task.group().key,
            "inputs": task.merge.inputs.len(),
            "outputs": task.merge.outputs,
            "bytes": task.merge.bytes,
            "level": task.merge.level,
        })
    };
    let document = json!({
        "strategy": spec.plan.policy.strategy.name(),
        "merges": plan.tasks.iter().map(merge).collect::<Vec<_>>(),
        "bytes": plan.bytes(),
        "fragments_before": before,
        "fragments_after": after,
        "refused": plan.refused,
    });
    output::report(context.json, &document, || describe(&plan, before, after))
}

fn describe(plan: &Plan, before: u64, after: u64) -> String {
    let refusals: String = plan.refused.iter().map(|refusal| format!("Refused: {refusal}\n")).collect();
    if plan.tasks.is_empty() {
        return refusals + "Nothing to do.";
    }
    let mut rows = vec![header(["field", "group", "inputs", "outputs", "level", "bytes"])];
    for task in plan.tasks.iter().take(SHOWN_MERGES) {
        let merge = &task.merge;
        let numbers =
            [merge.inputs.len().to_string(), merge.outputs.to_string(), merge.level.to_string(), bytes(merge.bytes)];
        rows.push([task.field().name.clone(), task.group().key.clone()].into_iter().chain(numbers).collect());
    }
    let hidden = plan.tasks.len().saturating_sub(SHOWN_MERGES);
    let more = if hidden > 0 { format!("… and {hidden} more; --json lists all\n") } else { String::new() };
    let merges = counted(plan.tasks.len() as u64, "merge");
    format!(
        "{}{more}\n{refusals}{merges} would rewrite {} and take {before} fragments to {after}.",
        output::table(2, &rows),
        bytes(plan.bytes())
    )
}
