//! Where calls into a format run.

use std::panic::AssertUnwindSafe;

use compactd_storage::{BACKGROUND, Error, Result};
use futures::FutureExt;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

/// Calls into a format may block on a disk or on hashing.
#[derive(Clone, Copy, Debug)]
pub enum Executor {
    /// On a thread of its own, where hashing and local IO block nothing else.
    Threads,
    /// In the calling task, which keeps a simulation deterministic.
    Inline,
}

impl Executor {
    /// Waits until all cancelled work has left its threads, which needs the runtime's timers to be still there.
    pub async fn drain() {
        BACKGROUND.close();
        BACKGROUND.wait().await;
    }

    /// Dropping the returned future cancels `work` at its next await. A panic in `work` is passed on.
    pub async fn run<T: Send + 'static>(self, work: impl Future<Output = T> + Send + 'static) -> T {
        if let Executor::Inline = self {
            return work.await;
        }
        let (cancel, runtime, span) = (CancellationToken::new(), Handle::current(), tracing::Span::current());
        let _cancel_on_drop = cancel.clone().drop_guard();
        let work = Box::pin(work);
        let thread =
            BACKGROUND.spawn_blocking(move || span.in_scope(|| runtime.block_on(cancel.run_until_cancelled(work))));
        match thread.await {
            Ok(Some(output)) => output,
            Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
            // Only while the runtime shuts down.
            _ => std::future::pending().await,
        }
    }
}

/// Turns a panic in `work` into an error, so that it fails one call and not the actor that made it.
pub async fn catching_panics<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::unavailable(format!("compactd panicked: {}", text.unwrap_or("no message"))))
    })
}
