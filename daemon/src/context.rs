//! What every command starts from: checked settings, logging, and the real clock and random source.

use std::sync::Arc;

use compactd_actors::{Board, DatasetId, DatasetSpec, Executor, Runtime, SystemSensor};
use compactd_config::{Config, DatasetConfig, Sources};
use compactd_storage::{Dataset, Entropy, Location, OpenOptions, Owner, Result, SystemClock};
use futures::FutureExt;

use crate::cli::{Global, PolicyKeys, Target};
use crate::{formats, logging};

pub struct Context {
    pub config: Config,
    pub runtime: Runtime,
    pub json: bool,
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
        Config::load(&sources.with_variables(variables))
    }
}

impl Context {
    /// For a command that runs once: its surveys sample nothing, store nothing and look for no upkeep.
    pub fn new(global: &Global, sources: Sources) -> Result<Context> {
        let mut context = Context::for_daemon(global, sources)?;
        for rules in context.config.datasets.iter_mut().map(|dataset| &mut dataset.rules) {
            (rules.health_interval, rules.purge_deleted_share, rules.records_baselines) = (None, None, false);
        }
        Ok(context)
    }

    pub fn for_daemon(global: &Global, sources: Sources) -> Result<Context> {
        let config = global.load(sources)?;
        logging::start(config.log_format, config.log_level);
        for variable in &config.unknown_variables {
            tracing::warn!(variable, "ignoring a variable that names no setting");
        }
        let (clock, entropy) = (Arc::new(SystemClock), Entropy::from_system()?);
        let runtime = Runtime {
            executor: Executor::Threads,
            owner: Owner::this_process(&entropy),
            clock,
            entropy,
            board: Board::default(),
            sensor: Arc::new(SystemSensor::default()),
        };
        Ok(Context { config, runtime, json: global.json })
    }

    /// The dataset of a command that names one URL.
    pub fn target(&self) -> &DatasetConfig {
        &self.config.datasets[0]
    }

    pub fn spec(&self, dataset: &DatasetConfig) -> DatasetSpec {
        let dataset = &dataset.for_ref(&dataset.ref_name);
        let Runtime { clock, entropy, .. } = self.runtime.clone();
        let options = OpenOptions { ref_name: dataset.ref_name.clone(), rules: dataset.rules.clone(), clock, entropy };
        let arguments = Arc::new((dataset.location.clone(), self.config.store.clone(), options));
        let open = move || {
            let arguments = arguments.clone();
            async move { formats::open(&arguments.0, &arguments.1, &arguments.2).await }.boxed()
        };
        let id = DatasetId { dataset: dataset.name.clone(), ref_name: dataset.ref_name.clone() };
        let moving_ref = dataset.rules.publish_to.clone().unwrap_or_else(|| dataset.ref_name.clone());
        let directory = match &dataset.location {
            Location::Directory(path) => Some(path.clone()),
            Location::Bucket { .. } => None,
        };
        DatasetSpec {
            id,
            directory,
            moving_ref,
            open: Arc::new(open),
            plan: dataset.plan.clone(),
            publish: dataset.publish.clone(),
        }
    }

    pub async fn open(&self) -> Result<Arc<dyn Dataset>> {
        (self.spec(self.target()).open)().await
    }
}
