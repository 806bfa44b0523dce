//! When a publish lets go of the past, so that the collector can give its space back.
//!
//! The lineage keeps the buckets of every earlier Track alive, and the history every Manifest. With a retention, a field
//! that gets a new Track always starts afresh. Once in each retention, a publish also cuts the other fields in place and,
//! with `trim_history`, drops its parent. No more often, because a branch that is made from a version before such a
//! publish may not merge.

use std::time::Duration;

use compactd_storage::Lineage;
use parking_lot::Mutex;

use crate::branches::Relatives;
use crate::settings::Options;
use crate::version::snapshot::Snapshot;

/// Holds when it was done last, since the Unix epoch.
#[derive(Default)]
pub struct LettingGo(Mutex<Option<Duration>>);

/// Whether the history of `view` may start afresh. Any Ref that shares it could not be merged afterwards.
pub fn may_trim(options: &Options, view: &Snapshot, relatives: &Relatives) -> bool {
    options.settings.trim_history && !view.manifest.parents.is_empty() && relatives.are_none()
}

impl LettingGo {
    pub fn is_due(&self, options: &Options) -> bool {
        let Some(retention) = options.retention.filter(|_| options.settings.publish_to.is_none()) else { return false };
        self.0.lock().is_none_or(|done_at| done_at + retention <= options.clock.now())
    }

    pub fn done(&self, options: &Options) {
        *self.0.lock() = Some(options.clock.now());
    }

    /// Has `lineage` call for a publish, if it is time and there is anything to let go of.
    pub fn ask_for_publish(&self, options: &Options, view: &Snapshot, relatives: &Relatives, lineage: &mut Lineage) {
        lineage.frees_space =
            self.is_due(options) && (lineage.floor < lineage.used || may_trim(options, view, relatives));
        lineage.is_cut_due |= lineage.frees_space;
    }
}
