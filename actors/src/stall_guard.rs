//! Gives up on calls into a format that hang.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use compactd_storage::{Error, Meter, Result, tally_progress};
use futures::FutureExt;
use tokio::sync::Semaphore;

use crate::executor::{Executor, catching_panics};
use crate::turns::Turns;

const MOST_THREADS: usize = 4;

/// Runs one kind of call for one dataset.
#[derive(Clone)]
pub struct StallGuard {
    executor: Executor,
    /// A thread that is stuck in a system call cannot be cancelled. This bounds how many one dead mount can take.
    threads: Arc<Semaphore>,
    turns: Turns,
}

impl StallGuard {
    pub fn new(executor: Executor) -> StallGuard {
        StallGuard::taking_turns(executor, &Turns::new(MOST_THREADS))
    }

    /// The wait for one of `turns` is no stall.
    pub fn taking_turns(executor: Executor, turns: &Turns) -> StallGuard {
        StallGuard { executor, threads: Arc::new(Semaphore::new(MOST_THREADS)), turns: turns.clone() }
    }

    /// Fails once `work` has sent no request and moved no byte for `timeout`, or if it panics.
    pub async fn run<T: Send + 'static>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.run_metered(timeout, &Meter::default(), work).await
    }

    /// The same for work that may have to wait for `meter`, which is no stall.
    pub async fn run_metered<T: Send + 'static>(
        &self,
        timeout: Duration,
        meter: &Meter,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.turns.take(self.watch(timeout, meter, Box::pin(work))).await
    }

    async fn watch<T: Send + 'static>(
        &self,
        timeout: Duration,
        meter: &Meter,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let requests = Arc::<AtomicU64>::default();
        let work = tally_progress(requests.clone(), work);
        let progress = || requests.load(Relaxed);
        let mut running = std::pin::pin!(async {
            let thread = self.threads.clone().acquire_owned().await;
            catching_panics(self.executor.run(work.inspect(move |_| drop(thread)))).await
        });
        loop {
            let before = progress();
            match tokio::time::timeout(timeout, &mut running).await {
                Ok(outcome) => return outcome,
                Err(_) if progress() == before && !meter.is_throttled() => {
                    return Err(Error::unavailable(format!("no answer within `stall_timeout` ({timeout:?})")));
                }
                Err(_) => {}
            }
        }
    }
}
