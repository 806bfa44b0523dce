//! History that a format keeps in each commit, up to a limit at which the dataset takes no more writes.

use serde::Serialize;

/// How full the lineage of one version is, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Lineage {
    /// What it takes now.
    pub used: u64,
    /// Where writes start to fail.
    pub limit: u64,
    /// What [`crate::Dataset::cut_lineage`] would leave.
    #[serde(skip)]
    pub floor: u64,
    /// What could be cut, were it not for a branch.
    #[serde(skip)]
    pub held_by_branches: u64,
    /// It has passed the share at which the settings want it cut, and the next publish would do so even without an edit.
    #[serde(skip)]
    pub is_cut_due: bool,
    /// That publish is what lets the collector give space back, so a lack of space does not hold it up.
    #[serde(skip)]
    pub frees_space: bool,
}

impl Lineage {
    /// `bytes` as a share of the limit.
    pub fn share_of(&self, bytes: u64) -> f64 {
        bytes as f64 / self.limit as f64
    }
}

/// The part of the lineage that is one field's and that cannot be removed safely at present.
#[derive(Clone, Debug, Serialize)]
pub struct Uncuttable {
    /// How much it is.
    pub bytes: u64,
    /// Why it has to stay.
    pub reason: String,
}

/// The outcome of [`crate::Dataset::cut_lineage`].
#[derive(Clone, Debug, PartialEq)]
pub struct LineageCut {
    /// The new version; `None` if there was too little to cut.
    pub version: Option<String>,
    /// The bytes of lineage that are left.
    pub used: u64,
}
