//! The knobs of the strategies.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    Full,
    Tiered,
}

impl Strategy {
    pub const ALL: [Strategy; 2] = [Strategy::Full, Strategy::Tiered];

    pub fn name(self) -> &'static str {
        match self {
            Strategy::Full => "full",
            Strategy::Tiered => "tiered",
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
    pub strategy: Strategy,
    pub threshold: usize,
    pub segments_per_merge: usize,
}

impl Policy {
    pub fn new(strategy: Strategy) -> Policy {
        Policy { strategy, threshold: 1, segments_per_merge: 8 }
    }
}
