//! The contract between the pipeline and a storage format.
//!
//! Calls may block on a local disk or on hashing, so the pipeline runs them off the async threads.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use compactd_policy::{Group, Merge};
use serde::{Deserialize, Serialize};

use crate::{
    Chore, ChoreKind, Clock, Entropy, Error, Field, Garbage, JobIo, Key, Result, Retention, Store, Survey, Waste,
};

#[async_trait]
pub trait Format: Send + Sync {
    fn name(&self) -> &'static str;

    /// The datasets of this format in `store`, by Ref name; none if the store holds something else.
    async fn refs(&self, store: &Store) -> Result<Vec<String>>;

    /// Whether a Ref is meant to stay as it is, like a snapshot. A pattern never selects one.
    fn is_frozen(&self, _ref_name: &str) -> bool {
        false
    }

    /// The dataset named by `options.ref_name`, or `None` if there is no such dataset of this format.
    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>>;

    /// What no dataset in the store needs any more. Changes nothing.
    async fn find_garbage(&self, store: &Store, retention: Retention) -> Result<Garbage>;

    /// Deletes some of it, or fails with `Conflict` if the finding may be out of date.
    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[Waste]) -> Result<()>;
}

#[derive(Clone)]
pub struct OpenOptions {
    pub ref_name: String,
    pub rules: DatasetRules,
    pub clock: Arc<dyn Clock>,
    pub entropy: Entropy,
}

/// The settings of a dataset that its format acts on. The example config explains each one.
#[derive(Clone, Debug, PartialEq)]
pub struct DatasetRules {
    pub publish_to: Option<String>,
    pub lineage_cut_share: f64,
    pub protect_branches: bool,
    /// Leave the fragments that this Ref shares with others to the trunk.
    pub keeps_inherited: bool,
    pub flush_hot_shards: bool,
    pub purge_deleted_share: Option<f64>,
    pub consolidate_graphs: bool,
    /// `None` assesses nothing.
    pub health_interval: Option<Duration>,
    /// Whether a survey may store the baseline of an index that has none.
    pub records_baselines: bool,
    pub record_health: bool,
    pub time_column: Option<String>,
    pub max_sst_size: u64,
    pub tombstone_margin: Option<usize>,
    pub level0_threshold: usize,
    /// The chore that the operator has asked for.
    pub asked_chore: Option<ChoreKind>,
    pub retrain: RetrainShape,
}

/// What is left open stays as the old index has it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RetrainShape {
    pub is_two_level: Option<bool>,
    pub cells: Option<usize>,
}

impl DatasetRules {
    /// For a format that has one pointer to a dataset.
    pub fn refuse_publish_to(&self, format: &dyn Format) -> Result<()> {
        match self.publish_to {
            Some(_) => Err(Error::usage(format!("`publish_to` does not apply to a {} dataset", format.name()))),
            None => Ok(()),
        }
    }
}

impl Default for DatasetRules {
    fn default() -> DatasetRules {
        DatasetRules {
            publish_to: None,
            lineage_cut_share: 0.5,
            protect_branches: true,
            keeps_inherited: false,
            flush_hot_shards: true,
            purge_deleted_share: None,
            consolidate_graphs: true,
            health_interval: Some(Duration::from_secs(3600)),
            records_baselines: true,
            record_health: false,
            time_column: None,
            max_sst_size: 256 << 20,
            tombstone_margin: None,
            level0_threshold: 4,
            asked_chore: None,
            retrain: RetrainShape::default(),
        }
    }
}

/// What one pointer commits.
#[async_trait]
pub trait Dataset: Send + Sync {
    fn format(&self) -> &'static str;

    fn store(&self) -> &Store;

    /// Clears away what a crashed compactd has left. Commands that only read never call it.
    async fn recover(&self) -> Result<()> {
        Ok(())
    }

    /// The current version. While it is unchanged, this costs one request and returns the same `Arc`.
    async fn survey(&self) -> Result<Arc<Survey>>;

    /// Checks the task's inputs and writes its outputs through `io`. Nothing is visible until a publish.
    async fn execute(&self, task: &Task, io: &JobIo) -> Result<Edit>;

    /// One attempt to commit edits atomically. Only metadata is read and written.
    ///
    /// `Conflict` means that nothing was committed. After `Unavailable` the outcome can be unknown: the caller
    /// repeats the call with the same edits, and the format reports the earlier attempt if that landed.
    async fn publish(&self, commit: Commit<'_>) -> Result<Published>;

    /// Tells the format that these edits will not be published, so that it may remove their outputs.
    async fn discard(&self, _edits: &[Edit]) {}

    /// Reads everything that the current version refers to and checks it.
    async fn verify(&self, io: &JobIo) -> Result<Verification>;

    /// The chores that this dataset can have.
    fn chores(&self) -> &'static [ChoreKind] {
        &[]
    }

    /// After a purge: what may hold deleted data all the same.
    async fn still_holding_deleted(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}

/// One planned merge or chore, with the survey that its positions refer to.
#[derive(Clone)]
pub struct Task {
    pub survey: Arc<Survey>,
    pub field: usize,
    pub group: usize,
    /// The position of the field's chore that this is, in which case `group` means nothing.
    pub chore: Option<usize>,
    pub merge: Merge,
}

impl Task {
    pub fn field(&self) -> &Field {
        &self.survey.fields[self.field]
    }

    pub fn group(&self) -> &Group {
        self.chore().map_or_else(|| &self.field().groups[self.group], |chore| &chore.group)
    }

    pub fn chore(&self) -> Option<&Chore> {
        self.chore.map(|chore| &self.field().chores[chore])
    }
}

pub type Counts = std::collections::BTreeMap<String, u64>;

/// A finished merge: "replace these entries with those". It applies to any version that still has its inputs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Edit {
    pub field: String,
    pub group: String,
    /// Cells rewritten and fragments replaced, as the format's own tools count them.
    pub cells: u64,
    pub fragments: u64,
    /// Figures of the format's own for the report, which adds them up.
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub counts: Counts,
    /// The objects that have to exist when the edit is published.
    pub outputs: Vec<StoredObject>,
    /// The replacement itself, in the format's own encoding.
    #[serde(with = "base64")]
    pub detail: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredObject {
    pub key: Key,
    pub bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Commit<'a> {
    pub edits: &'a [Edit],
    /// Fail with `Conflict` unless this is still the current version. `None` takes whatever is current.
    pub base: Option<&'a str>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Published {
    /// The new version; `None` if there was nothing left to commit.
    pub version: Option<String>,
    /// For each edit: false if it was dropped because its inputs are gone.
    pub applied: Vec<bool>,
    pub counts: Counts,
}

impl Published {
    /// Every edit was dropped.
    pub fn nothing(edits: &[Edit]) -> Published {
        Published { applied: vec![false; edits.len()], ..Published::default() }
    }
}

/// A group, or a whole field, that was set aside.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub field: String,
    pub group: Option<String>,
    pub cause: String,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.group {
            Some(group) => write!(out, "field `{}`, group {group}: {}", self.field, self.cause),
            None => write!(out, "field `{}`: {}", self.field, self.cause),
        }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Verification {
    pub objects: u64,
    pub bytes: u64,
    pub problems: Vec<Problem>,
}

#[derive(Debug, Serialize)]
pub struct Problem {
    pub object: String,
    pub cause: String,
}

impl Verification {
    /// Counts one checked object. Damage is noted; a failing store ends the check.
    pub fn record(&mut self, object: impl ToString, checked: Result<u64>) -> Result<()> {
        self.objects += 1;
        match checked {
            Ok(bytes) => self.bytes += bytes,
            Err(error) if error.kind() == crate::ErrorKind::Refused => {
                let object = error.object().map_or_else(|| object.to_string(), str::to_owned);
                let message = error.to_string();
                let cause = message.strip_prefix(&format!("{object}: ")).unwrap_or(&message).to_owned();
                self.problems.push(Problem { object, cause });
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

mod base64 {
    use data_encoding::BASE64;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64.decode(String::deserialize(deserializer)?.as_bytes()).map_err(D::Error::custom)
    }
}
