//! The settings, with their defaults and the rules that span keys.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use compactd_actors::Limits;
use compactd_storage::values::{count, duration, nonzero_duration, number, or_off, rate, size, switch, text};
use compactd_storage::{Error, Location, Result, SettingsSchema, StoreOptions};

use crate::dataset::{self, DatasetConfig};
use crate::section::Section;
use crate::sources::Sources;

/// How log events are written to standard error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    /// A line per event, for people to read.
    Text,
    /// A JSON object per line, for log collectors.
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

/// The checked settings, with defaults for all that no source sets.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// What all datasets share: workers, memory, rates and the thresholds of load.
    pub limits: Limits,
    /// The bytes that the process may use, if they are limited.
    pub memory_limit: Option<u64>,
    /// Applies to every store that is opened.
    pub store: StoreOptions,
    /// Where the metrics are served; `None` for nowhere.
    pub listen: Option<SocketAddr>,
    /// Whether the log is for people or for collectors.
    pub log_format: LogFormat,
    /// The least severe level that is logged.
    pub log_level: tracing::Level,
    /// One for each `[[dataset]]` table, which may select several Refs.
    pub datasets: Vec<DatasetConfig>,
    /// `COMPACTD_…` variables that name no key. They are no error, because Kubernetes sets some by itself.
    pub unknown_variables: Vec<String>,
    /// Every dotted key that exists.
    pub keys: BTreeSet<String>,
}

impl Config {
    /// The retention of the store at `location`: the longest that its datasets have, or none if any of them has none.
    pub fn retention_of(&self, location: &Location) -> Option<Duration> {
        let store = location.resolved();
        let of_store = self.datasets.iter().filter(|dataset| dataset.location.resolved() == store);
        of_store.map(|dataset| dataset.retention).collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// `schemas` are those of all formats, since no store is looked at yet.
    pub fn load(sources: &Sources, schemas: &[SettingsSchema]) -> Result<Config> {
        let known = RefCell::default();
        let mut config = Section::root(sources, &known).read_all(|root| read(root, sources, schemas))?;
        config.keys = known.into_inner();
        let is_known = |name: &String| config.keys.iter().any(|key| key.replace('.', "_") == *name);
        let unknown = sources.variables.keys().filter(|name| !is_known(name));
        config.unknown_variables = unknown.map(|name| format!("COMPACTD_{}", name.to_uppercase())).collect();
        check_datasets(&config.datasets)?;
        Ok(config)
    }
}

fn read(root: &mut Section, sources: &Sources, schemas: &[SettingsSchema]) -> Result<Config> {
    let mut limits = sources.memory_limit.map_or_else(Limits::default, Limits::within);
    root.read("interval", &mut limits.interval, nonzero_duration)?;
    root.read("max_shard_concurrency", &mut limits.max_shard_concurrency, count(1))?;
    root.read("memory_budget", &mut limits.memory_budget, size(Limits::MIN_TASK_MEMORY))?;

    root.read("read_rate", &mut limits.read_rate, or_off(rate))?;
    root.read("write_rate", &mut limits.write_rate, or_off(rate))?;
    root.read("worker_nice", &mut limits.worker_nice, |text| {
        text.parse()
            .ok()
            .filter(|nice| *nice <= 19)
            .ok_or_else(|| format!("`{text}` is not a whole number from 0 to 19"))
    })?;
    root.read("stall_timeout", &mut limits.stall_timeout, nonzero_duration)?;
    root.read("space_scan_interval", &mut limits.space_scan_interval, or_off(nonzero_duration))?;
    let path = |path: &str| text(path).map(|path| sources.base.join(path));
    root.table("pressure", |section| {
        let pressure = &mut limits.pressure;
        section.read("enabled", &mut pressure.enabled, switch)?;
        section.read("psi_file", &mut pressure.psi_file, |text| path(text).map(Some))?;
        section.read("io_stall_percent", &mut pressure.io_stall_percent, or_off(number(0.0..=100.0)))?;
        section.read("disk_throughput", &mut pressure.disk_throughput, or_off(rate))?;
        section.read("cpu_quota_percent", &mut pressure.cpu_quota_percent, or_off(number(0.0..=100.0)))?;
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

    let datasets = root.tables("dataset", |section| dataset::read(section, &sources.base, schemas))?;
    let datasets: Vec<DatasetConfig> = datasets.into_iter().collect::<Result<_>>()?;
    if datasets.iter().any(|dataset| !matches!(dataset.location, Location::Directory(_))) {
        limits.pressure.scratch_dir = Some(store.scratch_dir.clone());
    }

    Ok(Config {
        limits,
        memory_limit: sources.memory_limit,
        store,
        listen: listen.unwrap_or(Some((Ipv4Addr::LOCALHOST, 9464).into())),
        log_format,
        log_level,
        datasets,
        unknown_variables: Vec::new(),
        keys: BTreeSet::new(),
    })
}

/// `host:port`.
fn address(text: &str) -> Result<SocketAddr, String> {
    let address = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    address.ok_or_else(|| format!("`{text}` is not an address with a port, such as \"127.0.0.1:9464\""))
}

fn check_datasets(datasets: &[DatasetConfig]) -> Result<()> {
    if datasets.is_empty() {
        return Err(Error::usage("`dataset`: there is none; add a [[dataset]] table with a `url`"));
    }
    for (position, dataset) in datasets.iter().enumerate() {
        let is_twin = |other: &DatasetConfig| {
            other.ref_name == dataset.ref_name
                && (other.location.resolved() == dataset.location.resolved() || other.name == dataset.name)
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
