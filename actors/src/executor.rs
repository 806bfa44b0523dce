//! Where calls into a format run.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use compactd_storage::{BACKGROUND, Error, Result, tally_requests};
use futures::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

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

/// Runs one dataset's surveys and publishes, and gives up on those that hang.
#[derive(Clone)]
pub struct Watched {
    executor: Executor,
    /// A thread that is stuck in a system call cannot be cancelled. This bounds how many one dead mount can take.
    threads: Arc<Semaphore>,
}

impl Watched {
    pub fn new(executor: Executor) -> Watched {
        Watched { executor, threads: Arc::new(Semaphore::new(4)) }
    }

    /// Fails once `work` has made no request for `timeout`.
    pub async fn run<T: Send + 'static>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let requests = Arc::<AtomicU64>::default();
        let work = tally_requests(requests.clone(), work);
        let progress = || requests.load(Relaxed);
        let mut running = std::pin::pin!(async {
            let thread = self.threads.clone().acquire_owned().await;
            self.executor.run(work.inspect(move |_| drop(thread))).await
        });
        loop {
            let before = progress();
            match tokio::time::timeout(timeout, &mut running).await {
                Ok(outcome) => return outcome,
                Err(_) if progress() == before => {
                    return Err(Error::unavailable(format!("no answer within `stall_timeout` ({timeout:?})")));
                }
                Err(_) => {}
            }
        }
    }
}
