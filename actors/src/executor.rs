//! Where calls into a format run.

use std::panic::AssertUnwindSafe;
use std::sync::Once;

use compactd_storage::{BACKGROUND, Error, Result};
use futures::FutureExt;
use rustix::process::{getpriority_process, setpriority_process};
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
        self.run_nicely(0, work).await
    }

    /// The same, with at least this nice value.
    pub async fn run_nicely<T: Send + 'static>(self, nice: u8, work: impl Future<Output = T> + Send + 'static) -> T {
        if let Executor::Inline = self {
            return work.await;
        }
        let (cancel, runtime, span) = (CancellationToken::new(), Handle::current(), tracing::Span::current());
        let _cancel_on_drop = cancel.clone().drop_guard();
        let work = Box::pin(work);
        let work = move || span.in_scope(|| runtime.block_on(cancel.run_until_cancelled(work)));
        let thread = BACKGROUND.spawn_blocking(move || if nice == 0 { work() } else { with_nice_value(nice, work) });
        match thread.await {
            Ok(Some(output)) => output,
            Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
            // Only while the runtime shuts down.
            _ => std::future::pending().await,
        }
    }
}

/// A thread cannot take its priority back, so this needs one that no lease or publish will use afterwards.
fn with_nice_value<T: Send + 'static>(nice: u8, work: impl FnOnce() -> T + Send + 'static) -> T {
    static WARNING: Once = Once::new();
    let thread = std::thread::spawn(move || {
        // On Linux these concern the calling thread alone.
        if getpriority_process(None).is_ok_and(|inherited| inherited < nice.into())
            && let Err(cause) = setpriority_process(None, nice.into())
        {
            WARNING.call_once(|| tracing::warn!(%cause, "`worker_nice` cannot be applied"));
        }
        work()
    });
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Turns a panic in `work` into an error, so that it fails one call and not the actor that made it.
pub async fn catching_panics<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::unavailable(format!("compactd panicked: {}", text.unwrap_or("no message"))))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_work_that_asks_for_it_loses_priority() {
        let nice_value = || async { getpriority_process(None).unwrap() };
        let usual = nice_value().await;
        assert_eq!(Executor::Threads.run_nicely(19, nice_value()).await, 19);
        assert_eq!([nice_value().await, Executor::Threads.run(nice_value()).await], [usual; 2]);
    }
}
