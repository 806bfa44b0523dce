//! What all simulated processes share: the objects, the model of their content, chance and time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Clock, Entropy};
use object_store::memory::InMemory;
use object_store::path::Path;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use crate::subject::{Model, Subject, Write};

/// A deliberate bug, to show that the simulation would notice one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// A daemon's commit carries no condition.
    UnconditionalCas,
    /// After a lost CAS a daemon takes the new ETag, but builds on the tip that it had before.
    RetryOnOldTip,
    /// A collector empties the trash without checking what the latest commits name.
    EmptyUnchecked,
    /// A collector counts an object's age from when it was written, not from when it was replaced.
    AgeFromCreation,
}

/// Longer than a daemon's commit can take under any fault, as a real retention is.
pub const RETENTION: Duration = Duration::from_secs(12);

/// The load on all simulated machines.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Weather {
    /// No threshold is passed.
    #[default]
    Calm,
    /// Processes stall on IO nearly all the time.
    IoStall,
    /// Next to no memory is free.
    LowMemory,
    /// Next to no space is free under any local store.
    FullDisk,
    /// A pressure sample never arrives.
    SensorHangs,
}

/// What happened in a run, so that a test can tell that it was rough enough.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    /// Requests that were made to fail or to drag.
    pub faults: u64,
    /// Daemons that died at a request.
    pub crashes: u64,
    /// Daemons that were told to stop, and did.
    pub clean_stops: u64,
    /// Times that a running daemon was given its settings anew.
    pub reloads: u64,
    /// Reloads after which a dataset was opened again.
    pub reopens: u64,
    /// Times that a daemon held work back for the load.
    pub load_deferrals: u64,
    /// Commits by a daemon that reached the store.
    pub publishes: u64,
    /// Objects that a collector has deleted for good.
    pub collected: u64,
    /// Objects that were put back from the trash.
    pub restored: u64,
    /// A hash of every request and its time.
    pub trace: u64,
}

/// The part of the world that changes during a run.
#[derive(Default)]
pub struct State {
    /// The chance that a daemon's request meets a fault. A commit's chance is several times this.
    pub fault_rate: f64,
    /// The chance that a daemon dies at a request, weighted like `fault_rate`.
    pub crash_rate: f64,
    /// What the daemons' pressure samples show at present.
    pub weather: Weather,
    /// The model after each of the writer's commits.
    pub models: Vec<Model>,
    /// What the writer is trying to commit.
    pub intent: Option<Write>,
    /// Whether the writer takes as long over this commit as it may.
    pub is_writer_slow: bool,
    /// The store right after each commit, with the position of the model that it must match.
    pub unchecked: VecDeque<(InMemory, usize)>,
    /// Whether a collector has deleted anything since the store was last checked.
    pub has_unchecked_deletes: bool,
    /// When each object was written, by the store's clock.
    pub written_at: BTreeMap<Path, Duration>,
    /// The objects that somebody has found in place when staging them, and so has not written again.
    pub revived: BTreeSet<String>,
    /// The latest broken rule, which fails the run at its next check.
    pub violation: Option<String>,
    /// The counts so far, which a run that passes returns.
    pub tally: Tally,
}

/// All that one seed's run consists of, apart from its processes.
pub struct World {
    /// The store's true content, which processes reach only through a connection with faults.
    pub objects: InMemory,
    /// The format that this run is about.
    pub subject: &'static dyn Subject,
    /// The source of the run's random choices, so that the seed decides them.
    pub chance: Entropy,
    /// A planted mistake that the checks must catch; `None` in a real run.
    pub bug: Option<Bug>,
    /// Whether the daemons drop deleted records. A standby that alone wanted to would show a backlog for ever.
    pub purges: bool,
    /// Whether the daemons collect, with [`RETENTION`].
    pub collects: bool,
    started: Instant,
    state: Mutex<State>,
}

impl World {
    /// An empty store in calm weather, with no faults yet.
    pub fn new(seed: u64, subject: &'static dyn Subject, bug: Option<Bug>) -> Arc<World> {
        let state = Mutex::new(State { models: vec![Model::new()], ..State::default() });
        Arc::new(World {
            objects: InMemory::new(),
            subject,
            chance: Entropy::seeded(seed),
            bug,
            purges: seed % 4 >= 2,
            collects: World::collects(seed),
            started: Instant::now(),
            state,
        })
    }

    /// Whether the daemons of this seed collect. Such a run is several times as long, so one in four does.
    pub fn collects(seed: u64) -> bool {
        seed % 16 >= 12
    }

    /// What the store's clock shows.
    pub fn store_time(&self) -> Duration {
        Duration::from_secs(NOON) + self.started.elapsed()
    }

    /// Locks the state. The guard must not be held across an `await`.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// A random number from 0 up to but not including `bound`.
    pub fn below(&self, bound: u64) -> u64 {
        self.chance.draw() % bound
    }

    /// One of `choices`, each with equal chance. Repeat one to favour it.
    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// Sleeps for a random stretch of virtual time, at least a millisecond.
    pub async fn pause(&self, at_most_millis: u64) {
        tokio::time::sleep(Duration::from_millis(1 + self.below(at_most_millis))).await;
    }

    /// Folds `event` and its time into [`Tally::trace`], by which two runs of a seed are compared.
    pub fn trace(&self, event: impl Hash) {
        let (mut state, mut hasher) = (self.state(), DefaultHasher::new());
        (state.tally.trace, self.started.elapsed(), event).hash(&mut hasher);
        state.tally.trace = hasher.finish();
    }

    /// Notes a commit that has landed, and queues a copy of the store to be checked against the model.
    pub fn committed(&self, by_daemon: bool) {
        let mut state = self.state();
        if by_daemon {
            state.tally.publishes += 1;
        } else if let Some(write) = state.intent.take() {
            let mut model = state.models[state.models.len() - 1].clone();
            write.apply(&mut model);
            state.models.push(model);
        }
        let model = state.models.len() - 1;
        state.unchecked.push_back((self.objects.fork(), model));
    }

    /// A wall clock of one machine: they all differ a little.
    pub fn clock(&self) -> Arc<dyn Clock> {
        self.clock_from(NOON)
    }

    /// As [`World::clock`], but it may be set to another time zone.
    pub fn skewed_clock(&self) -> Arc<dyn Clock> {
        self.clock_from(self.pick(&[NOON, NOON, NOON - 9 * 3600, NOON + 9 * 3600]))
    }

    fn clock_from(&self, seconds: u64) -> Arc<dyn Clock> {
        let at_start = Duration::new(seconds + self.below(2), self.below(999_999_999) as u32);
        Arc::new(VirtualClock { started: self.started, at_start })
    }
}

const NOON: u64 = 1_800_000_000;

struct VirtualClock {
    started: Instant,
    at_start: Duration,
}

impl Clock for VirtualClock {
    fn now(&self) -> Duration {
        self.at_start + self.started.elapsed()
    }
}
