//! A worker: runs one assignment, and reports only when its outputs are durable and have passed their check.

use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Dataset, Edit, Error, Task, TaskIo, prove};
use futures::{StreamExt, stream};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::Instant;

use crate::executor::Executor;
use crate::runtime::Reply;
use crate::settings::Limits;

/// A worker starts no further task of its assignment after this long, so that what is finished can be published.
const ASSIGNMENT_TIME: Duration = Duration::from_secs(2);

/// How one task ended.
pub enum Outcome {
    Merged {
        edit: Edit,
        duration: Duration,
    },
    /// `input` is the identity of the input that the error names.
    Failed {
        error: Error,
        input: Option<u64>,
    },
    NotStarted,
}

impl Outcome {
    pub fn into_edit(self) -> Option<Edit> {
        match self {
            Outcome::Merged { edit, .. } => Some(edit),
            _ => None,
        }
    }
}

pub struct Work {
    pub dataset: Arc<dyn Dataset>,
    pub tasks: Vec<Task>,
    pub io: TaskIo,
    pub nice: u8,
    /// Gets an outcome for each task, in order.
    pub reply: Reply<Vec<Outcome>>,
}

pub struct Worker(pub Executor);

impl Actor for Worker {
    type Msg = Work;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Work>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(&self, _: ActorRef<Work>, work: Work, (): &mut ()) -> Result<(), ActorProcessingErr> {
        let Work { dataset, tasks, io, nice, reply } = work;
        let meter = io.meter().clone();
        reply(self.0.run_nicely(nice, meter.following(run_all(dataset, tasks, io))).await);
        Ok(())
    }
}

async fn run_all(dataset: Arc<dyn Dataset>, tasks: Vec<Task>, io: TaskIo) -> Vec<Outcome> {
    // Small merges on a remote store mostly wait for round trips, so they wait together.
    let shares = (io.memory() as u64 / Limits::MIN_TASK_MEMORY) as usize;
    let overlap = dataset.store().read_overlap().min(tasks.len()).min(shares).max(1);
    let (dataset, share, began) = (dataset.as_ref(), &io.share(overlap), Instant::now());
    let run = |(position, task): (usize, Task)| async move {
        if position > 0 && began.elapsed() > ASSIGNMENT_TIME {
            return Outcome::NotStarted;
        }
        run(dataset, &task, share).await
    };
    let outcomes: Vec<Outcome> = stream::iter(tasks.into_iter().enumerate()).map(run).buffered(overlap).collect().await;
    let settle_failure = &io.settle().await.err();
    let check = |outcome: Outcome| check(dataset, outcome, settle_failure.clone(), share);
    stream::iter(outcomes).map(check).buffered(overlap).collect().await
}

async fn run(dataset: &dyn Dataset, task: &Task, io: &TaskIo) -> Outcome {
    let began = Instant::now();
    match dataset.execute(task, io).await {
        Ok(edit) => Outcome::Merged { edit, duration: began.elapsed() },
        Err(error) => {
            let named = error.object().and_then(|object| dataset.input_named(task, object));
            let input = named.filter(|named| task.inputs().any(|input| input.identity == *named));
            Outcome::Failed { error, input }
        }
    }
}

async fn check(dataset: &dyn Dataset, outcome: Outcome, settle_failure: Option<Error>, io: &TaskIo) -> Outcome {
    let Outcome::Merged { mut edit, duration } = outcome else { return outcome };
    let began = Instant::now();
    let proof = match settle_failure {
        None => prove(dataset, &mut edit, io).await,
        Some(error) => Err(error),
    };
    match proof {
        Ok(()) => Outcome::Merged { edit, duration: duration + began.elapsed() },
        Err(error) => {
            dataset.discard(std::slice::from_ref(&edit)).await;
            Outcome::Failed { error, input: None }
        }
    }
}
