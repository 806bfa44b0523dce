//! Bounds the calls of one kind that the datasets of a store make at once. Each takes a thread and some descriptors, and
//! thousands of Refs can be due at the same moment.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::sleep;

/// A call that takes longer gives its turn up, so that a few slow or hung ones cannot keep the others waiting.
const LONGEST_TURN: Duration = Duration::from_secs(1);
/// Further slow calls keep their turns.
const SLOW_CALLS_PER_TURN: usize = 4;

#[derive(Clone)]
pub struct Turns {
    quick: Arc<Semaphore>,
    slow: Arc<Semaphore>,
}

impl Turns {
    pub fn new(at_once: usize) -> Turns {
        Turns { quick: Semaphore::new(at_once).into(), slow: Semaphore::new(SLOW_CALLS_PER_TURN * at_once).into() }
    }

    /// `call` must start nothing before it is polled.
    pub async fn take<F: Future>(&self, call: F) -> F::Output {
        let mut call = std::pin::pin!(call);
        let turn = self.quick.acquire().await;
        let step_aside = async {
            sleep(LONGEST_TURN).await;
            self.slow.acquire().await
        };
        let _place = tokio::select! {
            biased;
            output = &mut call => return output,
            place = step_aside => place,
        };
        drop(turn);
        call.await
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use tokio::time::Instant;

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
        let began = join_all([60_000; 11].map(call)).await;
        assert_eq!(began[10] - began[0], 60_000, "no more than ten are under way");
    }
}
