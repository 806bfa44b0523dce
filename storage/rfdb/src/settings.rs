//! The keys of a `[[dataset]]` table that belong to RFDB. The example config explains each one.

use compactd_storage::values::count;
use compactd_storage::{BadSetting, OpenOptions, RawSettings, SettingsSchema};

pub const SCHEMA: SettingsSchema = SettingsSchema {
    format: "rfdb",
    keys: &["level0_threshold"],
    check: |raw| Ok(format!("{:?}", Settings::read(raw)?)),
    idle_keys: |_| Vec::new(),
    needs_retention: &[],
    publish_target_key: None,
    uses_policy: false,
};

pub type Options = OpenOptions<Settings>;

#[derive(Clone, Debug)]
pub struct Settings {
    pub level0_threshold: usize,
}

impl Settings {
    pub fn read(raw: &RawSettings) -> Result<Settings, BadSetting> {
        Ok(Settings { level0_threshold: raw.get("level0_threshold", count(1))?.unwrap_or(4) })
    }
}
