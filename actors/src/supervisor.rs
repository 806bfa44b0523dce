//! The supervisor: keeps time, surveys each dataset, hands work to its children against credit, and replaces them.
//!
//! Mailboxes are unbounded, so a child gets its next request only once it has answered the last.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Dataset, Error, JobIo, Lease, Meter, Published, Result, Task, Tenure, Throttles};
use futures::FutureExt;
use futures::future::join_all;
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::board::RunningMerge;
use crate::child::Child;
use crate::crew::{Assignment, Crew, Serial};
use crate::cycle::Cycle;
use crate::executor::Watched;
use crate::managed::Managed;
use crate::planner::{PlanRequest, Planner};
use crate::pressure::Gate;
use crate::publisher::{PublishRequest, Publisher};
use crate::surveying::{Surveyed, take_survey};
use crate::worker::{Job, Outcome};
use crate::{DatasetSpec, Limits, Plan, Report, Runtime, Sample, lease_keeper};

const HEARTBEAT: Duration = Duration::from_millis(500);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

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
        let held = std::mem::take(&mut state.entries).into_values().filter(|entry| entry.managed.holds_lease());
        let releases = held
            .filter_map(|entry| entry.lease)
            .map(|(lease, ..)| state.runtime.executor.run(async move { lease.release().await }));
        // A lease that cannot be released runs out by itself.
        let _ = tokio::time::timeout(RELEASE_PATIENCE, join_all(releases)).await;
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

    /// Passes the latest sample on to the datasets, and takes the next one when it is due.
    fn sample(&mut self) {
        let rules = &self.limits.pressure;
        for Entry { managed, .. } in self.entries.values_mut() {
            let pressure = self.gate.reason(managed.spec.directory.as_deref()).filter(|_| rules.enabled);
            managed.set_pressure(pressure, rules.max_deferral);
        }
        if !rules.enabled || self.sampling.is_some() || Instant::now() < self.next_sample {
            return;
        }
        self.next_sample = Instant::now() + SAMPLE_INTERVAL.min(self.limits.interval);
        let directories: Vec<_> =
            self.entries.values().filter_map(|entry| entry.managed.spec.directory.clone()).collect();
        let (sensor, psi_file, reply) =
            (self.runtime.sensor.clone(), rules.psi_file.clone(), self.reply_with(Message::Sampled));
        let sample = self.runtime.executor.run(async move { sensor.sample(&psi_file, &directories) });
        self.sampling = Some(AbortOnDropHandle::new(tokio::spawn(async move { reply(sample.await) })));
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
        if let Some((outcome, managed)) =
            self.entries.values_mut().find_map(|Entry { managed, .. }| Some((managed.outcome.take()?, managed)))
        {
            if let Some((dataset, edits)) = managed.dataset.clone().zip(managed.cycle.as_ref().map(Cycle::unpublished))
            {
                self.runtime.executor.run(async move { dataset.discard(&edits).await }).await;
            }
            self.reply.take().into_iter().for_each(|reply| drop(reply.send(outcome.clone())));
            return self.myself.stop(None);
        }
        self.dispatch().await;
    }

    fn keep_lease(&mut self, serial: Serial) {
        let Some(Entry { managed, lease, .. }) = self.entries.get_mut(&serial) else { return };
        lease.take_if(|(_, duration, _)| Some(*duration) != managed.lease_duration());
        let (None, Some(duration), Some(dataset)) = (&lease, managed.lease_duration(), &managed.dataset) else {
            return;
        };
        let Runtime { owner, clock, entropy, executor, .. } = self.runtime.clone();
        // The format has accepted the Ref's name, so it makes a valid key.
        let Ok(taken) = Lease::new(dataset.store(), &managed.spec.moving_ref, &owner, clock, entropy) else { return };
        let myself = self.myself.clone();
        let report = move |outcome| drop(myself.cast(Message::LeaseTried(serial, outcome)));
        let keeper =
            tokio::spawn(lease_keeper::keep(taken.clone(), duration, managed.interval, Watched::new(executor), report));
        *lease = Some((taken, duration, AbortOnDropHandle::new(keeper)));
    }

    fn survey(&mut self, serial: Serial) {
        let reply = self.reply_with(move |outcome| Message::Surveyed(serial, outcome));
        let Some(Entry { managed, inquiry, calls, .. }) = self.entries.get_mut(&serial) else { return };
        managed.end_cycle_if_over();
        if inquiry.is_some() || !managed.wants_survey() {
            return;
        }
        managed.start_survey();
        let survey = take_survey(
            calls.clone(),
            self.limits.stall_timeout,
            managed.dataset.clone(),
            managed.spec.open.clone(),
            self.runtime.clock.clone(),
        );
        let task = tokio::spawn(survey.map(reply));
        *inquiry = Some(Inquiry { epoch: managed.epoch, survey: Some(AbortOnDropHandle::new(task)) });
    }

    async fn surveyed(&mut self, serial: Serial, outcome: Result<Surveyed>) {
        let reply = self.reply_with(move |outcome| Message::Planned(serial, outcome));
        let executor = self.runtime.executor;
        let planner = self.planner.get(self.myself.get_cell(), || Planner(executor)).await;
        let Some(entry) = self.entries.get_mut(&serial) else { return };
        let Some(inquiry) = entry.inquiry.take() else { return };
        match outcome {
            Ok((dataset, survey, fields)) => {
                let circumstances = entry.managed.surveyed(dataset, &survey, fields);
                let request = PlanRequest { survey, rules: entry.managed.spec.plan.clone(), circumstances, reply };
                if planner.is_some_and(|planner| planner.cast(request).is_ok()) {
                    entry.inquiry = Some(Inquiry { epoch: inquiry.epoch, survey: None });
                }
            }
            Err(error) => entry.managed.fail("a survey", error),
        }
    }

    fn planned(&mut self, serial: Serial, outcome: Result<Plan>) {
        self.planner.succeeded();
        let Some(entry) = self.entries.get_mut(&serial) else { return };
        match outcome {
            _ if entry.inquiry.take().is_none_or(|inquiry| inquiry.epoch != entry.managed.epoch) => {}
            Ok(plan) => entry.managed.planned(plan),
            Err(error) => entry.managed.fail("planning", error),
        }
    }

    async fn dispatch(&mut self) {
        for position in 0..self.limits.workers() {
            let Some(worker) = self.crew.idle(position, self.myself.get_cell(), self.runtime.executor).await else {
                continue;
            };
            let Some((serial, dataset, tasks)) = self.next_job() else { return };
            let (managed, id) = (&self.entries[&serial].managed, worker.get_id());
            let running = tasks.iter().map(|task| RunningMerge {
                worker: position,
                field: task.field().name.clone(),
                group: task.group().key.clone(),
                inputs: task.merge.inputs.len(),
                bytes: task.merge.bytes,
                started: managed.now_seconds(),
            });
            managed.board.update(|status| status.running.extend(running));
            let io = JobIo::new(
                dataset.store(),
                Meter::within(&managed.board.meter, &self.throttles),
                self.limits.job_memory(),
            );
            let reply = self.reply_with(move |outcomes| Message::JobEnded(id, outcomes));
            let job = Job { dataset, tasks, io, reply };
            self.crew.assign(position, serial, &job);
            // If the worker has just died, its death notice returns the job.
            drop(worker.cast(job));
        }
    }

    fn replace_stalled_workers(&mut self) {
        let mut is_crowded =
            self.entries.iter().any(|(&serial, entry)| entry.managed.wants_worker() && !self.crew.has_job_of(serial));
        while let Some((position, stall)) =
            self.crew.find_stalled(self.limits.stall_timeout, std::mem::take(&mut is_crowded))
        {
            self.runtime.board.count_restart();
            self.job_ended(
                position,
                Err(Error::unavailable(format!("the worker moved no data for {stall:.0?} and was replaced"))),
            );
        }
    }

    fn next_job(&mut self) -> Option<(Serial, Arc<dyn Dataset>, Vec<Task>)> {
        let later = self.entries.range((Bound::Excluded(self.last_served), Bound::Unbounded));
        let turns: Vec<Serial> =
            later.chain(self.entries.range(..=self.last_served)).map(|(serial, _)| *serial).collect();
        turns.into_iter().find_map(|serial| {
            let managed = &mut self.entries.get_mut(&serial)?.managed;
            let dataset = managed.dataset.clone()?;
            let tasks = Some(managed.start_job(self.limits.workers())).filter(|tasks| !tasks.is_empty())?;
            self.last_served = serial;
            Some((serial, dataset, tasks))
        })
    }

    /// `Err` means that the worker is lost, and its job with it.
    fn job_ended(&mut self, position: usize, outcomes: Result<Vec<Outcome>>) {
        let Some(Assignment { serial, tasks, .. }) = self.crew.release(position, outcomes.is_err()) else { return };
        let Some(Entry { managed, .. }) = self.entries.get_mut(&serial) else { return };
        managed.board.update(|status| status.running.retain(|merge| merge.worker != position));
        match outcomes {
            Ok(outcomes) => managed.job_ended(tasks, outcomes),
            Err(error) => managed.job_lost(tasks, error),
        }
    }

    async fn publish(&mut self, serial: Serial) {
        let reply = self.reply_with(move |outcome| Message::PublishEnded(serial, outcome));
        let Some(Entry { managed, publisher, calls, .. }) = self.entries.get_mut(&serial) else { return };
        if !managed.wants_publish() {
            return;
        }
        let (base, retries) = managed.publish_terms(managed.cycle.as_ref().map_or("", |cycle| &cycle.base));

        let create =
            || Publisher { calls: calls.clone(), entropy: self.runtime.entropy.clone(), board: managed.board.clone() };
        let publisher = publisher.get(self.myself.get_cell(), create).await;
        let (Some(publisher), Some(dataset), Some(cycle)) = (publisher, managed.dataset.clone(), &mut managed.cycle)
        else {
            return;
        };

        let batch = cycle.seal_batch();
        let request = PublishRequest {
            dataset,
            edits: batch.edits.clone(),
            base,
            retries,
            timeout: self.limits.stall_timeout,
            reply,
        };
        batch.is_in_flight = publisher.cast(request).is_ok();
    }

    fn child_died(&mut self, child: ActorId, cause: &str) {
        self.runtime.board.count_restart();
        let crash = |role: &str| Error::unavailable(format!("the {role} panicked: {cause}"));
        if let Some(position) = self.crew.position_of(child) {
            self.job_ended(position, Err(crash("worker")));
        }
        let is_planner = self.planner.is(child);
        if is_planner {
            self.planner.retire();
        }
        for entry in self.entries.values_mut() {
            if is_planner && entry.inquiry.take_if(|inquiry| inquiry.survey.is_none()).is_some() {
                entry.managed.fail_as("crash", "planning", crash("policy actor"));
            } else if entry.publisher.is(child) {
                entry.publisher.retire();
                entry.managed.publish_ended(Err(crash("publisher")));
            }
        }
    }
}
