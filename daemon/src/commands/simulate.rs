//! `compactd simulate`: compares the strategies on one workload.

use compactd_config::Sources;
use compactd_policy::simulation::{Outcome, Shape, Workload, simulate};
use compactd_policy::{Policy, Strategy};
use compactd_storage::{Error, Field, Result};
use serde_json::json;

use crate::chart;
use crate::cli::{Global, Simulate};
use crate::context::Context;
use crate::output::{self, header};

pub async fn run(global: &Global, arguments: Simulate) -> Result<()> {
    let sources = Sources::for_url(arguments.like.as_deref().unwrap_or("."))?
        .with_flag("dataset.ref", arguments.ref_name.as_ref());
    // All strategies are replayed, so the key of any of them has its effect.
    let context = Context::without_warnings(global, arguments.policy.lay_over(sources))?;
    let workload = workload(&context, &arguments).await?;
    let strategies = if arguments.strategy.is_empty() { &Strategy::ALL[..] } else { &arguments.strategy };
    let replay = |&strategy: &Strategy| {
        (strategy, simulate(&workload, &Policy { strategy, ..context.target().plan.policy.clone() }))
    };
    let outcomes: Vec<(Strategy, Outcome)> = strategies.iter().map(replay).collect();
    if let Some(path) = &arguments.svg {
        std::fs::write(path, chart::draw(&outcomes)).map_err(|cause| Error::io("write", path.display(), cause))?;
    }

    let entry = |(strategy, outcome): &(Strategy, Outcome)| {
        json!({
            "strategy": strategy.name(),
            "write_amplification": outcome.write_amplification,
            "mean_fragments": outcome.mean_fragments,
            "worst_fragments": outcome.worst_fragments,
            "merges": outcome.merges,
            "ceiling": outcome.ceiling,
            "optimal_write_amplification": outcome.optimum,
        })
    };
    output::report(context.json, &json!({"strategies": outcomes.iter().map(entry).collect::<Vec<_>>()}), || {
        let mut rows =
            vec![header(["strategy", "write amplification", "mean fragments per read", "worst", "ceiling", "optimum"])];
        rows.extend(outcomes.iter().map(|(strategy, outcome)| {
            let (amplification, mean) =
                (format!("{:.2}", outcome.write_amplification), format!("{:.1}", outcome.mean_fragments));
            let optimum = outcome.optimum.map_or("-".to_owned(), |optimum| format!("{optimum:.2}"));
            let [worst, ceiling] = [outcome.worst_fragments, outcome.ceiling].map(|count| count.to_string());
            vec![strategy.to_string(), amplification, mean, worst, ceiling, optimum]
        }));
        output::table(1, &rows)
            + "\nWrite amplification is bytes rewritten per byte appended. Reads are counted after each append."
            + "\nThe optimum is the least write amplification within that ceiling, for equal appends."
    })
}

async fn workload(context: &Context, arguments: &Simulate) -> Result<Workload> {
    let workload = Workload {
        shape: Shape::Uniform { cells: arguments.cells, rows: arguments.rows, record_bytes: arguments.record_bytes },
        appends: arguments.appends,
        appends_per_round: arguments.appends_per_cycle,
        append_interval: arguments.append_interval,
        late_share: arguments.late_percent / 100.0,
        header_bytes: arguments.header_bytes,
        bytes_per_size: 1.0,
        capacity: arguments.fragment_cap,
        seed: arguments.seed,
    };
    if arguments.like.is_none() {
        return Ok(workload);
    }
    let survey = context.open().await?.survey().await?;
    let filled = || survey.fields.iter().filter(|field| !field.groups.is_empty());
    let is_wanted = |field: &&Field| arguments.modality.as_ref().is_none_or(|name| field.is_named(name));
    let field = filled().filter(is_wanted).max_by_key(|field| field.fragments()).ok_or_else(|| {
        let names: Vec<&str> = filled().map(|field| field.name.as_str()).collect();
        Error::usage(format!("no such field has fragments to learn from; these do: [{}]", names.join(", ")))
    })?;
    Ok(workload.shaped_like(&field.groups.iter().collect::<Vec<_>>()))
}
