//! The worker pool: bounds the assignments that run at once and their memory, and gives the datasets turns.
//!
//! A dataset needs a permit for each assignment. Dropping the permit frees it, and stops its worker. So nothing is
//! left behind by a dataset that ends, however it does.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Dataset, Error, Meter, Pause, Result, Task, TaskIo, Throttles};
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::time::Instant;

use super::actor::{Outcome, Work, Worker};
use crate::backoff::back_off;
use crate::executor::Executor;
use crate::runtime::Reply;
use crate::settings::Limits;
use crate::status::StatusRegistry;

const TICK: Duration = Duration::from_millis(500);
/// How long a dataset whose store does not answer may keep another one from having any worker.
const CROWDED_PATIENCE: Duration = Duration::from_secs(5);

pub enum PoolMessage {
    Configure(Limits),
    /// A dataset has one request at a time, and they are granted in order. That is how datasets take turns.
    Request(ActorId, Reply<Permit>),
    Run(usize, Assignment),
    Release(usize),
    /// This dataset's actor has ended.
    Forget(ActorId),
    WorkerDone(ActorId, Vec<Outcome>),
    Tick,
}

/// One large task, or several small ones that share their syncs.
pub struct Assignment {
    pub dataset: Arc<dyn Dataset>,
    pub tasks: Vec<Task>,
    /// The dataset's own meter, and its switch.
    pub meter: Arc<Meter>,
    pub pause: Arc<Pause>,
    /// The least nice value of its thread.
    pub nice: u8,
    /// Gets an outcome for each task, or an error if the worker is lost.
    pub reply: Reply<Result<Vec<Outcome>>>,
}

/// The right to run one assignment.
pub struct Permit {
    pool: ActorRef<PoolMessage>,
    slot: usize,
}

impl Permit {
    /// The number that the status page shows for its worker.
    pub fn slot(&self) -> usize {
        self.slot
    }

    pub fn run(&self, assignment: Assignment) {
        // If the pool has died, the supervisor starts the dataset anew.
        let _ = self.pool.cast(PoolMessage::Run(self.slot, assignment));
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let _ = self.pool.cast(PoolMessage::Release(self.slot));
    }
}

/// What a permit holds.
struct Slot {
    dataset: ActorId,
    memory: usize,
    running: Option<Running>,
}

struct Running {
    worker: KillOnDrop,
    reply: Reply<Result<Vec<Outcome>>>,
    num_tasks: usize,
    meter: Arc<Meter>,
    pause: Arc<Pause>,
    progress: u64,
    progressed_at: Instant,
}

struct KillOnDrop(ActorRef<Work>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}

pub struct WorkerPool {
    pub executor: Executor,
    pub status: StatusRegistry,
    pub throttles: Arc<Throttles>,
}

pub struct PoolState {
    limits: Limits,
    throttles: Arc<Throttles>,
    slots: BTreeMap<usize, Slot>,
    requests: VecDeque<(ActorId, Reply<Permit>)>,
    /// How often in a row each dataset has lost a stalled worker.
    evictions: BTreeMap<ActorId, u32>,
}

impl Actor for WorkerPool {
    type Msg = PoolMessage;
    type State = PoolState;
    type Arguments = Limits;

    async fn pre_start(&self, myself: ActorRef<PoolMessage>, limits: Limits) -> Result<PoolState, ActorProcessingErr> {
        myself.send_after(TICK, || PoolMessage::Tick);
        let mut state = PoolState {
            limits: limits.clone(),
            throttles: self.throttles.clone(),
            slots: BTreeMap::new(),
            requests: VecDeque::new(),
            evictions: BTreeMap::new(),
        };
        state.configure(limits);
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<PoolMessage>,
        message: PoolMessage,
        state: &mut PoolState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            PoolMessage::Configure(limits) => state.configure(limits),
            PoolMessage::Request(dataset, reply) => state.requests.push_back((dataset, reply)),
            PoolMessage::Run(slot, assignment) => self.start_worker(&myself, state, slot, assignment).await?,
            PoolMessage::Release(slot) => drop(state.slots.remove(&slot)),
            PoolMessage::Forget(dataset) => {
                state.requests.retain(|(requester, _)| *requester != dataset);
                state.evictions.remove(&dataset);
            }
            PoolMessage::WorkerDone(worker, outcomes) => {
                if let Some((dataset, running)) = state.take_running(worker) {
                    state.evictions.remove(&dataset);
                    (running.reply)(Ok(outcomes));
                }
            }
            PoolMessage::Tick => {
                myself.send_after(TICK, || PoolMessage::Tick);
                self.evict_stalled_workers(state);
                state.evict_paused_worker();
            }
        }
        state.grant_requests(&myself);
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<PoolMessage>,
        event: SupervisionEvent,
        state: &mut PoolState,
    ) -> Result<(), ActorProcessingErr> {
        if let SupervisionEvent::ActorFailed(worker, cause) = event
            && let Some((_, running)) = state.take_running(worker.get_id())
        {
            self.status.count_restart();
            (running.reply)(Err(Error::unavailable(format!("the worker panicked: {cause}"))));
        }
        Ok(())
    }
}

impl WorkerPool {
    async fn start_worker(
        &self,
        myself: &ActorRef<PoolMessage>,
        state: &mut PoolState,
        slot: usize,
        assignment: Assignment,
    ) -> Result<(), ActorProcessingErr> {
        let Assignment { dataset, tasks, meter, pause, nice, reply } = assignment;
        let Some(slot) = state.slots.get_mut(&slot) else { return Ok(()) };
        let (worker, _) = Worker::spawn_linked(None, Worker(self.executor), (), myself.get_cell()).await?;
        let meter = Meter::within(&meter, &state.throttles, &pause);
        let io = TaskIo::new(dataset.store(), meter.clone(), slot.memory);
        let (pool, id) = (myself.clone(), worker.get_id());
        let done = Box::new(move |outcomes| drop(pool.cast(PoolMessage::WorkerDone(id, outcomes))));
        let num_tasks = tasks.len();
        // If the worker has just died, its death notice ends the assignment.
        let _ = worker.cast(Work { dataset, tasks, io, nice, reply: done });
        slot.running = Some(Running {
            worker: KillOnDrop(worker),
            reply,
            num_tasks,
            meter,
            pause,
            progress: 0,
            progressed_at: Instant::now(),
        });
        Ok(())
    }

    fn evict_stalled_workers(&self, state: &mut PoolState) {
        let mut is_crowded = state.is_crowded();
        let timeout = state.limits.stall_timeout;
        for slot in state.slots.values_mut() {
            let Some(stall) = slot.running.as_mut().map(Running::measure_stall) else { continue };
            let evictions = state.evictions.get(&slot.dataset).copied().unwrap_or(0);
            // Patience grows with each eviction, or two datasets with slow syncs would evict each other for ever.
            let crowded_patience = back_off(CROWDED_PATIENCE, evictions + 1, timeout).min(timeout);
            let patience = if is_crowded { crowded_patience } else { timeout };
            if let Some(running) = slot.running.take_if(|_| stall >= patience) {
                is_crowded = false;
                state.evictions.insert(slot.dataset, evictions.saturating_add(1));
                self.status.count_restart();
                let cause = format!("the worker moved no data for {stall:.0?} and was replaced");
                (running.reply)(Err(Error::unavailable(cause)));
            }
        }
    }
}

impl Running {
    /// For how long it has got nowhere.
    fn measure_stall(&mut self) -> Duration {
        let progress = self.meter.progress();
        if progress != self.progress || self.meter.is_throttled() {
            self.progress = progress;
            self.progressed_at = Instant::now();
        }
        self.progressed_at.elapsed()
    }
}

impl PoolState {
    fn configure(&mut self, limits: Limits) {
        self.throttles.read.set(limits.read_rate);
        self.throttles.write.set(limits.write_rate);
        self.limits = limits;
    }

    /// Whether some dataset waits for a worker and has none.
    fn is_crowded(&self) -> bool {
        self.requests.iter().any(|(dataset, _)| !self.slots.values().any(|slot| slot.dataset == *dataset))
    }

    /// The load that pauses one store may not concern another. If all workers are paused, the one that has done least
    /// gives way. A sole worker does not, or its merge might never end.
    fn evict_paused_worker(&mut self) {
        let is_paused = |slot: &Slot| slot.running.as_ref().is_some_and(|running| running.pause.is_on());
        if !self.is_crowded() || self.slots.len() < 2 || !self.slots.values().all(is_paused) {
            return;
        }
        let least = self.slots.values_mut().min_by_key(|slot| slot.running.as_ref().map(|running| running.progress));
        if let Some(running) = least.and_then(|slot| slot.running.take()) {
            (running.reply)(Ok(std::iter::repeat_with(|| Outcome::NotStarted).take(running.num_tasks).collect()));
        }
    }

    fn take_running(&mut self, worker: ActorId) -> Option<(ActorId, Running)> {
        self.slots
            .values_mut()
            .find_map(|slot| Some((slot.dataset, slot.running.take_if(|running| running.worker.0.get_id() == worker)?)))
    }

    /// After a reload, permits under the old limits count against the new ones.
    fn has_room(&self) -> bool {
        let memory_in_use: usize = self.slots.values().map(|slot| slot.memory).sum();
        self.slots.len() < self.limits.workers()
            && (memory_in_use + self.limits.worker_memory()) as u64 <= self.limits.memory_budget
    }

    fn grant_requests(&mut self, myself: &ActorRef<PoolMessage>) {
        while self.has_room()
            && let Some((dataset, reply)) = self.requests.pop_front()
        {
            let slot = (0..self.slots.len()).find(|slot| !self.slots.contains_key(slot)).unwrap_or(self.slots.len());
            self.slots.insert(slot, Slot { dataset, memory: self.limits.worker_memory(), running: None });
            reply(Permit { pool: myself.clone(), slot });
        }
    }
}
