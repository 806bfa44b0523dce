//! Bounds the calls of one kind that the datasets of a store make at once. Each takes a thread and some descriptors, and
//! thousands of Refs can be due at the same moment.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::timeout;

/// A call that takes longer goes on without its turn, so that slow or hung ones cannot keep the others waiting.
const LONGEST_TURN: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Turns(Arc<Semaphore>);

impl Turns {
    pub fn new(at_once: usize) -> Turns {
        Turns(Arc::new(Semaphore::new(at_once)))
    }

    /// `call` must start nothing before it is polled.
    pub async fn take<F: Future>(&self, call: F) -> F::Output {
        let mut call = std::pin::pin!(call);
        let turn = self.0.acquire().await;
        if let Ok(output) = timeout(LONGEST_TURN, &mut call).await {
            return output;
        }
        drop(turn);
        call.await
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn calls_wait_for_quick_ones_but_not_for_those_that_hang() {
        let (turns, start) = (Turns::new(2), Instant::now());
        let call = |milliseconds| {
            turns.take(async move {
                let began = start.elapsed().as_millis();
                sleep(Duration::from_millis(milliseconds)).await;
                began
            })
        };
        assert_eq!(join_all([100, 100, 60_000, 60_000, 100].map(call)).await, [0, 0, 100, 100, 1100]);
    }
}
