//! A dataset's actor. It decides nothing: it carries the state machine's commands out, and turns their results into
//! events.
//!
//! All that it holds is given back when it is dropped: the lease, the permits, the calls under way and the metrics.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Dataset, Edit, Error, Lease, Pause, Result, Task, UnpublishedNote};
use futures::FutureExt;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::calls::{self, Surveyed};
use super::held_lease::HeldLease;
use super::notices::Notices;
use super::pointer_watch::WatchedPointer;
use super::protocol::{AssignmentId, Command, Ending, Event, Mode, Settings};
use super::state::DatasetState;
use super::store_services::{ServicesByStore, StoreServices};
use super::unpublished::NoteKeeper;
use crate::policy::{PlanRequest, PolicyMessage};
use crate::pressure::{MonitorMessage, Subscription};
use crate::publisher::{Publication, Publisher, PublisherCalls, PublisherMessage, Request};
use crate::runtime::{Reply, Runtime};
use crate::settings::{DatasetSpec, Limits};
use crate::stall_guard::StallGuard;
use crate::status::Report;
use crate::worker::{Assignment, Permit, PoolMessage};

/// What cannot be discarded in this time is left to `gc`.
const DISCARD_PATIENCE: Duration = Duration::from_secs(2);
/// A try for the lease is given up after the lease's length, but no sooner than this.
const LEAST_LEASE_PATIENCE: Duration = Duration::from_secs(5);

/// The actors that all datasets share.
#[derive(Clone)]
pub struct Services {
    pub monitor: ActorRef<MonitorMessage>,
    pub policy: ActorRef<PolicyMessage>,
    pub pool: ActorRef<PoolMessage>,
    pub by_store: ServicesByStore,
}

pub enum DatasetMessage {
    Reconfigure(Box<(Limits, DatasetSpec)>),
    End(Ending),
    /// These three bring something for the actor to keep, besides their event.
    Opened(Result<Arc<dyn Dataset>>),
    Surveyed(Result<Surveyed>),
    Granted(Permit),
    Event(Event),
}

pub struct DatasetStart {
    pub limits: Limits,
    pub spec: DatasetSpec,
    /// Gets the outcome of a one-shot run. A daemon's dataset has none.
    pub reply: Option<Reply<Result<Report>>>,
}

pub struct DatasetActor {
    pub runtime: Runtime,
    pub services: Services,
}

/// The state machine, with all that its commands need.
pub struct Driver {
    myself: ActorRef<DatasetMessage>,
    runtime: Runtime,
    services: Services,
    store_services: Arc<StoreServices>,
    mode: Mode,
    start: DatasetStart,
    state: DatasetState,
    /// The state machine's time counts from here.
    epoch: Instant,
    alarm: Option<(Duration, AbortOnDropHandle<()>)>,
    dataset: Option<Arc<dyn Dataset>>,
    _pointer: Option<Arc<WatchedPointer>>,
    guards: Guards,
    calls: JoinSet<()>,
    discards: JoinSet<()>,
    lease: Option<HeldLease>,
    /// A one-shot run has none: like any writer, it has one retention to publish in.
    note: Option<NoteKeeper>,
    /// The permit that the current event has brought, and those in use.
    granted: Option<Permit>,
    permits: BTreeMap<AssignmentId, Permit>,
    pause: Arc<Pause>,
    publisher: ActorRef<PublisherMessage>,
    notices: Notices,
    _load: Subscription,
}

/// One for each kind of call, so that surveys which hang cannot use up the threads of the lease.
struct Guards {
    survey: StallGuard,
    lease: StallGuard,
    lineage: StallGuard,
    discard: StallGuard,
}

impl Actor for DatasetActor {
    type Msg = DatasetMessage;
    type State = Driver;
    type Arguments = DatasetStart;

    async fn pre_start(
        &self,
        myself: ActorRef<DatasetMessage>,
        start: DatasetStart,
    ) -> Result<Driver, ActorProcessingErr> {
        let Runtime { executor, clock, entropy, status, owner, .. } = self.runtime.clone();
        let (epoch, note) = (Instant::now(), UnpublishedNote::new(&owner, &entropy)?);
        let mode = if start.reply.is_some() { Mode::OneShot } else { Mode::Daemon };
        let notices = Notices::new(status.register(&start.spec.id), mode, clock);
        let publisher = Publisher { entropy, status: notices.entry().clone() };
        let shared = self.services.by_store.of(&start.spec, executor);
        let guard = |turns| StallGuard::taking_turns(executor, turns);
        let calls = PublisherCalls { publishes: guard(&shared.publishes), cuts: guard(&shared.lineages) };
        let (publisher, _) = Publisher::spawn_linked(None, publisher, calls, myself.get_cell()).await?;
        let listener = myself.clone();
        let tell = move |load| drop(listener.cast(DatasetMessage::Event(Event::LoadChanged(load))));
        myself.cast(DatasetMessage::Event(Event::Woken)).map_err(|_| "the dataset's actor has stopped")?;
        Ok(Driver {
            _load: Subscription::new(&self.services.monitor, myself.get_id(), start.spec.directory.clone(), tell),
            state: DatasetState::new(Settings::new(mode, &start.limits, &start.spec)),
            myself,
            runtime: self.runtime.clone(),
            services: self.services.clone(),
            mode,
            start,
            epoch,
            note: (mode == Mode::Daemon).then(|| NoteKeeper::start(note, guard(&shared.tidying), epoch)),
            alarm: None,
            dataset: None,
            _pointer: None,
            guards: Guards {
                survey: guard(&shared.surveys),
                lease: guard(&shared.leases),
                lineage: guard(&shared.lineages),
                discard: guard(&shared.tidying),
            },
            store_services: shared.clone(),
            calls: JoinSet::new(),
            discards: JoinSet::new(),
            lease: None,
            granted: None,
            permits: BTreeMap::new(),
            pause: Arc::default(),
            publisher,
            notices,
        })
    }

    async fn handle(
        &self,
        _: ActorRef<DatasetMessage>,
        message: DatasetMessage,
        driver: &mut Driver,
    ) -> Result<(), ActorProcessingErr> {
        let (event, now) = (driver.receive(message), driver.epoch.elapsed());
        for command in driver.state.step(now, event) {
            driver.carry_out(command).await?;
        }
        driver.notices.show_condition(driver.state.condition(now));
        driver.set_alarm(now);
        if let (Some(note), Some(dataset)) = (&driver.note, &driver.dataset) {
            note.set(dataset.store(), driver.state.unpublished());
        }
        // The sets keep what has ended until it is taken out.
        while driver.calls.try_join_next().or_else(|| driver.discards.try_join_next()).is_some() {}
        Ok(())
    }
}

impl Driver {
    /// Keeps what `message` brings, and returns its event.
    fn receive(&mut self, message: DatasetMessage) -> Event {
        match message {
            DatasetMessage::Reconfigure(new) => {
                let (limits, spec) = *new;
                let must_reopen = !Arc::ptr_eq(&spec.open, &self.start.spec.open);
                let settings = Box::new(Settings::new(self.mode, &limits, &spec));
                self.start.limits = limits;
                self.start.spec = spec;
                Event::Reconfigured { settings, must_reopen }
            }
            DatasetMessage::End(ending) => Event::End(ending),
            DatasetMessage::Opened(outcome) => Event::Opened(outcome.map(|dataset| {
                self.notices.show_opened(&*dataset);
                self._pointer = self.watch_pointer(&*dataset);
                self.dataset = Some(dataset);
            })),
            DatasetMessage::Surveyed(outcome) => Event::Surveyed(outcome.map(|(survey, fields)| {
                self.notices.show_survey(&survey, fields);
                survey
            })),
            DatasetMessage::Granted(permit) => {
                self.granted = Some(permit);
                Event::WorkerGranted
            }
            DatasetMessage::Event(event) => {
                if let Event::AssignmentEnded(id, _) = event {
                    self.free_permit(id);
                }
                event
            }
        }
    }

    /// An error means that an actor which this one needs has died, or that the state machine has a bug. The
    /// supervisor then starts the dataset anew.
    async fn carry_out(&mut self, command: Command) -> Result<()> {
        let timeout = self.start.limits.stall_timeout;
        match command {
            Command::Open { recovers } => {
                let open = calls::open(self.start.spec.open.clone(), recovers);
                self.call(self.guards.survey.clone(), timeout, open, DatasetMessage::Opened);
            }
            Command::Survey => {
                let survey = calls::survey(self.dataset()?, self.runtime.clock.clone());
                self.call(self.guards.survey.clone(), timeout, survey, DatasetMessage::Surveyed);
            }
            Command::Plan(survey, mut context) => {
                context.moment.now = self.runtime.clock.now();
                let (dataset, rules) = (self.myself.get_id(), self.start.spec.plan.clone());
                let request =
                    PlanRequest { dataset, survey, rules, context: *context, reply: self.reply(Event::Planned) };
                send(&self.services.policy, PolicyMessage::Plan(Box::new(request)))?;
            }
            Command::HoldLease(duration) => self.hold_lease(duration)?,
            Command::ReleaseLease => drop(self.lease.as_mut().map(HeldLease::release)),
            Command::RequestWorker => {
                let myself = self.myself.clone();
                let grant = Box::new(move |permit| drop(myself.cast(DatasetMessage::Granted(permit))));
                send(&self.services.pool, PoolMessage::Request(self.myself.get_id(), grant))?;
            }
            Command::Assign(id, tasks) => self.assign(id, tasks)?,
            Command::ReturnWorker => self.granted = None,
            Command::Cancel(id) => self.free_permit(id),
            Command::Pause(is_on) => self.pause.set(is_on),
            Command::Publish { edits, base, retries } => {
                let publication =
                    Publication { edits, base, retries, may_cut_lineage: self.start.spec.plan.may_cut_lineage() };
                let reply = self.reply(|(outcome, conflicts)| Event::PublishEnded(outcome, conflicts));
                self.ask_publisher(Request::Publish(publication, reply))?;
            }
            Command::Discard(edits) => self.discard(edits)?,
            Command::MeasureLineage => {
                let dataset = self.dataset()?;
                let answer = |outcome| DatasetMessage::Event(Event::LineageMeasured(outcome));
                self.call(self.guards.lineage.clone(), timeout, async move { dataset.lineage().await }, answer);
            }
            Command::CutLineage => self.ask_publisher(Request::CutLineage(self.reply(Event::LineageCut)))?,
            Command::Tell(notice) => self.notices.tell(notice),
            Command::Exit(outcome) => self.exit(*outcome).await,
        }
        Ok(())
    }

    fn watch_pointer(&self, dataset: &dyn Dataset) -> Option<Arc<WatchedPointer>> {
        let watch = self.store_services.pointers.as_ref().filter(|_| self.mode == Mode::Daemon)?;
        let myself = self.myself.clone();
        let tell = move || drop(myself.cast(DatasetMessage::Event(Event::PointerMoved)));
        Some(watch.add(dataset.store(), dataset.lineage_pointer()?, tell))
    }

    fn dataset(&self) -> Result<Arc<dyn Dataset>> {
        self.dataset.clone().ok_or_else(|| Error::unavailable("the dataset has never been opened"))
    }

    /// A callback that sends its argument here as an event.
    fn reply<T>(&self, event: impl FnOnce(T) -> Event + Send + 'static) -> Reply<T> {
        let myself = self.myself.clone();
        Box::new(move |answer| drop(myself.cast(DatasetMessage::Event(event(answer)))))
    }

    /// Runs `work` beside the actor, which gets its outcome as a message.
    fn call<T: Send + 'static>(
        &mut self,
        guard: StallGuard,
        timeout: Duration,
        work: impl Future<Output = Result<T>> + Send + 'static,
        answer: impl FnOnce(Result<T>) -> DatasetMessage + Send + 'static,
    ) {
        let myself = self.myself.clone();
        self.calls.spawn(async move { drop(myself.cast(answer(guard.run(timeout, work).await))) });
    }

    fn hold_lease(&mut self, duration: Duration) -> Result<()> {
        let Runtime { owner, clock, entropy, executor, .. } = self.runtime.clone();
        let dataset = self.dataset()?;
        let held = match &mut self.lease {
            Some(held) => held,
            None => {
                let lease = Lease::new(dataset.store(), &self.start.spec.moving_ref, &owner, clock, entropy)?;
                self.lease.insert(HeldLease::new(lease, executor, self.store_services.leases.clone()))
            }
        };
        let lease = held.for_renewal(dataset.store());
        let answer = |outcome| DatasetMessage::Event(Event::LeaseTried(outcome));
        let patience = duration.max(LEAST_LEASE_PATIENCE);
        self.call(self.guards.lease.clone(), patience, async move { lease.hold(duration).await }, answer);
        Ok(())
    }

    fn assign(&mut self, id: AssignmentId, tasks: Vec<Task>) -> Result<()> {
        let permit = self.granted.take().ok_or_else(|| Error::unavailable("no worker has been granted"))?;
        self.notices.show_running(permit.slot(), &tasks);
        permit.run(Assignment {
            dataset: self.dataset()?,
            tasks,
            meter: self.notices.entry().meter.clone(),
            pause: self.pause.clone(),
            // Somebody is waiting for a command.
            nice: if self.mode == Mode::Daemon { self.start.limits.worker_nice } else { 0 },
            reply: self.reply(move |outcomes| Event::AssignmentEnded(id, outcomes)),
        });
        self.permits.insert(id, permit);
        Ok(())
    }

    fn free_permit(&mut self, id: AssignmentId) {
        if let Some(permit) = self.permits.remove(&id) {
            self.notices.show_idle(permit.slot());
        }
    }

    fn ask_publisher(&self, request: Request) -> Result<()> {
        let timeout = self.start.limits.stall_timeout;
        send(&self.publisher, PublisherMessage { dataset: self.dataset()?, timeout, request })
    }

    fn discard(&mut self, edits: Vec<Edit>) -> Result<()> {
        let (dataset, guard) = (self.dataset()?, self.guards.discard.clone());
        let discard = async move { dataset.discard(&edits).map(Ok).await };
        self.discards.spawn(async move { drop(guard.run(DISCARD_PATIENCE, discard).await) });
        Ok(())
    }

    fn set_alarm(&mut self, now: Duration) {
        let time = self.state.next_wake(now);
        if self.alarm.as_ref().map(|(time, _)| *time) == time {
            return;
        }
        self.alarm = time.map(|time| {
            let (ring, deadline) = (self.reply(|()| Event::Woken), self.epoch + time);
            (time, AbortOnDropHandle::new(tokio::spawn(sleep_until(deadline).map(ring))))
        });
    }

    /// Tidies up before the actor stops, so that whoever waits for it finds the lease free.
    async fn exit(&mut self, outcome: Result<Report>) {
        self.calls.shutdown().await;
        let _ = tokio::time::timeout(DISCARD_PATIENCE, std::mem::take(&mut self.discards).join_all()).await;
        if let Some(note) = self.note.take() {
            let _ = tokio::time::timeout(DISCARD_PATIENCE, note.finish()).await;
        }
        if let Some(release) = self.lease.as_mut().and_then(HeldLease::release) {
            let _ = release.await;
        }
        if let Some(reply) = self.start.reply.take() {
            let meter = &self.notices.entry().meter;
            reply(outcome.map(|report| Report {
                bytes_read: meter.bytes_read(),
                bytes_written: meter.bytes_written(),
                ..report
            }));
        }
        self.myself.stop(None);
    }
}

fn send<Message: ractor::Message>(actor: &ActorRef<Message>, message: Message) -> Result<()> {
    actor.cast(message).map_err(|_| Error::unavailable("an actor that the dataset needs has stopped"))
}
