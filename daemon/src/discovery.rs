//! From the configured datasets, some of them patterns, to the Refs that the pipeline compacts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use compactd_actors::{DatasetId, DatasetSpec, Limits, Opener};
use compactd_config::DatasetConfig;
use compactd_storage::{Error, Location, OpenStores, RawSettings, Result, Store, StoreOptions};
use tokio::sync::watch;
use tokio::task::JoinSet;
use wildmatch::WildMatch;

use crate::context::Context;
use crate::formats;

/// A new Ref may be bulk-loaded at once, and fill its lineage within `interval`.
const LOCAL_LISTING_DELAY: Duration = Duration::from_secs(1);

/// What is known of the Refs of a store that has a pattern.
#[derive(Clone, Default, PartialEq)]
struct Listing {
    /// As last listed.
    names: Vec<String>,
    /// The latest try has failed, so there may be others.
    is_stale: bool,
}

type Listings = BTreeMap<Location, Listing>;

/// All that a dataset is opened with.
#[derive(PartialEq)]
struct Opening {
    location: Location,
    store: StoreOptions,
    settings: RawSettings,
    /// A policy key that is new has to be held against the format, which only opening finds out.
    policy_keys: Vec<String>,
    has_siblings: bool,
    retention: Option<Duration>,
}

pub struct Discovery {
    listings: watch::Sender<Listings>,
    changes: watch::Receiver<Listings>,
    /// One per store, so that an unreachable store delays no other.
    watchers: JoinSet<()>,
    /// Handing the pipeline the same opener again tells it that the dataset need not be opened again.
    openers: BTreeMap<DatasetId, (Opening, Opener)>,
    /// The patterns that have been reported as matching nothing, by dataset name.
    unmatched: BTreeSet<(String, String)>,
}

impl Discovery {
    pub fn new(context: &Context) -> Discovery {
        let (listings, changes) = watch::channel(Listings::new());
        let mut discovery = Discovery {
            listings,
            changes,
            watchers: JoinSet::new(),
            openers: BTreeMap::new(),
            unmatched: BTreeSet::new(),
        };
        discovery.watch(context);
        discovery
    }

    /// Lists the stores that the config has patterns for, from now on.
    pub fn watch(&mut self, context: &Context) {
        let config = &context.config;
        self.watchers = JoinSet::new();
        let stores: BTreeSet<_> =
            config.datasets.iter().filter(|dataset| dataset.is_pattern()).map(|dataset| &dataset.location).collect();
        for location in stores {
            self.watchers.spawn(keep_listing(
                context.stores.clone(),
                location.clone(),
                config.store.clone(),
                config.limits.clone(),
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
        let listings = self.changes.borrow_and_update().clone();
        self.report_unmatched(context, &listings);
        let datasets = expand(&context.config.datasets, &listings);
        let mut moving_refs: BTreeMap<&Location, usize> = BTreeMap::new();
        for dataset in datasets.iter().filter(|dataset| dataset.publish_target().is_none()) {
            *moving_refs.entry(&dataset.location).or_default() += 1;
        }
        let known = std::mem::take(&mut self.openers);
        let mut specs = Vec::new();
        for dataset in &datasets {
            let opening = Opening {
                location: dataset.location.clone(),
                store: context.config.store.clone(),
                settings: dataset.format_settings.clone(),
                retention: context.retentions[&dataset.location],
                policy_keys: dataset.given_policy_keys.clone(),
                has_siblings: moving_refs.get(&dataset.location).is_some_and(|count| *count > 1),
            };
            let mut spec = context.spec_beside_others(dataset, opening.has_siblings);
            if let Some((_, open)) = known.get(&spec.id).filter(|(known, _)| *known == opening) {
                spec.open = open.clone();
            }
            self.openers.insert(spec.id.clone(), (opening, spec.open.clone()));
            specs.push(spec);
        }
        specs
    }

    /// A pattern whose store cannot be listed counts too, since no dataset is there to fail in its place.
    fn report_unmatched(&mut self, context: &Context, listings: &Listings) {
        let reported = std::mem::take(&mut self.unmatched);
        let patterns = context.config.datasets.iter().filter(|dataset| dataset.is_pattern());
        let fresh = |pattern: &DatasetConfig| listings.get(&pattern.location).filter(|listing| !listing.is_stale);
        let unmatched: Vec<_> = patterns
            .filter(|pattern| fresh(pattern).is_none() || matches(pattern, listings).next().is_none())
            .collect();
        context.runtime.status.set_unmatched_patterns(unmatched.len());
        for pattern in unmatched {
            let Some(Listing { names, .. }) = fresh(pattern) else { continue };
            let id = (pattern.name.clone(), pattern.ref_name.clone());
            if !reported.contains(&id) {
                let found =
                    if names.is_empty() { "the store holds no dataset".to_owned() } else { formats::listing(names) };
                tracing::warn!(dataset = pattern.name, r#ref = pattern.ref_name, found, "a pattern matches no Ref");
            }
            self.unmatched.insert(id);
        }
    }
}

fn matches<'a>(pattern: &DatasetConfig, listings: &'a Listings) -> impl Iterator<Item = &'a String> + use<'a> {
    let glob = WildMatch::new(&pattern.ref_name);
    listings
        .get(&pattern.location)
        .into_iter()
        .flat_map(|listing| &listing.names)
        .filter(move |name| glob.matches(name))
}

async fn keep_listing(
    stores: OpenStores,
    location: Location,
    options: StoreOptions,
    limits: Limits,
    listings: watch::Sender<Listings>,
) {
    // Held between listings, so that its connections stay open.
    let mut store = None;
    let delay = if matches!(location, Location::Directory(_)) {
        limits.interval.min(LOCAL_LISTING_DELAY)
    } else {
        limits.interval
    };
    let mut logged_at: Option<Instant> = None;
    loop {
        let listing = async { list(store.insert(stores.open(&location, &options)?)).await };
        let listed = tokio::time::timeout(limits.stall_timeout, listing).await;
        let listed = listed.unwrap_or_else(|_| Err(Error::unavailable("no answer within `stall_timeout`")));
        let before = listings.borrow().get(&location).cloned();
        let listing = match listed {
            Ok(names) => Listing { names, is_stale: false },
            Err(error) => {
                if logged_at.is_none_or(|logged_at| logged_at.elapsed() >= limits.interval) {
                    tracing::error!(dataset = %location, %error, "listing Refs failed");
                    logged_at = Some(Instant::now());
                }
                Listing { is_stale: true, ..before.clone().unwrap_or_default() }
            }
        };
        if before.as_ref() != Some(&listing) {
            listings.send_modify(|listings| drop(listings.insert(location.clone(), listing)));
        }
        tokio::time::sleep(delay).await;
    }
}

async fn list(store: &Store) -> Result<Vec<String>> {
    let found = formats::refs(store).await?;
    Ok(found
        .into_iter()
        .flat_map(|(format, names)| names.into_iter().filter(move |name| !format.is_frozen(name)))
        .collect())
}

/// A Ref that is named outright takes those settings; otherwise the first pattern that matches it decides.
fn expand(configured: &[DatasetConfig], listings: &Listings) -> Vec<DatasetConfig> {
    let (patterns, named): (Vec<_>, Vec<_>) = configured.iter().partition(|dataset| dataset.is_pattern());
    let matched = patterns.into_iter().flat_map(|pattern| matches(pattern, listings).map(|name| pattern.for_ref(name)));
    let mut seen = BTreeSet::new();
    let all = named.iter().map(|dataset| dataset.for_ref(&dataset.ref_name)).chain(matched);
    let mut datasets: Vec<_> =
        all.filter(|dataset| seen.insert((dataset.location.clone(), dataset.ref_name.clone()))).collect();

    // A target whose source is gone is no source either, or copies of copies would appear.
    let is_target = |dataset: &DatasetConfig| {
        let targets = configured.iter().filter(|source| source.location == dataset.location);
        let mut targets =
            targets.filter_map(|source| source.for_ref(&source.ref_name).publish_target().map(str::to_owned));
        targets.any(|target| WildMatch::new(&target).matches(&dataset.ref_name))
    };
    datasets.retain(|dataset| !is_target(dataset));
    datasets
}
