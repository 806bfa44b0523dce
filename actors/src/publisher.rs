//! The publisher, one per dataset: commits a batch of edits, and applies it to the new tip after a lost CAS.

use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Commit, Dataset, Edit, Entropy, ErrorKind, Published, Result, check_outputs_exist};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::{Instant, sleep};

use crate::DatasetBoard;
use crate::executor::Watched;

/// A CAS is lost just after a writer's commit, which is the best moment to try again; so these do not wait.
const IMMEDIATE_RETRIES: u32 = 3;
/// Repeating a publish that failed in the store also settles whether it landed.
const STORE_RETRIES: u32 = 2;

pub struct PublishRequest {
    pub dataset: Arc<dyn Dataset>,
    pub edits: Arc<[Edit]>,
    /// The version that the edits were made on.
    pub base: String,
    pub retries: u32,
    pub timeout: Duration,
    pub reply: Box<dyn FnOnce(Result<Published>) + Send>,
}

#[derive(Clone)]
pub struct Publisher {
    pub calls: Watched,
    pub entropy: Entropy,
    pub board: Arc<DatasetBoard>,
}

impl Actor for Publisher {
    type Msg = PublishRequest;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<PublishRequest>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<PublishRequest>,
        request: PublishRequest,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let PublishRequest { dataset, edits, base, retries, timeout, reply } = request;
        let publisher = self.clone();
        reply(self.calls.run(timeout, async move { publisher.publish(&*dataset, &edits, &base, retries).await }).await);
        Ok(())
    }
}

impl Publisher {
    pub async fn publish(&self, dataset: &dyn Dataset, edits: &[Edit], base: &str, retries: u32) -> Result<Published> {
        let started = Instant::now();
        dataset.store().check_conditional_writes(&self.entropy).await?;
        check_outputs_exist(dataset.store(), edits).await?;
        let (mut conflicts, mut store_failures) = (0, 0);
        loop {
            let error = match dataset.publish(Commit { edits, base: (conflicts == 0).then_some(base) }).await {
                Ok(published) => {
                    self.board.observe_publish(started.elapsed());
                    return Ok(published);
                }
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::Conflict => {
                    conflicts += 1;
                    self.board.update(|status| status.totals.conflicts += 1);
                    if conflicts > retries {
                        return Err(error);
                    }
                    let id = &self.board.id;
                    tracing::warn!(
                        dataset = id.dataset,
                        r#ref = id.ref_name,
                        conflicts,
                        "lost the CAS; applying the merges to the new tip"
                    );
                    if conflicts > IMMEDIATE_RETRIES {
                        sleep(Duration::from_millis(100).mul_f64(self.entropy.fraction())).await;
                    }
                }
                ErrorKind::Unavailable if store_failures < STORE_RETRIES => {
                    store_failures += 1;
                    sleep(Duration::from_millis(200) * store_failures).await;
                }
                _ => return Err(error),
            }
        }
    }
}
