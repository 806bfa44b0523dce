//! The supervisor: starts, restarts and reconfigures its children. It holds no dataset's state.
//!
//! A dataset's actor or a collector that dies is started anew by itself. The shared actors hold permits and subscriptions of all
//! datasets, so if one of those dies, everything is started anew.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use compactd_storage::{Error, Location, Result, StoreOptions};
use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::time::Instant;

use crate::backoff::back_off;
use crate::collector::{Collector, CollectorMessage, StoreWork};
use crate::dataset::{DatasetActor, DatasetMessage, DatasetStart, Ending, Services, ServicesByStore};
use crate::policy::{PolicyActor, PolicyMessage};
use crate::pressure::{Monitor, MonitorMessage};
use crate::runtime::{Reply, Runtime};
use crate::settings::{CollectorSpec, DatasetId, DatasetSpec, Limits};
use crate::status::Report;
use crate::worker::{PoolMessage, WorkerPool};

const HEARTBEAT: Duration = Duration::from_millis(500);
const FIRST_RESTART_DELAY: Duration = Duration::from_millis(100);
const LONGEST_RESTART_DELAY: Duration = Duration::from_secs(30);

pub enum SupervisorMessage {
    Tick,
    Reconfigure(Box<Limits>, Vec<DatasetSpec>),
    /// Ends all datasets cleanly, and then the supervisor.
    Shutdown,
}

pub struct SupervisorStart {
    pub limits: Limits,
    pub datasets: Vec<DatasetSpec>,
    /// Makes this a one-shot run of the only dataset, in which nothing is restarted.
    pub reply: Option<Reply<Result<Report>>>,
}

struct Child {
    actor: ActorRef<DatasetMessage>,
    spec: DatasetSpec,
    is_ending: bool,
}

/// A collector has nothing to finish: it can be stopped at any point.
struct RunningCollector {
    actor: ActorRef<CollectorMessage>,
    options: StoreOptions,
}

impl Drop for RunningCollector {
    fn drop(&mut self) {
        self.actor.kill();
    }
}

/// The work of each collector.
fn stores_of(limits: &Limits, datasets: &[DatasetSpec]) -> BTreeMap<Location, StoreWork> {
    let mut by_store: BTreeMap<&Location, (&CollectorSpec, Vec<&DatasetSpec>)> = BTreeMap::new();
    for dataset in datasets {
        if let Some(spec) = &dataset.collector {
            by_store.entry(&spec.location).or_insert((spec, Vec::new())).1.push(dataset);
        }
    }
    let work = |(location, (spec, datasets)): (&Location, (&CollectorSpec, Vec<&DatasetSpec>))| {
        let leased = datasets.iter().map(|dataset| dataset.publish.lease.map(|_| dataset.moving_ref.clone()));
        let leased_refs = leased.collect::<Option<_>>().unwrap_or_default();
        let directory = datasets[0].directory.clone();
        (location.clone(), StoreWork { limits: limits.clone(), spec: spec.clone(), directory, leased_refs })
    };
    by_store.into_iter().map(work).collect()
}

/// When something that has died may be started again.
#[derive(Clone, Copy)]
struct Restart {
    deaths: u32,
    not_before: Instant,
}

impl Restart {
    /// After one more death. Deaths that are long past do not count.
    fn after(earlier: Option<Restart>) -> Restart {
        let recent = earlier.filter(|earlier| earlier.not_before.elapsed() < 2 * LONGEST_RESTART_DELAY);
        let deaths = recent.map_or(0, |recent| recent.deaths).saturating_add(1);
        Restart { deaths, not_before: Instant::now() + back_off(FIRST_RESTART_DELAY, deaths, LONGEST_RESTART_DELAY) }
    }

    fn is_due(restart: Option<&Restart>) -> bool {
        restart.is_none_or(|restart| restart.not_before <= Instant::now())
    }
}

pub struct Supervisor(pub Runtime);

pub struct SupervisorState {
    limits: Limits,
    wanted: Vec<DatasetSpec>,
    services: Option<Services>,
    children: BTreeMap<ActorId, Child>,
    collectors: BTreeMap<Location, RunningCollector>,
    services_restart: Option<Restart>,
    collector_restart: Option<Restart>,
    dataset_restarts: BTreeMap<DatasetId, Restart>,
    /// Stop once no dataset is left.
    is_stopping: bool,
}

impl Actor for Supervisor {
    type Msg = SupervisorMessage;
    type State = SupervisorState;
    type Arguments = SupervisorStart;

    async fn pre_start(
        &self,
        myself: ActorRef<SupervisorMessage>,
        start: SupervisorStart,
    ) -> Result<SupervisorState, ActorProcessingErr> {
        let mut state = SupervisorState {
            limits: start.limits,
            wanted: start.datasets,
            services: None,
            children: BTreeMap::new(),
            collectors: BTreeMap::new(),
            services_restart: None,
            collector_restart: None,
            dataset_restarts: BTreeMap::new(),
            is_stopping: false,
        };
        let is_one_shot = start.reply.is_some();
        self.start_missing(myself.get_cell(), &mut state, start.reply).await?;
        state.is_stopping = is_one_shot;
        myself.cast(SupervisorMessage::Tick)?;
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<SupervisorMessage>,
        message: SupervisorMessage,
        state: &mut SupervisorState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            SupervisorMessage::Tick => {
                myself.send_after(HEARTBEAT, || SupervisorMessage::Tick);
                self.0.status.beat();
            }
            SupervisorMessage::Reconfigure(limits, datasets) => state.reconfigure(*limits, datasets),
            SupervisorMessage::Shutdown => {
                state.is_stopping = true;
                state.collectors.clear();
                for child in state.children.values_mut() {
                    child.end(Ending::Shutdown);
                }
            }
        }
        self.settle(myself, state).await
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<SupervisorMessage>,
        event: SupervisionEvent,
        state: &mut SupervisorState,
    ) -> Result<(), ActorProcessingErr> {
        let (id, cause) = match event {
            SupervisionEvent::ActorFailed(actor, cause) => (actor.get_id(), cause.to_string()),
            SupervisionEvent::ActorTerminated(actor, ..) => (actor.get_id(), "it stopped".to_owned()),
            _ => return Ok(()),
        };
        if let Some(child) = state.children.remove(&id) {
            state.forget(id);
            if !child.is_ending && !state.is_stopping {
                let DatasetId { dataset, ref_name } = &child.spec.id;
                tracing::error!(dataset, r#ref = ref_name, cause, "a dataset's actor died, and is started anew");
                self.0.status.count_restart();
                let restart = Restart::after(state.dataset_restarts.get(&child.spec.id).copied());
                state.dataset_restarts.insert(child.spec.id, restart);
            }
        } else if state.collectors.extract_if(.., |_, collector| collector.actor.get_id() == id).count() > 0 {
            tracing::error!(cause, "a collector died, and is started anew");
            self.0.status.count_restart();
            state.collector_restart = Some(Restart::after(state.collector_restart));
        } else if let Some(services) =
            state.services.take_if(|services| cells(services).iter().any(|cell| cell.get_id() == id))
        {
            tracing::error!(cause, "a shared actor died, so all are started anew");
            self.0.status.count_restart();
            state.services_restart = Some(Restart::after(state.services_restart));
            for child in state.children.values_mut() {
                child.end(Ending::Shutdown);
            }
            state.collectors.clear();
            for cell in cells(&services) {
                cell.kill();
            }
        }
        self.settle(myself, state).await
    }
}

fn cells(services: &Services) -> [ActorCell; 3] {
    [services.monitor.get_cell(), services.policy.get_cell(), services.pool.get_cell()]
}

impl Supervisor {
    async fn settle(
        &self,
        myself: ActorRef<SupervisorMessage>,
        state: &mut SupervisorState,
    ) -> Result<(), ActorProcessingErr> {
        if !state.is_stopping {
            self.start_missing(myself.get_cell(), state, None).await?;
        } else if state.children.is_empty() {
            myself.stop(None);
        }
        Ok(())
    }

    /// Starts the actors that are wanted and do not run. The first dataset gets `reply`.
    async fn start_missing(
        &self,
        myself: ActorCell,
        state: &mut SupervisorState,
        mut reply: Option<Reply<Result<Report>>>,
    ) -> Result<()> {
        if state.services.is_none() && Restart::is_due(state.services_restart.as_ref()) {
            state.services = Some(self.start_services(&myself, &state.limits).await?);
        }
        let Some(services) = &state.services else { return Ok(()) };
        let running: BTreeSet<DatasetId> = state.children.values().map(|child| child.spec.id.clone()).collect();
        for spec in state.wanted.iter().filter(|spec| !running.contains(&spec.id)) {
            // Under its old name the dataset is still giving back the very lease that it would take now.
            let is_ending = state.children.values().any(|child| child.is_ending && child.spec.has_same_lease(spec));
            if is_ending || !Restart::is_due(state.dataset_restarts.get(&spec.id)) {
                continue;
            }
            let actor = DatasetActor { runtime: self.0.clone(), services: services.clone() };
            let start = DatasetStart { limits: state.limits.clone(), spec: spec.clone(), reply: reply.take() };
            let actor = spawn(actor, start, &myself).await?;
            state.children.insert(actor.get_id(), Child { actor, spec: spec.clone(), is_ending: false });
        }
        for (location, work) in stores_of(&state.limits, &state.wanted) {
            if !state.collectors.contains_key(&location) && Restart::is_due(state.collector_restart.as_ref()) {
                let monitor = services.monitor.clone();
                let options = work.spec.options.clone();
                let actor = spawn(Collector { runtime: self.0.clone(), monitor }, work, &myself).await?;
                state.collectors.insert(location, RunningCollector { actor, options });
            }
        }
        Ok(())
    }

    async fn start_services(&self, myself: &ActorCell, limits: &Limits) -> Result<Services> {
        let Runtime { executor, sensor, status, throttles, .. } = self.0.clone();
        Ok(Services {
            monitor: spawn(Monitor { sensor, status: status.clone() }, limits.clone(), myself).await?,
            policy: spawn(PolicyActor(executor), (), myself).await?,
            pool: spawn(WorkerPool { executor, status, throttles }, limits.clone(), myself).await?,
            by_store: ServicesByStore::default(),
        })
    }
}

async fn spawn<A: Actor>(actor: A, arguments: A::Arguments, supervisor: &ActorCell) -> Result<ActorRef<A::Msg>> {
    let spawned = A::spawn_linked(None, actor, arguments, supervisor.clone()).await;
    Ok(spawned.map_err(|cause| Error::io("start", "an actor", cause))?.0)
}

// A message to an actor that has just died is lost. Its death notice follows, and its successor starts with the
// current settings.
impl SupervisorState {
    fn reconfigure(&mut self, limits: Limits, datasets: Vec<DatasetSpec>) {
        if let Some(services) = &self.services {
            let _ = services.monitor.cast(MonitorMessage::Configure(limits.clone()));
            let _ = services.pool.cast(PoolMessage::Configure(limits.clone()));
        }
        let by_id: BTreeMap<&DatasetId, &DatasetSpec> = datasets.iter().map(|spec| (&spec.id, spec)).collect();
        for child in self.children.values_mut().filter(|child| !child.is_ending) {
            match by_id.get(&child.spec.id) {
                Some(&spec) if spec.is_same_dataset(&child.spec) => child.reconfigure(&limits, spec),
                _ => child.end(Ending::Removed),
            }
        }
        let mut stores = stores_of(&limits, &datasets);
        self.collectors.retain(|location, collector| match stores.remove(location) {
            Some(work) if work.spec.options == collector.options => {
                collector.actor.cast(CollectorMessage::Reconfigure(Box::new(work))).is_ok()
            }
            _ => false,
        });
        self.dataset_restarts.retain(|id, _| by_id.contains_key(id));
        self.limits = limits;
        self.wanted = datasets;
    }

    /// Lets the shared actors drop what they keep for a dataset.
    fn forget(&self, dataset: ActorId) {
        if let Some(services) = &self.services {
            let _ = services.policy.cast(PolicyMessage::Forget(dataset));
            let _ = services.pool.cast(PoolMessage::Forget(dataset));
        }
    }
}

impl Child {
    fn reconfigure(&mut self, limits: &Limits, spec: &DatasetSpec) {
        self.spec = spec.clone();
        let _ = self.actor.cast(DatasetMessage::Reconfigure(Box::new((limits.clone(), spec.clone()))));
    }

    fn end(&mut self, ending: Ending) {
        self.is_ending = true;
        let _ = self.actor.cast(DatasetMessage::End(ending));
    }
}
