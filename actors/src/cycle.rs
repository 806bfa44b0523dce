//! The work of one plan, from its queue of tasks to the last publish.

use std::collections::{BTreeSet, VecDeque};
use std::num::NonZeroU64;
use std::sync::Arc;

use compactd_storage::{Counts, Edit, Key, Published, Refusal, Task, shard_of};
use serde::Serialize;
use tokio::time::Instant;

use crate::Plan;

/// Far more shards than workers, so that two large groups seldom have to take turns.
const SHARDS: NonZeroU64 = NonZeroU64::new(1 << 16).expect("not zero");
/// Small merges are handed out together, up to this many and this size.
const JOB_TASKS: usize = 32;
const JOB_BYTES: u64 = 32 << 20;

/// What a cycle did. The first four keys are those of the DreamDB SDK.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    pub manifest: Option<String>,
    pub cells_examined: u64,
    pub cells_compacted: u64,
    pub fragments_collapsed: u64,
    pub merges: u64,
    /// Merges whose inputs were gone when their turn came to be published.
    pub merges_dropped: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub conflicts: u64,
    pub refused: Vec<Refusal>,
    /// Why fragments that the policy might have merged were left.
    pub held: Vec<String>,
    /// Where a shard's worker left its edits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<Key>,
    #[serde(flatten)]
    pub counts: Counts,
    /// After a purge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub still_holding: Option<Vec<String>>,
    /// The edits that were kept back, and the version that they were made on.
    #[serde(skip)]
    pub unpublished: Option<(String, Vec<Edit>)>,
    #[serde(skip)]
    pub compacted_groups: BTreeSet<(String, String)>,
}

impl Report {
    fn add_counts(&mut self, counts: &Counts) {
        counts.iter().for_each(|(name, count)| *self.counts.entry(name.clone()).or_default() += count);
    }

    /// Counts a publish of `edits`, and returns how many merges and fragments it committed.
    pub(crate) fn count(&mut self, edits: &[Edit], published: &Published) -> (u64, u64) {
        let (mut merges, mut fragments) = (0, 0);
        for (edit, _) in edits.iter().zip(&published.applied).filter(|(_, is_applied)| **is_applied) {
            merges += 1;
            fragments += edit.fragments;
            self.add_counts(&edit.counts);
            if self.compacted_groups.insert((edit.field.clone(), edit.group.clone())) {
                self.cells_compacted += edit.cells;
            }
        }
        self.add_counts(&published.counts);
        self.merges += merges;
        self.merges_dropped += edits.len() as u64 - merges;
        self.fragments_collapsed += fragments;
        self.manifest = published.version.clone().or(self.manifest.take());
        (merges, fragments)
    }
}

/// Edits on their way into one commit. A batch never changes: that is how a format recognises a repeat.
#[derive(Default)]
pub struct Batch {
    pub tasks: Vec<Task>,
    pub edits: Arc<[Edit]>,
    pub is_in_flight: bool,
}

pub struct Cycle {
    /// The version that the next publish expects.
    pub base: String,
    queue: VecDeque<(u64, Task)>,
    busy_shards: BTreeSet<u64>,
    finished: Vec<(Task, Edit)>,
    /// Since when there has been something to publish.
    pub first_finished_at: Option<Instant>,
    /// The longest deferral has passed, so this cycle does not yield to load.
    pub is_forced: bool,
    pub batch: Option<Batch>,
    pub report: Report,
}

impl Cycle {
    pub fn new(plan: Plan) -> Cycle {
        let held = plan
            .survey
            .fields
            .iter()
            .filter_map(|field| Some(format!("field `{}`: {}", field.name, field.held.as_ref()?)))
            .collect();
        Cycle {
            base: plan.survey.version.clone(),
            queue: plan.tasks.into_iter().map(|task| (shard_of(&task.group().key, SHARDS), task)).collect(),
            busy_shards: BTreeSet::new(),
            finished: Vec::new(),
            first_finished_at: plan.survey.is_behind.then(Instant::now),
            is_forced: false,
            batch: None,
            report: Report { cells_examined: plan.cells_examined, refused: plan.refused, held, ..Report::default() },
        }
    }

    pub fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn is_merging(&self) -> bool {
        self.has_queue() || !self.busy_shards.is_empty()
    }

    pub fn is_over(&self) -> bool {
        !self.is_merging() && self.first_finished_at.is_none() && self.batch.is_none()
    }

    /// The tasks of the next job. Their shards belong to that job until [`Cycle::end_job`].
    /// A task that `must_run_alone` cannot take others down with it.
    pub fn start_job(&mut self, workers: usize, must_run_alone: impl Fn(&Task) -> bool) -> Vec<Task> {
        let most = self.queue.len().div_ceil(workers).min(JOB_TASKS);
        let (mut taken, mut bytes, mut position) = (Vec::new(), 0u64, 0);
        while let Some((shard, task)) = self.queue.get(position).filter(|_| taken.len() < most) {
            if self.busy_shards.contains(shard) {
                position += 1;
                continue;
            }
            bytes = bytes.saturating_add(if must_run_alone(task) { u64::MAX } else { task.merge.bytes });
            if bytes > JOB_BYTES && !taken.is_empty() {
                break;
            }
            taken.extend(self.queue.remove(position));
        }
        self.busy_shards.extend(taken.iter().map(|(shard, _)| *shard));
        taken.into_iter().map(|(_, task)| task).collect()
    }

    pub fn end_job(&mut self, tasks: &[Task]) {
        for task in tasks {
            self.busy_shards.remove(&shard_of(&task.group().key, SHARDS));
        }
    }

    /// Leaves the tasks that have not started to a later cycle.
    pub fn abandon_queue(&mut self) {
        self.queue.clear();
    }

    pub fn finish(&mut self, task: Task, edit: Edit) {
        self.first_finished_at.get_or_insert_with(Instant::now);
        self.finished.push((task, edit));
    }

    /// Puts all finished edits into a batch, unless one is still waiting.
    pub fn seal_batch(&mut self) -> &mut Batch {
        self.batch.get_or_insert_with(|| {
            self.first_finished_at = None;
            // Workers finish in any order; the commit should not depend on it.
            self.finished
                .sort_by_key(|(task, _)| (task.field, task.chore, task.group, task.merge.inputs.first().copied()));
            let (tasks, edits): (Vec<Task>, Vec<Edit>) = self.finished.drain(..).unzip();
            Batch { tasks, edits: edits.into(), is_in_flight: false }
        })
    }

    /// Ends the batch, and returns how many of its merges and their fragments were committed.
    pub fn published(&mut self, published: &Published) -> (u64, u64) {
        let Some(batch) = self.batch.take() else { return (0, 0) };
        self.base = published.version.clone().unwrap_or(std::mem::take(&mut self.base));
        self.report.count(&batch.edits, published)
    }

    /// Puts the finished edits into the report instead of a commit.
    pub fn keep_edits(&mut self) {
        let edits = self.seal_batch().edits.to_vec();
        self.published(&Published { applied: vec![true; edits.len()], ..Published::default() });
        self.report.unpublished = Some((self.base.clone(), edits));
    }

    /// Every edit that is not known to be published.
    pub fn unpublished(&self) -> Vec<Edit> {
        self.batch
            .iter()
            .flat_map(|batch| batch.edits.iter())
            .chain(self.finished.iter().map(|(_, edit)| edit))
            .cloned()
            .collect()
    }

    /// Gives up all that has not gone to the publisher.
    pub fn abandon(&mut self) {
        self.abandon_queue();
        (self.finished, self.first_finished_at) = (Vec::new(), None);
    }
}
