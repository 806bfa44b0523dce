//! Watches how fast the lineage grows, and tells when a cut cannot wait for the next publish.

use std::collections::VecDeque;
use std::time::Duration;

use compactd_storage::Lineage;

use crate::backoff::back_off;
use crate::dataset::protocol::{Command, Settings};

/// How soon a commit to a local store is told of.
pub const POINTER_WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// However slowly the lineage grows, one burst of commits could fill it from here.
const NEARLY_FULL: f64 = 0.8;
/// If a writer gets this far, the holder of the lease has not cut in time, and may be hung or dead.
const HOLDER_IS_LATE: f64 = 0.85;
/// Each cut makes the writers reopen, so it waits until it frees this share of the room that cuts can make.
const LEAST_GAIN: f64 = 0.4;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(200);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(10);

/// How closely one kind of store is watched.
struct Tempo {
    /// The time between two looks while the lineage grows. It doubles with each look that shows no growth.
    shortest_delay: Duration,
    /// Beyond this, the surveys are looks enough, and on a disk the watch on the pointer.
    longest_delay: Duration,
    /// A cut is urgent if the lineage would be full within this time.
    horizon: Duration,
}

impl Tempo {
    fn of(settings: &Settings) -> Tempo {
        let (shortest_delay, longest_delay, horizon) = match settings.is_local {
            true => (Duration::from_millis(125), POINTER_WATCH_INTERVAL, Duration::from_secs(10)),
            false => (Duration::from_secs(1), settings.interval, Duration::from_secs(30)),
        };
        Tempo { shortest_delay, longest_delay, horizon }
    }

    /// Growth is measured over at least this time, so that a single commit does not pass for a flood.
    fn window(&self) -> Duration {
        self.horizon / 10
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Call {
    /// Nothing is due until a survey or a commit gives a reason.
    #[default]
    None,
    MeasureAt(Duration),
    /// The answer `is_outdated` if we have published since.
    Measuring {
        is_outdated: bool,
    },
    CutDue,
    Cutting,
}

#[derive(Default)]
pub struct LineageWatch {
    latest: Option<Lineage>,
    /// When the bytes in use were seen, oldest first.
    looks: VecDeque<(Duration, u64)>,
    call: Call,
    /// Looks in a row that have shown no growth.
    idle_looks: u32,
    failures: u32,
    /// A survey that began before this says less than we know.
    known_at: Duration,
}

impl LineageWatch {
    pub fn shown(&self) -> Option<Lineage> {
        self.latest
    }

    pub fn is_cutting(&self) -> bool {
        self.call == Call::Cutting
    }

    pub fn wants_cut(&self) -> bool {
        matches!(self.call, Call::CutDue | Call::Cutting)
    }

    pub fn next_call(&self) -> Option<Duration> {
        match self.call {
            Call::MeasureAt(time) => Some(time),
            _ => None,
        }
    }

    /// Has a look taken now, unless one is coming anyway.
    pub fn wake(&mut self, now: Duration) {
        if self.call == Call::None {
            self.call = Call::MeasureAt(now);
        }
    }

    /// After a rest, all growth has come since the watch's look before this one.
    pub fn pointer_moved(&mut self, now: Duration) {
        if let (Call::None, Some(&(time, used))) = (self.call, self.looks.back()) {
            self.looks = VecDeque::from([(time.max(now.saturating_sub(POINTER_WATCH_INTERVAL)), used)]);
        }
        self.wake(now);
    }

    /// Takes in a survey that began at `began`. A survey can be slow, so only a look of our own leads to a cut.
    pub fn surveyed(&mut self, now: Duration, began: Duration, lineage: Option<Lineage>, settings: &Settings) {
        let Some(mut lineage) = lineage else {
            self.latest = None;
            return;
        };
        match self.latest {
            Some(latest) if began < self.known_at => lineage.used = latest.used,
            _ => self.note(began, lineage.used, &Tempo::of(settings)),
        }
        self.latest = Some(lineage);
        let has_grown = self.idle_looks == 0 && self.looks.len() > 1;
        if self.is_urgent(&Tempo::of(settings)) {
            self.wake(now);
        } else if has_grown {
            self.wake(now + Tempo::of(settings).shortest_delay);
        }
    }

    /// The call that is due, if any.
    pub fn start_call(&mut self, now: Duration, may_cut: bool) -> Option<Command> {
        match self.call {
            Call::MeasureAt(time) if time <= now => {
                self.call = Call::Measuring { is_outdated: false };
                Some(Command::MeasureLineage)
            }
            Call::CutDue if may_cut => {
                self.call = Call::Cutting;
                Some(Command::CutLineage)
            }
            _ => None,
        }
    }

    /// Another daemon has the first turn from now on, so a cut that is due has to be judged anew.
    pub fn stand_back(&mut self, now: Duration) {
        if self.call == Call::CutDue {
            self.call = Call::MeasureAt(now);
        }
    }

    /// `None` means that there is no lineage that we may cut. A daemon that `lacks_lease` cuts only as a last resort,
    /// and only beside a writer: the holder may be a `gc` that counts on nothing being committed.
    pub fn measured(&mut self, now: Duration, lineage: Option<Lineage>, settings: &Settings, lacks_lease: bool) {
        let tempo = Tempo::of(settings);
        if self.call == (Call::Measuring { is_outdated: true }) {
            self.call = Call::MeasureAt(now);
            return;
        }
        let Some(lineage) = lineage else {
            self.call = Call::None;
            return;
        };
        self.latest.get_or_insert(lineage).used = lineage.used;
        self.note(now, lineage.used, &tempo);
        let is_last_resort = self.idle_looks == 0 && lineage.share_of(lineage.used) >= HOLDER_IS_LATE;
        if self.is_urgent(&tempo) && (is_last_resort || !lacks_lease) {
            self.call = Call::CutDue;
            return;
        }
        self.failures = 0;
        let delay = back_off(tempo.shortest_delay, self.idle_looks + 1, tempo.longest_delay);
        self.call = if delay < tempo.longest_delay { Call::MeasureAt(now + delay) } else { Call::None };
    }

    /// A cut has left `used` bytes, which shows better than any survey how far cuts can go.
    pub fn was_cut(&mut self, now: Duration, used: u64, settings: &Settings) {
        let tempo = Tempo::of(settings);
        if let Some(latest) = &mut self.latest {
            latest.used = used;
            latest.floor = used;
        }
        self.looks.clear();
        self.note(now, used, &tempo);
        self.idle_looks = 0;
        self.failures = 0;
        self.call = Call::MeasureAt(now + tempo.shortest_delay);
    }

    pub fn failed(&mut self, now: Duration) {
        self.failures = self.failures.saturating_add(1);
        self.call = Call::MeasureAt(now + back_off(FIRST_RETRY_DELAY, self.failures, LONGEST_RETRY_DELAY));
    }

    /// Our own publish has changed the lineage, which says nothing about the writers.
    pub fn published(&mut self, now: Duration) {
        self.looks.clear();
        match self.call {
            Call::Measuring { .. } => self.call = Call::Measuring { is_outdated: true },
            Call::CutDue => self.call = Call::MeasureAt(now),
            _ => {}
        }
    }

    fn note(&mut self, time: Duration, used: u64, tempo: &Tempo) {
        let has_grown = self.looks.back().is_some_and(|(_, before)| used > *before);
        self.idle_looks = if has_grown { 0 } else { self.idle_looks.saturating_add(1).min(64) };
        self.known_at = time;
        self.looks.push_back((time, used));
        while self.looks.get(1).is_some_and(|(second, _)| *second + tempo.window() <= time) {
            self.looks.pop_front();
        }
    }

    fn is_urgent(&self, tempo: &Tempo) -> bool {
        let Some(lineage) = self.latest else { return false };
        let growth_per_second = match (self.looks.front(), self.looks.back()) {
            (Some((first, before)), Some((last, after))) => {
                after.saturating_sub(*before) as f64 / last.saturating_sub(*first).max(tempo.window()).as_secs_f64()
            }
            _ => 0.0,
        };
        let room = lineage.limit.saturating_sub(lineage.used) as f64;
        let would_fill =
            lineage.share_of(lineage.used) >= NEARLY_FULL || growth_per_second * tempo.horizon.as_secs_f64() >= room;
        let gain = lineage.used.saturating_sub(lineage.floor) as f64;
        would_fill && gain > LEAST_GAIN * lineage.limit.saturating_sub(lineage.floor) as f64
    }
}
