//! From the configured datasets, some of them patterns, to the Refs that the pipeline compacts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use compactd_actors::{DatasetId, DatasetSpec, Opener};
use compactd_config::{Config, DatasetConfig};
use compactd_storage::{DatasetRules, Location, Result, Store, StoreOptions};
use tokio::sync::watch;
use tokio::task::JoinSet;
use wildmatch::WildMatch;

use crate::context::Context;
use crate::formats;

/// The Refs of each store that has a pattern.
type Listings = BTreeMap<Location, Vec<String>>;

pub struct Discovery {
    listings: watch::Sender<Listings>,
    changes: watch::Receiver<Listings>,
    /// One per store, so that an unreachable store delays no other.
    watchers: JoinSet<()>,
    /// Handing the pipeline the same opener again tells it that the dataset is the same.
    openers: BTreeMap<DatasetId, ((Location, StoreOptions, DatasetRules), Opener)>,
}

impl Discovery {
    pub fn new(config: &Config) -> Discovery {
        let (listings, changes) = watch::channel(Listings::new());
        let mut discovery = Discovery { listings, changes, watchers: JoinSet::new(), openers: BTreeMap::new() };
        discovery.watch(config);
        discovery
    }

    /// Lists the stores that `config` has patterns for, from now on.
    pub fn watch(&mut self, config: &Config) {
        self.watchers = JoinSet::new();
        let stores: BTreeSet<_> =
            config.datasets.iter().filter(|dataset| dataset.is_pattern()).map(|dataset| &dataset.location).collect();
        for location in stores {
            self.watchers.spawn(keep_listing(
                location.clone(),
                config.store.clone(),
                config.limits.interval,
                self.listings.clone(),
            ));
        }
    }

    /// A listing that the end of the process cut off would be logged as a failure.
    pub async fn stop(mut self) {
        self.watchers.shutdown().await;
    }

    pub async fn changed(&mut self) {
        // We hold a sender, so the channel never closes.
        let _ = self.changes.changed().await;
    }

    pub fn specs(&mut self, context: &Context) -> Vec<DatasetSpec> {
        let known = std::mem::take(&mut self.openers);
        let datasets = expand(&context.config.datasets, &self.changes.borrow_and_update());
        let spec = |dataset: DatasetConfig| {
            let mut spec = context.spec(&dataset);
            let opening = (dataset.location, context.config.store.clone(), dataset.rules);
            if let Some((_, open)) = known.get(&spec.id).filter(|(known, _)| *known == opening) {
                spec.open = open.clone();
            }
            self.openers.insert(spec.id.clone(), (opening, spec.open.clone()));
            spec
        };
        datasets.into_iter().map(spec).collect()
    }
}

async fn keep_listing(
    location: Location,
    options: StoreOptions,
    interval: Duration,
    listings: watch::Sender<Listings>,
) {
    let mut store = None;
    loop {
        match list(&mut store, &location, &options).await {
            Ok(names) => {
                _ = listings
                    .send_if_modified(|listings| listings.insert(location.clone(), names.clone()) != Some(names))
            }
            Err(error) => tracing::error!(dataset = %location, %error, "listing Refs failed"),
        }
        tokio::time::sleep(interval).await;
    }
}

async fn list(store: &mut Option<Store>, location: &Location, options: &StoreOptions) -> Result<Vec<String>> {
    let store = match store {
        Some(store) => store,
        None => store.insert(Store::open(location, options)?),
    };
    let found = formats::refs(store).await?;
    Ok(found
        .into_iter()
        .flat_map(|(format, names)| names.into_iter().filter(move |name| !format.is_frozen(name)))
        .collect())
}

/// A Ref that is named outright takes those settings; otherwise the first pattern that matches it decides.
fn expand(configured: &[DatasetConfig], listings: &Listings) -> Vec<DatasetConfig> {
    let (patterns, named): (Vec<_>, Vec<_>) = configured.iter().partition(|dataset| dataset.is_pattern());
    let matches = patterns.into_iter().flat_map(|pattern| {
        let glob = WildMatch::new(&pattern.ref_name);
        listings
            .get(&pattern.location)
            .into_iter()
            .flatten()
            .filter(move |name| glob.matches(name))
            .map(|name| pattern.for_ref(name))
    });
    let mut seen = BTreeSet::new();
    let all = named.iter().map(|dataset| dataset.for_ref(&dataset.ref_name)).chain(matches);
    let mut datasets: Vec<_> =
        all.filter(|dataset| seen.insert((dataset.location.clone(), dataset.ref_name.clone()))).collect();

    // A target whose source is gone is no source either, or copies of copies would appear.
    let is_target = |dataset: &DatasetConfig| {
        let targets = configured.iter().filter(|source| source.location == dataset.location);
        let mut targets = targets.filter_map(|source| source.for_ref(&source.ref_name).rules.publish_to);
        targets.any(|target| WildMatch::new(&target).matches(&dataset.ref_name))
    };
    datasets.retain(|dataset| !is_target(dataset));
    let moving: Vec<Location> = datasets
        .iter()
        .filter(|dataset| dataset.rules.publish_to.is_none())
        .map(|dataset| dataset.location.clone())
        .collect();
    for dataset in &mut datasets {
        let has_company = moving.iter().filter(|location| **location == dataset.location).count() > 1;
        dataset.rules.keeps_inherited = has_company && dataset.ref_name != dataset.trunk;
    }
    datasets
}
