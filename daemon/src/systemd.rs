//! Tells systemd how the daemon is doing. Without `NOTIFY_SOCKET` all of this does nothing.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Once;
use std::time::Duration;

use compactd_actors::StatusRegistry;
use sd_notify::NotifyState;

use crate::output::counted;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);
/// A listener that has stopped reading must not stop the daemon.
const SEND_PATIENCE: Duration = Duration::from_secs(1);

fn notify(states: &[NotifyState]) {
    static WARNING: Once = Once::new();
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|socket| !socket.is_empty()) else { return };
    if let Err(cause) = send(&socket, states) {
        WARNING.call_once(|| tracing::warn!(socket = %socket.display(), %cause, "cannot notify systemd"));
    }
}

/// `sd_notify::notify` would take the name of an abstract socket, which starts with `@`, for a path.
fn send(socket: &OsStr, states: &[NotifyState]) -> std::io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(SEND_PATIENCE))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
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
    let watchdog = sd_notify::watchdog_enabled().filter(|timeout| !timeout.is_zero());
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
