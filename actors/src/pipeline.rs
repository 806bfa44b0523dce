//! Starting and stopping the actors.

use std::sync::Arc;

use compactd_storage::{
    Clock, Dataset, Edit, Entropy, Error, ErrorKind, JobIo, Owner, Refusal, Result, check_outputs_exist, prove,
};
use futures::{StreamExt, stream};
use ractor::{Actor, ActorRef};
use tokio::sync::oneshot;

use crate::executor::Watched;
use crate::publisher::Publisher;
use crate::supervisor::{Message, Start, Supervisor};
use crate::{Board, DatasetId, DatasetSpec, Executor, Limits, Report, Sensor};

/// Enough to hide the round trips of a remote store, in little memory.
const CHECKS_AT_ONCE: usize = 16;

/// What the pipeline takes from the world around it.
#[derive(Clone)]
pub struct Runtime {
    pub executor: Executor,
    pub clock: Arc<dyn Clock>,
    pub entropy: Entropy,
    pub board: Board,
    pub sensor: Arc<dyn Sensor>,
    pub owner: Owner,
}

/// Dropping it stops the actors at once, as a crash would.
pub struct Pipeline {
    supervisor: ActorRef<Message>,
}

impl Pipeline {
    async fn spawn(start: Start) -> Result<Pipeline> {
        let spawned = Supervisor::spawn(None, Supervisor, start).await;
        Ok(Pipeline { supervisor: spawned.map_err(|cause| Error::io("start", "the supervisor", cause))?.0 })
    }

    /// Keeps `datasets` compacted until it is stopped.
    pub async fn start(runtime: Runtime, limits: Limits, datasets: Vec<DatasetSpec>) -> Result<Pipeline> {
        Pipeline::spawn(Start { runtime, limits, datasets, reply: None }).await
    }

    /// One cycle, with one publish at its end. Someone is waiting for it, so it puts nothing off.
    pub async fn run_once(runtime: Runtime, mut limits: Limits, mut dataset: DatasetSpec) -> Result<Report> {
        (limits.pressure.enabled, dataset.publish.after_quiet, dataset.plan.max_cycle_bytes) = (false, None, u64::MAX);
        dataset.plan.does_due_chores = false;
        let (reply, outcome) = oneshot::channel();
        let _pipeline = Pipeline::spawn(Start { runtime, limits, datasets: vec![dataset], reply: Some(reply) }).await?;
        outcome.await.unwrap_or_else(|_| Err(Error::unavailable("the supervisor stopped unexpectedly")))
    }

    /// The last step of a cycle alone, for edits that other processes have made on `base`.
    pub async fn publish(
        runtime: Runtime,
        id: &DatasetId,
        dataset: Arc<dyn Dataset>,
        edits: Vec<Edit>,
        base: String,
        retries: u32,
    ) -> Result<Report> {
        let publisher =
            Publisher { calls: Watched::new(runtime.executor), entropy: runtime.entropy, board: runtime.board.add(id) };
        runtime
            .executor
            .run(async move {
                let mut report = Report::default();
                let proven = prove_again(&*dataset, edits, &mut report).await?;
                let published = publisher.publish(&*dataset, &proven, &base, retries).await?;
                let rejected = published.rejected.iter();
                report.refused.extend(rejected.map(|(position, error)| Refusal::of_edit(&proven[*position], error)));
                report.count(&proven, &published);
                report.conflicts = publisher.board.status().totals.conflicts;
                Ok(report)
            })
            .await
    }

    /// Takes new settings. A dataset that stays keeps its work under way, unless it has to be opened differently.
    pub fn reconfigure(&self, limits: Limits, datasets: Vec<DatasetSpec>) {
        // If the supervisor is gone, `stopped` says so.
        drop(self.supervisor.cast(Message::Reconfigure(limits, datasets)));
    }

    /// Resolves when the supervisor has stopped, for whatever reason.
    pub async fn stopped(&self) {
        let _ = self.supervisor.wait(None).await;
    }

    /// Abandons the merges under way. Nothing refers to their outputs, so nothing is lost.
    pub async fn stop(self) {
        self.supervisor.stop(None);
        self.stopped().await;
    }
}

/// The edits whose stored outputs pass their check now. They may have lain in the store for hours since their worker
/// checked them. The others go into `report`.
async fn prove_again(dataset: &dyn Dataset, edits: Vec<Edit>, report: &mut Report) -> Result<Vec<Edit>> {
    check_outputs_exist(dataset.store(), &edits).await?;
    let io = &JobIo::for_metadata(dataset.store());
    let check = |mut edit: Edit| async move {
        if let Some(rows) = &mut edit.rows {
            rows.written = None;
        }
        let outcome = prove(dataset, &mut edit, io).await;
        (edit, outcome)
    };
    let mut checked = stream::iter(edits).map(check).buffered(dataset.store().read_overlap().min(CHECKS_AT_ONCE));
    let mut proven = Vec::new();
    while let Some((edit, outcome)) = checked.next().await {
        match outcome {
            Ok(()) => proven.push(edit),
            Err(error) if error.kind() == ErrorKind::Defect => report.refused.push(Refusal::of_edit(&edit, &error)),
            // The dataset that it was made for is gone.
            Err(error) if error.kind() == ErrorKind::Expired => report.merges_dropped += 1,
            Err(error) => return Err(error),
        }
    }
    report.bytes_read = io.meter().bytes_read();
    Ok(proven)
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        self.supervisor.kill();
    }
}
