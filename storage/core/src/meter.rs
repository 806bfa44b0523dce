//! Counts the bytes that an assignment moves, and holds it to the rate limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Pause, Throttle, Throttles, tally_progress};

/// Byte counts that others can watch while the work goes on. The default one never makes anything wait.
#[derive(Debug, Default)]
pub struct Meter {
    read: AtomicU64,
    written: AtomicU64,
    work_steps: AtomicU64,
    /// Bytes moved in scratch space by code that cannot wait. The assignment's next step pays for them.
    unpaid_reads: AtomicUsize,
    unpaid_writes: AtomicUsize,
    request_steps: Arc<AtomicU64>,
    /// A meter that counts along, such as the dataset's above an assignment's.
    parent: Option<Arc<Meter>>,
    throttles: Arc<Throttles>,
    pause: Arc<Pause>,
    throttled_until: Mutex<Option<Instant>>,
}

impl Meter {
    /// A meter that also counts into `parent`, and makes its assignment wait for `throttles` and `pause`.
    pub fn within(parent: &Arc<Meter>, throttles: &Arc<Throttles>, pause: &Arc<Pause>) -> Arc<Meter> {
        let (throttles, pause) = (throttles.clone(), pause.clone());
        Arc::new(Meter { parent: Some(parent.clone()), throttles, pause, ..Meter::default() })
    }

    /// The total read from the store so far, without scratch space.
    pub fn bytes_read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    /// The total written to the store so far, without scratch space.
    pub fn bytes_written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    /// Rises for as long as the assignment is getting anywhere.
    pub fn progress(&self) -> u64 {
        self.bytes_read() + self.bytes_written() + self.work_steps.load(Relaxed) + self.request_steps.load(Relaxed)
    }

    /// Runs `work` so that a request of its own that is slow, but moves, counts as progress.
    pub fn following<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        tally_progress(self.request_steps.clone(), work)
    }

    /// Waiting for a rate limit, or for a pause to end, is no stall.
    pub fn is_throttled(&self) -> bool {
        self.pause.is_on() || self.throttled_until.lock().is_some_and(|until| until >= Instant::now())
    }

    /// Counts bytes that have been read from the store, and waits for the rate limits.
    pub async fn read(&self, bytes: usize) {
        self.owe_read(bytes);
        self.add(bytes, |meter| &meter.read).await;
    }

    pub(crate) async fn wrote(&self, bytes: usize) {
        self.owe_write(bytes);
        self.add(bytes, |meter| &meter.written).await;
    }

    /// Notes a step of computing or spilling. It is progress, and waits for the rate limits if spills have passed them.
    pub async fn worked(&self) {
        self.add(1, |meter| &meter.work_steps).await;
    }

    /// Counts bytes that code which cannot wait has read from the store. The next step pays for them.
    pub(crate) fn read_on_credit(&self, bytes: usize) {
        self.owe_read(bytes);
        self.count(bytes, |meter| &meter.read);
    }

    pub(crate) fn owe_read(&self, bytes: usize) {
        self.unpaid_reads.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn owe_write(&self, bytes: usize) {
        self.unpaid_writes.fetch_add(bytes, Relaxed);
    }

    async fn pay(&self, throttle: &Throttle, unpaid: &AtomicUsize) {
        if let bytes @ 1.. = unpaid.swap(0, Relaxed) {
            throttle.pay(bytes, |until| *self.throttled_until.lock() = Some(until)).await;
        }
    }

    fn count(&self, bytes: usize, counter: fn(&Meter) -> &AtomicU64) {
        for meter in std::iter::successors(Some(self), |meter| meter.parent.as_deref()) {
            counter(meter).fetch_add(bytes as u64, Relaxed);
        }
    }

    async fn add(&self, bytes: usize, counter: fn(&Meter) -> &AtomicU64) {
        self.count(bytes, counter);
        // Local IO never suspends, so this is where an assignment can be cancelled.
        tokio::task::yield_now().await;
        self.pause.wait_until_off().await;
        self.pay(&self.throttles.read, &self.unpaid_reads).await;
        self.pay(&self.throttles.write, &self.unpaid_writes).await;
    }
}
