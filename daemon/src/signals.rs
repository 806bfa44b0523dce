//! The signals that ask for a clean stop.

use compactd_storage::{Error, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

pub fn listen(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|cause| Error::io("listen for", "signals", cause))
}

/// Catches SIGTERM and Ctrl-C from now on, and resolves at the first.
pub fn stop_requested() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Runs a one-shot command. A stop signal cancels it, which lets it remove its scratch files.
pub async fn unless_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        outcome = work => outcome,
        () = stop_requested()? => Err(Error::unavailable("interrupted; the dataset is intact, and the command can be run again")),
    }
}
