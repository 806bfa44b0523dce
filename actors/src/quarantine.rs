//! Groups whose merges failed. Each waits out a growing delay, or until its fragments change.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use compactd_storage::{Error, Field, Refusal, Survey, Task};
use tokio::time::Instant;

use crate::planning::{GroupId, group_id};

/// Damage needs an operator, so retrying it is slow; a store comes back by itself.
const LONGEST_REFUSED_DELAY: Duration = Duration::from_secs(3600);
const LONGEST_FAILED_DELAY: Duration = Duration::from_secs(60);

/// `first`, doubled for each further failure, up to `longest`.
pub fn back_off(first: Duration, failures: u32, longest: Duration) -> Duration {
    first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest.max(first))
}

struct Strike {
    error: Error,
    fingerprint: u64,
    failures: u32,
    retry_at: Instant,
}

#[derive(Default)]
pub struct Quarantine(BTreeMap<GroupId, Strike>);

impl Quarantine {
    pub fn strike(&mut self, task: &Task, error: Error, interval: Duration) {
        let id = group_id(task);
        let failures = self.0.get(&id).map_or(0, |strike| strike.failures) + 1;
        let longest = if error.kind().sets_work_aside() { LONGEST_REFUSED_DELAY } else { LONGEST_FAILED_DELAY };
        let retry_at = Instant::now() + back_off(interval, failures, longest);
        self.0.insert(id, Strike { error, fingerprint: task.group().fingerprint(), failures, retry_at });
    }

    pub fn has_failed(&self, task: &Task) -> bool {
        !self.0.is_empty() && self.0.contains_key(&group_id(task))
    }

    /// Forgets a group that is not in trouble any more.
    pub fn release(&mut self, task: &Task) {
        self.0.remove(&group_id(task));
    }

    /// The groups that still have to wait.
    pub fn waiting<'a>(&self, survey: &'a Survey) -> BTreeSet<GroupId> {
        let is_unchanged = |(field, key): &GroupId, strike: &Strike| {
            let groups_of = |field: &'a Field| {
                let own = field.groups.binary_search_by(|group| group.key.cmp(key)).ok().map(|at| &field.groups[at]);
                field
                    .chores
                    .iter()
                    .map(|chore| &chore.group)
                    .filter(|group| group.key == *key)
                    .chain(own)
                    .collect::<Vec<_>>()
            };
            survey
                .fields
                .iter()
                .filter(|candidate| candidate.name == *field)
                .flat_map(groups_of)
                .any(|group| group.fingerprint() == strike.fingerprint)
        };
        let waiting = self.0.iter().filter(|(id, strike)| strike.retry_at > Instant::now() && is_unchanged(id, strike));
        waiting.map(|(id, _)| id.clone()).collect()
    }

    /// Forgets the groups that were free to be planned and needed no merge.
    pub fn retain<'a>(&mut self, waiting: &BTreeSet<GroupId>, planned: impl Iterator<Item = &'a Task>) {
        if !self.0.is_empty() {
            let planned: BTreeSet<GroupId> = planned.map(group_id).collect();
            self.0.retain(|id, _| waiting.contains(id) || planned.contains(id));
        }
    }

    pub fn refusals(&self) -> impl Iterator<Item = Refusal> {
        let refused = self.0.iter().filter(|(_, strike)| strike.error.kind().sets_work_aside());
        refused.map(|((field, group), strike)| Refusal {
            field: field.clone(),
            group: Some(group.clone()),
            cause: strike.error.to_string(),
        })
    }
}
