//! How a dataset is opened.

use std::sync::Arc;
use std::time::Duration;

use crate::{ChoreKind, Clock, Entropy, Error, Format, Result};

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
    pub keep_fast_forward: bool,
    /// Leave the fragments that this Ref shares with others to the trunk.
    pub keeps_inherited: bool,
    pub flush_hot_shards: bool,
    /// The operator has asked for a part of a flush.
    pub flushes_fields_apart: bool,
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
    /// How many commits back a snapshot of a Tonbo table still reads the same after a merge.
    pub history_commits: usize,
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
            keep_fast_forward: false,
            keeps_inherited: false,
            flush_hot_shards: true,
            flushes_fields_apart: false,
            purge_deleted_share: None,
            consolidate_graphs: true,
            health_interval: Some(Duration::from_secs(3600)),
            records_baselines: true,
            record_health: false,
            time_column: None,
            max_sst_size: 256 << 20,
            tombstone_margin: None,
            history_commits: 0,
            level0_threshold: 4,
            asked_chore: None,
            retrain: RetrainShape::default(),
        }
    }
}
