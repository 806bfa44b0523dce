//! Fragments by their content, so that they can be recognised in a later survey.

use std::collections::{BTreeMap, BTreeSet};

use compactd_storage::Task;

/// A field's name and a group's key.
pub type GroupId = (String, String);

pub fn group_id(task: &Task) -> GroupId {
    (task.field().name.clone(), task.group().key.clone())
}

/// The identities of some fragments, by field and group.
#[derive(Clone, Debug, Default)]
pub struct InputSet(BTreeMap<String, BTreeMap<String, BTreeSet<u64>>>);

impl InputSet {
    pub fn of<'a>(tasks: impl Iterator<Item = &'a Task>) -> InputSet {
        let mut set = InputSet::default();
        for task in tasks {
            set.extend(&task.field().name, &task.group().key, task.inputs().map(|input| input.identity));
        }
        set
    }

    pub fn extend(&mut self, field: &str, group: &str, identities: impl Iterator<Item = u64>) {
        self.0.entry(field.to_owned()).or_default().entry(group.to_owned()).or_default().extend(identities);
    }

    pub fn has_field(&self, field: &str) -> bool {
        self.0.contains_key(field)
    }

    pub fn in_group(&self, field: &str, group: &str) -> Option<&BTreeSet<u64>> {
        self.0.get(field)?.get(group)
    }

    pub fn contains(&self, field: &str, group: &str, identity: u64) -> bool {
        self.in_group(field, group).is_some_and(|identities| identities.contains(&identity))
    }
}
