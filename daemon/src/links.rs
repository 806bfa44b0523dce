//! Where the symbolic links in the names of the configured stores lead, and noticing when that changes.

use std::collections::BTreeMap;
use std::time::Duration;

use compactd_config::Config;
use compactd_storage::Location;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Each store's name, with the same store in its one spelling.
pub struct Links(BTreeMap<Location, Location>);

impl Links {
    pub fn of(config: &Config) -> Links {
        Links(config.datasets.iter().map(|dataset| (dataset.location.clone(), dataset.location.resolved())).collect())
    }

    pub fn resolve(&self, location: &Location) -> Location {
        self.0.get(location).unwrap_or(location).clone()
    }

    /// Waits until a name leads elsewhere.
    pub async fn changed(&self) {
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let known = self.0.clone();
            // On a thread of its own, since a mount can hang.
            let look = move || known.iter().any(|(name, resolved)| name.resolved() != *resolved);
            if tokio::task::spawn_blocking(look).await.unwrap_or(false) {
                return;
            }
        }
    }
}
