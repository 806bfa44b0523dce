//! The keys of a `[[dataset]]` table that belong to Tonbo. The example config explains each one.

use compactd_storage::values::{count, or_off, size, text};
use compactd_storage::{BadSetting, OpenOptions, RawSettings, SettingsSchema};

pub const SCHEMA: SettingsSchema = SettingsSchema {
    format: "tonbo",
    keys: &["time_column", "max_sst_size", "tombstone_margin", "history_commits"],
    check: |raw| Ok(format!("{:?}", Settings::read(raw)?)),
    idle_keys: |_| Vec::new(),
    needs_retention: &[],
    publish_target_key: None,
    uses_policy: true,
};

pub type Options = OpenOptions<Settings>;

#[derive(Clone, Debug)]
pub struct Settings {
    pub time_column: Option<String>,
    pub max_sst_size: u64,
    pub tombstone_margin: Option<usize>,
    /// How many commits back a snapshot still reads the same after a merge.
    pub history_commits: usize,
}

impl Settings {
    pub fn read(raw: &RawSettings) -> Result<Settings, BadSetting> {
        Ok(Settings {
            time_column: raw.get("time_column", text)?,
            max_sst_size: raw.get("max_sst_size", size(1024))?.unwrap_or(256 << 20),
            tombstone_margin: raw.get("tombstone_margin", or_off(count(0)))?.flatten(),
            history_commits: raw.get("history_commits", count(0))?.unwrap_or(0),
        })
    }
}
