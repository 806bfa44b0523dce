//! Whether anyone else commits to the dataset.

use std::time::Duration;

#[derive(Default)]
pub struct Activity {
    /// The version that the latest survey showed, and the one that we published last.
    surveyed: Option<String>,
    published: Option<String>,
    /// Whichever of the two we have learnt of last.
    latest: String,
    /// When we first saw the latest version that is not ours.
    changed_at: Duration,
    /// When the latest survey began.
    looked_at: Duration,
}

impl Activity {
    /// Notes what a survey that began at `began` has shown.
    pub fn saw(&mut self, now: Duration, began: Duration, version: &str) {
        let is_known = [&self.surveyed, &self.published].iter().any(|known| known.as_deref() == Some(version));
        if !is_known {
            self.changed_at = now;
        }
        self.surveyed = Some(version.to_owned());
        self.latest = version.to_owned();
        self.looked_at = began;
    }

    pub fn published(&mut self, version: &str) {
        self.published = Some(version.to_owned());
        self.latest = version.to_owned();
    }

    /// Notes a sign of a commit that no survey has shown.
    pub fn noticed_writer(&mut self, now: Duration) {
        self.changed_at = now;
    }

    pub fn latest_version(&self) -> &str {
        &self.latest
    }

    /// How long the dataset is known to have been quiet.
    pub fn quiet_for(&self) -> Duration {
        self.looked_at.saturating_sub(self.changed_at)
    }

    /// When a survey has to begin in order to show that it has been quiet for `quiet`.
    pub fn could_show_quiet_at(&self, quiet: Duration) -> Duration {
        self.changed_at + quiet
    }
}
