//! When finished merges are published, and what the outcome means.

use std::time::Duration;

use compactd_storage::{ErrorKind, Published, Result, Task};
use tokio::time::Instant;

use super::Managed;
use crate::Deferral;
use crate::board::PublishRecord;
use crate::cycle::{Batch, Cycle};
use crate::quarantine::back_off;

/// A long backlog is published in parts about this far apart, so that a restart loses little.
const PART_AGE: Duration = Duration::from_secs(60);
const LONGEST_PUBLISH_DELAY: Duration = Duration::from_secs(30);
const RECENT_PUBLISHES: usize = 20;

impl Managed {
    /// When the next publish is allowed, if not now.
    pub(super) fn publish_due(&self) -> Option<Instant> {
        self.last_publish.map(|last| last + self.spec.publish.min_interval).filter(|due| *due > Instant::now())
    }

    /// Whether finished merges should go to the publisher now.
    pub fn wants_publish(&mut self) -> bool {
        let is_active = self.is_active();
        match &mut self.cycle {
            Some(cycle) if !is_active => self.given_up.extend(cycle.abandon()),
            Some(cycle) if self.spec.publish.keeps_edits && !cycle.is_merging() => cycle.keep_edits(),
            _ => {}
        }
        let Some(cycle) = self.cycle.as_ref().filter(|_| self.outcome.is_none()) else { return false };
        let is_ready = match (&cycle.batch, cycle.first_finished_at) {
            (Some(batch), _) => !batch.is_in_flight && self.retry_publish_at <= Instant::now(),
            (None, Some(since)) => !cycle.is_merging() || (!self.is_one_shot && since.elapsed() >= PART_AGE),
            (None, None) => false,
        };
        if !is_ready {
            return false;
        }
        let is_merging = cycle.is_merging();
        let obstacle = match self.spec.publish.after_quiet {
            _ if self.publish_due().is_some() => Some(Deferral::PublishInterval),
            Some(quiet) if self.quiet_for < quiet => {
                // Only a survey that begins after the quiet time can show that it was quiet.
                if self.surveyed_at < self.changed_at + quiet {
                    self.next_survey = self.next_survey.min(self.changed_at + quiet);
                }
                Some(Deferral::WriterActive)
            }
            _ => None,
        };
        if obstacle.is_some() && !is_merging {
            self.defer(obstacle);
        }
        obstacle.is_none()
    }

    /// Gives up all finished work, because the pipeline is done with this dataset.
    pub fn give_up_cycle(&mut self) {
        self.given_up.extend(self.cycle.take().iter().flat_map(Cycle::unpublished));
    }

    /// The version that a publish expects, and how often it may go on to a newer one.
    pub fn publish_terms(&self, cycle_base: &str) -> (String, u32) {
        match self.version.as_ref().filter(|_| self.spec.publish.after_quiet.is_some()) {
            Some(quiet_version) => (quiet_version.clone(), 0),
            None => (cycle_base.to_owned(), self.spec.publish.retries),
        }
    }

    pub fn publish_ended(&mut self, outcome: Result<Published>) {
        let error = match outcome {
            Ok(published) => return self.publish_succeeded(published),
            Err(error) => error,
        };
        let Some(cycle) = &mut self.cycle else { return };
        cycle.batch.iter_mut().for_each(|batch| batch.is_in_flight = false);
        self.publish_failures += 1;
        self.retry_publish_at = Instant::now()
            + back_off(self.interval.min(Duration::from_secs(1)), self.publish_failures, LONGEST_PUBLISH_DELAY);
        match error.kind() {
            ErrorKind::Conflict if self.spec.publish.after_quiet.is_some() => {
                (self.quiet_for, self.next_survey) = (Duration::ZERO, Instant::now())
            }
            ErrorKind::Conflict if !self.is_one_shot => {
                log!(warn, self, "keeps losing the CAS; pausing before the next try")
            }
            ErrorKind::Locked => self.wait_for_lock(error),
            ErrorKind::Refused | ErrorKind::Defect | ErrorKind::Usage | ErrorKind::Expired => {
                let Batch { tasks, edits, .. } = cycle.batch.take().unwrap_or_default();
                self.given_up.extend_from_slice(&edits);
                tasks.iter().for_each(|task| self.quarantine.strike(task, error.clone(), self.interval));
                cycle.abandon_queue();
                self.show_quarantine();
                self.fail("a publish", error);
            }
            _ => self.fail("a publish", error),
        }
    }

    fn publish_succeeded(&mut self, published: Published) {
        let Some(mut cycle) = self.cycle.take() else { return };
        let tasks = cycle.batch.as_mut().map(|batch| std::mem::take(&mut batch.tasks)).unwrap_or_default();
        for (position, error) in &published.rejected {
            self.quarantine.strike(&tasks[*position], error.clone(), self.interval);
            self.refuse(&mut cycle, &tasks[*position], error);
        }
        let (merges, fragments) = cycle.published(&published);
        let is_refused =
            |task: &Task| cycle.report.refused.iter().any(|refusal| refusal.group.as_ref() == Some(&task.group().key));
        for task in tasks.iter().filter(|task| !is_refused(task)) {
            self.quarantine.release(task);
        }
        self.cycle = Some(cycle);
        self.record_publish(published, merges, fragments);
    }

    fn record_publish(&mut self, published: Published, merges: u64, fragments_collapsed: u64) {
        self.publish_failures = 0;
        self.defer(None);
        self.show_quarantine();
        let dropped = published.overtaken();
        self.board.update(|status| status.totals.merges_dropped += dropped);
        let Some(version) = published.version else { return };
        self.last_publish = Some(Instant::now());
        self.next_survey = Instant::now();
        if !self.is_one_shot {
            log!(info, self, version, merges, dropped, fragments_collapsed, "published");
        }
        self.board.update(|status| {
            status.totals.publishes += 1;
            status.last_success = Some(self.now_seconds());
            status.recent_publishes.push_front(PublishRecord {
                at: self.now_seconds(),
                version,
                merges,
                fragments_collapsed,
            });
            status.recent_publishes.truncate(RECENT_PUBLISHES);
        });
    }
}
