//! Starting and stopping the actors.

use std::sync::Arc;

use compactd_storage::{Dataset, Edit, Error, ErrorKind, Refusal, Result, TaskIo, check_outputs_exist, prove};
use futures::{StreamExt, stream};
use ractor::{Actor, ActorRef};
use tokio::sync::oneshot;

use crate::publisher::{Publication, Publisher};
use crate::runtime::Runtime;
use crate::settings::{DatasetSpec, Limits};
use crate::status::Report;
use crate::supervisor::{Supervisor, SupervisorMessage, SupervisorStart};

/// Enough to hide the round trips of a remote store, in little memory.
const CHECKS_AT_ONCE: usize = 16;

/// The running actors. Dropping it stops them at once, and nothing more is published.
pub struct Pipeline {
    supervisor: ActorRef<SupervisorMessage>,
}

impl Pipeline {
    async fn spawn(runtime: Runtime, start: SupervisorStart) -> Result<Pipeline> {
        let spawned = Supervisor::spawn(None, Supervisor(runtime), start).await;
        Ok(Pipeline { supervisor: spawned.map_err(|cause| Error::io("start", "the supervisor", cause))?.0 })
    }

    /// Keeps `datasets` compacted until it is stopped.
    pub async fn start(runtime: Runtime, limits: Limits, datasets: Vec<DatasetSpec>) -> Result<Pipeline> {
        Pipeline::spawn(runtime, SupervisorStart { limits, datasets, reply: None }).await
    }

    /// One survey, its tasks, and one publish at the end.
    pub async fn run_once(runtime: Runtime, mut limits: Limits, dataset: DatasetSpec) -> Result<Report> {
        limits.pressure.enabled = false;
        let (sender, outcome) = oneshot::channel();
        let reply = Box::new(move |outcome| drop(sender.send(outcome)));
        let start = SupervisorStart { limits, datasets: vec![dataset.for_one_shot()], reply: Some(reply) };
        let _pipeline = Pipeline::spawn(runtime, start).await?;
        outcome.await.unwrap_or_else(|_| Err(Error::unavailable("an actor of the pipeline stopped unexpectedly")))
    }

    /// The last step of a one-shot run alone, for edits that other processes have made on `base`.
    pub async fn publish(
        runtime: Runtime,
        spec: &DatasetSpec,
        dataset: Arc<dyn Dataset>,
        edits: Vec<Edit>,
        base: String,
    ) -> Result<Report> {
        let registration = runtime.status.register(&spec.id);
        let publisher = Publisher { entropy: runtime.entropy, status: registration.entry.clone() };
        let (retries, may_cut_lineage) = (spec.publish.retries, spec.plan.may_cut_lineage());
        let publish = async move {
            let mut report = Report::default();
            let edits = prove_again(&*dataset, edits, &mut report).await?.into();
            let publication = Publication { edits, base, retries, may_cut_lineage };
            let (outcome, conflicts) = publisher.publish(&*dataset, &publication).await;
            let published = outcome?;
            for (position, error) in &published.rejected {
                report.refused.push(Refusal::of_edit(&publication.edits[*position], error));
            }
            report.count(&publication.edits, &published);
            report.conflicts = u64::from(conflicts);
            Ok(report)
        };
        runtime.executor.run(publish).await
    }

    /// Takes new settings. A dataset that stays keeps its lease, its work under way and the time of its last publish.
    pub fn reconfigure(&self, limits: Limits, datasets: Vec<DatasetSpec>) {
        // If the supervisor is gone, `stopped` says so.
        drop(self.supervisor.cast(SupervisorMessage::Reconfigure(Box::new(limits), datasets)));
    }

    /// Resolves when the supervisor has stopped, for whatever reason.
    pub async fn stopped(&self) {
        let _ = self.supervisor.wait(None).await;
    }

    /// Abandons the merges under way, publishes the finished ones where the settings allow, and gives the leases back.
    pub async fn stop(self) {
        drop(self.supervisor.cast(SupervisorMessage::Shutdown));
        self.stopped().await;
    }
}

/// The edits whose stored outputs pass their check now. They may have lain in the store for hours since their worker
/// checked them. The others go into `report`.
async fn prove_again(dataset: &dyn Dataset, edits: Vec<Edit>, report: &mut Report) -> Result<Vec<Edit>> {
    check_outputs_exist(dataset.store(), &edits).await?;
    let io = &TaskIo::for_metadata(dataset.store());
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
