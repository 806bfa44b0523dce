//! The knobs of the strategies.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::{Group, Merge};

/// A way to choose merges. Each strikes another balance between bytes rewritten and fragments per read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Rewrites a whole group into as few fragments as the format allows.
    Full,
    /// Merges fragments of similar size, several at a time.
    Tiered,
    /// Gathers fresh fragments in level 0, and keeps those of each higher level from overlapping.
    Leveled,
    /// Tiers the open window of time, and merges a closed one once.
    TimeWindow,
    /// Merges only at the ceiling, and then as little as is cheapest in the long run.
    Bounded,
}

impl Strategy {
    /// In the order in which messages list them.
    pub const ALL: [Strategy; 5] =
        [Strategy::Full, Strategy::Tiered, Strategy::Leveled, Strategy::TimeWindow, Strategy::Bounded];

    /// The spelling in the config and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Strategy::Full => "full",
            Strategy::Tiered => "tiered",
            Strategy::Leveled => "leveled",
            Strategy::TimeWindow => "time-window",
            Strategy::Bounded => "bounded",
        }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Strategy {
    type Err = String;

    fn from_str(text: &str) -> Result<Strategy, String> {
        let name = text.trim().to_lowercase().replace(['_', ' '], "-");
        Strategy::ALL.into_iter().find(|strategy| strategy.name() == name).ok_or_else(|| {
            format!("unknown strategy `{text}`; choose from {}", Strategy::ALL.map(Strategy::name).join(", "))
        })
    }
}

/// A strategy with its settings. The example config explains each one.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// Decides which of the other settings apply.
    pub strategy: Strategy,
    /// Full: a group is merged when that removes at least so many fragments.
    pub threshold: usize,
    /// Tiered, and an open time window: how many fragments of similar size make one merge.
    pub segments_per_merge: usize,
    /// How many are enough for a merge that falls short of `segments_per_merge`; `None` for two thirds of that.
    pub leftover_threshold: Option<usize>,
    /// Leveled: how many fresh fragments start a merge.
    pub level0_trigger: usize,
    /// Leveled: how many times more each level holds than the one below.
    pub level_size_ratio: usize,
    /// Time-window: the length of one window.
    pub window: Duration,
    /// Time-window: the time that one step of an anchor stands for.
    pub anchor_unit: Duration,
    /// The most fragments that one merge takes; `None` for no cap.
    pub max_merge_inputs: Option<usize>,
    /// The most bytes that one merge reads; `None` for no cap.
    pub max_merge_bytes: Option<u64>,
    /// The size in bytes at which first-level outputs are cut. The group's capacity applies too.
    pub output_size: u64,
    /// The factor by which `output_size` grows with each further level.
    pub output_size_growth: usize,
    /// A ceiling on a group's fragments; `None` for the strategy's default, which full and time-window lack.
    pub max_fragments: Option<usize>,
    /// A group is compacted fully once nobody has committed for this long; `None` for never.
    pub settle_after: Option<Duration>,
}

impl Policy {
    /// The strategy with the defaults that the example config shows.
    pub fn new(strategy: Strategy) -> Policy {
        Policy {
            strategy,
            threshold: 1,
            segments_per_merge: 8,
            leftover_threshold: None,
            level0_trigger: 4,
            level_size_ratio: 10,
            window: Duration::from_secs(3600),
            anchor_unit: Duration::from_nanos(1),
            max_merge_inputs: None,
            max_merge_bytes: None,
            output_size: 64 << 20,
            output_size_growth: 4,
            max_fragments: None,
            settle_after: None,
        }
    }

    /// The value in effect: the setting or its default, at most `segments_per_merge` and at least 2.
    pub fn leftover_threshold(&self) -> usize {
        self.leftover_threshold.unwrap_or(2 * self.segments_per_merge / 3).min(self.segments_per_merge).max(2)
    }

    pub(crate) fn ceiling(&self) -> Option<usize> {
        self.max_fragments.or(match self.strategy {
            Strategy::Tiered => Some((2 * self.segments_per_merge).max(16)),
            Strategy::Leveled => Some((2 * self.level0_trigger).max(16)),
            Strategy::Bounded => Some(16),
            // A default would override the threshold, or merge closed windows with each other.
            Strategy::Full | Strategy::TimeWindow => None,
        })
    }

    /// A merge whose outputs have the size of `level`, or of a higher level if two inputs would not fit into that.
    pub(crate) fn merge(&self, group: &Group, inputs: Vec<usize>, level: u32) -> Merge {
        let needed = inputs.iter().map(|&input| group.fragments[input].size.saturating_mul(2)).max().unwrap_or(0);
        let size_at =
            |level: u32| self.output_size.saturating_mul((self.output_size_growth as u64).saturating_pow(level - 1));
        let level = (level..64).find(|&level| size_at(level) >= needed).unwrap_or(level);
        Merge::new(group, inputs, level, size_at(level).max(needed).min(group.capacity))
    }
}
