//! From a survey to the tasks of one cycle.

use std::collections::BTreeSet;
use std::sync::Arc;

use compactd_policy::plan_group;
use compactd_storage::{Error, Result, Survey, Task};

use crate::{PlanRules, Refusal};

/// A field's name and a group's key.
pub type GroupId = (String, String);

pub fn group_id(task: &Task) -> GroupId {
    (task.field().name.clone(), task.group().key.clone())
}

pub struct Plan {
    pub survey: Arc<Survey>,
    /// Best first.
    pub tasks: Vec<Task>,
    pub cells_examined: u64,
    /// Whole fields that cannot be compacted.
    pub refused: Vec<Refusal>,
}

impl Plan {
    pub fn bytes(&self) -> u64 {
        self.tasks.iter().fold(0, |sum, task| sum.saturating_add(task.merge.bytes))
    }
}

/// Plans every group but those in `excluded`.
pub fn plan(survey: &Arc<Survey>, rules: &PlanRules, excluded: &BTreeSet<GroupId>) -> Result<Plan> {
    check_field(survey, rules)?;
    let mut plan = Plan { survey: survey.clone(), tasks: Vec::new(), cells_examined: 0, refused: Vec::new() };
    let mut groups_left = rules.max_groups.unwrap_or(usize::MAX);
    for (field_position, field) in survey.fields.iter().enumerate() {
        if rules.only_field.as_ref().is_some_and(|name| !field.is_named(name)) {
            continue;
        }
        if let Some(cause) = &field.refused {
            plan.refused.push(Refusal { field: field.name.clone(), group: None, cause: cause.clone() });
            continue;
        }
        plan.cells_examined += field.cells;
        for (group_position, group) in field.groups.iter().enumerate() {
            if groups_left == 0 || (!excluded.is_empty() && excluded.contains(&(field.name.clone(), group.key.clone())))
            {
                continue;
            }
            let merges = plan_group(group, rules.policy_for(field));
            groups_left -= usize::from(!merges.is_empty());
            let task = |merge| Task { survey: survey.clone(), field: field_position, group: group_position, merge };
            plan.tasks.extend(merges.into_iter().map(task));
        }
    }
    Ok(plan)
}

fn check_field(survey: &Survey, rules: &PlanRules) -> Result<()> {
    let Some(name) = &rules.only_field else { return Ok(()) };
    let problem = match survey.fields.iter().find(|field| field.is_named(name)) {
        Some(field) if field.kind != "other" => return Ok(()),
        Some(_) => "has no fragments to merge",
        None => "is no modality or field of this dataset",
    };
    let compactable = survey.fields.iter().filter(|field| field.kind != "other");
    let names: Vec<String> = compactable.map(|field| format!("{} ({})", field.modality, field.name)).collect();
    Err(Error::usage(format!("`{name}` {problem}; these can be compacted: {}", names.join(", "))))
}
