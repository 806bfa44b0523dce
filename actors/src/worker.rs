//! A shard worker: runs one job at a time, and reports only when its outputs are durable and have passed their check.

use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Dataset, Edit, JobIo, Result, Task, prove};
use futures::{StreamExt, stream};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::Instant;

use crate::{Executor, Limits};

/// One large merge, or several small ones that share their syncs.
pub struct Job {
    pub dataset: Arc<dyn Dataset>,
    pub tasks: Vec<Task>,
    pub io: JobIo,
    /// Gets an outcome for each task, in order.
    pub reply: Box<dyn FnOnce(Vec<Outcome>) + Send>,
}

pub type Outcome = Result<(Edit, Duration)>;

pub struct Worker(pub Executor);

impl Actor for Worker {
    type Msg = Job;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Job>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(&self, _: ActorRef<Job>, job: Job, (): &mut ()) -> Result<(), ActorProcessingErr> {
        let Job { dataset, tasks, io, reply } = job;
        reply(self.0.run(execute(dataset, tasks, io)).await);
        Ok(())
    }
}

async fn execute(dataset: Arc<dyn Dataset>, tasks: Vec<Task>, io: JobIo) -> Vec<Outcome> {
    // Small merges on a remote store mostly wait for round trips, so they wait together.
    let shares = (io.memory() as u64 / Limits::MIN_JOB_MEMORY) as usize;
    let overlap = dataset.store().read_overlap().min(tasks.len()).min(shares).max(1);
    let (dataset, share) = (&dataset, &io.share(overlap));
    let run = |task: Task| async move {
        let started = Instant::now();
        Ok((dataset.execute(&task, share).await?, started.elapsed()))
    };
    let outcomes: Vec<Outcome> = stream::iter(tasks).map(run).buffered(overlap).collect().await;
    let settled = io.settle().await;
    let check = |outcome: Outcome| async {
        let ((mut edit, merging), started) = (outcome?, Instant::now());
        let proof = match settled.clone() {
            Ok(()) => prove(dataset.as_ref(), &mut edit, share).await,
            Err(error) => Err(error),
        };
        if proof.is_err() {
            dataset.discard(std::slice::from_ref(&edit)).await;
        }
        proof.map(|()| (edit, merging + started.elapsed()))
    };
    stream::iter(outcomes).map(check).buffered(overlap).collect().await
}
