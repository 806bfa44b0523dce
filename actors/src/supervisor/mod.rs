//! The supervisor: keeps time, surveys each dataset, hands work to its children against credit, and replaces them.
//!
//! Mailboxes are unbounded, so a child gets its next request only once it has answered the last.

mod dispatch;
mod watching;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Lease, Published, Result, Tenure, Throttles};
use futures::FutureExt;
use futures::future::join_all;
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::child::Child;
use crate::crew::{Crew, Serial};

use crate::executor::Watched;
use crate::managed::Managed;
use crate::planner::Planner;
use crate::pressure::Gate;
use crate::publisher::Publisher;
use crate::surveying::Surveyed;
use crate::worker::Outcome;
use crate::{DatasetSpec, Limits, Plan, Report, Runtime, Sample};

const HEARTBEAT: Duration = Duration::from_millis(500);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const TIDYING_PATIENCE: Duration = Duration::from_secs(2);

pub enum Message {
    Tick,
    Reconfigure(Limits, Vec<DatasetSpec>),
    Sampled(Sample),
    LeaseTried(Serial, Result<Tenure>),
    Surveyed(Serial, Result<Surveyed>),
    Planned(Serial, Result<Plan>),
    JobEnded(ActorId, Vec<Outcome>),
    PublishEnded(Serial, Result<Published>),
}

pub struct Start {
    pub runtime: Runtime,
    pub limits: Limits,
    pub datasets: Vec<DatasetSpec>,
    /// Makes this a one-shot run of the only dataset.
    pub reply: Option<oneshot::Sender<Result<Report>>>,
}

struct Entry {
    managed: Managed,
    publisher: Child<Publisher>,
    calls: Watched,
    inquiry: Option<Inquiry>,
    /// With the duration that it renews for.
    lease: Option<(Lease, Duration, AbortOnDropHandle<()>)>,
}

impl Entry {
    /// Lets the format remove the outputs of edits that were given up. What stays is left to `gc`.
    fn discarding(&mut self) -> Option<impl Future<Output = Result<()>> + use<>> {
        let dataset = self.managed.dataset.clone().filter(|_| !self.managed.given_up.is_empty())?;
        let (edits, calls) = (std::mem::take(&mut self.managed.given_up), self.calls.clone());
        Some(async move { calls.run(TIDYING_PATIENCE, async move { dataset.discard(&edits).map(Ok).await }).await })
    }
}

/// A survey, and then its plan, under way.
struct Inquiry {
    epoch: u64,
    /// `None` once the survey is with the planner.
    survey: Option<AbortOnDropHandle<()>>,
}

pub struct State {
    myself: ActorRef<Message>,
    runtime: Runtime,
    limits: Limits,
    entries: BTreeMap<Serial, Entry>,
    planner: Child<Planner>,
    crew: Crew,
    /// Datasets take turns at the workers.
    last_served: Serial,
    next_serial: Serial,
    throttles: Arc<Throttles>,
    gate: Gate,
    sampling: Option<AbortOnDropHandle<()>>,
    next_sample: Instant,
    reply: Option<oneshot::Sender<Result<Report>>>,
}

pub struct Supervisor;

impl Actor for Supervisor {
    type Msg = Message;
    type State = State;
    type Arguments = Start;

    async fn pre_start(&self, myself: ActorRef<Message>, start: Start) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::Tick)?;
        let Start { runtime, limits, datasets, reply } = start;
        let mut state = State {
            myself,
            runtime,
            limits: limits.clone(),
            entries: BTreeMap::new(),
            planner: Child::default(),
            crew: Crew::default(),
            last_served: 0,
            next_serial: 1,
            throttles: Arc::default(),
            gate: Gate::default(),
            sampling: None,
            next_sample: Instant::now(),
            reply,
        };
        state.reconfigure(limits, datasets);
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Tick => {
                myself.send_after(HEARTBEAT.min(state.limits.interval), || Message::Tick);
                state.entries.values().for_each(|entry| entry.managed.board.durations.upkeep());
                state.replace_stalled_workers();
                state.runtime.board.beat();
            }
            Message::Reconfigure(limits, datasets) => state.reconfigure(limits, datasets),
            Message::Sampled(sample) => {
                state.sampling = None;
                state.gate.update(&sample, &state.limits.pressure);
                state.runtime.board.set_pressure(sample);
            }
            Message::Surveyed(serial, outcome) => state.surveyed(serial, outcome).await,
            Message::LeaseTried(serial, outcome) => {
                if let Some(entry) = state.entries.get_mut(&serial) {
                    entry.managed.lease_tried(outcome);
                }
            }
            Message::Planned(serial, outcome) => state.planned(serial, outcome),
            Message::JobEnded(worker, outcomes) => {
                if let Some(position) = state.crew.position_of(worker) {
                    state.job_ended(position, Ok(outcomes));
                }
            }
            Message::PublishEnded(serial, outcome) => {
                if let Some(entry) = state.entries.get_mut(&serial) {
                    entry.publisher.succeeded();
                    entry.managed.publish_ended(outcome);
                }
            }
        }
        state.advance().await;
        Ok(())
    }

    async fn post_stop(&self, _: ActorRef<Message>, state: &mut State) -> Result<(), ActorProcessingErr> {
        state.crew.cancel(|_| true);
        let _ = tokio::time::timeout(TIDYING_PATIENCE, state.discard_all()).await;
        let held = std::mem::take(&mut state.entries).into_values().filter(|entry| entry.managed.holds_lease());
        let releases = held
            .filter_map(|entry| entry.lease)
            .map(|(lease, ..)| state.runtime.executor.run(async move { lease.release().await }));
        // A lease that cannot be released runs out by itself.
        let _ = tokio::time::timeout(TIDYING_PATIENCE, join_all(releases)).await;
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<Message>,
        event: SupervisionEvent,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        if let SupervisionEvent::ActorFailed(child, cause) = event {
            state.child_died(child.get_id(), &cause.to_string());
            state.advance().await;
        }
        Ok(())
    }
}

impl State {
    /// A callback that sends its argument here.
    fn reply_with<T>(&self, message: impl FnOnce(T) -> Message + Send + 'static) -> Box<dyn FnOnce(T) + Send> {
        let myself = self.myself.clone();
        // The send fails only when the supervisor has stopped, and then nobody wants the answer.
        Box::new(move |answer| drop(myself.cast(message(answer))))
    }

    fn reconfigure(&mut self, limits: Limits, datasets: Vec<DatasetSpec>) {
        self.throttles.read.set(limits.read_rate);
        self.throttles.write.set(limits.write_rate);
        let is_same = |spec: &DatasetSpec, old: &DatasetSpec| spec.id == old.id && Arc::ptr_eq(&spec.open, &old.open);
        self.entries.retain(|_, entry| datasets.iter().any(|spec| is_same(spec, &entry.managed.spec)));
        self.runtime.board.retain(|id| datasets.iter().any(|spec| spec.id == *id));
        self.crew.cancel(|serial| !self.entries.contains_key(&serial));
        for spec in datasets {
            if let Some(Entry { managed, .. }) =
                self.entries.values_mut().find(|entry| entry.managed.spec.id == spec.id)
            {
                (managed.spec, managed.interval, managed.next_survey) = (spec, limits.interval, Instant::now());
                continue;
            }
            let board = self.runtime.board.add(&spec.id);
            board.update(|status| status.running.clear());
            let managed = Managed::new(spec, board, limits.interval, self.runtime.clock.clone(), self.reply.is_some());
            self.entries.insert(
                self.next_serial,
                Entry {
                    managed,
                    publisher: Child::default(),
                    calls: Watched::new(self.runtime.executor),
                    inquiry: None,
                    lease: None,
                },
            );
            self.next_serial += 1;
        }
        self.limits = limits;
    }

    async fn discard_all(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.managed.give_up_cycle());
        join_all(self.entries.values_mut().filter_map(Entry::discarding)).await;
    }

    /// Starts whatever can start now.
    async fn advance(&mut self) {
        self.sample();
        // No merge starts before the load is known, unless the sensor hangs.
        if self.sampling.is_some() && !self.gate.has_sample() && Instant::now() < self.next_sample + SAMPLE_INTERVAL {
            return;
        }
        for serial in self.entries.keys().copied().collect::<Vec<_>>() {
            self.publish(serial).await;
            self.survey(serial);
            self.keep_lease(serial);
        }
        if let Some(outcome) = self.entries.values_mut().find_map(|entry| entry.managed.outcome.take()) {
            self.discard_all().await;
            self.reply.take().into_iter().for_each(|reply| drop(reply.send(outcome.clone())));
            return self.myself.stop(None);
        }
        self.entries.values_mut().filter_map(Entry::discarding).for_each(|discarding| drop(tokio::spawn(discarding)));
        self.dispatch().await;
    }
}
