//! The collector's actor: starts looks and passes when they are due, and shows what they have found.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Collection, Error, ErrorKind, Lease, Meter, Pause, Result, Volume};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::calls::{self, Look, Pass};
use super::schedule::{Rules, Schedule};
use crate::pressure::{Load, LoadGate, MonitorMessage, Subscription};
use crate::runtime::Runtime;
use crate::settings::{CollectorSpec, Limits};
use crate::stall_guard::StallGuard;
use crate::status::{Deferral, StoreRegistration};

/// One store, as its datasets describe it.
#[derive(Clone)]
pub struct StoreWork {
    pub limits: Limits,
    pub spec: CollectorSpec,
    /// The root, if it is on a disk of this machine.
    pub directory: Option<PathBuf>,
    /// The Refs whose leases say which daemon collects; none if any dataset does without.
    pub leased_refs: Vec<String>,
}

impl StoreWork {
    fn rules(&self) -> Rules {
        Rules {
            retention: self.spec.retention,
            scan_interval: self.limits.space_scan_interval,
            interval: self.limits.interval,
            is_local: self.directory.is_some(),
        }
    }
}

pub enum CollectorMessage {
    Reconfigure(Box<StoreWork>),
    LoadChanged(Load),
    Woken,
    Looked(Result<(Arc<Collection>, Look)>),
    Passed(Result<Pass>),
}

pub struct Collector {
    pub runtime: Runtime,
    pub monitor: ActorRef<MonitorMessage>,
}

pub struct CollectorState {
    work: StoreWork,
    schedule: Schedule,
    epoch: Instant,
    collection: Option<Arc<Collection>>,
    load: LoadGate,
    is_short_of_space: bool,
    pause: Arc<Pause>,
    look: Option<AbortOnDropHandle<()>>,
    /// With when it began.
    pass: Option<(Duration, AbortOnDropHandle<()>)>,
    alarm: Option<AbortOnDropHandle<()>>,
    looks: StallGuard,
    passes: StallGuard,
    status: StoreRegistration,
    has_warned_of_versions: bool,
    _load: Subscription,
}

impl Actor for Collector {
    type Msg = CollectorMessage;
    type State = CollectorState;
    type Arguments = StoreWork;

    async fn pre_start(
        &self,
        myself: ActorRef<CollectorMessage>,
        work: StoreWork,
    ) -> Result<CollectorState, ActorProcessingErr> {
        let listener = myself.clone();
        let tell = move |load| drop(listener.cast(CollectorMessage::LoadChanged(load)));
        myself.cast(CollectorMessage::Woken).map_err(|_| "the collector has stopped")?;
        Ok(CollectorState {
            _load: Subscription::new(&self.monitor, myself.get_id(), work.directory.clone(), tell),
            status: self.runtime.status.register_store(&work.spec.location),
            work,
            schedule: Schedule::default(),
            epoch: Instant::now(),
            collection: None,
            load: LoadGate::default(),
            is_short_of_space: false,
            pause: Arc::default(),
            look: None,
            pass: None,
            alarm: None,
            looks: StallGuard::new(self.runtime.executor),
            passes: StallGuard::new(self.runtime.executor),
            has_warned_of_versions: false,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<CollectorMessage>,
        message: CollectorMessage,
        state: &mut CollectorState,
    ) -> Result<(), ActorProcessingErr> {
        let now = state.epoch.elapsed();
        match message {
            CollectorMessage::Reconfigure(work) => state.reconfigure(*work),
            CollectorMessage::LoadChanged(load) => {
                // For a collector, a lack of space is a reason to hurry.
                state.is_short_of_space = load == Load::High(Deferral::DiskSpace);
                state.load.set(if state.is_short_of_space { Load::Low } else { load });
            }
            CollectorMessage::Woken => {}
            CollectorMessage::Looked(outcome) => state.looked(now, outcome),
            CollectorMessage::Passed(outcome) => state.passed(now, outcome, self.runtime.clock.now()),
        }
        self.advance(&myself, state, now);
        Ok(())
    }
}

fn spawn(
    myself: &ActorRef<CollectorMessage>,
    answer: impl Future<Output = CollectorMessage> + Send + 'static,
) -> AbortOnDropHandle<()> {
    let myself = myself.clone();
    AbortOnDropHandle::new(tokio::spawn(async move { drop(myself.cast(answer.await)) }))
}

impl Collector {
    /// Starts whatever is due, and sets the alarm for the rest.
    fn advance(&self, myself: &ActorRef<CollectorMessage>, state: &mut CollectorState, now: Duration) {
        let (rules, max_deferral) = (state.work.rules(), state.work.limits.pressure.max_deferral);
        let next_pass = state.schedule.next_pass(&rules, state.is_short_of_space);
        let next_pass = next_pass.filter(|_| state.pass.is_none() && state.collection.is_some());
        let is_pass_due = next_pass.is_some_and(|due| due <= now);
        state.load.update(now, max_deferral, usize::from(is_pass_due), state.pass.is_some());
        if let Some(is_paused) = state.load.switch_pause() {
            state.pause.set(is_paused);
        }
        if let Some(collection) = state.collection.clone().filter(|_| is_pass_due && state.load.may_start()) {
            state.load.started(1);
            state.pass = Some((now, self.start_pass(myself, state, collection)));
        }
        let next_look = state.schedule.next_look(&rules, state.pass.is_some());
        if state.look.is_none() && next_look <= now {
            state.look = Some(start_look(myself, state));
        }

        let times = [next_pass, Some(next_look), state.load.deadline(max_deferral)];
        state.alarm = times.into_iter().flatten().filter(|time| *time > now).min().map(|time| {
            let deadline = state.epoch + time;
            spawn(myself, async move {
                sleep_until(deadline).await;
                CollectorMessage::Woken
            })
        });
        state
            .status
            .update(|status| status.retention_seconds = rules.retention.map(|retention| retention.as_secs_f64()));
    }

    fn start_pass(
        &self,
        myself: &ActorRef<CollectorMessage>,
        state: &CollectorState,
        collection: Arc<Collection>,
    ) -> AbortOnDropHandle<()> {
        let Runtime { owner, clock, entropy, .. } = &self.runtime;
        let lease = |name: &String| Lease::new(collection.store(), name, owner, clock.clone(), entropy.clone());
        // A name that makes no key is its dataset's error.
        let leases = state.work.leased_refs.iter().flat_map(lease).collect();
        let meter = Meter::within(&Arc::default(), &self.runtime.throttles, &state.pause);
        let pass = calls::pass(collection, state.work.spec.retention, leases, meter.clone());
        let (calls, timeout) = (state.passes.clone(), state.work.limits.stall_timeout);
        spawn(myself, async move { CollectorMessage::Passed(calls.run_metered(timeout, &meter, pass).await) })
    }
}

fn start_look(myself: &ActorRef<CollectorMessage>, state: &CollectorState) -> AbortOnDropHandle<()> {
    let (collection, open) = (state.collection.clone(), state.work.spec.open.clone());
    let wants_mark = state.work.rules().has_passes();
    let look = async move {
        let collection = match collection {
            Some(collection) => collection,
            None => Arc::new(open().await?),
        };
        Ok((collection.clone(), calls::look(collection, wants_mark).await?))
    };
    let (calls, timeout) = (state.looks.clone(), state.work.limits.stall_timeout);
    spawn(myself, async move { CollectorMessage::Looked(calls.run(timeout, look).await) })
}

impl CollectorState {
    fn reconfigure(&mut self, work: StoreWork) {
        if work.spec.retention != self.work.spec.retention {
            // A pass under the old retention must not go on, and what it has moved has to be looked at afresh.
            self.pass = None;
            self.look = None;
            self.collection = None;
            self.schedule = Schedule::default();
        }
        self.work = work;
    }

    fn looked(&mut self, now: Duration, outcome: Result<(Arc<Collection>, Look)>) {
        if self.look.take().is_none() {
            return;
        }
        match outcome {
            Ok((collection, look)) => {
                self.collection = Some(collection);
                self.schedule.looked(now, look.mark, look.has_trash);
                self.count_restored(look.restored);
                self.status.update(|status| {
                    status.free_bytes = look.free_bytes;
                    status.look_error = None;
                });
            }
            Err(error) => {
                self.schedule.look_failed(now);
                self.status.update(|status| status.look_error = Some(error.to_string()));
                self.fail("checking commits against the trash", &error);
            }
        }
    }

    fn passed(&mut self, now: Duration, outcome: Result<Pass>, time_of_day: Duration) {
        let Some((began, _)) = self.pass.take() else { return };
        let pass = match outcome {
            Ok(pass) => pass,
            // A format that is collected only at rest is in use.
            Err(error) if error.kind() == ErrorKind::Locked => return self.schedule.pass_failed(began, now),
            Err(error) => {
                self.schedule.pass_failed(began, now);
                self.status.update(|status| status.pass_error = Some(error.to_string()));
                return self.fail("a pass over the store", &error);
            }
        };
        self.schedule.passed(began, now, pass.space.trash_bytes > 0, pass.has_left_work);
        self.count_restored(pass.restored);
        self.status.update(|status| {
            status.space = Some(pass.space);
            status.collected_bytes += pass.deleted.bytes;
            status.last_scan = Some(time_of_day.as_secs_f64());
            status.pass_error = None;
        });
        let store = &self.work.spec.location;
        if pass.trashed.objects + pass.deleted.objects + pass.aborted_uploads > 0 {
            let (trashed_bytes, deleted_bytes, aborted_uploads) =
                (pass.trashed.bytes, pass.deleted.bytes, pass.aborted_uploads);
            tracing::info!(%store, trashed_bytes, deleted_bytes, aborted_uploads, "collected");
        }
        if pass.keeps_old_versions && !std::mem::replace(&mut self.has_warned_of_versions, true) {
            tracing::warn!(%store, "the bucket keeps old versions, so collecting frees and erases nothing until a lifecycle rule expires them");
        }
    }

    fn count_restored(&self, restored: Volume) {
        if restored.objects > 0 {
            let store = &self.work.spec.location;
            tracing::info!(%store, objects = restored.objects, "put objects back that a commit names");
            self.status.update(|status| status.restored_objects += restored.objects);
        }
    }

    /// The store's datasets report most causes as errors of their own, so this is only a warning.
    fn fail(&mut self, action: &str, error: &Error) {
        tracing::warn!(store = %self.work.spec.location, %error, "{action} failed");
        // What comes back under this name may be of another format.
        if error.kind() == ErrorKind::Usage && self.pass.is_none() {
            self.collection = None;
        }
    }
}
