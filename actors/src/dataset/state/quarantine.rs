//! Inputs that are set aside because a task failed on them. Each waits out a growing delay.
//!
//! If the error names one input, only that one is set aside, and its neighbours are merged without it. When its delay
//! is over it is *probed*: merged alone, with the result thrown away. Otherwise all inputs of the task wait, and the
//! task is then tried again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use compactd_storage::{Error, Refusal, Survey, Task};

use super::tasks::Amount;
use crate::backoff::back_off;
use crate::policy::{GroupId, InputSet, group_id};
use crate::status::Stage;

/// Damage needs an operator, so retrying it is slow; a store comes back by itself.
const LONGEST_REFUSED_DELAY: Duration = Duration::from_secs(3600);
const LONGEST_FAILED_DELAY: Duration = Duration::from_secs(60);

/// How a task failed.
pub struct Fault {
    pub stage: Stage,
    pub error: Error,
    /// The identity of the input that the error names.
    pub input: Option<u64>,
}

struct Strike {
    fault: Fault,
    /// The identities of the inputs that wait, and their bytes.
    inputs: BTreeSet<u64>,
    bytes: u64,
    /// It is one input, which stays out of all merges until a probe of it has passed.
    is_by_name: bool,
    failures: u32,
    retry_at: Duration,
    /// Whether a task is at it again, and so counts for it in the backlog.
    is_retried: bool,
}

impl Strike {
    fn concerns(&self, task: &Task) -> bool {
        task.inputs().any(|input| self.inputs.contains(&input.identity))
    }

    /// Whether an operator has to look at it. A store that fails as a whole is not the data's fault.
    fn is_shown(&self) -> bool {
        self.is_by_name || self.fault.error.kind().sets_work_aside()
    }
}

#[derive(Default)]
pub struct Quarantine {
    strikes: BTreeMap<GroupId, Vec<Strike>>,
    /// Whole fields that the format refuses.
    fields: Vec<Refusal>,
}

impl Quarantine {
    /// Whether `fault` would set one input aside. An IO error may pass, so it has to name the same input twice.
    pub fn would_name(&self, task: &Task, fault: &Fault) -> bool {
        let is_repeat = self.strikes_on(task).any(|strike| strike.fault.input == fault.input);
        fault.input.is_some() && (fault.error.kind().sets_work_aside() || is_repeat)
    }

    /// Whether another input of the group of `task` is set aside by name.
    pub fn has_named_neighbour(&self, task: &Task) -> bool {
        self.strikes.get(&group_id(task)).is_some_and(|strikes| strikes.iter().any(|strike| strike.is_by_name))
    }

    /// Sets the inputs of `task` aside from `now` on: the one that the fault names if `is_by_name`, or else all.
    /// `first_delay` doubles with each further failure.
    pub fn strike(&mut self, now: Duration, first_delay: Duration, task: &Task, fault: Fault, is_by_name: bool) {
        let strikes = self.strikes.entry(group_id(task)).or_default();
        let earlier = strikes.extract_if(.., |strike| strike.concerns(task)).map(|strike| strike.failures).max();
        let failures = earlier.unwrap_or(0).saturating_add(1);
        let longest = if fault.error.kind().sets_work_aside() { LONGEST_REFUSED_DELAY } else { LONGEST_FAILED_DELAY };
        let inputs = || task.inputs().filter(|input| !is_by_name || Some(input.identity) == fault.input);
        strikes.push(Strike {
            inputs: inputs().map(|input| input.identity).collect(),
            bytes: inputs().fold(0, |sum, input| sum.saturating_add(input.bytes)),
            is_by_name,
            failures,
            retry_at: now.saturating_add(back_off(first_delay, failures, longest)),
            is_retried: false,
            fault,
        });
    }

    fn strikes_on(&self, task: &Task) -> impl Iterator<Item = &Strike> {
        // Most datasets have none, and this is asked for every task.
        let of_group = (!self.strikes.is_empty()).then(|| self.strikes.get(&group_id(task))).flatten();
        of_group.into_iter().flatten().filter(|strike| strike.concerns(task))
    }

    fn for_strikes_on(&mut self, task: &Task, change: impl FnMut(&mut Strike)) {
        if let Some(strikes) = self.strikes.get_mut(&group_id(task)) {
            strikes.iter_mut().filter(|strike| strike.concerns(task)).for_each(change);
        }
    }

    fn retain(&mut self, mut keeps: impl FnMut(&GroupId, &Strike) -> bool) {
        self.strikes.retain(|id, strikes| {
            strikes.retain(|strike| keeps(id, strike));
            !strikes.is_empty()
        });
    }

    /// Whether `task` has an input that has failed before.
    pub fn concerns(&self, task: &Task) -> bool {
        self.strikes_on(task).next().is_some()
    }

    /// Lets a probed input into merges again. Its failures are remembered, in case it fails only beside others.
    pub fn probe_passed(&mut self, task: &Task) {
        self.for_strikes_on(task, |strike| {
            strike.is_by_name = false;
            strike.is_retried = false;
        });
    }

    /// Forgets the failures of `task` at `stage`, which it has now passed.
    pub fn passed(&mut self, task: &Task, stage: Stage) {
        if self.concerns(task) {
            let own = group_id(task);
            self.retain(|id, strike| *id != own || strike.fault.stage != stage || !strike.concerns(task));
        }
    }

    /// Forgets all failed tasks, whose dataset is another daemon's now.
    pub fn forget_tasks(&mut self) {
        self.strikes.clear();
    }

    /// Forgets the failures whose inputs are not all there any more.
    pub fn forget_vanished(&mut self, survey: &Survey) {
        self.retain(|(name, key), strike| {
            let Some(field) = survey.fields.iter().find(|field| field.name == *name) else { return false };
            let merged = field.groups.find(key);
            let of_upkeep = field.upkeep.iter().map(|upkeep| &upkeep.group).filter(|group| group.key == *key);
            let present: BTreeSet<u64> =
                of_upkeep.chain(&merged).flat_map(|group| &group.fragments).map(|fragment| fragment.identity).collect();
            strike.inputs.is_subset(&present)
        });
    }

    /// The inputs that no merge may take, and those among them that are due for a probe.
    pub fn inputs_to_avoid(&self, now: Duration) -> (InputSet, InputSet) {
        let (mut set_aside, mut to_probe) = (InputSet::default(), InputSet::default());
        for ((field, group), strikes) in &self.strikes {
            for strike in strikes {
                if strike.is_by_name || now < strike.retry_at {
                    set_aside.extend(field, group, strike.inputs.iter().copied());
                }
                if strike.is_by_name && now >= strike.retry_at {
                    to_probe.extend(field, group, strike.inputs.iter().copied());
                }
            }
        }
        (set_aside, to_probe)
    }

    /// Notes which inputs are being tried again by `tasks`. Those that were free to be planned at `planned_at`, and
    /// that no task wants, are forgotten.
    pub fn review<'a>(&mut self, planned_at: Duration, tasks: impl Iterator<Item = &'a Task>) {
        if self.strikes.is_empty() {
            return;
        }
        for strike in self.strikes.values_mut().flatten() {
            strike.is_retried = false;
        }
        for task in tasks {
            self.for_strikes_on(task, |strike| strike.is_retried = true);
        }
        self.retain(|_, strike| strike.is_retried || strike.is_by_name || planned_at < strike.retry_at);
    }

    /// Replaces the refused fields, and returns those that are new.
    pub fn set_refused_fields(&mut self, fields: &[Refusal]) -> Vec<Refusal> {
        let known = std::mem::replace(&mut self.fields, fields.to_vec());
        fields.iter().filter(|refusal| !known.contains(refusal)).cloned().collect()
    }

    fn all(&self) -> impl Iterator<Item = &Strike> {
        self.strikes.values().flatten()
    }

    /// Whether some merge has failed for a reason other than its data, and has not worked since.
    pub fn has_failed_merge(&self) -> bool {
        self.all().any(|strike| strike.fault.stage == Stage::Merge && !strike.fault.error.kind().sets_work_aside())
    }

    /// Whether some task waits for nothing but its next try.
    pub fn awaits_retry(&self) -> bool {
        self.all().any(|strike| !strike.is_retried && !strike.is_shown())
    }

    /// The work that is wanted and that no task stands for.
    pub fn backlog(&self) -> Amount {
        let waiting = self.all().filter(|strike| !strike.is_retried);
        let of_fields = Amount { tasks: self.fields.len() as u64, bytes: 0 };
        waiting.fold(of_fields, |sum, strike| sum + Amount { tasks: 1, bytes: strike.bytes })
    }

    pub fn refusals(&self) -> impl Iterator<Item = Refusal> {
        let of_groups = self.strikes.iter().flat_map(|((field, group), strikes)| {
            strikes.iter().filter(|strike| strike.is_shown()).map(|strike| Refusal {
                field: field.clone(),
                group: Some(group.clone()),
                cause: strike.fault.error.to_string(),
            })
        });
        self.fields.iter().cloned().chain(of_groups)
    }

    pub fn num_refusals(&self) -> usize {
        self.fields.len() + self.all().filter(|strike| strike.is_shown()).count()
    }

    pub fn num_groups(&self) -> usize {
        self.fields.len() + self.strikes.values().filter(|strikes| strikes.iter().any(Strike::is_shown)).count()
    }
}
