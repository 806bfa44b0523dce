//! `compactd demo`: writes a fragmented dataset and lets the real daemon compact it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use compactd_actors::{FieldSummary, Pipeline};
use compactd_config::Sources;
use compactd_dreamdb::demo::{self, DemoDataset, Row};
use compactd_storage::{Entropy, Error, Result, Store};
use serde::Serialize;
use serde_json::json;

use crate::cli::Global;
use crate::context::Context;
use crate::output::{self, header};
use crate::signals;

const DIM: usize = 32;
const CELL_BITS: u32 = 4;
const APPENDS: u64 = 64;
const ROWS_PER_APPEND: u64 = 250;

#[derive(Serialize)]
struct Shape {
    fragments: u64,
    /// For each cell that a query probes, it reads every fragment.
    reads_per_query: f64,
    worst_cell: u64,
}

pub async fn run(global: &Global, directory: Option<PathBuf>) -> Result<()> {
    let directory = prepare(directory)?;
    let sources = Sources::for_url(&directory.to_string_lossy())?.with_flag("dataset.min_publish_interval", Some("0s"));
    let context = Context::new(
        global,
        sources
            .with_flag("interval", Some("100ms"))
            .with_flag("pressure.enabled", Some(false))
            .with_flag("dataset.lease", Some("off")),
    )?;
    let (before, after, rows) = signals::unless_stopped(fragment_and_compact(&context)).await?;

    let path = context.target().location.to_string();
    let document = json!({"directory": path, "ref": context.target().ref_name, "field": demo::FIELD, "dim": DIM, "rows": rows, "before": before, "after": after});
    output::report(context.json, &document, || {
        let row = |name: &str, shape: &Shape| {
            vec![
                name.to_owned(),
                shape.fragments.to_string(),
                shape.worst_cell.to_string(),
                format!("{:.1}", shape.reads_per_query),
            ]
        };
        let table = [
            header(["", "fragments", "worst cell", "reads per query (one cell)"]),
            row("before", &before),
            row("after", &after),
        ];
        let table = output::table(1, &table);
        format!(
            "\n{table}\nAll {rows} rows read back unchanged. The dataset is a real DreamDB store; try:\n  compactd status {path}"
        )
    })
}

fn prepare(directory: Option<PathBuf>) -> Result<PathBuf> {
    let failure = |path: &Path, cause| Error::io("create", path.display(), cause);
    let Some(directory) = directory else {
        let created = tempfile::Builder::new().prefix("compactd-demo-").tempdir();
        return Ok(created.map_err(|cause| failure(&std::env::temp_dir(), cause))?.keep());
    };
    if directory.is_file() || directory.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(Error::usage(format!(
            "{} is not an empty directory, and the demo overwrites nothing",
            directory.display()
        )));
    }
    std::fs::create_dir_all(&directory).map_err(|cause| failure(&directory, cause))?;
    Ok(directory)
}

async fn fragment_and_compact(context: &Context) -> Result<(Shape, Shape, usize)> {
    let target = context.target();
    let store = Store::open(&target.location, &context.config.store)?;
    let dataset = DemoDataset::new(&store, &target.ref_name, context.runtime.clock.clone(), DIM, CELL_BITS)?;
    tracing::info!(appends = APPENDS, rows_each = ROWS_PER_APPEND, "writing a DreamDB dataset");
    dataset.create().await?;
    let random = Entropy::seeded(1);
    let row = |anchor| (anchor, (0..DIM).map(|_| random.fraction() as f32 - 0.5).collect());
    let rows: Vec<Row> = (1..=APPENDS * ROWS_PER_APPEND).map(row).collect();
    for batch in rows.chunks(ROWS_PER_APPEND as usize) {
        dataset.append(batch).await?;
    }
    let before = shape(context).await?;

    let pipeline =
        Pipeline::start(context.runtime.clone(), context.config.limits.clone(), vec![context.spec(target)]).await?;
    wait_until_settled(context).await?;
    pipeline.stop().await;
    if dataset.read().await? != rows {
        return Err(Error::refused("the rows read back differ from the rows written"));
    }
    Ok((before, shape(context).await?, rows.len()))
}

async fn wait_until_settled(context: &Context) -> Result<()> {
    loop {
        tokio::time::sleep(Duration::from_millis(20)).await;
        let Some(status) = context.runtime.status.datasets().first().map(|entry| entry.status()) else { continue };
        if let Some(error) = status.condition.error {
            return Err(Error::unavailable(error));
        } else if status.last_success.is_some() && status.condition.backlog_bytes == 0 {
            return Ok(());
        }
    }
}

async fn shape(context: &Context) -> Result<Shape> {
    let field = FieldSummary::of(&context.open().await?.survey().await?.fields[0], Duration::ZERO);
    Ok(Shape {
        fragments: field.fragments,
        reads_per_query: field.fragments as f64 / field.cells as f64,
        worst_cell: field.worst(),
    })
}
