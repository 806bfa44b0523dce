//! Chooses the tasks of a survey, and their order.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use compactd_policy::{Group, Merge, Moment, Strategy, cheapest_merge, plan_group, rank};
use compactd_storage::{Error, Field, Refusal, Result, Survey, Task, Upkeep, shard_of};

use super::inputs::{GroupId, InputSet};
use crate::settings::PlanRules;

/// What a plan has to take into account beyond the survey. The default suits a dataset with no work under way.
#[derive(Clone, Default)]
pub struct PlanContext {
    /// When the plan is made.
    pub moment: Moment,
    /// The inputs of the tasks that have started and are not published yet, and of the upkeep among those.
    pub(crate) taken: InputSet,
    pub(crate) taken_by_upkeep: InputSet,
    /// Inputs that have failed, and those among them that are to be tried alone.
    pub(crate) set_aside: InputSet,
    pub(crate) to_probe: InputSet,
    pub(crate) only_groups: Option<BTreeSet<GroupId>>,
    /// What started tasks have used of `max_cycle_bytes`.
    pub(crate) spent_bytes: u64,
    /// Whether any task has started since the plan before.
    pub(crate) has_started_tasks: bool,
}

impl PlanContext {
    /// For a dataset with no work under way.
    pub fn at(moment: Moment) -> PlanContext {
        PlanContext { moment, ..PlanContext::default() }
    }

    fn is_free(&self, field: &Field, group: &Group, identity: u64) -> bool {
        ![&self.taken, &self.set_aside].iter().any(|inputs| inputs.contains(&field.name, &group.key, identity))
    }

    /// `group`, with the fragments that are not free marked as held.
    fn mask<'a>(&self, field: &Field, group: &'a Group) -> Cow<'a, Group> {
        let mut masked = Cow::Borrowed(group);
        if [&self.taken, &self.set_aside].iter().any(|inputs| inputs.in_group(&field.name, &group.key).is_some()) {
            for fragment in &mut masked.to_mut().fragments {
                fragment.is_held |= !self.is_free(field, group, fragment.identity);
            }
        }
        masked
    }
}

/// The work that a survey calls for.
pub struct Plan {
    /// What it was made from.
    pub survey: Arc<Survey>,
    /// Best first. They share no input.
    pub tasks: Vec<Task>,
    /// Wanted too, but over `max_cycle_bytes`.
    pub postponed: Vec<Task>,
    /// The bytes of each merge that would be wanted, if branches did not hold its inputs.
    pub held_merges: Vec<u64>,
    /// As the format's own tools count cells.
    pub cells_examined: u64,
    /// Whole fields that cannot be compacted.
    pub refused: Vec<Refusal>,
    /// Names that have a policy in the settings, and that no field has.
    pub unknown_fields: Vec<String>,
}

impl Plan {
    /// What all wanted tasks would read.
    pub fn bytes(&self) -> u64 {
        self.tasks.iter().chain(&self.postponed).fold(0, |sum, task| sum.saturating_add(task.merge.bytes))
    }
}

/// Whether `task` only tries an input that was set aside. No merge has a single input.
pub fn is_probe(task: &Task) -> bool {
    task.upkeep.is_none() && task.merge.inputs.len() == 1
}

/// How often each task has been passed over, by [`age_key`].
pub(super) type Ages = BTreeMap<u64, u32>;

/// The identity of the largest input. It stays with a large merge while small fragments come and go beside it.
pub(super) fn age_key(task: &Task) -> u64 {
    task.inputs().max().map_or(0, |input| input.identity)
}

/// The plan for a dataset whose tasks have not waited for others yet.
pub fn plan(survey: &Arc<Survey>, rules: &PlanRules, context: &PlanContext) -> Result<Plan> {
    plan_with_ages(survey, rules, context, &Ages::new())
}

pub(super) fn plan_with_ages(
    survey: &Arc<Survey>,
    rules: &PlanRules,
    context: &PlanContext,
    ages: &Ages,
) -> Result<Plan> {
    check_only_field(survey, rules)?;
    let groups_left = rules.max_groups.unwrap_or(usize::MAX);
    let mut planner = Planner { survey, rules, context, groups_left, held_merges: Vec::new() };
    let (mut wanted, mut refused, mut cells_examined) = (Vec::new(), Vec::new(), 0);
    for (position, field) in survey.fields.iter().enumerate() {
        if rules.only_field.as_ref().is_some_and(|name| !field.is_named(name)) {
            continue;
        }
        if let Some(cause) = &field.refused {
            refused.push(Refusal { field: field.name.clone(), group: None, cause: cause.clone() });
            continue;
        }
        let own_groups = planner.count_own_groups(field) as u64;
        cells_examined += (field.cells * own_groups).checked_div(field.groups.len() as u64).unwrap_or(0);
        wanted.extend(planner.plan_field(position)?);
    }

    let budget = rules.max_cycle_bytes.saturating_sub(context.spent_bytes);
    let with_ages = wanted.iter().map(|task| (&task.merge, ages.get(&age_key(task)).copied().unwrap_or(0)));
    let order = if budget > 0 { rank(with_ages, budget) } else { Vec::new() };
    let mut wanted: Vec<Option<Task>> = wanted.into_iter().map(Some).collect();
    let tasks = order.into_iter().filter_map(|position| wanted[position].take()).collect();
    let is_unknown = |name: &&String| !survey.fields.iter().any(|field| field.is_named(name));
    Ok(Plan {
        survey: survey.clone(),
        tasks,
        postponed: wanted.into_iter().flatten().collect(),
        held_merges: planner.held_merges,
        cells_examined,
        refused,
        unknown_fields: rules.field_policies.keys().filter(is_unknown).cloned().collect(),
    })
}

struct Planner<'a> {
    survey: &'a Arc<Survey>,
    rules: &'a PlanRules,
    context: &'a PlanContext,
    /// How many more groups `max_groups` allows.
    groups_left: usize,
    held_merges: Vec<u64>,
}

impl Planner<'_> {
    fn is_own(&self, field: &Field, group: &Group) -> bool {
        let is_listed = |groups: &BTreeSet<GroupId>| groups.contains(&(field.name.clone(), group.key.clone()));
        self.rules.shard.is_none_or(|(shard, of)| shard_of(&group.key, of) == shard)
            && self.context.only_groups.as_ref().is_none_or(is_listed)
    }

    fn count_own_groups(&self, field: &Field) -> usize {
        if self.rules.shard.is_none() && self.context.only_groups.is_none() {
            return field.groups.len();
        }
        field.groups.iter().filter(|group| self.is_own(field, group)).count()
    }

    fn wants_upkeep(&self, field: &Field, upkeep: &Upkeep) -> bool {
        let (rules, context, group) = (self.rules, self.context, &upkeep.group);
        let is_due = upkeep.due_at.is_some_and(|due_at| due_at <= context.moment.now);
        let is_wanted = match rules.only_upkeep {
            Some(kind) => upkeep.kind == kind,
            None => is_due && (rules.does_due_upkeep || upkeep.kind.is_compaction),
        };
        is_wanted
            && self.is_own(field, group)
            && context.taken_by_upkeep.in_group(&field.name, &group.key).is_none()
            && group.fragments.iter().all(|fragment| context.is_free(field, group, fragment.identity))
    }

    fn plan_field(&mut self, field_position: usize) -> Result<Vec<Task>> {
        let (survey, context) = (self.survey, self.context);
        let field = &survey.fields[field_position];
        let policy = self.rules.policy_for(field);
        if let (Strategy::TimeWindow, Some(remedy)) = (policy.strategy, field.lacks_time) {
            let name = &field.name;
            return Err(Error::usage(format!("the strategy time-window needs times, and `{name}` has none; {remedy}")));
        }
        let task = |group, upkeep, merge| Task { survey: survey.clone(), field: field_position, group, upkeep, merge };

        let mut tasks = Vec::new();
        let mut keys_in_upkeep = BTreeSet::new();
        for (position, upkeep) in field.upkeep.iter().enumerate() {
            if self.wants_upkeep(field, upkeep) {
                keys_in_upkeep.insert(&upkeep.group.key);
                tasks.push(task(Arc::new(upkeep.group.clone()), Some(position), Merge::whole(&upkeep.group)));
            }
        }
        if self.rules.only_upkeep.is_some() {
            return Ok(tasks);
        }

        // The cheapest merge is the fallback of a field that wants a rewrite and gets none otherwise.
        let mut needs_any_merge = field.wants_rewrite && !context.taken.has_field(&field.name);
        let mut cheapest: Option<Task> = None;
        // A fragment that is alone in its group can only be probed.
        let fewest_fragments = if context.to_probe.has_field(&field.name) { 1 } else { 2 };
        for group in field.groups.with_at_least(fewest_fragments) {
            let group = &Arc::new(group);
            if self.groups_left == 0 {
                return Ok(tasks);
            }
            if !self.is_own(field, group) || keys_in_upkeep.contains(&group.key) {
                continue;
            }
            tasks.extend(self.probes(field, group).map(|merge| task(group.clone(), None, merge)));
            let free = context.mask(field, group);
            let merges = plan_group(&free, policy, context.moment);
            self.groups_left -= usize::from(!merges.is_empty());
            if merges.is_empty() && field.held.is_some() && group.fragments.iter().any(|fragment| fragment.is_held) {
                let mut unheld = Group::clone(group);
                unheld.fragments.iter_mut().for_each(|fragment| fragment.is_held = false);
                let wanted = plan_group(&context.mask(field, &unheld), policy, context.moment);
                self.held_merges.extend(wanted.iter().map(|merge| merge.bytes));
            }
            needs_any_merge &= merges.is_empty();
            tasks.extend(merges.into_iter().map(|merge| task(group.clone(), None, merge)));
            if needs_any_merge
                && let Some(merge) = cheapest_merge(&free)
                && cheapest.as_ref().is_none_or(|cheapest| merge.bytes < cheapest.merge.bytes)
            {
                cheapest = Some(task(group.clone(), None, merge));
            }
        }
        if needs_any_merge {
            tasks.extend(cheapest);
        }
        Ok(tasks)
    }

    fn probes(&self, field: &Field, group: &Group) -> impl Iterator<Item = Merge> {
        let due = self.context.to_probe.in_group(&field.name, &group.key).into_iter().flatten();
        due.filter(|identity| !self.context.taken.contains(&field.name, &group.key, **identity))
            .filter_map(|identity| group.fragments.iter().position(|fragment| fragment.identity == *identity))
            .map(|input| Merge::alone(group, input))
    }
}

fn check_only_field(survey: &Survey, rules: &PlanRules) -> Result<()> {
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
