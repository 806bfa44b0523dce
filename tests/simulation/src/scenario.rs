//! One run: faults while a writer writes, then calm until the backlog has drained.

use std::sync::Arc;
use std::time::Duration;

use compactd_actors::{DatasetStatus, PlanRules};
use compactd_policy::Strategy;
use compactd_storage::{ErrorKind, Result};
use tokio::time::{Instant, sleep};

use crate::faulty_store::{FaultyStore, store_over};
use crate::process::{self, Daemon};
use crate::subject::{self, Subject, Write};
use crate::world::{Bug, Tally, World};

const SUBJECTS: &[&dyn Subject] = &[&subject::DreamDb, &subject::Tonbo];
const WRITES: u64 = 20;
const DRAIN_PATIENCE: Duration = Duration::from_secs(300);

type Verdict<T = ()> = std::result::Result<T, String>;

pub fn on_virtual_time<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime without IO").block_on(work)
}

pub fn run(seed: u64, bug: Option<Bug>) -> Verdict<Tally> {
    let subject = SUBJECTS[seed as usize % SUBJECTS.len()];
    let replay = format!("cargo run --release -p compactd-simulation -- --first {seed} --seeds 1");
    on_virtual_time(async { simulate(World::new(seed, subject, bug)).await })
        .map_err(|cause| format!("seed {seed} ({}) failed: {cause}\n  replay: {replay}", subject.format().name()))
}

async fn simulate(world: Arc<World>) -> Verdict<Tally> {
    let text = |error: compactd_storage::Error| error.to_string();
    world.subject.create(&FaultyStore::new(&world, false).store(), world.clock()).await.map_err(text)?;
    let rates = (world.pick(&[0.0, 0.005, 0.02, 0.05]), world.pick(&[0.0, 0.0, 0.001, 0.004]));
    world.state().fault_rate = rates.0;
    world.state().crash_rate = rates.1;
    let mut daemons = [Daemon::start(&world).await.map_err(text)?, Daemon::start(&world).await.map_err(text)?];
    let writer = tokio::spawn(keep_writing(world.clone(), WRITES));
    tokio::spawn(keep_reading(world.clone()));

    let mut calm_since = None;
    loop {
        sleep(Duration::from_millis(100)).await;
        check_commits(&world).await?;
        for daemon in &mut daemons {
            if let Some(refusal) = daemon.status().quarantined.first() {
                return Err(format!("healthy data was quarantined: {refusal}"));
            } else if daemon.connection.has_crashed() {
                *daemon = Daemon::start(&world).await.map_err(text)?;
            }
        }
        if !writer.is_finished() {
            continue;
        }
        world.state().fault_rate = 0.0;
        world.state().crash_rate = 0.0;
        let calm_for = calm_since.get_or_insert_with(Instant::now).elapsed();
        if calm_for > DRAIN_PATIENCE {
            let describe =
                |status: DatasetStatus| (status.backlog_merges, status.deferred, status.error, status.totals);
            return Err(format!("the backlog did not drain: {:?}", daemons.map(|daemon| describe(daemon.status()))));
        }
        if calm_for > Duration::from_secs(6)
            && daemons.iter().all(|daemon| is_idle(&daemon.status()))
            && is_compacted(&world).await.map_err(text)?
        {
            break;
        }
    }
    writer.await.map_err(|panic| panic.to_string())?.map_err(|error| format!("the writer failed: {error}"))?;

    // A reply that never came has been given up on by then.
    sleep(5 * process::limits().stall_timeout).await;
    check_commits(&world).await?;
    let tally = world.state().tally.clone();
    let counted: u64 = daemons.iter().map(|daemon| daemon.status().totals.publishes).sum();
    if counted > tally.publishes || (counted < tally.publishes && tally.crashes == 0) {
        return Err(format!("{} publishes landed, but the daemons counted {counted}", tally.publishes));
    }
    Ok(tally)
}

/// A standby may see work that the lease holder, whose settings differ, never plans.
fn is_idle(status: &DatasetStatus) -> bool {
    status.error.is_none() && (status.backlog_merges == 0 || !status.is_active)
}

/// Holds the store, as it was right after each commit, against the model of that moment.
pub async fn check_commits(world: &World) -> Verdict {
    loop {
        let Some((objects, position)) = world.state().unchecked.pop_front() else { break };
        let rows = world.subject.read(&store_over(Arc::new(objects)), world.clock()).await;
        let rows = rows.map_err(|error| format!("a commit left the dataset unreadable: {error}"))?;
        let model = &world.state().models[position];
        if rows != *model {
            return Err(format!(
                "after write {position} the dataset differs from the model: {} rows, expected {}",
                rows.len(),
                model.len()
            ));
        }
    }
    world.state().violation.clone().map_or(Ok(()), Err)
}

pub async fn is_compacted(world: &Arc<World>) -> Result<bool> {
    let rules = PlanRules { does_due_chores: false, ..PlanRules::new(Strategy::Full) };
    let spec = process::spec(world, &process::runtime(world), &FaultyStore::new(world, false), rules);
    let survey = (spec.open)().await?.survey().await?;
    Ok(compactd_actors::plan(&survey, &spec.plan, &Default::default())?.tasks.is_empty())
}

pub async fn keep_writing(world: Arc<World>, writes: u64) -> Result<()> {
    let (store, clock) = (FaultyStore::new(&world, false).store(), world.clock());
    let mut previous = None;
    for number in 0..writes {
        world.pause(world.pick(&[20, 400, 1500])).await;
        let known: Vec<u64> = world.state().models.last().into_iter().flat_map(|model| model.keys().copied()).collect();
        // Fresh keys interleave with those of other writes.
        let key = |row: u64| {
            if world.subject.has_updates() { world.below(40) } else { number + writes * (row + 8 * world.below(3)) }
        };
        let write = match (world.below(6), previous.take()) {
            (0, _) if !known.is_empty() => Write::Delete(vec![world.pick(&known), world.pick(&known)]),
            (1, Some(again @ Write::Put(_))) => again,
            _ => Write::Put((0..=world.below(8)).map(|row| (key(row), 1 + world.below(1000))).collect()),
        };
        world.state().intent = Some(write.clone());
        while let Err(error) = world.subject.write(&store, clock.clone(), &write).await {
            if error.kind() != ErrorKind::Conflict {
                return Err(error);
            }
        }
        previous = Some(write);
    }
    Ok(())
}

/// A slow reader, whose reads span publishes. Each must see one whole version.
async fn keep_reading(world: Arc<World>) {
    let (store, clock) = (FaultyStore::new(&world, false).store(), world.clock());
    loop {
        world.pause(6000).await;
        let earliest = world.state().models.len() - 1;
        let rows = world.subject.read(&store, clock.clone()).await;
        let mut state = world.state();
        match rows {
            Ok(rows) if state.models[earliest..].contains(&rows) => {}
            Ok(_) => state.violation = Some("a reader saw rows that no version had".to_owned()),
            Err(error) => state.violation = Some(format!("a reader was disturbed: {error}")),
        }
    }
}
