//! A format-blind picture of one version of a dataset.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use compactd_policy::Group;
use serde::Serialize;

use crate::{Error, Groups, Lineage, Result, Uncuttable};

/// What one version holds, in the terms that a plan is made in.
pub struct Survey {
    /// Names the commit that was surveyed.
    pub version: String,
    /// A task names its field by its position here.
    pub fields: Vec<Field>,
    /// How full the version's lineage is; `None` for a format that keeps none.
    pub lineage: Option<Lineage>,
    /// A publish is due even without a merge, as when a second Ref has fallen behind its source.
    pub needs_publish: bool,
    /// Why nothing can be published at present.
    pub locked: Option<&'static str>,
    /// What waits, in the dataset as a whole, for the sake of a branch.
    pub branch_notes: Vec<String>,
    /// Whatever the format needs to run merges that were planned on this survey.
    pub snapshot: Arc<dyn Any + Send + Sync>,
}

impl Survey {
    /// A survey with no lineage, lock or notes, for the format to add to.
    pub fn new(version: impl ToString, fields: Vec<Field>, snapshot: impl Any + Send + Sync) -> Survey {
        Survey {
            version: version.to_string(),
            fields,
            lineage: None,
            needs_publish: false,
            locked: None,
            branch_notes: Vec::new(),
            snapshot: Arc::new(snapshot),
        }
    }

    /// The snapshot as the format's own type. It fails if another format took the survey.
    pub fn snapshot<T: Any>(&self) -> Result<&T> {
        self.snapshot.downcast_ref().ok_or_else(|| Error::usage("the survey belongs to another format"))
    }
}

/// A part of a dataset that is planned by itself, under one policy.
#[derive(Clone, Debug, Default)]
pub struct Field {
    /// What the config, the commands and the reports call it.
    pub name: String,
    /// The format's own description of the field's type.
    pub modality: String,
    /// The format's word for the broad class of the field, or [`Field::OTHER`].
    pub kind: &'static str,
    /// In key order.
    pub groups: Groups,
    /// What the format's own tools count as cells: usually the groups.
    pub cells: u64,
    /// Why the field is left alone although nothing is wrong with it.
    pub skipped: Option<String>,
    /// Why the field cannot be compacted: it is damaged, or in a form that cannot be carried over.
    pub refused: Option<String>,
    /// Why some of its fragments, or some of its upkeep, must wait.
    pub held: Option<String>,
    /// Any merge in this field would let the format shorten its lineage, and it is time to.
    pub wants_rewrite: bool,
    /// The spans of its fragments are not times, so there are no windows to group them by. Says how to change that.
    pub lacks_time: Option<&'static str>,
    /// The field's part of the lineage that has to stay for now, if any.
    pub uncuttable: Option<Uncuttable>,
    /// All that the format proposes for the field, due or not.
    pub upkeep: Vec<Upkeep>,
    /// The format's own figures about the field, which are shown to the operator.
    pub readings: Vec<Reading>,
    /// What the operator should do about the field: one of the choices of `advice_metric`.
    pub advice: Option<&'static str>,
    /// How the metrics show the advice.
    pub advice_metric: Option<&'static AdviceMetric>,
}

impl Field {
    /// The `kind` of a field that never has fragments.
    pub const OTHER: &str = "other";

    /// Whether `name` selects this field, by its name or by its modality.
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || self.modality == name
    }

    /// The count over all groups, held fragments included.
    pub fn fragments(&self) -> u64 {
        self.groups.fragments()
    }
}

/// The metric that shows a field's advice: 1 for the choice that applies, and 0 for each of the others.
#[derive(Debug)]
pub struct AdviceMetric {
    /// Without the prefix `compactd_`.
    pub name: &'static str,
    /// Its line of help.
    pub help: &'static str,
    /// The values of its `action` label.
    pub choices: &'static [&'static str],
}

/// A kind of upkeep. Each format has its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UpkeepKind {
    /// As logs and commands call it.
    pub name: &'static str,
    /// Whether it stands in for the format's merges, so that `compact` does it too.
    pub is_compaction: bool,
}

/// Work other than a merge, which the format proposes.
#[derive(Clone, Debug)]
pub struct Upkeep {
    /// Lets a command ask for this upkeep by name.
    pub kind: UpkeepKind,
    /// What it reads. A group of the field with the same key is not merged at the same time.
    pub group: Group,
    /// From when, since the Unix epoch, the daemon does it unasked.
    pub due_at: Option<Duration>,
}

/// A figure that the format measures, for `status`, the page and the metrics.
#[derive(Clone, Debug, Serialize)]
pub struct Reading {
    /// The metric's name, without the prefix that the exporter adds. It ends in the unit, if there is one.
    pub name: &'static str,
    /// The sentence that describes the metric.
    #[serde(skip)]
    pub help: &'static str,
    /// As of the survey; [`Reading::at`] brings an age up to date.
    pub value: f64,
    /// Makes the value an age in seconds, which grows while the survey stays the same.
    #[serde(skip)]
    pub grows_since: Option<Duration>,
}

impl Reading {
    /// A reading that keeps its value until the next survey.
    pub fn new(name: &'static str, help: &'static str, value: f64) -> Reading {
        Reading { name, help, value, grows_since: None }
    }

    /// The reading at `now`, since the Unix epoch. Only an age differs from what was surveyed.
    pub fn at(&self, now: Duration) -> Reading {
        Reading { value: self.grows_since.map_or(self.value, |since| now.saturating_sub(since).as_secs_f64()), ..*self }
    }
}
