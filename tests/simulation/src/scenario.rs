//! One run: faults, load, reloads and stops while a writer writes, then calm until the backlog has drained.

use std::sync::Arc;
use std::time::Duration;

use compactd_actors::{DatasetStatus, PlanContext, PlanRules};
use compactd_policy::Strategy;
use compactd_storage::{Collection, Entropy, ErrorKind, Result};
use tokio::time::{Instant, sleep, sleep_until};

use crate::faulty_store::{FaultyStore, Pace, store_over};
use crate::process::{self, Daemon};
use crate::subject::{self, Subject, Write};
use crate::world::{Bug, RETENTION, Tally, Weather, World};

const SUBJECTS: &[&dyn Subject] = &[&subject::DreamDb, &subject::Tonbo];
const WRITES: u64 = 20;
const SLOW_WRITES: u64 = 12;
const TICK: Duration = Duration::from_millis(100);
const DRAIN_PATIENCE: Duration = Duration::from_secs(300);

type Verdict<T = ()> = std::result::Result<T, String>;

/// Runs `work` on one thread, with a clock that jumps ahead whenever everything waits.
pub fn on_virtual_time<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime without IO").block_on(work)
}

/// Plays one seed, which also picks the format. A failure says how to replay it.
pub fn run(seed: u64, bug: Option<Bug>) -> Verdict<Tally> {
    let subject = SUBJECTS[seed as usize % SUBJECTS.len()];
    let replay = format!("cargo run --release -p compactd-simulation -- --first {seed} --seeds 1");
    on_virtual_time(async { simulate(World::new(seed, subject, bug)).await })
        .map_err(|cause| format!("seed {seed} ({}) failed: {cause}\n  replay: {replay}", subject.format().name()))
}

fn text(error: compactd_storage::Error) -> String {
    error.to_string()
}

/// The two daemons, and what those before them have counted.
struct Fleet {
    daemons: Vec<Daemon>,
    counted_publishes: u64,
}

impl Fleet {
    /// Checks the daemons, and replaces those that have crashed.
    async fn tend(&mut self, world: &Arc<World>) -> Verdict {
        check_commits(world).await?;
        for position in 0..self.daemons.len() {
            let (daemon, status) = (&self.daemons[position], self.daemons[position].status());
            // Beside collectors a daemon is a reader like any other, and can miss an object for a moment.
            let has_refused = status.totals.failures.contains_key("refused") && !world.collects;
            if has_refused || status.totals.failures.contains_key("defect") {
                return Err(format!(
                    "healthy data was refused: {:?}",
                    (status.condition.quarantined, status.condition.error)
                ));
            }
            if !daemon.has_its_first_actor() {
                return Err("a dataset's actor died".to_owned());
            }
            if daemon.connection.has_crashed() {
                self.count(world, &status);
                self.daemons[position] = Daemon::start(world).await.map_err(text)?;
            }
        }
        Ok(())
    }

    fn count(&mut self, world: &World, last: &DatasetStatus) {
        self.counted_publishes += last.totals.publishes;
        let for_load =
            ["io_stall", "memory", "disk_space", "pressure_unknown"].map(|reason| last.totals.deferrals.get(reason));
        world.state().tally.load_deferrals += for_load.into_iter().flatten().sum::<u64>();
    }

    async fn stop_one(&mut self, world: &World, position: usize) -> Verdict {
        let last = self.daemons.remove(position).stop().await?;
        self.count(world, &last);
        Ok(())
    }

    /// What an operator and the neighbours on a machine do now and then.
    async fn disturb(&mut self, world: &Arc<World>) -> Verdict {
        let position = world.below(self.daemons.len() as u64) as usize;
        match world.below(4) {
            0 => self.daemons[position].reload_by_chance(world),
            1 => {
                self.stop_one(world, position).await?;
                world.state().tally.clean_stops += 1;
                self.daemons.push(Daemon::start(world).await.map_err(text)?);
            }
            _ => {
                let rough = [Weather::IoStall, Weather::LowMemory, Weather::FullDisk, Weather::SensorHangs];
                let weather = [Weather::Calm, world.pick(&rough)];
                world.state().weather = world.pick(&weather);
            }
        }
        Ok(())
    }

    async fn wait(&mut self, world: &Arc<World>, duration: Duration) -> Verdict {
        let until = Instant::now() + duration;
        while Instant::now() < until {
            sleep(10 * TICK).await;
            self.tend(world).await?;
        }
        Ok(())
    }

    /// Waits until no daemon, standby or not, has anything left to do or to complain of.
    async fn drain(&mut self, world: &Arc<World>) -> Verdict {
        let calm_since = Instant::now();
        loop {
            sleep(TICK).await;
            self.tend(world).await?;
            let is_idle = self.daemons.iter().all(|daemon| is_idle(&daemon.status()));
            if calm_since.elapsed() > Duration::from_secs(6) && is_idle && is_compacted(world).await.map_err(text)? {
                return Ok(());
            }
            if calm_since.elapsed() > DRAIN_PATIENCE {
                let statuses = self.daemons.iter().map(Daemon::status);
                let shown: Vec<_> = statuses.map(|status| (status.condition, status.totals)).collect();
                return Err(format!("the backlog did not drain: {shown:?}"));
            }
        }
    }
}

async fn simulate(world: Arc<World>) -> Verdict<Tally> {
    world.subject.create(&FaultyStore::new(&world, false).store(), world.clock()).await.map_err(text)?;
    let rates = (world.pick(&[0.0, 0.005, 0.02, 0.05]), world.pick(&[0.0, 0.0, 0.001, 0.004]));
    let disturbance_rate = world.pick(&[0.0, 0.03, 0.1]);
    world.state().fault_rate = rates.0;
    world.state().crash_rate = rates.1;
    let daemons = vec![Daemon::start(&world).await.map_err(text)?, Daemon::start(&world).await.map_err(text)?];
    let mut fleet = Fleet { daemons, counted_publishes: 0 };
    let writer = tokio::spawn(keep_writing(world.clone(), if world.collects { SLOW_WRITES } else { WRITES }));
    tokio::spawn(keep_reading(world.clone()));
    while !writer.is_finished() {
        sleep(TICK).await;
        fleet.tend(&world).await?;
        if world.chance.fraction() < disturbance_rate {
            fleet.disturb(&world).await?;
        }
    }
    writer.await.map_err(|panic| panic.to_string())?.map_err(|error| format!("the writer failed: {error}"))?;

    world.state().fault_rate = 0.0;
    world.state().crash_rate = 0.0;
    world.state().weather = Weather::Calm;
    fleet.tend(&world).await?;
    if let [first, second] = &mut fleet.daemons[..] {
        second.reload_like(first);
    }
    fleet.drain(&world).await?;

    if world.collects {
        fleet.wait(&world, 3 * RETENTION).await?;
        let read = world.subject.read(&FaultyStore::new(&world, false).store(), world.clock()).await;
        read.map_err(|error| format!("an object has stayed in the trash: {error}"))?;
    }

    // A reply that never came has been given up on by then.
    sleep(5 * process::limits().stall_timeout).await;
    while !fleet.daemons.is_empty() {
        fleet.stop_one(&world, 0).await?;
    }
    check_commits(&world).await?;
    let (tally, counted) = (world.state().tally.clone(), fleet.counted_publishes);
    // A publish in doubt is settled only by the handle that sent it.
    let may_miss = tally.crashes > 0 || (tally.faults > 0 && tally.clean_stops + tally.reopens > 0);
    if counted > tally.publishes || (counted < tally.publishes && !may_miss) {
        return Err(format!("{} publishes landed, but the daemons counted {counted}", tally.publishes));
    }
    Ok(tally)
}

fn is_idle(status: &DatasetStatus) -> bool {
    status.condition.error.is_none() && status.condition.backlog_merges == 0
}

/// Holds the store, as it was right after each commit, against the model of that moment. What is in the trash counts
/// as stored, since it is not lost.
pub async fn check_commits(world: &World) -> Verdict {
    if std::mem::take(&mut world.state().has_unchecked_deletes) {
        let mut state = world.state();
        let model = state.models.len() - 1;
        state.unchecked.push_back((world.objects.fork(), model));
    }
    loop {
        let Some((objects, position)) = world.state().unchecked.pop_front() else { break };
        let store = store_over(Arc::new(objects));
        let mut rows = world.subject.read(&store, world.clock()).await;
        if rows.is_err() && world.collects {
            let collection = Collection::new(world.subject.format(), store.clone(), world.clock(), Entropy::seeded(0));
            collection.restore(true).await.map_err(text)?;
            rows = world.subject.read(&store, world.clock()).await;
        }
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

/// Whether a plan under the full strategy would find nothing to merge.
pub async fn is_compacted(world: &Arc<World>) -> Result<bool> {
    let rules = PlanRules { does_due_upkeep: false, ..PlanRules::new(Strategy::Full) };
    let spec = process::spec(world, &process::runtime(world), &FaultyStore::new(world, false), rules);
    let survey = (spec.open)().await?.survey().await?;
    Ok(compactd_actors::plan(&survey, &spec.plan, &PlanContext::default())?.tasks.is_empty())
}

/// Commits `writes` random puts and deletes with pauses between them, trying each again after a conflict.
pub async fn keep_writing(world: Arc<World>, writes: u64) -> Result<()> {
    let (store, clock) = (FaultyStore::paced(&world, Pace::SlowToCommit).store(), world.clock());
    let (mut earlier, mut last_commit) = (Vec::new(), Instant::now());
    for number in 0..writes {
        world.pause(world.pick(&[20, 400, if world.collects { 6000 } else { 1500 }])).await;
        let known: Vec<u64> = world.state().models.last().into_iter().flat_map(|model| model.keys().copied()).collect();
        // Fresh keys interleave with those of other writes.
        let key = |row: u64| {
            if world.subject.has_updates() { world.below(40) } else { number + writes * (row + 8 * world.below(3)) }
        };
        // A deleted anchor stays deleted, so only a batch whose rows are all there is sent again.
        earlier.retain(|write| matches!(write, Write::Put(rows) if rows.iter().all(|(key, _)| known.contains(key))));
        let mut is_ill_timed = false;
        let write = match (world.below(6), earlier.last()) {
            (0, _) if !known.is_empty() => Write::Delete(vec![world.pick(&known), world.pick(&known)]),
            (1, Some(latest)) => {
                is_ill_timed = world.collects;
                latest.clone()
            }
            (2, Some(_)) => earlier[world.below(earlier.len() as u64) as usize].clone(),
            _ => Write::Put((0..=world.below(8)).map(|row| (key(row), 1 + world.below(1000))).collect()),
        };
        if is_ill_timed {
            // Its first objects are about to go into the trash when it is staged again, and are there at its commit.
            sleep_until(last_commit + RETENTION).await;
        }
        world.state().is_writer_slow = is_ill_timed;
        world.state().intent = Some(write.clone());
        while let Err(error) = world.subject.write(&store, clock.clone(), &write).await {
            if error.kind() != ErrorKind::Conflict && !may_be_missed(&world, &error) {
                return Err(error);
            }
        }
        earlier.push(write);
        last_commit = Instant::now();
    }
    Ok(())
}

/// Whether `error` is about an object that was staged again as it went into the trash. Until a collector has checked
/// the commit, such an object can be missed.
fn may_be_missed(world: &World, error: &compactd_storage::Error) -> bool {
    world.collects && error.object().is_some_and(|object| world.state().revived.contains(object))
}

/// A slow reader, whose reads span publishes. Each must see one whole version.
async fn keep_reading(world: Arc<World>) {
    let (store, clock) = (FaultyStore::paced(&world, Pace::SlowToRead).store(), world.clock());
    loop {
        world.pause(6000).await;
        let earliest = world.state().models.len() - 1;
        let began = Instant::now();
        let rows = world.subject.read(&store, clock.clone()).await;
        let is_late = world.collects && began.elapsed() > RETENTION;
        if rows.as_ref().is_err_and(|error| is_late || may_be_missed(&world, error)) {
            continue;
        }
        let mut state = world.state();
        match rows {
            Ok(rows) if state.models[earliest..].contains(&rows) => {}
            Ok(_) => state.violation = Some("a reader saw rows that no version had".to_owned()),
            Err(error) => state.violation = Some(format!("a reader was disturbed: {error}")),
        }
    }
}
