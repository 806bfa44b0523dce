//! Work on its way through the pipeline: a task becomes an edit, and edits become a commit.

use std::sync::Arc;

use bytes::Bytes;
use compactd_policy::{Fragment, Group, Merge};
use serde::{Deserialize, Serialize};

use crate::{Error, Field, Key, RowAccount, Survey, Upkeep};

/// One planned merge or piece of upkeep, with the survey that its positions refer to.
#[derive(Clone)]
pub struct Task {
    /// The version that the task was planned on, which may no longer be current.
    pub survey: Arc<Survey>,
    /// A position in the survey's fields.
    pub field: usize,
    /// One of that field's groups, or the group of the upkeep.
    pub group: Arc<Group>,
    /// A position in that field's upkeep, or `None` for a merge.
    pub upkeep: Option<usize>,
    /// Which fragments of the group are read, and where outputs are cut.
    pub merge: Merge,
}

impl Task {
    /// The field that it works in, as surveyed.
    pub fn field(&self) -> &Field {
        &self.survey.fields[self.field]
    }

    /// The group that its inputs come from. Upkeep brings a group of its own.
    pub fn group(&self) -> &Group {
        &self.group
    }

    /// The fragments that it reads.
    pub fn inputs(&self) -> impl Iterator<Item = &Fragment> {
        self.merge.inputs.iter().map(|&input| &self.group().fragments[input])
    }

    /// What the format proposed; `None` if the task is a merge.
    pub fn upkeep(&self) -> Option<&Upkeep> {
        self.upkeep.map(|upkeep| &self.field().upkeep[upkeep])
    }
}

/// Figures by name, which are added up name by name.
pub type Counts = std::collections::BTreeMap<String, u64>;

/// A finished task: "replace these entries with those". It applies to any version that still has its inputs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Edit {
    /// The name of the task's field, since a position would not hold in a later version.
    pub field: String,
    /// The key of the task's group.
    pub group: String,
    /// Cells rewritten and fragments replaced, as the format's own tools count them.
    pub cells: u64,
    /// The input fragments that the edit replaces.
    pub fragments: u64,
    /// Figures of the format's own for the report, which adds them up.
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub counts: Counts,
    /// `None` in a job result of a release that kept no such account.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows: Option<RowAccount>,
    /// The objects that have to exist when the edit is published.
    pub outputs: Vec<StoredObject>,
    /// The replacement itself, in the format's own encoding. It can be as large as an index, so clones share it.
    #[serde(with = "base64")]
    pub detail: Bytes,
}

/// An output that a task has written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredObject {
    /// Its name in the store.
    pub key: Key,
    /// The length that it must still have when its edit is published.
    pub bytes: u64,
}

/// A batch of edits, with the conditions under which it may be published.
#[derive(Clone, Copy)]
pub struct Commit<'a> {
    /// The batch. It is empty if the publish is due for another reason than a task.
    pub edits: &'a [Edit],
    /// Fail with `Conflict` unless this is still the current version. `None` takes whatever is current.
    pub base: Option<&'a str>,
    /// Whether a lineage that is due to be cut may be cut in fields that no edit is about.
    pub may_cut_lineage: bool,
}

impl Commit<'_> {
    /// Whether the caller expects another version than `current`.
    pub fn is_stale(&self, current: impl ToString) -> bool {
        self.base.is_some_and(|base| base != current.to_string())
    }
}

/// What became of a batch.
#[derive(Clone, Debug, Default)]
pub struct Published {
    /// The new version; `None` if there was nothing left to commit.
    pub version: Option<String>,
    /// For each edit: false if it was dropped, because its inputs are gone or because it is listed below.
    pub applied: Vec<bool>,
    /// The positions of the edits that were left out because the metadata made from them failed its check.
    pub rejected: Vec<(usize, Error)>,
    /// The positions of the edits that were left out for the sake of a branch, each with a note for the operator.
    pub held: Vec<(usize, String)>,
    /// The format's own figures for the publish itself, beside those of the edits.
    pub counts: Counts,
}

impl Published {
    /// How many edits were dropped because their inputs are gone.
    pub fn overtaken(&self) -> u64 {
        let left_out = self.applied.iter().filter(|is_applied| !**is_applied).count();
        left_out.saturating_sub(self.rejected.len() + self.held.len()) as u64
    }

    /// Every edit was dropped.
    pub fn nothing(edits: &[Edit]) -> Published {
        Published { applied: vec![false; edits.len()], ..Published::default() }
    }
}

/// A group, or a whole field, that was set aside.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    /// The field's name, as in the survey.
    pub field: String,
    /// The group's key; `None` if the whole field was set aside.
    pub group: Option<String>,
    /// The error's message, for the operator.
    pub cause: String,
}

impl Refusal {
    /// For the group that `task` has failed in.
    pub fn of_task(task: &Task, cause: &Error) -> Refusal {
        Refusal { field: task.field().name.clone(), group: Some(task.group().key.clone()), cause: cause.to_string() }
    }

    /// For the group whose finished `edit` cannot be published.
    pub fn of_edit(edit: &Edit, cause: &Error) -> Refusal {
        Refusal { field: edit.field.clone(), group: Some(edit.group.clone()), cause: cause.to_string() }
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.group {
            Some(group) => write!(out, "field `{}`, group {group}: {}", self.field, self.cause),
            None => write!(out, "field `{}`: {}", self.field, self.cause),
        }
    }
}

mod base64 {
    use bytes::Bytes;
    use data_encoding::BASE64;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
        BASE64.decode(String::deserialize(deserializer)?.as_bytes()).map(Bytes::from).map_err(D::Error::custom)
    }
}
