//! The publisher, one per dataset: makes its commits, one at a time, and tries again on the new tip after a lost CAS.

use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Commit, Dataset, Edit, Entropy, ErrorKind, LineageCut, Published, Result, check_outputs_exist};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::{Instant, sleep};

use crate::backoff::back_off;
use crate::runtime::Reply;
use crate::stall_guard::StallGuard;
use crate::status::DatasetEntry;

/// A CAS is lost just after a writer's commit, which is the best moment to try again; so these do not wait.
const IMMEDIATE_RETRIES: u32 = 3;
const FIRST_CONFLICT_DELAY: Duration = Duration::from_millis(50);
const LONGEST_CONFLICT_DELAY: Duration = Duration::from_millis(200);
/// Repeating a publish that failed in the store also settles whether it landed.
const STORE_RETRIES: u32 = 2;
const STORE_RETRY_DELAY: Duration = Duration::from_millis(200);

pub struct PublisherMessage {
    pub dataset: Arc<dyn Dataset>,
    /// How long it may get nowhere.
    pub timeout: Duration,
    pub request: Request,
}

pub enum Request {
    Publish(Publication, Reply<(Result<Published>, u32)>),
    CutLineage(Reply<Result<LineageCut>>),
}

/// A batch of edits, and the terms on which it is committed.
pub struct Publication {
    pub edits: Arc<[Edit]>,
    /// The version that the first try expects.
    pub base: String,
    /// How often it may go on to a newer version.
    pub retries: u32,
    pub may_cut_lineage: bool,
}

/// A cut cannot wait behind the publishes of other datasets.
pub struct PublisherCalls {
    pub publishes: StallGuard,
    pub cuts: StallGuard,
}

#[derive(Clone)]
pub struct Publisher {
    pub entropy: Entropy,
    pub status: Arc<DatasetEntry>,
}

impl Actor for Publisher {
    type Msg = PublisherMessage;
    type State = PublisherCalls;
    type Arguments = PublisherCalls;

    async fn pre_start(
        &self,
        _: ActorRef<PublisherMessage>,
        calls: PublisherCalls,
    ) -> Result<PublisherCalls, ActorProcessingErr> {
        Ok(calls)
    }

    async fn handle(
        &self,
        _: ActorRef<PublisherMessage>,
        message: PublisherMessage,
        calls: &mut PublisherCalls,
    ) -> Result<(), ActorProcessingErr> {
        let (PublisherMessage { dataset, timeout, request }, publisher) = (message, self.clone());
        match request {
            Request::Publish(publication, reply) => {
                let publish = async move { Ok(publisher.publish(&*dataset, &publication).await) };
                reply(calls.publishes.run(timeout, publish).await.unwrap_or_else(|error| (Err(error), 0)));
            }
            Request::CutLineage(reply) => {
                reply(calls.cuts.run(timeout, async move { publisher.cut_lineage(&*dataset).await }).await);
            }
        }
        Ok(())
    }
}

impl Publisher {
    /// Returns the outcome, and how often another commit came first.
    pub async fn publish(&self, dataset: &dyn Dataset, publication: &Publication) -> (Result<Published>, u32) {
        let Publication { edits, base, retries, may_cut_lineage } = publication;
        let began = Instant::now();
        let mut retrying = Retrying { publisher: self, retries: *retries, conflicts: 0, store_failures: 0 };
        let outcome = async {
            dataset.store().check_conditional_writes(&self.entropy).await?;
            check_outputs_exist(dataset.store(), edits).await?;
            loop {
                let base = (retrying.conflicts == 0).then_some(base.as_str());
                let attempt = dataset.publish(Commit { edits, base, may_cut_lineage: *may_cut_lineage }).await;
                if let Some(published) = retrying.settle(attempt).await? {
                    self.status.record_publish_duration(began.elapsed());
                    return Ok(published);
                }
            }
        };
        (outcome.await, retrying.conflicts)
    }

    async fn cut_lineage(&self, dataset: &dyn Dataset) -> Result<LineageCut> {
        dataset.store().check_conditional_writes(&self.entropy).await?;
        let mut retrying = Retrying { publisher: self, retries: IMMEDIATE_RETRIES, conflicts: 0, store_failures: 0 };
        loop {
            if let Some(cut) = retrying.settle(dataset.cut_lineage().await).await? {
                return Ok(cut);
            }
        }
    }
}

/// The failed attempts at one commit.
struct Retrying<'a> {
    publisher: &'a Publisher,
    retries: u32,
    conflicts: u32,
    store_failures: u32,
}

impl Retrying<'_> {
    /// `None`, after the pause that is due, if the commit is to be tried again.
    async fn settle<T>(&mut self, attempt: Result<T>) -> Result<Option<T>> {
        let error = match attempt {
            Ok(committed) => return Ok(Some(committed)),
            Err(error) => error,
        };
        let Publisher { entropy, status } = self.publisher;
        match error.kind() {
            ErrorKind::Conflict => {
                self.conflicts += 1;
                status.update(|status| status.totals.conflicts += 1);
                if self.conflicts > self.retries {
                    return Err(error);
                }
                tracing::warn!(
                    dataset = status.id.dataset,
                    r#ref = status.id.ref_name,
                    conflicts = self.conflicts,
                    "lost the CAS; applying the merges to the new tip"
                );
                if let Some(pauses @ 1..) = self.conflicts.checked_sub(IMMEDIATE_RETRIES) {
                    sleep(back_off(FIRST_CONFLICT_DELAY, pauses, LONGEST_CONFLICT_DELAY).mul_f64(entropy.fraction()))
                        .await;
                }
            }
            ErrorKind::Unavailable if self.store_failures < STORE_RETRIES => {
                self.store_failures += 1;
                sleep(STORE_RETRY_DELAY * self.store_failures).await;
            }
            _ => return Err(error),
        }
        Ok(None)
    }
}
