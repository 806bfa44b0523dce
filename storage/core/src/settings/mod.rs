//! The settings that a format owns. They travel from the config file to the format as text, so that nothing in
//! between has to know them.

pub mod values;

use std::collections::BTreeMap;

use crate::Error;

/// Keys with their values as the operator typed them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RawSettings(BTreeMap<String, String>);

/// A value that its format does not accept.
#[derive(Clone, Debug)]
pub struct BadSetting {
    /// The key at fault.
    pub key: &'static str,
    /// What is wrong with its value.
    pub cause: String,
}

impl From<BadSetting> for Error {
    fn from(bad: BadSetting) -> Error {
        Error::usage(format!("`{}`: {}", bad.key, bad.cause))
    }
}

impl RawSettings {
    /// These settings with one more key, or with another value for it.
    pub fn with(mut self, key: &str, value: impl ToString) -> RawSettings {
        self.0.insert(key.to_owned(), value.to_string());
        self
    }

    /// The text of a key, if it is set.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// The parsed value of a key, if it is set.
    pub fn get<T>(
        &self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, BadSetting> {
        self.text(key).map(parse).transpose().map_err(|cause| BadSetting { key, cause })
    }
}

/// What the config reader has to know of one format's keys in a `[[dataset]]` table.
#[derive(Clone, Copy, Debug)]
pub struct SettingsSchema {
    /// The name of the format.
    pub format: &'static str,
    /// The keys that it owns.
    pub keys: &'static [&'static str],
    /// Checks the values, alone and together, and describes what they mean. Settings that mean the same have the same
    /// description.
    pub check: fn(&RawSettings) -> Result<String, BadSetting>,
    /// The keys that are set and have no effect beside the others, each with the reason.
    pub idle_keys: fn(&RawSettings) -> Vec<(&'static str, &'static str)>,
    /// The switches among them that have an effect only with a `retention`.
    pub needs_retention: &'static [&'static str],
    /// The key, if there is one, that names a second Ref for publishes to move in place of the dataset's own.
    pub publish_target_key: Option<&'static str>,
    /// Whether the keys of `[dataset.policy]` have any say in what is merged.
    pub uses_policy: bool,
}

impl SettingsSchema {
    /// For a format that this build leaves out. A config file that has its keys still loads.
    pub const fn left_out(format: &'static str, keys: &'static [&'static str]) -> SettingsSchema {
        SettingsSchema {
            format,
            keys,
            check: |_| Ok(String::new()),
            idle_keys: |_| Vec::new(),
            needs_retention: &[],
            publish_target_key: None,
            uses_policy: true,
        }
    }
}
