//! The settings, with their defaults and the rules that span keys.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use compactd_actors::{Limits, PlanRules, PublishRules};
use compactd_policy::Strategy;
use compactd_storage::{DatasetRules, Error, Location, Result, StoreOptions};

use crate::section::Section;
use crate::values::{address, count, duration, nonzero_duration, number, or_off, rate, size, switch, text};
use crate::{Sources, policy};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<LogFormat, String> {
        match text.to_lowercase().as_str() {
            "text" => Ok(LogFormat::Text),
            "json" => Ok(LogFormat::Json),
            _ => Err(format!("unknown log format `{text}`; choose from text, json")),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub limits: Limits,
    pub store: StoreOptions,
    pub listen: Option<SocketAddr>,
    pub log_format: LogFormat,
    pub log_level: tracing::Level,
    pub datasets: Vec<DatasetConfig>,
    /// `COMPACTD_…` variables that name no key. They are no error, because Kubernetes sets some by itself.
    pub unknown_variables: Vec<String>,
    /// Every dotted key that exists.
    pub keys: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DatasetConfig {
    /// The `dataset` label of logs and metrics.
    pub name: String,
    pub location: Location,
    /// A name, or a pattern with `*`.
    pub ref_name: String,
    pub trunk: String,
    pub rules: DatasetRules,
    pub plan: PlanRules,
    pub publish: PublishRules,
}

impl DatasetConfig {
    pub fn is_pattern(&self) -> bool {
        self.ref_name.contains('*')
    }

    /// These settings for one Ref.
    pub fn for_ref(&self, ref_name: &str) -> DatasetConfig {
        let mut dataset = DatasetConfig { ref_name: ref_name.to_owned(), ..self.clone() };
        dataset.rules.publish_to = self.rules.publish_to.as_ref().map(|target| target.replace("{ref}", ref_name));
        dataset
    }
}

impl Config {
    pub fn load(sources: &Sources) -> Result<Config> {
        let known = RefCell::default();
        let mut config = Section::root(sources, &known).read_all(|root| read(root, sources))?;
        config.keys = known.into_inner();
        let is_known = |name: &String| config.keys.iter().any(|key| key.replace('.', "_") == *name);
        let unknown = sources.variables.keys().filter(|name| !is_known(name));
        config.unknown_variables = unknown.map(|name| format!("COMPACTD_{}", name.to_uppercase())).collect();
        check_datasets(&config.datasets)?;
        Ok(config)
    }
}

fn read(root: &mut Section, sources: &Sources) -> Result<Config> {
    let mut limits = Limits::default();
    root.read("interval", &mut limits.interval, nonzero_duration)?;
    root.read("max_shard_concurrency", &mut limits.max_shard_concurrency, count(1))?;
    root.read("memory_budget", &mut limits.memory_budget, size(Limits::MIN_JOB_MEMORY))?;

    root.read("read_rate", &mut limits.read_rate, or_off(rate))?;
    root.read("write_rate", &mut limits.write_rate, or_off(rate))?;
    root.read("stall_timeout", &mut limits.stall_timeout, nonzero_duration)?;
    let path = |path: &str| text(path).map(|path| sources.base.join(path));
    root.table("pressure", |section| {
        let pressure = &mut limits.pressure;
        section.read("enabled", &mut pressure.enabled, switch)?;
        section.read("psi_file", &mut pressure.psi_file, path)?;
        section.read("io_stall_percent", &mut pressure.io_stall_percent, or_off(number(0.0..=100.0)))?;
        section.read("disk_throughput", &mut pressure.disk_throughput, or_off(rate))?;
        section.read("min_free_memory", &mut pressure.min_free_memory, or_off(size(0)))?;
        section.read("min_free_disk", &mut pressure.min_free_disk, or_off(size(0)))?;
        section.read("resume_ratio", &mut pressure.resume_ratio, number(0.01..=1.0))?;
        section.read("max_deferral", &mut pressure.max_deferral, duration)
    })?;

    let mut store = StoreOptions::default();
    root.table("store", |section| {
        section.read("max_requests", &mut store.max_requests, count(1))?;
        section.read("instance_credentials", &mut store.instance_credentials, switch)?;
        section.read("scratch_dir", &mut store.scratch_dir, path)
    })?;

    let listen = root.table("metrics", |section| section.get("listen", or_off(address)))?;
    let (mut log_format, mut log_level) = (LogFormat::Text, tracing::Level::INFO);
    root.table("log", |section| {
        section.read("format", &mut log_format, str::parse)?;
        section.read("level", &mut log_level, |level| {
            level
                .parse()
                .map_err(|_| format!("unknown log level `{level}`; choose from error, warn, info, debug, trace"))
        })
    })?;

    Ok(Config {
        limits,
        store,
        listen: listen.unwrap_or(Some((Ipv4Addr::LOCALHOST, 9464).into())),
        log_format,
        log_level,
        datasets: root
            .tables("dataset", |section| read_dataset(section, sources))?
            .into_iter()
            .collect::<Result<_>>()?,
        unknown_variables: Vec::new(),
        keys: BTreeSet::new(),
    })
}

/// The inner error waits until the table's unknown keys have been reported: a missing key is often a misspelt one.
fn read_dataset(section: &mut Section, sources: &Sources) -> Result<Result<DatasetConfig>> {
    let location = section.get("url", |url| Location::parse(url, &sources.base).map_err(|error| error.to_string()))?;
    let name = section.get("name", text)?;
    let ref_name = section.get("ref", text)?.unwrap_or_else(|| "main".to_owned());

    let mut publish = PublishRules::default();
    section.read("min_publish_interval", &mut publish.min_interval, duration)?;
    section.read("publish_after_quiet", &mut publish.after_quiet, or_off(nonzero_duration))?;
    section.read("lease", &mut publish.lease, or_off(nonzero_duration))?;

    let trunk = section.get("trunk", text)?.unwrap_or_else(|| "main".to_owned());
    let mut rules = DatasetRules { publish_to: section.get("publish_to", text)?, ..DatasetRules::default() };
    section.read("lineage_cut_share", &mut rules.lineage_cut_share, number(0.0..=1.0))?;
    section.read("protect_branches", &mut rules.protect_branches, switch)?;
    section.read("keep_fast_forward", &mut rules.keep_fast_forward, switch)?;
    section.read("flush_hot_shards", &mut rules.flush_hot_shards, switch)?;
    section.read("purge_deleted_share", &mut rules.purge_deleted_share, or_off(number(0.0..=1.0)))?;
    section.read("consolidate_graphs", &mut rules.consolidate_graphs, switch)?;
    section.read("health_interval", &mut rules.health_interval, or_off(duration))?;
    section.read("record_health", &mut rules.record_health, switch)?;
    rules.time_column = section.get("time_column", text)?;
    section.read("max_sst_size", &mut rules.max_sst_size, size(1024))?;
    section.read("tombstone_margin", &mut rules.tombstone_margin, or_off(count(0)))?;
    section.read("history_commits", &mut rules.history_commits, count(0))?;
    section.read("level0_threshold", &mut rules.level0_threshold, count(1))?;
    if rules.record_health && (rules.health_interval.is_none() || rules.publish_to.is_some()) {
        return Err(section.error("record_health", "needs a `health_interval`, and does not go with `publish_to`"));
    } else if rules.purge_deleted_share.is_some() && rules.publish_to.is_some() {
        return Err(section
            .error("purge_deleted_share", "does not go with `publish_to`, whose source keeps the deleted records"));
    }
    match &rules.publish_to {
        Some(target) if ref_name.contains('*') && !target.contains("{ref}") => {
            return Err(
                section.error("publish_to", "with a pattern in `ref` it must hold `{ref}`, as in \"{ref}-compacted\"")
            );
        }
        Some(target) if target.replace("{ref}", &ref_name) == ref_name => {
            return Err(section.error("publish_to", "must differ from `ref`"));
        }
        _ => {}
    }

    let mut plan = PlanRules::new(Strategy::Tiered);
    section.read("max_cycle_bytes", &mut plan.max_cycle_bytes, size(1))?;
    plan.policy = section.table("policy", |section| policy::read(section, plan.policy.clone()))?;
    plan.field_policies =
        section.named_tables("field", |section| policy::read(section, plan.policy.clone()))?.into_iter().collect();

    Ok(location.ok_or_else(|| section.error("url", "this key is required")).map(|location| DatasetConfig {
        name: name.unwrap_or_else(|| location.to_string()),
        location,
        ref_name,
        trunk,
        rules,
        plan,
        publish,
    }))
}

fn check_datasets(datasets: &[DatasetConfig]) -> Result<()> {
    if datasets.is_empty() {
        return Err(Error::usage("`dataset`: there is none; add a [[dataset]] table with a `url`"));
    }
    let real = |location: &Location| match location {
        Location::Directory(path) => Location::Directory(path.canonicalize().unwrap_or_else(|_| path.clone())),
        bucket => bucket.clone(),
    };
    for (position, dataset) in datasets.iter().enumerate() {
        let is_twin = |other: &DatasetConfig| {
            other.ref_name == dataset.ref_name
                && (real(&other.location) == real(&dataset.location) || other.name == dataset.name)
        };
        if let Some(twin) = datasets[..position].iter().position(is_twin) {
            let (number, twin, name) = (position + 1, twin + 1, &dataset.name);
            return Err(Error::usage(format!(
                "`dataset[{number}]`: a duplicate of `dataset[{twin}]`, with the same `url` or `name` ({name}) and `ref`"
            )));
        }
    }
    Ok(())
}
