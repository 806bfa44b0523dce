//! How, and what for, a dataset is opened.

use std::sync::Arc;
use std::time::Duration;

use crate::{Clock, Entropy, RawSettings, Throttles};

/// What a format needs to open a dataset. It turns the [`RawSettings`] into a type of its own.
#[derive(Clone)]
pub struct OpenOptions<Settings = RawSettings> {
    /// Names the dataset within its store.
    pub ref_name: String,
    /// The keys of the dataset's table that belong to formats.
    pub settings: Settings,
    /// What the caller is going to do.
    pub purpose: Purpose,
    /// Whether this process compacts other Refs of the same store too.
    pub has_siblings: bool,
    /// How long the store's collector keeps what is replaced, if it has one. Publishes then let go of all that they can.
    pub retention: Option<Duration>,
    /// The rate limits, for what a survey reads beyond metadata.
    pub throttles: Arc<Throttles>,
    /// The bytes that the process may spend on buffers. A survey has no worker, and so bounds what it holds by this.
    pub memory_budget: u64,
    /// The wall clock.
    pub clock: Arc<dyn Clock>,
    /// The random source.
    pub entropy: Entropy,
}

impl OpenOptions {
    /// The same options, with the settings in the format's own type.
    pub fn with_settings<Settings>(&self, settings: Settings) -> OpenOptions<Settings> {
        let OpenOptions {
            ref_name, purpose, has_siblings, retention, throttles, memory_budget, clock, entropy, ..
        } = self.clone();
        OpenOptions { ref_name, settings, purpose, has_siblings, retention, throttles, memory_budget, clock, entropy }
    }
}

/// What a dataset is opened for. It decides how much a survey measures, and which upkeep it proposes.
#[derive(Clone, Debug, PartialEq)]
pub enum Purpose {
    /// To keep it in order for good: surveys do all that the settings ask for.
    Daemon,
    /// For a command that runs once: surveys sample nothing, store nothing and look for no costly upkeep.
    Command,
    /// To show it: surveys measure all that they can, and store nothing.
    Inspection,
    /// For a command that does one kind of upkeep, due or not.
    Upkeep(UpkeepRequest),
}

/// Upkeep that the operator has asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct UpkeepRequest {
    /// The name of an [`crate::UpkeepKind`].
    pub name: &'static str,
    /// Whether the operator accepts that it is done for some fields only.
    pub is_partial: bool,
    /// The command's own flags, by their names.
    pub arguments: RawSettings,
}
