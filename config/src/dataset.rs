//! One `[[dataset]]` table.

use std::path::Path;
use std::time::Duration;

use compactd_actors::{PlanRules, PublishRules};
use compactd_policy::Strategy;
use compactd_storage::values::{duration, nonzero_duration, or_off, size, switch, text};
use compactd_storage::{Error, Location, RawSettings, Result, SettingsSchema};

use crate::policy;
use crate::section::Section;

/// The settings of one dataset, or of all that a pattern matches.
#[derive(Clone, Debug, PartialEq)]
pub struct DatasetConfig {
    /// The `dataset` label of logs and metrics.
    pub name: String,
    /// The store.
    pub location: Location,
    /// A name, or a pattern with `*`.
    pub ref_name: String,
    /// The keys that belong to formats.
    pub format_settings: RawSettings,
    /// What is merged.
    pub plan: PlanRules,
    /// When it is published.
    pub publish: PublishRules,
    /// How long what is replaced stays, as far as this dataset has a say; `None` for ever.
    pub retention: Option<Duration>,
    /// The keys that have no effect, whatever the format turns out to be.
    pub idle_keys: Vec<IdleKey>,
    /// The key among `format_settings` that names a second Ref to publish to.
    publish_target_key: Option<&'static str>,
    /// The keys of formats that the operator has set, each with the name of its format.
    given_format_keys: Vec<(&'static str, &'static str)>,
    /// The keys of the policy tables that the operator has set, with their paths.
    pub given_policy_keys: Vec<String>,
}

/// A key that is set and can have no effect. That is no error, since a file that once loaded must keep loading.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IdleKey {
    /// Its path within the `[[dataset]]` table.
    pub key: String,
    /// Why it has none.
    pub reason: String,
}

impl DatasetConfig {
    /// Whether `ref_name` stands for several Refs.
    pub fn is_pattern(&self) -> bool {
        self.ref_name.contains('*')
    }

    /// These settings for one Ref.
    pub fn for_ref(&self, ref_name: &str) -> DatasetConfig {
        let mut dataset = DatasetConfig { ref_name: ref_name.to_owned(), ..self.clone() };
        if let (Some(key), Some(target)) = (self.publish_target_key, self.publish_target()) {
            dataset.format_settings = dataset.format_settings.with(key, target.replace("{ref}", ref_name));
        }
        dataset
    }

    /// The Ref that publishes move, if that is not the dataset's own.
    pub fn publish_target(&self) -> Option<&str> {
        self.format_settings.text(self.publish_target_key?)
    }

    /// The further keys that have no effect now that the format is known.
    ///
    /// Fails if the format cannot publish to another Ref, since it would then move the one that is meant to stay.
    pub fn idle_keys_under(&self, schema: &SettingsSchema) -> Result<Vec<IdleKey>> {
        let format = schema.format;
        if let Some(key) = self.publish_target_key
            && schema.publish_target_key != Some(key)
        {
            return Err(Error::usage(format!("`{key}` does not apply to a {format} dataset")));
        }
        let mut idle = Vec::new();
        for (key, owner) in self.given_format_keys.iter().filter(|(key, _)| !schema.keys.contains(key)) {
            let reason = format!("it is a setting for {owner}, and this is a {format} dataset");
            idle.push(IdleKey { key: (*key).to_owned(), reason });
        }
        for key in self.given_policy_keys.iter().filter(|_| !schema.uses_policy) {
            idle.push(IdleKey { key: key.clone(), reason: format!("no policy applies to a {format} dataset") });
        }
        Ok(idle)
    }
}

/// The inner error waits until the table's unknown keys have been reported: a missing key is often a misspelt one.
pub fn read(section: &mut Section, base: &Path, schemas: &[SettingsSchema]) -> Result<Result<DatasetConfig>> {
    let location = section.get("url", |url| Location::parse(url, base).map_err(|error| error.to_string()))?;
    let name = section.get("name", text)?;
    let mut dataset = DatasetConfig {
        name: name.or(location.as_ref().map(Location::to_string)).unwrap_or_default(),
        location: location.clone().unwrap_or(Location::Directory(base.to_owned())),
        ref_name: section.get("ref", text)?.unwrap_or_else(|| "main".to_owned()),
        format_settings: RawSettings::default(),
        plan: PlanRules::new(Strategy::Tiered),
        publish: PublishRules::default(),
        retention: section.get("retention", or_off(duration))?.flatten(),
        idle_keys: Vec::new(),
        publish_target_key: None,
        given_format_keys: Vec::new(),
        given_policy_keys: Vec::new(),
    };
    section.read("min_publish_interval", &mut dataset.publish.min_interval, duration)?;
    section.read("publish_after_quiet", &mut dataset.publish.after_quiet, or_off(nonzero_duration))?;
    section.read("lease", &mut dataset.publish.lease, or_off(nonzero_duration))?;
    section.read("max_cycle_bytes", &mut dataset.plan.max_cycle_bytes, size(1))?;
    for schema in schemas {
        read_format_keys(section, schema, &mut dataset)?;
    }
    check_publish_target(section, &dataset)?;
    read_policies(section, &mut dataset)?;
    Ok(location.map(|_| dataset).ok_or_else(|| section.error("url", "this key is required")))
}

fn read_format_keys(section: &mut Section, schema: &SettingsSchema, dataset: &mut DatasetConfig) -> Result<()> {
    for &key in schema.keys {
        // Each value is checked alone first, so that the error can say where it came from.
        let checked = |text: &str| match (schema.check)(&RawSettings::default().with(key, text)) {
            Ok(_) => Ok(text.to_owned()),
            Err(bad) => Err(bad.cause),
        };
        let Some(text) = section.get(key, checked)? else { continue };
        dataset.format_settings = std::mem::take(&mut dataset.format_settings).with(key, text);
        if section.given_keys().iter().any(|given| given == key) {
            dataset.given_format_keys.push((key, schema.format));
        }
        if schema.publish_target_key == Some(key) {
            dataset.publish_target_key = Some(key);
        }
    }
    (schema.check)(&dataset.format_settings).map_err(|bad| section.error(bad.key, bad.cause))?;
    for (key, reason) in (schema.idle_keys)(&dataset.format_settings) {
        dataset.idle_keys.push(IdleKey { key: key.to_owned(), reason: reason.to_owned() });
    }
    for &key in schema.needs_retention.iter().filter(|_| dataset.retention.is_none()) {
        if matches!(dataset.format_settings.get(key, switch), Ok(Some(true))) {
            dataset.idle_keys.push(IdleKey { key: key.to_owned(), reason: "it needs a `retention`".to_owned() });
        }
    }
    Ok(())
}

fn check_publish_target(section: &Section, dataset: &DatasetConfig) -> Result<()> {
    let (Some(key), Some(target)) = (dataset.publish_target_key, dataset.publish_target()) else { return Ok(()) };
    if dataset.is_pattern() && !target.contains("{ref}") {
        return Err(section.error(key, "with a pattern in `ref` it must hold `{ref}`, as in \"{ref}-compacted\""));
    }
    if target.replace("{ref}", &dataset.ref_name) == dataset.ref_name {
        return Err(section.error(key, "must differ from `ref`"));
    }
    Ok(())
}

fn read_policies(section: &mut Section, dataset: &mut DatasetConfig) -> Result<()> {
    let (policy, keys) = section.table("policy", |section| policy::read(section, dataset.plan.policy.clone()))?;
    let mut fields = section.named_tables("field", |section| policy::read(section, policy.clone()))?;
    fields.sort_by(|left, right| left.0.cmp(&right.0));
    let mut note = |path: String, is_used: bool, strategy: Strategy| {
        if !is_used {
            let reason = format!("the strategy {strategy} does not use it");
            dataset.idle_keys.push(IdleKey { key: path.clone(), reason });
        }
        dataset.given_policy_keys.push(path);
    };
    for key in &keys {
        let is_inherited = fields
            .iter()
            .any(|(_, (of_field, own_keys))| !own_keys.contains(key) && policy::is_used(key, of_field.strategy));
        note(format!("policy.{key}"), is_inherited || policy::is_used(key, policy.strategy), policy.strategy);
    }
    for (name, (of_field, own_keys)) in &fields {
        for key in own_keys {
            note(format!("field.{name}.{key}"), policy::is_used(key, of_field.strategy), of_field.strategy);
        }
    }
    dataset.plan.policy = policy;
    dataset.plan.field_policies = fields.into_iter().map(|(name, (policy, _))| (name, policy)).collect();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Config, Sources};

    const FIRST: SettingsSchema =
        SettingsSchema { publish_target_key: Some("copy"), ..SettingsSchema::left_out("first", &["copy", "depth"]) };
    const SECOND: SettingsSchema =
        SettingsSchema { uses_policy: false, ..SettingsSchema::left_out("second", &["width"]) };

    fn sources(keys: &str) -> Sources {
        Sources::from_bytes(format!("[[dataset]]\nurl = 'a'\n{keys}").as_bytes(), Path::new("/")).unwrap()
    }

    fn dataset(sources: &Sources) -> DatasetConfig {
        Config::load(sources, &[FIRST, SECOND]).unwrap().datasets.remove(0)
    }

    fn names(idle: &[IdleKey]) -> Vec<&str> {
        idle.iter().map(|idle| idle.key.as_str()).collect()
    }

    #[test]
    fn a_key_of_another_format_is_idle() {
        let dataset = dataset(&sources("depth = 1\nwidth = 2\npolicy.strategy = 'full'"));
        assert_eq!(names(&dataset.idle_keys_under(&FIRST).unwrap()), ["width"]);
        assert_eq!(names(&dataset.idle_keys_under(&SECOND).unwrap()), ["depth", "policy.strategy"]);
    }

    #[test]
    fn a_key_that_a_command_implies_is_not_held_against_the_operator() {
        let dataset = dataset(&sources("").with_implied_flag("dataset.width", Some(2)));
        assert_eq!(dataset.format_settings.text("width"), Some("2"));
        assert_eq!(dataset.idle_keys_under(&FIRST).unwrap(), []);
    }

    #[test]
    fn a_key_of_another_strategy_is_idle_unless_a_field_inherits_it() {
        let keys = "policy = { threshold = 2, window = '1h' }\nfield.a = { strategy = 'full', level0_trigger = 3 }";
        assert_eq!(names(&dataset(&sources(keys)).idle_keys), ["policy.window", "field.a.level0_trigger"]);
    }

    #[test]
    fn a_format_that_cannot_publish_elsewhere_refuses_to_be_told_to() {
        let dataset = dataset(&sources("copy = '{ref}-2'")).for_ref("main");
        assert_eq!(dataset.publish_target(), Some("main-2"));
        assert!(dataset.idle_keys_under(&SECOND).unwrap_err().to_string().contains("`copy` does not apply"));
    }
}
