//! What a dataset's state machine is told, and what it answers.

use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Edit, Error, LeaseState, Lineage, LineageCut, Published, Refusal, Result, Survey, Task};

use crate::policy::{Plan, PlanContext};
use crate::pressure::Load;
use crate::settings::{DatasetSpec, Limits, PlanRules, PublishRules};
use crate::status::{FailureKind, Report};
use crate::worker::Outcome;

/// Whether a dataset is kept in order for good, or once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Daemon,
    /// One survey and one publish, and any failure ends it.
    OneShot,
}

/// All settings that the state machine acts on.
#[derive(Clone)]
pub struct Settings {
    pub mode: Mode,
    pub interval: Duration,
    pub max_deferral: Duration,
    pub workers: usize,
    /// Whether the store is on a disk of this machine, where looking at a Ref costs next to nothing.
    pub is_local: bool,
    pub plan: PlanRules,
    pub publish: PublishRules,
}

impl Settings {
    pub fn new(mode: Mode, limits: &Limits, spec: &DatasetSpec) -> Settings {
        Settings {
            mode,
            interval: limits.interval,
            max_deferral: limits.pressure.max_deferral,
            workers: limits.workers(),
            is_local: spec.directory.is_some(),
            plan: spec.plan.clone(),
            publish: spec.publish.clone(),
        }
    }
}

/// Why a dataset is told to end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The daemon stops. What is finished is published, if the settings allow a publish now.
    Shutdown,
    /// The operator has taken the dataset out of the config, so it is not touched again.
    Removed,
}

/// Numbers the assignments of one dataset.
pub type AssignmentId = u64;

/// Something that has happened. Most events answer a [`Command`].
pub enum Event {
    /// The time that the state asked to be woken at has come.
    Woken,
    Reconfigured {
        settings: Box<Settings>,
        must_reopen: bool,
    },
    End(Ending),
    LoadChanged(Load),
    Opened(Result<()>),
    LeaseTried(Result<LeaseState>),
    Surveyed(Result<Arc<Survey>>),
    Planned(Result<Plan>),
    WorkerGranted,
    /// An outcome for each task, or an error if the worker died or hung.
    AssignmentEnded(AssignmentId, Result<Vec<Outcome>>),
    /// With how often another commit came first.
    PublishEnded(Result<Published>, u32),
    /// Somebody has committed. Only a local store tells.
    PointerMoved,
    LineageMeasured(Result<Option<Lineage>>),
    LineageCut(Result<LineageCut>),
}

/// Something for the actor to do.
pub enum Command {
    /// `recovers` clears away what a crashed compactd has left, which would take our own unpublished outputs too.
    Open {
        recovers: bool,
    },
    HoldLease(Duration),
    ReleaseLease,
    Survey,
    Plan(Arc<Survey>, Box<PlanContext>),
    RequestWorker,
    /// Uses the worker that has just been granted.
    Assign(AssignmentId, Vec<Task>),
    /// Gives the worker that has just been granted back.
    ReturnWorker,
    /// Stops an assignment. No event answers this.
    Cancel(AssignmentId),
    /// Makes the running assignments wait, or go on.
    Pause(bool),
    /// `base` is the version that the publish expects, and `retries` how often it may go on to a newer one.
    Publish {
        edits: Arc<[Edit]>,
        base: String,
        retries: u32,
    },
    /// These edits will never be published.
    Discard(Vec<Edit>),
    MeasureLineage,
    CutLineage,
    Tell(Notice),
    /// The last command, with what a one-shot run has to report.
    Exit(Box<Result<Report>>),
}

/// Something for the log and the metrics.
pub enum Notice {
    TookLease,
    UnknownField(String),
    Planned {
        merges: usize,
        bytes: u64,
    },
    Merged {
        task: Task,
        duration: Duration,
    },
    /// `action` completes "… failed".
    Failed {
        action: &'static str,
        kind: FailureKind,
        error: Error,
    },
    /// With the kind of failure to count, unless that is told apart.
    SetAside(Refusal, Option<FailureKind>),
    KeepsLosingCas,
    /// `version` is `None` if all merges were dropped.
    Published {
        version: Option<String>,
        merges: u64,
        dropped: u64,
        fragments_collapsed: u64,
    },
    CutLineage {
        version: String,
        used: u64,
    },
    /// Nothing is wanted, and nothing is wrong.
    InOrder,
}

/// The time in which some outputs were written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WritingTime {
    pub began: Duration,
    /// `None` while it goes on.
    pub ended: Option<Duration>,
}

impl WritingTime {
    /// The shortest time that covers both.
    pub fn join(self, other: WritingTime) -> WritingTime {
        let ended = self.ended.zip(other.ended).map(|(own, theirs)| own.max(theirs));
        WritingTime { began: self.began.min(other.began), ended }
    }
}
