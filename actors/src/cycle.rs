//! The work of one plan, from its queue of tasks to the last publish.

use std::collections::{BTreeSet, VecDeque};
use std::num::NonZeroU64;
use std::sync::Arc;

use compactd_storage::{Edit, Published, Task, shard_of};
use tokio::time::Instant;

use crate::{Plan, Report};

/// Far more shards than workers, so that two large groups seldom have to take turns.
const SHARDS: NonZeroU64 = NonZeroU64::new(1 << 16).expect("not zero");
/// Small merges are handed out together, up to this many and this size.
const JOB_TASKS: usize = 32;
const JOB_BYTES: u64 = 32 << 20;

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

    /// Every edit that is neither known to be published nor with the publisher.
    pub fn unpublished(&self) -> Vec<Edit> {
        let waiting = self.batch.iter().filter(|batch| !batch.is_in_flight).flat_map(|batch| batch.edits.iter());
        waiting.chain(self.finished.iter().map(|(_, edit)| edit)).cloned().collect()
    }

    /// Gives up all that has not gone to the publisher, and returns its edits.
    pub fn abandon(&mut self) -> Vec<Edit> {
        self.abandon_queue();
        self.first_finished_at = None;
        self.finished.drain(..).map(|(_, edit)| edit).collect()
    }
}
