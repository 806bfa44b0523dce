//! The steps from finished tasks to a commit, and the cuts of the lineage that go between commits.

use std::time::Duration;

use compactd_storage::{Error, ErrorKind, Lineage, LineageCut, Published, Result};

use super::lease::Role;
use super::quarantine::Fault;
use super::tasks::Batch;
use super::{DatasetState, Errand, Round};
use crate::backoff::back_off;
use crate::dataset::protocol::{Command, Mode, Notice};
use crate::pressure::Load;
use crate::status::{Deferral, Report, Stage};

/// While merges go on, what is finished waits for them as long as `min_publish_interval`, but within these bounds.
/// So a short round is one publish, and a restart during a long one loses little.
const SHORTEST_PART_DELAY: Duration = Duration::from_secs(2);
const LONGEST_PART_DELAY: Duration = Duration::from_secs(10);
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const LONGEST_FAILURE_DELAY: Duration = Duration::from_secs(60);
/// Each lost CAS leaves metadata behind as garbage.
const LONGEST_CONFLICT_DELAY: Duration = Duration::from_secs(300);

impl DatasetState {
    /// When `min_publish_interval` has passed.
    pub(super) fn publish_allowed_at(&self) -> Option<Duration> {
        self.pace.last_publish.map(|last| last + self.settings.publish.min_interval)
    }

    /// When what is finished is published although merges go on.
    pub(super) fn part_due_at(&self) -> Option<Duration> {
        let since = self.pace.wanted_since.filter(|_| self.settings.mode == Mode::Daemon)?;
        let delay = self.settings.publish.min_interval.clamp(SHORTEST_PART_DELAY, LONGEST_PART_DELAY);
        Some(since.max(self.publish_allowed_at().unwrap_or_default()) + delay)
    }

    pub(super) fn wants_publish(&self) -> bool {
        let has_errand = match self.errand {
            Some(Errand::CatchUp) => true,
            Some(Errand::CutLineage { frees_space }) => {
                self.load.may_start() || (frees_space && self.load.load() == Load::High(Deferral::DiskSpace))
            }
            None => false,
        };
        has_errand || self.tasks.has_finished() || self.tasks.has_batch()
    }

    pub(super) fn publish_if_ready(&mut self, now: Duration) {
        if !self.wants_publish() {
            self.pace.wanted_since = None;
            return;
        }
        self.pace.wanted_since.get_or_insert(now);
        if let Some(quiet) = self.settings.publish.after_quiet
            && self.activity.quiet_for() < quiet
            && self.activity.could_show_quiet_at(quiet) > self.surveys.began_at
        {
            self.surveys.start_by(self.activity.could_show_quiet_at(quiet));
        }
        let is_part_due = self.tasks.has_batch() || self.part_due_at().is_some_and(|due| due <= now);
        if self.publish_obstacle(now).is_none() && (is_part_due || !self.expects_more_merges(now)) {
            self.send_batch();
        }
    }

    /// Publishes what is finished when the daemon stops, if that is allowed. A failure is not tried again.
    pub(super) fn start_last_publish(&mut self, now: Duration) {
        if (self.tasks.has_finished() || self.tasks.has_batch()) && self.publish_obstacle(now).is_none() {
            self.send_batch();
        }
    }

    fn send_batch(&mut self) {
        let edits = self.tasks.send_batch();
        let base = self.activity.latest_version().to_owned();
        self.errand = None;
        self.pace.wanted_since = None;
        if self.settings.publish.keeps_edits {
            self.tasks.take_batch();
            return self.report.keep_edits(base, &edits);
        }
        // A lost CAS shows that the dataset is not quiet.
        let retries = if self.settings.publish.after_quiet.is_some() { 0 } else { self.settings.publish.retries };
        self.commands.push(Command::Publish { edits, base, retries });
    }

    pub(super) fn publish_ended(&mut self, now: Duration, outcome: Result<Published>, conflicts: u32) {
        self.report.conflicts += u64::from(conflicts);
        self.pace.locked = None;
        match outcome {
            Ok(published) => self.publish_succeeded(now, published),
            Err(error) => self.publish_failed(now, error),
        }
        if matches!(self.lease.role(), Role::Standby { .. }) || !self.surveys.is_open() {
            self.give_up_work();
        }
    }

    fn publish_failed(&mut self, now: Duration, error: Error) {
        self.tasks.keep_batch();
        if self.settings.mode == Mode::OneShot {
            return self.exit(Err(error));
        }
        self.survey_if_replaced(now, &error);
        let is_conflict = error.kind() == ErrorKind::Conflict;
        if is_conflict && self.settings.publish.after_quiet.is_some() {
            // Waiting for quiet is the back-off here.
            self.activity.noticed_writer(now);
            self.surveys.start_by(now);
            return;
        }
        let longest = if is_conflict { LONGEST_CONFLICT_DELAY } else { LONGEST_FAILURE_DELAY };
        self.pace.failures = self.pace.failures.saturating_add(1);
        self.pace.retry_at = now + back_off(FIRST_RETRY_DELAY.min(self.settings.interval), self.pace.failures, longest);
        self.round = Round::Closed;
        match error.kind() {
            ErrorKind::Conflict => self.tell(Notice::KeepsLosingCas),
            ErrorKind::Locked => self.pace.locked = Some(error.to_string()),
            ErrorKind::Unavailable => self.fail(Stage::Publish, "a publish", error),
            // The same edits would fail again.
            ErrorKind::Refused | ErrorKind::Defect | ErrorKind::Usage | ErrorKind::Expired => {
                if let Some(Batch { tasks, edits, .. }) = self.tasks.take_batch() {
                    self.commands.push(Command::Discard(edits.to_vec()));
                    for task in &tasks {
                        self.strike(
                            now,
                            task,
                            Fault { stage: Stage::Publish, error: error.clone(), input: None },
                            false,
                        );
                    }
                }
                self.fail(Stage::Publish, "a publish", error);
            }
        }
    }

    fn publish_succeeded(&mut self, now: Duration, published: Published) {
        let Some(Batch { tasks, edits, .. }) = self.tasks.take_batch() else { return };
        self.pace.failures = 0;
        self.health.recover(Stage::Publish);
        for (position, task) in tasks.iter().enumerate() {
            match published.rejected.iter().find(|(rejected, _)| *rejected == position) {
                Some((_, error)) => {
                    self.set_aside(now, task, Fault { stage: Stage::Publish, error: error.clone(), input: None });
                }
                None => self.quarantine.passed(task, Stage::Publish),
            }
        }
        let (merges, fragments_collapsed) = match self.settings.mode {
            Mode::OneShot => self.report.count(&edits, &published),
            Mode::Daemon => Report::default().count(&edits, &published),
        };
        // A survey under way may still show the inputs, which are no longer marked as taken.
        self.surveys.outdate(false);
        self.errand = None;
        if let Some(version) = &published.version {
            self.pace.last_publish = Some(now);
            self.activity.published(version);
            self.lineage.published(now);
            self.surveys.start_by(now);
        }
        let dropped = published.overtaken();
        self.tell(Notice::Published { version: published.version, merges, dropped, fragments_collapsed });
    }

    /// A cut that cannot wait goes before `min_publish_interval`, quiet time and the load: to reopen costs a writer
    /// less than to be refused.
    pub(super) fn watch_lineage(&mut self, now: Duration) {
        if self.surveys.is_open() {
            // A publish under way may cut too.
            let may_cut = *self.lease.role() != Role::Undecided && !self.tasks.is_publishing();
            self.commands.extend(self.lineage.start_call(now, may_cut));
        }
    }

    pub(super) fn lineage_measured(&mut self, now: Duration, outcome: Result<Option<Lineage>>) {
        let lineage = match outcome {
            Ok(lineage) => lineage,
            // A survey reads the same objects, and reports the error.
            Err(error) => {
                self.survey_if_replaced(now, &error);
                return self.lineage.failed(now);
            }
        };
        self.lineage.measured(now, lineage, &self.settings, self.lease.is_lacking());
        if !self.lineage.wants_cut() {
            self.health.recover(Stage::Lineage);
        }
    }

    pub(super) fn lineage_cut(&mut self, now: Duration, outcome: Result<LineageCut>) {
        let LineageCut { version, used } = match outcome {
            Ok(cut) => cut,
            Err(error) => {
                self.lineage.failed(now);
                return self.fail(Stage::Lineage, "cutting the lineage", error);
            }
        };
        self.health.recover(Stage::Lineage);
        self.lineage.was_cut(now, used, &self.settings);
        self.errand.take_if(|errand| *errand == Errand::CutLineage { frees_space: false });
        match version {
            Some(version) => {
                // Our commit hides the writer's from the next survey.
                self.activity.noticed_writer(now);
                self.activity.published(&version);
                self.tell(Notice::CutLineage { version, used });
            }
            // A survey will show what keeps the lineage from being cut.
            None => self.surveys.start_by(now + FIRST_RETRY_DELAY),
        }
    }
}
