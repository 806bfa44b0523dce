//! An application that embeds Tonbo. It answers each JSON line on standard input with `{"ok": …}` or
//! `{"error": …}`. The first line opens the table, and the end of the input ends the process.

mod error;
mod rows;
mod values;

use std::io::stdin;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tonbo::db::{
    AwsCreds, BatchesThreshold, CompactionOptions, CompactionStrategy, DbBuilder, LeveledPlannerConfig, ObjectSpec,
    S3Spec,
};

use crate::error::Result;
use crate::rows::Layout;

/// Opening replays the WAL from its floor. With large segments that would restore rows that a merge has lost.
const WAL_SEGMENT_BYTES: usize = 4096;
/// On S3 a segment is stored only once it is full, and a host that reopens without the last one hides newer commits.
const S3_WAL_SEGMENT_BYTES: usize = 1;
/// About one new table in 500 loses its first commit to Tonbo's own recovery task.
const OPEN_ATTEMPTS: u32 = 3;
const OPEN_PAUSE: Duration = Duration::from_millis(100);
const IDLE_POLL: Duration = Duration::from_millis(2);
const COMPACTION_TICK: Duration = Duration::from_millis(2);

/// A macro, because the bounds that Tonbo puts on a file system cannot be named from outside.
macro_rules! serve {
    ($builder:expr, $open:expr, $layout:expr) => {{
        let mut attempts = 1;
        let db = loop {
            let mut builder = $builder
                .with_seal_policy(Arc::new(BatchesThreshold { batches: 1 }))
                .with_minor_compaction($open["commits_per_sst"].as_u64().unwrap_or(1) as usize, 0);
            if $open["own_compaction"] == true {
                builder = builder.with_compaction_options(merge_all_of_level_0());
            }
            match builder.open().await {
                Err(error) if attempts < OPEN_ATTEMPTS && format!("{error:?}").contains("PreconditionFailed") => {
                    attempts += 1;
                    tokio::time::sleep(OPEN_PAUSE).await;
                }
                opened => break opened?,
            }
        };
        let idle_tasks = tasks();
        answer(Ok(Value::Null));
        let mut held = None;
        while let Some(request) = next_request()? {
            let outcome: Result<Value> = async {
                match string(&request, "op")? {
                    "ingest" => {
                        let (batch, deletes) = $layout.batch(list(&request, "rows")?)?;
                        db.ingest_with_tombstones(batch, deletes).await?;
                    }
                    "fill" => db.ingest($layout.batch(&generated(&request)?)?.0).await?,
                    "transaction" => {
                        let mut transaction = db.begin_transaction().await?;
                        transaction.upsert_batch(&$layout.batch(list(&request, "rows")?)?.0)?;
                        transaction.commit().await?;
                    }
                    "scan" => return Ok(json!($layout.rows(&db.scan().collect().await?)?)),
                    "scan_range" => {
                        let filter = $layout.range_filter(&request["low"], &request["high"])?;
                        return Ok(json!($layout.rows(&db.scan().filter(filter).collect().await?)?));
                    }
                    "scan_at" => {
                        let commit = request["commit"].as_u64().ok_or("commit must be a number")?;
                        let snapshot = db.snapshot_at(commit.into()).await?;
                        return Ok(json!($layout.rows(&snapshot.scan(&db).collect().await?)?));
                    }
                    "hold" => held = Some(db.begin_snapshot().await?),
                    "release" => held = None,
                    "scan_held" => {
                        let snapshot = held.as_ref().ok_or("no snapshot is held")?;
                        return Ok(json!($layout.rows(&snapshot.scan(&db).collect().await?)?));
                    }
                    "await_idle" => {
                        while tasks() > idle_tasks {
                            tokio::time::sleep(IDLE_POLL).await;
                        }
                    }
                    "lookup" => {
                        let found = db.scan().filter($layout.key_filter(&request["key"])?).collect().await?;
                        return Ok(json!($layout.rows(&found)?));
                    }
                    "sweep" => return Ok(json!(db.sweep_sst_objects().await?.deleted_objects)),
                    other => return Err(format!("unknown op {other}").into()),
                }
                Ok(Value::Null)
            }
            .await;
            answer(outcome);
        }
        // Tonbo's shutdown cannot be awaited, and on S3 can store an empty WAL segment that it cannot open again.
        std::mem::forget(db);
    }};
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<()> {
    let open = next_request()?.ok_or("no table to open")?;
    let further = list(&open, "values").unwrap_or_default();
    let layout = Layout::new(list(&open, "keys")?, further, open["width"].as_u64().unwrap_or(0) as usize)?;
    let builder = || match layout.keys {
        1 => DbBuilder::from_schema_key_name(layout.schema.clone(), "k0"),
        keys => DbBuilder::from_schema_key_indices(layout.schema.clone(), (0..keys).collect()),
    };
    if let Some(root) = open["root"].as_str() {
        serve!(builder()?.on_disk(root)?.wal_segment_bytes(WAL_SEGMENT_BYTES), open, layout);
    } else {
        let mut spec = S3Spec::new(string(&open, "bucket")?, string(&open, "prefix")?, AwsCreds::from_env()?);
        spec.endpoint = Some(string(&open, "endpoint")?.to_owned());
        spec.region = Some("us-east-1".to_owned());
        spec.sign_payload = Some(true);
        serve!(
            builder()?.object_store(ObjectSpec::s3(spec.clone()))?.wal_segment_bytes(S3_WAL_SEGMENT_BYTES),
            open,
            layout
        );
    }
    Ok(())
}

/// Tonbo flushes in a task of its own, and says nothing when that ends.
fn tasks() -> usize {
    tokio::runtime::Handle::current().metrics().num_alive_tasks()
}

fn merge_all_of_level_0() -> CompactionOptions {
    let planner =
        LeveledPlannerConfig { l0_trigger: 2, l0_max_inputs: 1000, max_inputs_per_task: 1000, ..Default::default() };
    CompactionOptions::new().strategy(CompactionStrategy::Leveled(planner)).periodic_tick(COMPACTION_TICK)
}

/// `count` rows with the string keys `start`, `start + step` and so on, and values that do not compress.
fn generated(request: &Value) -> Result<Vec<Value>> {
    let number = |name: &str| request[name].as_u64().ok_or(format!("{name} must be a number"));
    let (start, step, count) = (number("start")?, number("step")?, number("count")?);
    let row = |n: u64| json!([[format!("key-{n:012}")], (n ^ start << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24]);
    Ok((0..count).map(|index| row(start + index * step)).collect())
}

fn next_request() -> Result<Option<Value>> {
    let mut line = String::new();
    Ok(if stdin().read_line(&mut line)? == 0 { None } else { Some(serde_json::from_str(&line)?) })
}

fn answer(outcome: Result<Value>) {
    println!("{}", outcome.map_or_else(|error| json!({ "error": error.to_string() }), |value| json!({ "ok": value })));
}

fn string<'a>(request: &'a Value, name: &str) -> Result<&'a str> {
    Ok(request[name].as_str().ok_or(format!("{name} must be a string"))?)
}

fn list<'a>(request: &'a Value, name: &str) -> Result<&'a [Value]> {
    Ok(request[name].as_array().ok_or(format!("{name} must be a list"))?)
}
