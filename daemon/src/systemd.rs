//! Tells systemd how the daemon is doing. Without `NOTIFY_SOCKET` all of this does nothing.

use std::time::Duration;

use compactd_actors::StatusRegistry;
use sd_notify::NotifyState;

use crate::output::counted;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);

fn notify(states: &[NotifyState]) {
    if let Err(cause) = sd_notify::notify(states) {
        tracing::debug!(%cause, "cannot notify systemd");
    }
}

pub fn ready(registry: &StatusRegistry) {
    notify(&[NotifyState::Ready, NotifyState::Status(&status_line(registry))]);
}

pub fn reloading() {
    let states: Vec<_> = [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect();
    notify(&states);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Feeds the watchdog only while the supervisor handles its ticks, so that systemd restarts a daemon that is stuck.
pub async fn keep_informed(registry: StatusRegistry) {
    let watchdog = sd_notify::watchdog_enabled();
    let period = watchdog.map_or(STATUS_INTERVAL, |timeout| (timeout / 3).min(STATUS_INTERVAL));
    loop {
        tokio::time::sleep(period).await;
        if watchdog.is_some() && registry.is_alive(period.max(Duration::from_secs(2))) {
            notify(&[NotifyState::Watchdog]);
        }
        notify(&[NotifyState::Status(&status_line(&registry))]);
    }
}

fn status_line(registry: &StatusRegistry) -> String {
    let statuses: Vec<_> = registry.datasets().iter().map(|entry| entry.status()).collect();
    let fragments = statuses.iter().flat_map(|status| &status.fields).map(|field| field.fragments).sum();
    let backlog: u64 = statuses.iter().map(|status| status.condition.backlog_merges).sum();
    let quarantined: usize = statuses.iter().map(|status| status.condition.quarantined_total).sum();
    let failing = statuses.iter().filter(|status| status.condition.error.is_some()).count();
    let (datasets, fragments) = (counted(statuses.len() as u64, "dataset"), counted(fragments, "fragment"));
    format!(
        "{datasets} ({failing} failing), {fragments}, {} to do, {quarantined} quarantined",
        counted(backlog, "merge")
    )
}
