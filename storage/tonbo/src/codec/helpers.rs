//! Threads that decode, encode and hash beside a worker's own.
//!
//! A job is a short piece of computing. Only the worker starts jobs, so they stop when it waits for a rate limit.

use std::collections::{BTreeMap, VecDeque};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread::{self, JoinHandle};

use compactd_storage::{Error, Result, TaskIo};
use parking_lot::{Condvar, Mutex};

/// With the worker's own. A file is encoded by one thread at a time, so more would find nothing to do.
const MAX_THREADS: usize = 4;
/// Less is not worth a thread.
const MIN_BYTES: u64 = 256 << 10;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    changed: Condvar,
}

#[derive(Default)]
struct QueueState {
    jobs: VecDeque<Job>,
    is_closed: bool,
}

impl Queue {
    fn take(&self) -> Option<Job> {
        self.state.lock().jobs.pop_front()
    }

    /// `None` once the queue is closed.
    fn await_job(&self) -> Option<Job> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.jobs.is_empty() && !state.is_closed);
        state.jobs.pop_front()
    }
}

/// Dropping them drops the jobs that have not started, and waits for the others.
pub struct Helpers {
    queue: Arc<Queue>,
    threads: Vec<JoinHandle<()>>,
}

/// The result of a job.
pub struct Pending<T> {
    queue: Arc<Queue>,
    result: Receiver<thread::Result<Result<T>>>,
}

/// Long work, cut into jobs.
pub trait Steps: Send + 'static {
    type Outcome: Send + 'static;

    /// Reads about a megabyte at most. `None` asks for another step.
    fn step(&mut self) -> Result<Option<Self::Outcome>>;
}

impl Helpers {
    /// Every job runs on the thread that waits for it.
    pub fn none() -> Helpers {
        Helpers::new(0)
    }

    /// As many as pay off for files of this size.
    pub fn for_bytes(bytes: u64) -> Helpers {
        if bytes < MIN_BYTES {
            return Helpers::none();
        }
        Helpers::new(thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS) - 1)
    }

    fn new(count: usize) -> Helpers {
        let queue = Arc::<Queue>::default();
        let spawn = |_| {
            let queue = queue.clone();
            let serve = move || {
                while let Some(job) = queue.await_job() {
                    job();
                }
            };
            // The work gets done without a thread that the system refuses.
            thread::Builder::new().name("tonbo-helper".to_owned()).spawn(serve).ok()
        };
        Helpers { threads: (0..count).filter_map(spawn).collect(), queue }
    }

    /// With the worker's own.
    pub fn threads(&self) -> usize {
        self.threads.len() + 1
    }

    pub fn start<T: Send + 'static>(&self, job: impl FnOnce() -> Result<T> + Send + 'static) -> Pending<T> {
        let (sender, result) = sync_channel(1);
        let job = move || drop(sender.send(panic::catch_unwind(AssertUnwindSafe(job))));
        self.queue.state.lock().jobs.push_back(Box::new(job));
        self.queue.changed.notify_one();
        Pending { queue: self.queue.clone(), result }
    }

    /// Runs up to `width` of `works` at a time, paying for each step. Returns their outcomes in their order.
    pub async fn side_by_side<S: Steps>(
        &self,
        io: &TaskIo,
        width: usize,
        works: impl IntoIterator<Item = S>,
    ) -> Result<Vec<S::Outcome>> {
        let start_step =
            |(position, mut work): (usize, S)| self.start(move || work.step().map(|outcome| (position, work, outcome)));
        let mut unstarted = works.into_iter().enumerate();
        let mut running: VecDeque<_> = unstarted.by_ref().take(width).map(start_step).collect();
        let mut outcomes = BTreeMap::new();
        while let Some(step) = running.pop_front() {
            let next = match step.wait()? {
                (position, work, None) => Some((position, work)),
                (position, _, Some(outcome)) => {
                    outcomes.insert(position, outcome);
                    unstarted.next()
                }
            };
            io.meter().worked().await;
            running.extend(next.map(start_step));
        }
        Ok(outcomes.into_values().collect())
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        *self.queue.state.lock() = QueueState { jobs: VecDeque::new(), is_closed: true };
        self.queue.changed.notify_all();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl<T> Pending<T> {
    /// Runs waiting jobs until this one is done. A panic of the job is passed on.
    pub fn wait(self) -> Result<T> {
        let result = loop {
            if let Ok(result) = self.result.try_recv() {
                break result;
            }
            match self.queue.take() {
                Some(job) => job(),
                None => break self.result.recv().map_err(|_| Error::defect("a job has outlived its helpers"))?,
            }
        };
        result.unwrap_or_else(|panic| panic::resume_unwind(panic))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_job_gives_its_own_result_with_any_number_of_threads() {
        for count in [0, 1, 3] {
            let helpers = Helpers::new(count);
            let pending: Vec<_> = (0..100).map(|number| helpers.start(move || Ok(number))).collect();
            assert!(pending.into_iter().rev().map(|job| job.wait().unwrap()).eq((0..100).rev()));
        }
    }

    #[test]
    #[should_panic(expected = "in a job")]
    fn a_panic_reaches_the_thread_that_waits() {
        let helpers = Helpers::new(1);
        let _ = helpers.start::<()>(|| panic!("in a job")).wait();
    }
}
