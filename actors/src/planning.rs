//! From a survey to the tasks of one cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use compactd_policy::{Merge, Moment, Strategy, cheapest_merge, plan_group, rank};
use compactd_storage::{Chore, Error, Field, Refusal, Result, Survey, Task, shard_of};

use crate::PlanRules;

/// A field's name and a group's key.
pub type GroupId = (String, String);

pub fn group_id(task: &Task) -> GroupId {
    (task.field().name.clone(), task.group().key.clone())
}

/// What the supervisor knows beyond the survey.
#[derive(Clone, Default)]
pub struct Circumstances {
    pub moment: Moment,
    /// Groups to leave out.
    pub excluded: BTreeSet<GroupId>,
    /// How many cycles each group has been passed over.
    pub waited: BTreeMap<GroupId, u32>,
}

pub struct Plan {
    pub survey: Arc<Survey>,
    /// Best first.
    pub tasks: Vec<Task>,
    /// Wanted too, but over the cycle's budget.
    pub postponed: Vec<Task>,
    pub cells_examined: u64,
    /// Whole fields that cannot be compacted.
    pub refused: Vec<Refusal>,
}

impl Plan {
    pub fn has_work(&self) -> bool {
        !self.tasks.is_empty() || self.survey.is_behind
    }

    /// What all wanted merges would read.
    pub fn bytes(&self) -> u64 {
        self.tasks.iter().chain(&self.postponed).fold(0, |sum, task| sum.saturating_add(task.merge.bytes))
    }
}

pub fn plan(survey: &Arc<Survey>, rules: &PlanRules, circumstances: &Circumstances) -> Result<Plan> {
    check_field(survey, rules)?;
    let Circumstances { moment, excluded, waited } = circumstances;
    let (mut wanted, mut refused, mut cells_examined) = (Vec::new(), Vec::new(), 0);
    let mut groups_left = rules.max_groups.unwrap_or(usize::MAX);
    for (position, field) in survey.fields.iter().enumerate() {
        if rules.only_field.as_ref().is_some_and(|name| !field.is_named(name)) {
            continue;
        }
        if let Some(cause) = &field.refused {
            refused.push(Refusal { field: field.name.clone(), group: None, cause: cause.clone() });
            continue;
        }
        let is_own = |key: &str| rules.shard.is_none_or(|(shard, of)| shard_of(key, of) == shard);
        let own_groups = field.groups.iter().filter(|group| is_own(&group.key)).count() as u64;
        cells_examined += (field.cells * own_groups).checked_div(field.groups.len() as u64).unwrap_or(0);
        if field.lacks_time && rules.policy_for(field).strategy == Strategy::TimeWindow {
            return Err(Error::usage(format!(
                "the strategy time-window needs times, and `{}` has none; for a table, set `time_column`",
                field.name
            )));
        }
        let task = |group, merge| Task { survey: survey.clone(), field: position, group, chore: None, merge };
        let is_free = |key: &String| {
            is_own(key) && (excluded.is_empty() || !excluded.contains(&(field.name.clone(), key.clone())))
        };
        let is_wanted = |chore: &Chore| match rules.only_chore {
            Some(kind) => chore.kind == kind,
            None => {
                (rules.does_due_chores || chore.kind.is_compaction())
                    && chore.due_at.is_some_and(|due_at| due_at <= moment.now)
            }
        };
        let mut taken = BTreeSet::new();
        for (position, chore) in
            field.chores.iter().enumerate().filter(|(_, chore)| is_wanted(chore) && is_free(&chore.group.key))
        {
            taken.insert(&chore.group.key);
            wanted.push(Task { chore: Some(position), ..task(position, Merge::whole(&chore.group)) });
        }
        let groups = field
            .groups
            .iter()
            .enumerate()
            .filter(|(_, group)| rules.only_chore.is_none() && is_free(&group.key) && !taken.contains(&group.key));
        let planned_before = wanted.len();
        for (position, group) in groups.clone() {
            let merges = if groups_left > 0 { plan_group(group, rules.policy_for(field), *moment) } else { break };
            groups_left -= usize::from(!merges.is_empty());
            wanted.extend(merges.into_iter().map(|merge| task(position, merge)));
        }
        if field.wants_rewrite && wanted.len() == planned_before && groups_left > 0 {
            let possible = groups.filter_map(|(position, group)| Some(task(position, cheapest_merge(group)?)));
            wanted.extend(possible.min_by_key(|task| task.merge.bytes));
        }
    }

    let with_age = wanted.iter().map(|task| (&task.merge, waited.get(&group_id(task)).copied().unwrap_or(0)));
    let order = rank(with_age, rules.max_cycle_bytes);
    let mut wanted: Vec<Option<Task>> = wanted.into_iter().map(Some).collect();
    let tasks = order.into_iter().filter_map(|position| wanted[position].take()).collect();
    Ok(Plan {
        survey: survey.clone(),
        tasks,
        postponed: wanted.into_iter().flatten().collect(),
        cells_examined,
        refused,
    })
}

fn check_field(survey: &Survey, rules: &PlanRules) -> Result<()> {
    let Some(name) = &rules.only_field else { return Ok(()) };
    let problem = match survey.fields.iter().find(|field| field.is_named(name)) {
        Some(field) if field.kind != Field::OTHER => return Ok(()),
        Some(_) => "has no fragments to merge",
        None => "is no modality or field of this dataset",
    };
    let compactable = survey.fields.iter().filter(|field| field.kind != Field::OTHER);
    let names: Vec<String> = compactable.map(|field| format!("{} ({})", field.modality, field.name)).collect();
    Err(Error::usage(format!("`{name}` {problem}; these can be compacted: {}", names.join(", "))))
}
