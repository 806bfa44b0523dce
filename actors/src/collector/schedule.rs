//! When a collector looks and passes. Times are durations since it started.

use std::time::Duration;

use crate::backoff::back_off;

/// Garbage goes at most two passes later than its retention allows.
const PASSES_PER_RETENTION: u32 = 8;
const SHORTEST_PERIOD: Duration = Duration::from_millis(250);
/// On a disk that is short of space, nothing waits longer than this for a pass.
const PERIOD_WHEN_SHORT: Duration = Duration::from_secs(60);
/// A killed run can leave garbage without any commit, so even a store at rest gets a pass now and then.
const PERIOD_AT_REST: Duration = Duration::from_secs(24 * 3600);
const LONGEST_PASS_RETRY: Duration = Duration::from_secs(600);
const LONGEST_LOOK_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Rules {
    pub retention: Option<Duration>,
    pub scan_interval: Option<Duration>,
    pub interval: Duration,
    pub is_local: bool,
}

impl Rules {
    pub fn has_passes(&self) -> bool {
        self.retention.is_some() || self.scan_interval.is_some()
    }
}

#[derive(Clone, Copy)]
struct Pass {
    began: Duration,
    ended: Duration,
    /// It has left something for a later pass, whatever the writers do.
    has_left_work: bool,
}

#[derive(Default)]
pub struct Schedule {
    /// The state of the store's pointers, and when a look first saw it.
    mark: Option<String>,
    changed_at: Duration,
    has_trash: bool,
    looked_at: Option<Duration>,
    look_failures: u32,
    last_pass: Option<Pass>,
    pass_failures: u32,
}

impl Schedule {
    pub fn looked(&mut self, now: Duration, mark: Option<String>, has_trash: bool) {
        if self.mark != mark {
            self.mark = mark;
            self.changed_at = now;
        }
        self.has_trash = has_trash;
        self.looked_at = Some(now);
        self.look_failures = 0;
    }

    pub fn look_failed(&mut self, now: Duration) {
        self.looked_at = Some(now);
        self.look_failures = self.look_failures.saturating_add(1);
    }

    pub fn passed(&mut self, began: Duration, now: Duration, has_trash: bool, has_left_work: bool) {
        self.has_trash |= has_trash;
        self.last_pass = Some(Pass { began, ended: now, has_left_work: has_trash || has_left_work });
        self.pass_failures = 0;
    }

    pub fn pass_failed(&mut self, began: Duration, now: Duration) {
        self.has_trash = true;
        self.last_pass = Some(Pass { began, ended: now, has_left_work: true });
        self.pass_failures = self.pass_failures.saturating_add(1);
    }

    /// The time between two looks is the longest that a reader can miss a revived object.
    pub fn next_look(&self, rules: &Rules, is_passing: bool) -> Duration {
        let Some(looked_at) = self.looked_at else { return Duration::ZERO };
        let is_guarding = self.has_trash || (is_passing && rules.retention.is_some());
        let period = match (rules.is_local, is_guarding) {
            (true, true) => Duration::from_millis(250),
            (true, false) => Duration::from_secs(1),
            (false, true) => rules.interval.min(Duration::from_secs(2)),
            (false, false) if rules.retention.is_some() => rules.interval,
            // Only a `gc` can fill this trash.
            (false, false) => rules.interval.max(Duration::from_secs(30)),
        };
        looked_at + back_off(period, self.look_failures, LONGEST_LOOK_RETRY)
    }

    pub fn next_pass(&self, rules: &Rules, is_short_of_space: bool) -> Option<Duration> {
        // The first look tells which state of the store the first pass starts from.
        self.looked_at.filter(|_| rules.has_passes())?;
        let Some(last) = self.last_pass else { return Some(Duration::ZERO) };
        if self.pass_failures > 0 {
            return Some(last.ended + back_off(rules.interval, self.pass_failures, LONGEST_PASS_RETRY));
        }
        let Some(retention) = rules.retention else {
            return rules.scan_interval.filter(|_| self.changed_at > last.began).map(|interval| last.ended + interval);
        };
        let usual = (retention / PASSES_PER_RETENTION).max(SHORTEST_PERIOD);
        // What the latest commit has left turns into garbage a retention later, or a retention after the next pass.
        let is_at_rest = !last.has_left_work
            && last.began
                > self.changed_at + retention + 2 * (usual + last.ended - last.began) + Duration::from_secs(1);
        let period = match (is_at_rest, is_short_of_space) {
            (true, _) => PERIOD_AT_REST.max(usual),
            (false, true) => (usual / 4).min(PERIOD_WHEN_SHORT),
            (false, false) => usual,
        };
        // A store that takes long to scan is scanned for at most half of the time.
        Some(last.ended + period.max(last.ended - last.began))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn rules(retention: Option<Duration>) -> Rules {
        Rules { retention, scan_interval: Some(6 * HOUR), interval: Duration::from_secs(30), is_local: true }
    }

    /// The hours of the passes in two days, for a store that changes at the given hours.
    fn passes(rules: &Rules, changes: &[u32]) -> Vec<u64> {
        let (mut schedule, mut hours) = (Schedule::default(), Vec::new());
        for hour in 0..48 {
            let (now, num_changes) = (hour * HOUR, changes.iter().filter(|change| **change <= hour).count());
            schedule.looked(now, Some(num_changes.to_string()), false);
            if schedule.next_pass(rules, false).is_some_and(|due| due <= now) {
                schedule.passed(now, now, false, false);
                hours.push(u64::from(hour));
            }
        }
        hours
    }

    #[test]
    fn a_store_that_is_not_collected_is_scanned_at_the_start_and_rarely_after_a_change() {
        assert_eq!(passes(&rules(None), &[]), [0]);
        assert_eq!(passes(&rules(None), &[1, 2, 30]), [0, 6, 30]);
        assert_eq!(passes(&Rules { scan_interval: None, ..rules(None) }, &[1]), [0; 0]);
    }

    #[test]
    fn passes_go_on_until_the_last_change_is_a_retention_old_and_then_rest() {
        let hours = passes(&rules(Some(8 * HOUR)), &[]);
        assert_eq!(hours, (0..=11).chain([35]).collect::<Vec<_>>());
    }

    #[test]
    fn a_disk_short_of_space_brings_the_next_pass_forward() {
        let (mut schedule, rules) = (Schedule::default(), rules(Some(24 * HOUR)));
        schedule.looked(Duration::ZERO, None, true);
        schedule.passed(Duration::ZERO, Duration::ZERO, true, false);
        assert_eq!(
            [false, true].map(|is_short| schedule.next_pass(&rules, is_short)),
            [Some(3 * HOUR), Some(PERIOD_WHEN_SHORT)]
        );
    }
}
