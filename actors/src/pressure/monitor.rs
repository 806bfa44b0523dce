//! The pressure monitor: takes a sample every few seconds, and tells each dataset when its load changes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::gate::{Gate, Load};
use super::sensor::Sensor;
use crate::backoff::back_off;
use crate::settings::Limits;
use crate::status::{Deferral, PressureSample, Signal, StatusRegistry};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// A sample that takes longer than this is late, and holds merges back.
const LATE_AFTER: Duration = Duration::from_secs(2);
/// It is given up after this, or after `stall_timeout` if that is shorter.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(60);

pub enum MonitorMessage {
    Configure(Limits),
    Subscribe(ActorId, Subscriber),
    Unsubscribe(ActorId),
    SampleDue,
    SampleLate,
    /// For these directories; `None` if it has timed out.
    Sampled(BTreeSet<PathBuf>, Option<PressureSample>),
}

pub struct Subscriber {
    directory: Option<PathBuf>,
    tell: Box<dyn Fn(Load) + Send + Sync>,
    told: Load,
}

/// Keeps a dataset informed until it is dropped.
pub struct Subscription(ActorRef<MonitorMessage>, ActorId);

impl Subscription {
    /// `directory` is the root of the store, if that is on this machine. The load starts as [`Load::Unmeasured`].
    pub fn new(
        monitor: &ActorRef<MonitorMessage>,
        dataset: ActorId,
        directory: Option<PathBuf>,
        tell: impl Fn(Load) + Send + Sync + 'static,
    ) -> Subscription {
        let subscriber = Subscriber { directory, tell: Box::new(tell), told: Load::Unmeasured };
        // If the monitor has died, the supervisor starts the dataset anew.
        let _ = monitor.cast(MonitorMessage::Subscribe(dataset, subscriber));
        Subscription(monitor.clone(), dataset)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let _ = self.0.cast(MonitorMessage::Unsubscribe(self.1));
    }
}

pub struct Monitor {
    pub sensor: Arc<dyn Sensor>,
    pub status: StatusRegistry,
}

pub struct MonitorState {
    limits: Limits,
    gate: Gate,
    subscribers: BTreeMap<ActorId, Subscriber>,
    sampling: Option<AbortOnDropHandle<()>>,
    next_sample: Instant,
    timer: Option<AbortOnDropHandle<()>>,
    /// Samples in a row that have timed out. Each may have left a thread behind.
    timeouts: u32,
    /// The missing signals that have been logged, each with its directory.
    logged_missing: BTreeSet<(Signal, Option<PathBuf>)>,
    is_scratch_short: bool,
}

impl Actor for Monitor {
    type Msg = MonitorMessage;
    type State = MonitorState;
    type Arguments = Limits;

    async fn pre_start(&self, _: ActorRef<MonitorMessage>, limits: Limits) -> Result<MonitorState, ActorProcessingErr> {
        Ok(MonitorState {
            limits,
            gate: Gate::default(),
            subscribers: BTreeMap::new(),
            sampling: None,
            next_sample: Instant::now(),
            timer: None,
            timeouts: 0,
            logged_missing: BTreeSet::new(),
            is_scratch_short: false,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<MonitorMessage>,
        message: MonitorMessage,
        state: &mut MonitorState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            MonitorMessage::Configure(limits) => state.configure(limits),
            MonitorMessage::Subscribe(dataset, subscriber) => drop(state.subscribers.insert(dataset, subscriber)),
            MonitorMessage::Unsubscribe(dataset) => drop(state.subscribers.remove(&dataset)),
            MonitorMessage::SampleDue => {}
            MonitorMessage::SampleLate => self.expire(state),
            MonitorMessage::Sampled(directories, sample) => self.sampled(state, directories, sample),
        }
        if state.limits.pressure.enabled && state.sampling.is_none() {
            self.sample_when_due(myself, state);
        }
        state.tell_subscribers();
        Ok(())
    }
}

impl Monitor {
    fn expire(&self, state: &mut MonitorState) {
        state.gate.expire();
        self.status.set_pressure(PressureSample::default());
    }

    fn sampled(&self, state: &mut MonitorState, directories: BTreeSet<PathBuf>, sample: Option<PressureSample>) {
        let period = SAMPLE_INTERVAL.min(state.limits.interval);
        state.sampling = None;
        match sample {
            Some(sample) => {
                state.timeouts = 0;
                state.gate.update(&sample, directories, &state.limits.pressure);
                state.warn_of(&sample);
                self.status.set_pressure(sample);
            }
            None => {
                state.timeouts = state.timeouts.saturating_add(1);
                tracing::warn!("a pressure sample has timed out; merges wait for one, up to `max_deferral`");
                self.expire(state);
            }
        }
        state.next_sample = Instant::now() + back_off(period, state.timeouts, LONGEST_RETRY_DELAY);
    }

    fn sample_when_due(&self, myself: ActorRef<MonitorMessage>, state: &mut MonitorState) {
        let is_new = |subscriber: &Subscriber| !state.gate.covers(subscriber.directory.as_deref());
        let is_awaited = state.timeouts == 0 && state.subscribers.values().any(is_new);
        let next_sample = state.next_sample;
        if !is_awaited && Instant::now() < next_sample {
            state.timer = Some(AbortOnDropHandle::new(tokio::spawn(async move {
                sleep_until(next_sample).await;
                let _ = myself.cast(MonitorMessage::SampleDue);
            })));
            return;
        }
        let directories: BTreeSet<PathBuf> =
            state.subscribers.values().filter_map(|subscriber| subscriber.directory.clone()).collect();
        let patience = SAMPLE_TIMEOUT.min(state.limits.stall_timeout);
        let rules = &state.limits.pressure;
        let mut sample = self.sensor.sample(rules, directories.iter().cloned().collect());
        state.sampling = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let mut outcome = timeout(LATE_AFTER.min(patience), &mut sample).await.ok();
            if outcome.is_none() {
                let _ = myself.cast(MonitorMessage::SampleLate);
                outcome = timeout(patience.saturating_sub(LATE_AFTER), sample).await.ok();
            }
            let _ = myself.cast(MonitorMessage::Sampled(directories, outcome));
        })));
    }
}

impl MonitorState {
    fn configure(&mut self, limits: Limits) {
        if limits.pressure != self.limits.pressure {
            self.gate.forget_sample();
            self.sampling = None;
            self.next_sample = Instant::now();
        }
        self.limits = limits;
    }

    fn warn_of(&mut self, sample: &PressureSample) {
        for missing in &sample.missing {
            if self.logged_missing.insert((missing.signal, missing.directory.clone())) {
                let (signal, cause) = (missing.signal.name(), &missing.cause);
                let directory = missing.directory.as_ref().map(|path| tracing::field::display(path.display()));
                tracing::warn!(signal, directory, cause, "a pressure signal is missing");
            }
        }
        let Some(scratch_dir) = &self.limits.pressure.scratch_dir else { return };
        let is_short = self.gate.load(Some(scratch_dir)) == Load::High(Deferral::DiskSpace);
        if is_short && !self.is_scratch_short {
            let directory = scratch_dir.display();
            tracing::warn!(%directory, "`store.scratch_dir` has less room than `min_free_disk`; large merges may fail");
        }
        self.is_scratch_short = is_short;
    }

    fn tell_subscribers(&mut self) {
        for subscriber in self.subscribers.values_mut() {
            let is_enabled = self.limits.pressure.enabled;
            let load = if is_enabled { self.gate.load(subscriber.directory.as_deref()) } else { Load::Low };
            if std::mem::replace(&mut subscriber.told, load) != load {
                (subscriber.tell)(load);
            }
        }
    }
}
