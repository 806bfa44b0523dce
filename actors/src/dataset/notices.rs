//! Writes what happens to a dataset into the log and the status registry.

use std::sync::Arc;

use compactd_storage::{Clock, Dataset, Refusal, Survey, Task};

use super::protocol::{Mode, Notice};
use crate::status::{
    Condition, DatasetEntry, Deferral, FailureKind, FieldSummary, PublishRecord, Registration, RunningMerge,
};

const RECENT_PUBLISHES: usize = 20;

/// A one-shot run has its report and its error to speak for it, so it logs details only.
macro_rules! log {
    ($level:ident, $notices:expr, $($rest:tt)*) => {{
        let id = &$notices.entry().id;
        match $notices.mode {
            Mode::Daemon => tracing::$level!(dataset = id.dataset, r#ref = id.ref_name, $($rest)*),
            Mode::OneShot => tracing::debug!(dataset = id.dataset, r#ref = id.ref_name, $($rest)*),
        }
    }};
}

pub struct Notices {
    registration: Registration,
    mode: Mode,
    clock: Arc<dyn Clock>,
    /// The reason that was shown last.
    deferral: Option<Deferral>,
}

impl Notices {
    pub fn new(registration: Registration, mode: Mode, clock: Arc<dyn Clock>) -> Notices {
        Notices { registration, mode, clock, deferral: None }
    }

    pub fn entry(&self) -> &Arc<DatasetEntry> {
        &self.registration.entry
    }

    fn now_seconds(&self) -> f64 {
        self.clock.now().as_secs_f64()
    }

    pub fn show_condition(&mut self, condition: Condition) {
        let new_reason = condition.deferred.filter(|reason| self.deferral != Some(*reason)).map(Deferral::name);
        self.deferral = condition.deferred;
        self.entry().update(|status| {
            status.condition = condition;
            if let Some(reason) = new_reason {
                *status.totals.deferrals.entry(reason).or_default() += 1;
            }
        });
        if let Some(reason) = new_reason {
            log!(info, self, reason, "holding work back");
        }
    }

    pub fn show_opened(&self, dataset: &dyn Dataset) {
        self.entry().update(|status| {
            status.format = Some(dataset.format());
            status.store = Some(dataset.store().clone());
        });
    }

    pub fn show_survey(&self, survey: &Survey, fields: Vec<FieldSummary>) {
        self.entry().update(|status| {
            status.version = Some(survey.version.clone());
            status.fields = fields;
            status.last_survey = Some(self.now_seconds());
        });
    }

    pub fn show_running(&self, worker: usize, tasks: &[Task]) {
        let running = tasks.iter().map(|task| RunningMerge {
            worker,
            field: task.field().name.clone(),
            group: task.group().key.clone(),
            inputs: task.merge.inputs.len(),
            bytes: task.merge.bytes,
            started: self.now_seconds(),
        });
        self.entry().update(|status| status.running.extend(running));
    }

    pub fn show_idle(&self, worker: usize) {
        self.entry().update(|status| status.running.retain(|merge| merge.worker != worker));
    }

    pub fn tell(&self, notice: Notice) {
        match notice {
            Notice::TookLease => log!(info, self, "took the lease"),
            Notice::UnknownField(field) => {
                log!(warn, self, field, "a `[dataset.field]` table has no effect, because there is no such field");
            }
            Notice::Planned { merges, bytes } => log!(info, self, merges, bytes, "planned"),
            Notice::Merged { task, duration } => {
                self.entry().record_merge_duration(duration);
                self.entry().update(|status| status.totals.merges += 1);
                let (field, group) = (&task.field().name, &task.group().key);
                let (inputs, bytes) = (task.merge.inputs.len(), task.merge.bytes);
                log!(debug, self, field, group, inputs, bytes, ?duration, "merged");
            }
            Notice::Failed { action, kind, error } => {
                self.count_failure(kind);
                log!(error, self, %error, "{action} failed");
            }
            Notice::SetAside(Refusal { field, group, cause }, kind) => {
                if let Some(kind) = kind {
                    self.count_failure(kind);
                }
                match group {
                    Some(group) => log!(error, self, field, group, cause, "quarantined a group"),
                    None => log!(error, self, field, cause, "quarantined a field"),
                }
            }
            Notice::KeepsLosingCas => log!(warn, self, "keeps losing the CAS; pausing before the next try"),
            Notice::Published { version, merges, dropped, fragments_collapsed } => {
                self.entry().update(|status| status.totals.merges_dropped += dropped);
                if let Some(version) = version {
                    log!(info, self, version, merges, dropped, fragments_collapsed, "published");
                    self.count_commit(version, merges, fragments_collapsed);
                    self.show_success();
                }
            }
            Notice::CutLineage { version, used } => {
                log!(info, self, version, lineage_bytes = used, "cut the lineage, which was about to fill");
                self.count_commit(version, 0, 0);
            }
            Notice::InOrder => self.show_success(),
        }
    }

    fn count_failure(&self, kind: FailureKind) {
        self.entry().update(|status| *status.totals.failures.entry(kind.name()).or_default() += 1);
    }

    fn count_commit(&self, version: String, merges: u64, fragments_collapsed: u64) {
        let record = PublishRecord { at: self.now_seconds(), version, merges, fragments_collapsed };
        self.entry().update(|status| {
            status.totals.publishes += 1;
            status.recent_publishes.push_front(record);
            status.recent_publishes.truncate(RECENT_PUBLISHES);
        });
    }

    fn show_success(&self) {
        self.entry().update(|status| status.last_success = Some(self.now_seconds()));
    }
}
