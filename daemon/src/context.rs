//! What every command starts from: checked settings, logging, and the real clock and random source.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use compactd_actors::{
    CollectorSpec, DatasetId, DatasetSpec, Executor, Runtime, StatusRegistry, SystemSensor, cgroup_memory_limit,
};
use compactd_config::{Config, DatasetConfig, Sources};
use compactd_storage::{
    Dataset, Entropy, Error, Location, Meter, OpenOptions, OpenStores, Owner, Purpose, Result, Store, SystemClock,
    Throttles,
};
use futures::FutureExt;

use crate::cli::{Global, PolicyKeys, Target};
use crate::idle_keys::IdleKeyLog;
use crate::links::Links;
use crate::{formats, logging};

/// A `retention` under this draws a warning.
pub const SHORT_RETENTION: Duration = Duration::from_secs(3600);

pub struct Context {
    pub config: Config,
    pub runtime: Runtime,
    pub stores: OpenStores,
    pub json: bool,
    /// What datasets are opened for.
    pub purpose: Purpose,
    idle_keys: IdleKeyLog,
    /// What counts for each store that the config names.
    pub retentions: BTreeMap<Location, Option<Duration>>,
    /// Where their symbolic links led when that was worked out.
    pub links: Links,
}

impl Target {
    pub fn sources(&self) -> Result<Sources> {
        Ok(Sources::for_url(&self.url)?.with_flag("dataset.ref", self.ref_name.as_ref()))
    }
}

/// What the flag `--ignore-branches` stands for, if it `is_given`.
pub fn ignoring_branches(sources: Sources, is_given: bool) -> Sources {
    let off = is_given.then_some(false);
    sources.with_flag("dataset.protect_branches", off).with_flag("dataset.keep_fast_forward", off)
}

impl PolicyKeys {
    pub fn lay_over(&self, sources: Sources) -> Sources {
        self.pairs
            .iter()
            .fold(sources, |sources, (key, value)| sources.with_flag(&format!("dataset.policy.{key}"), Some(value)))
    }
}

impl Global {
    pub fn load(&self, sources: Sources) -> Result<Config> {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let sources =
            sources.with_flag("log.format", self.log_format.as_ref()).with_flag("log.level", self.log_level.as_ref());
        let sources = sources.with_variables(variables).with_memory_limit(cgroup_memory_limit(Path::new("/")));
        Config::load(&sources, &formats::schemas())
    }
}

fn retentions(config: &Config) -> BTreeMap<Location, Option<Duration>> {
    let mut retentions = BTreeMap::new();
    for dataset in &config.datasets {
        retentions.entry(dataset.location.clone()).or_insert_with(|| config.retention_of(&dataset.location));
    }
    retentions
}

impl Context {
    pub fn new(global: &Global, sources: Sources) -> Result<Context> {
        let context = Context::without_warnings(global, sources)?;
        context.warn_of_settings();
        Ok(context)
    }

    /// As [`Context::new`], but silent about keys that the configured strategy does not use.
    pub fn without_warnings(global: &Global, sources: Sources) -> Result<Context> {
        let config = global.load(sources)?;
        logging::start(config.log_format, config.log_level);
        for variable in &config.unknown_variables {
            tracing::warn!(variable, "ignoring a variable that names no setting");
        }
        let (clock, entropy) = (Arc::new(SystemClock), Entropy::from_system()?);
        let throttles = Arc::<Throttles>::default();
        throttles.read.set(config.limits.read_rate);
        throttles.write.set(config.limits.write_rate);
        let runtime = Runtime {
            throttles,
            executor: Executor::Threads,
            owner: Owner::this_process(&entropy),
            clock,
            entropy,
            status: StatusRegistry::default(),
            sensor: Arc::new(SystemSensor::under(Path::new("/"))),
        };
        Ok(Context {
            links: Links::of(&config),
            retentions: retentions(&config),
            config,
            runtime,
            stores: OpenStores::default(),
            json: global.json,
            purpose: Purpose::Command,
            idle_keys: IdleKeyLog::default(),
        })
    }

    pub fn replace_config(&mut self, config: Config) {
        self.config = config;
        self.follow_links();
    }

    /// Works out anew which datasets share a store, and so a collector and a retention.
    pub fn follow_links(&mut self) {
        self.links = Links::of(&self.config);
        self.retentions = retentions(&self.config);
        self.warn_of_settings();
    }

    fn warn_of_settings(&self) {
        let memory_budget = self.config.limits.memory_budget;
        if let Some(memory_limit) = self.config.memory_limit
            && memory_budget >= memory_limit
        {
            tracing::warn!(
                memory_budget,
                memory_limit,
                "`memory_budget` does not fit into the cgroup's memory limit; the kernel may kill compactd"
            );
        }
        for dataset in &self.config.datasets {
            self.idle_keys.warn(&dataset.name, &dataset.idle_keys);
            match (dataset.retention, self.retentions[&dataset.location]) {
                (Some(_), None) => tracing::warn!(
                    dataset = dataset.name,
                    "nothing is collected, because another Ref of this store has `retention = \"off\"`"
                ),
                (Some(own), Some(retention)) if own == retention && retention < SHORT_RETENTION => tracing::warn!(
                    dataset = dataset.name,
                    ?retention,
                    "the `retention` is short; rows that a writer stages for longer before it commits are lost"
                ),
                _ => {}
            }
        }
    }

    /// The dataset of a command that names one URL.
    pub fn target(&self) -> &DatasetConfig {
        &self.config.datasets[0]
    }

    /// For a dataset that is the only one of its store in this process.
    pub fn spec(&self, dataset: &DatasetConfig) -> DatasetSpec {
        self.spec_beside_others(dataset, false)
    }

    pub fn spec_beside_others(&self, dataset: &DatasetConfig, has_siblings: bool) -> DatasetSpec {
        let dataset = &dataset.for_ref(&dataset.ref_name);
        let is_daemon = self.purpose == Purpose::Daemon;
        let retention = self.retentions.get(&dataset.location).copied().flatten().filter(|_| is_daemon);
        let options = OpenOptions {
            ref_name: dataset.ref_name.clone(),
            settings: dataset.format_settings.clone(),
            purpose: self.purpose.clone(),
            has_siblings,
            retention,
            throttles: self.runtime.throttles.clone(),
            memory_budget: self.config.limits.memory_budget,
            clock: self.runtime.clock.clone(),
            entropy: self.runtime.entropy.clone(),
        };
        let opening = Arc::new((dataset.clone(), self.config.store.clone(), options, self.idle_keys.clone()));
        let stores = self.stores.clone();
        let open = move || {
            let (opening, stores) = (opening.clone(), stores.clone());
            let open = async move {
                let (config, store_options, options, idle_keys) = &*opening;
                let (dataset, schema) = formats::open(&stores.open(&config.location, store_options)?, options).await?;
                idle_keys.warn(&config.name, &config.idle_keys_under(&schema)?);
                Ok(dataset)
            };
            open.boxed()
        };
        let id = DatasetId { dataset: dataset.name.clone(), ref_name: dataset.ref_name.clone() };
        let moving_ref = dataset.publish_target().unwrap_or(&dataset.ref_name).to_owned();
        let directory = match &dataset.location {
            Location::Directory(path) => Some(path.clone()),
            Location::Bucket { .. } => None,
        };
        DatasetSpec {
            id,
            location: dataset.location.clone(),
            directory,
            moving_ref,
            open: Arc::new(open),
            plan: dataset.plan.clone(),
            publish: dataset.publish.clone(),
            collector: is_daemon.then(|| self.collector_spec(&dataset.location, retention)),
        }
    }

    fn collector_spec(&self, location: &Location, retention: Option<Duration>) -> CollectorSpec {
        let (options, runtime) = (self.config.store.clone(), self.runtime.clone());
        let resolved = self.links.resolve(location);
        let opening = (location.clone(), resolved.clone(), options.clone(), self.stores.clone());
        let open = move || {
            let ((location, resolved, options, stores), runtime) = (opening.clone(), runtime.clone());
            let open = async move {
                let (collection, ..) = formats::collection(stores.open(&location, &options)?, &runtime).await?;
                match collection.store().directory() {
                    // Another retention may count there, so that store gets a collector of its own.
                    Some(root) if resolved != Location::Directory(root.to_owned()) => {
                        Err(Error::usage(format!("{location} no longer leads to {resolved}")))
                    }
                    _ => Ok(collection),
                }
            };
            open.boxed()
        };
        CollectorSpec { location: resolved, options, open: Arc::new(open), retention }
    }

    /// The store of a command that names one URL.
    pub fn store(&self) -> Result<Store> {
        self.stores.open(&self.target().location, &self.config.store)
    }

    /// For work of a command that runs outside the pipeline, and keeps to the rate limits all the same.
    pub fn meter(&self) -> Arc<Meter> {
        Meter::within(&Arc::default(), &self.runtime.throttles, &Arc::default())
    }

    pub async fn open(&self) -> Result<Arc<dyn Dataset>> {
        (self.spec(self.target()).open)().await
    }
}
