//! Plays the actor and the store for a state machine. It checks, at every step, what must always hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use compactd_policy::{Fragment, Group, Strategy};
use compactd_storage::{Edit, Error, Field, LeaseState, Lineage, LineageCut, Published, Result, Survey, Task};

use crate::dataset::protocol::{AssignmentId, Command, Event, Mode, Notice, Settings};
use crate::dataset::state::DatasetState;
use crate::policy::plan;
use crate::pressure::Load;
use crate::settings::{PlanRules, PublishRules};
use crate::status::{Condition, Report};
use crate::worker::Outcome;

pub const LINEAGE_LIMIT: u64 = 1000;

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A survey every second, and a publish whenever there is something to publish.
pub fn settings() -> Settings {
    Settings {
        mode: Mode::Daemon,
        interval: seconds(1),
        max_deferral: seconds(600),
        workers: 8,
        is_local: true,
        plan: PlanRules::new(Strategy::Full),
        publish: PublishRules { min_interval: Duration::ZERO, ..PublishRules::default() },
    }
}

/// How the store behaves.
#[derive(Default)]
pub struct Behaviour {
    /// Merges in these groups do not end.
    pub slow_groups: BTreeSet<&'static str>,
    /// A merge that reads one of these fragments fails with its error.
    pub bad_inputs: BTreeMap<u64, Error>,
    pub merge_error: Option<Error>,
    pub publish_error: Option<Error>,
    pub lease: Option<Result<LeaseState>>,
}

pub struct Rig {
    pub state: DatasetState,
    pub now: Duration,
    pub store: Behaviour,
    pub lineage: Option<Lineage>,
    groups: BTreeMap<String, Vec<u64>>,
    version: u64,
    next_identity: u64,
    /// Commands that wait for their answers, each survey with what it saw when it began.
    pub pending: Vec<(Command, Arc<Survey>)>,
    permits: BTreeSet<AssignmentId>,
    /// The inputs of the assignments that run, and of the edits that are neither published nor discarded.
    running_inputs: BTreeMap<AssignmentId, Vec<u64>>,
    edit_inputs: BTreeSet<u64>,
    pub is_paused: bool,
    pub has_lease: bool,
    pub publish_tries: Vec<Duration>,
    pub publishes: u32,
    pub cuts: u32,
    pub successes: u32,
    pub merges_started: u32,
    pub exit: Option<Result<Report>>,
}

fn inputs_of(edit: &Edit) -> Vec<u64> {
    edit.detail.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect()
}

impl Rig {
    /// A dataset whose `groups` have three fragments each. Nothing has happened yet.
    pub fn new(settings: Settings, groups: &[&str]) -> Rig {
        let mut rig = Rig {
            state: DatasetState::new(settings),
            now: Duration::ZERO,
            store: Behaviour::default(),
            lineage: None,
            groups: BTreeMap::new(),
            version: 0,
            next_identity: 0,
            pending: Vec::new(),
            permits: BTreeSet::new(),
            running_inputs: BTreeMap::new(),
            edit_inputs: BTreeSet::new(),
            is_paused: false,
            has_lease: false,
            publish_tries: Vec::new(),
            publishes: 0,
            cuts: 0,
            successes: 0,
            merges_started: 0,
            exit: None,
        };
        for group in groups {
            rig.append(group, 3);
        }
        rig
    }

    /// The same on an idle machine, with the first commands given and not answered yet.
    pub fn started(settings: Settings, groups: &[&str]) -> Rig {
        let mut rig = Rig::new(settings, groups);
        rig.send(Event::LoadChanged(Load::Low));
        rig
    }

    /// A writer's commit. The fragments' identities count up from 1.
    pub fn append(&mut self, group: &str, count: u64) {
        self.groups.entry(group.to_owned()).or_default().extend(self.next_identity + 1..=self.next_identity + count);
        self.next_identity += count;
        self.version += 1;
    }

    pub fn fragments(&self, group: &str) -> usize {
        self.groups[group].len()
    }

    pub fn is_compacted(&self) -> bool {
        self.groups.values().all(|fragments| fragments.len() == 1)
    }

    pub fn condition(&self) -> Condition {
        self.state.condition(self.now)
    }

    fn survey(&self) -> Arc<Survey> {
        let fragment = |&identity: &u64| Fragment { identity, size: 1, bytes: 1, ..Fragment::default() };
        let group = |(key, fragments): (&String, &Vec<u64>)| Group {
            key: key.clone(),
            fragments: fragments.iter().map(fragment).collect(),
            capacity: u64::MAX,
        };
        let field =
            Field { name: "field".to_owned(), groups: self.groups.iter().map(group).collect(), ..Field::default() };
        Arc::new(Survey { lineage: self.lineage, ..Survey::new(self.version, vec![field], ()) })
    }

    pub fn send(&mut self, event: Event) {
        if self.exit.is_some() {
            return;
        }
        let mut has_spare_permit = matches!(event, Event::WorkerGranted);
        for command in self.state.step(self.now, event) {
            if matches!(command, Command::Assign(..) | Command::ReturnWorker) {
                assert!(std::mem::take(&mut has_spare_permit), "a permit was used that had not been granted");
            }
            self.carry_out(command);
        }
        assert!(!has_spare_permit, "a permit was neither used nor given back");
        if self.exit.is_some() {
            assert!(self.permits.is_empty(), "a permit outlived the dataset");
            let is_publishing = self.pending.iter().any(|(command, _)| matches!(command, Command::Publish { .. }));
            assert!(self.edit_inputs.is_empty() || is_publishing, "an edit was neither published nor discarded");
        } else {
            let has_end = !self.pending.is_empty() || self.state.next_wake(self.now).is_some();
            assert!(has_end, "the dataset waits, and nothing will wake it");
            self.check_wait_has_reason();
        }
    }

    /// Work that is queued or finished, while nothing at all is under way, must be shown as deferred.
    fn check_wait_has_reason(&self) {
        let is_under_way = !self.pending.is_empty() || self.state.load.load() == Load::Unmeasured;
        if self.state.has_work() && !is_under_way {
            assert!(self.condition().deferred.is_some(), "work waits for no reason: {:?}", self.condition());
        }
    }

    fn carry_out(&mut self, command: Command) {
        match command {
            Command::Assign(id, ref tasks) => {
                self.take_inputs(id, tasks);
                self.permits.insert(id);
                self.merges_started += tasks.len() as u32;
            }
            Command::Cancel(id) => {
                assert!(self.permits.remove(&id));
                self.running_inputs.remove(&id);
                return self
                    .pending
                    .retain(|(pending, _)| !matches!(pending, Command::Assign(other, _) if *other == id));
            }
            Command::Discard(edits) => return self.free_inputs(&edits),
            Command::Publish { .. } => self.publish_tries.push(self.now),
            Command::Pause(is_on) => return self.is_paused = is_on,
            Command::ReleaseLease => return self.has_lease = false,
            Command::Exit(outcome) => return self.exit = Some(*outcome),
            Command::Tell(Notice::InOrder | Notice::Published { version: Some(_), .. }) => return self.successes += 1,
            Command::Tell(_) | Command::ReturnWorker => return,
            _ => {}
        }
        let is_repeat = |(other, _): &(Command, _)| std::mem::discriminant(other) == std::mem::discriminant(&command);
        assert!(
            matches!(command, Command::Assign(..)) || !self.pending.iter().any(is_repeat),
            "a request overtook one"
        );
        self.pending.push((command, self.survey()));
    }

    fn take_inputs(&mut self, id: AssignmentId, tasks: &[Task]) {
        for input in tasks.iter().flat_map(Task::inputs).map(|input| input.identity) {
            let is_running = self.running_inputs.values().flatten().any(|running| *running == input);
            assert!(!is_running && !self.edit_inputs.contains(&input), "the input {input} is in two tasks");
            assert!(self.groups.values().flatten().any(|stored| *stored == input), "the input {input} is gone");
            self.running_inputs.entry(id).or_default().push(input);
        }
    }

    fn free_inputs(&mut self, edits: &[Edit]) {
        for input in edits.iter().flat_map(inputs_of) {
            self.edit_inputs.remove(&input);
        }
    }

    fn merge(&mut self, task: &Task) -> Outcome {
        let inputs: Vec<u64> = task.inputs().map(|input| input.identity).collect();
        if let Some((input, error)) = self.store.bad_inputs.iter().find(|(input, _)| inputs.contains(input)) {
            return Outcome::Failed { error: error.clone(), input: Some(*input) };
        }
        if let Some(error) = self.store.merge_error.clone() {
            return Outcome::Failed { error, input: None };
        }
        self.edit_inputs.extend(&inputs);
        let detail = inputs.into_iter().flat_map(u64::to_le_bytes).collect();
        let edit = Edit { group: task.group().key.clone(), detail, ..Edit::default() };
        Outcome::Merged { edit, duration: Duration::ZERO }
    }

    fn publish(&mut self, edits: &[Edit]) -> Result<Published> {
        self.store.publish_error.clone().map_or(Ok(()), Err)?;
        for edit in edits {
            let inputs = inputs_of(edit);
            self.groups.get_mut(&edit.group).unwrap().retain(|fragment| !inputs.contains(fragment));
            self.append(&edit.group, 1);
        }
        self.free_inputs(edits);
        if let Some(lineage) = self.lineage.as_mut().filter(|lineage| lineage.is_cut_due) {
            *lineage = Lineage { used: lineage.floor, is_cut_due: false, ..*lineage };
        }
        self.publishes += 1;
        self.version += 1;
        let version = Some(self.version.to_string());
        Ok(Published { version, applied: vec![true; edits.len()], ..Published::default() })
    }

    fn cut(&mut self) -> LineageCut {
        let lineage = self.lineage.as_mut().unwrap();
        lineage.used = lineage.floor;
        self.cuts += 1;
        self.version += 1;
        LineageCut { version: Some(self.version.to_string()), used: lineage.used }
    }

    /// Answers a pending command as the store behaves, or else with `failure`. A worker that `is_slow` gets to only
    /// the first of its tasks.
    pub fn answer(&mut self, position: usize, failure: Option<Error>, is_slow: bool) {
        let (command, survey) = self.pending.remove(position);
        let attempt = failure.map_or(Ok(()), Err);
        let event = match command {
            Command::Open { .. } => Event::Opened(attempt),
            Command::Survey => Event::Surveyed(attempt.map(|()| survey)),
            Command::Plan(survey, context) => {
                Event::Planned(attempt.and_then(|()| plan(&survey, &self.state.settings.plan, &context)))
            }
            Command::HoldLease(_) => {
                let answer = attempt.and(self.store.lease.clone().unwrap_or(Ok(LeaseState::Held)));
                self.has_lease = matches!(answer, Ok(LeaseState::Held));
                Event::LeaseTried(answer)
            }
            Command::RequestWorker => Event::WorkerGranted,
            Command::Assign(id, tasks) => {
                self.permits.remove(&id);
                self.running_inputs.remove(&id);
                let mut run =
                    |(position, task)| if is_slow && position > 0 { Outcome::NotStarted } else { self.merge(task) };
                Event::AssignmentEnded(id, attempt.map(|()| tasks.iter().enumerate().map(&mut run).collect()))
            }
            Command::Publish { edits, .. } => Event::PublishEnded(attempt.and_then(|()| self.publish(&edits)), 0),
            Command::MeasureLineage => {
                let measured = survey.lineage.map(|lineage| Lineage { floor: 0, ..lineage });
                Event::LineageMeasured(attempt.map(|()| measured))
            }
            Command::CutLineage => Event::LineageCut(attempt.map(|()| self.cut())),
            _ => unreachable!("no other command has an answer"),
        };
        self.send(event);
    }

    fn is_stuck(&self, command: &Command) -> bool {
        let is_slow = |task: &Task| self.store.slow_groups.contains(task.group().key.as_str());
        matches!(command, Command::Assign(_, tasks) if self.is_paused || tasks.iter().any(is_slow))
    }

    /// Lets `duration` pass, with every command answered at once.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        let mut steps_at_this_time = 0;
        while self.exit.is_none() {
            if let Some(position) = self.pending.iter().position(|(command, _)| !self.is_stuck(command)) {
                steps_at_this_time += 1;
                assert!(steps_at_this_time < 1000, "the dataset spins");
                self.answer(position, None, false);
            } else if let Some(wake) = self.state.next_wake(self.now).filter(|wake| *wake <= end) {
                steps_at_this_time = 0;
                self.now = wake;
                self.send(Event::Woken);
            } else {
                break;
            }
        }
        self.now = end;
    }

    /// Lets `duration` pass, with no command answered.
    pub fn wait(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(wake) = self.state.next_wake(self.now).filter(|wake| *wake <= end) {
            self.now = wake;
            self.send(Event::Woken);
        }
        self.now = end;
    }
}
