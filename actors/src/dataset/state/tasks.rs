//! The tasks of one dataset. Each is in one place: queued, running, finished, or in the batch being published.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Add;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Edit, Task};

use crate::dataset::protocol::{AssignmentId, WritingTime};
use crate::policy::InputSet;

/// Small merges are assigned together, so that they share their syncs: up to this many, and this size.
const ASSIGNMENT_TASKS: usize = 32;
const ASSIGNMENT_BYTES: u64 = 32 << 20;
/// How far into the queue to look for them.
const LOOKAHEAD: usize = 8 * ASSIGNMENT_TASKS;

/// An assignment that has run for this long is a long one, which must not keep small tasks from being planned.
const LONG_RUNNING: Duration = Duration::from_secs(2);

/// A number of tasks, and the bytes that they read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Amount {
    pub tasks: u64,
    pub bytes: u64,
}

impl Amount {
    fn of<'a>(tasks: impl IntoIterator<Item = &'a Task>) -> Amount {
        tasks.into_iter().map(|task| Amount { tasks: 1, bytes: task.merge.bytes }).fold(Amount::default(), Add::add)
    }
}

impl Add for Amount {
    type Output = Amount;

    fn add(self, other: Amount) -> Amount {
        Amount { tasks: self.tasks + other.tasks, bytes: self.bytes.saturating_add(other.bytes) }
    }
}

/// Edits on their way into one commit. A batch never changes: that is how a format recognises a repeat.
pub struct Batch {
    pub tasks: Vec<Task>,
    pub edits: Arc<[Edit]>,
    amount: Amount,
    written: Option<WritingTime>,
    is_with_publisher: bool,
}

#[derive(Default)]
pub struct Tasks {
    /// Best first.
    queued: VecDeque<Task>,
    running: BTreeMap<AssignmentId, Vec<Task>>,
    /// When each of them was assigned.
    assigned_at: BTreeMap<AssignmentId, Duration>,
    finished: Vec<(Task, Edit)>,
    /// When the outputs of those were written.
    finished_written: Option<WritingTime>,
    batch: Option<Batch>,
    /// These sums are kept up to date, because they are asked for after every event.
    queued_bytes: u64,
    finished_bytes: u64,
    /// Backlog that is in none of the places: what is over the budget of a round, and what has been published or
    /// given up since the latest plan, and so is not known to be done with.
    elsewhere: Amount,
    next_id: AssignmentId,
    has_started: bool,
    /// Whether a worker has been requested and not granted yet.
    pub awaits_worker: bool,
    /// Assignments in a row that the store has failed.
    pub failed_in_a_row: u32,
}

impl Tasks {
    pub fn backlog(&self) -> Amount {
        Amount { tasks: self.queued.len() as u64, bytes: self.queued_bytes }
            + Amount::of(self.running.values().flatten())
            + Amount { tasks: self.finished.len() as u64, bytes: self.finished_bytes }
            + self.batch.as_ref().map_or(Amount::default(), |batch| batch.amount)
            + self.elsewhere
    }

    pub fn is_empty(&self) -> bool {
        !self.is_merging() && !self.has_finished() && !self.has_batch()
    }

    pub fn num_queued(&self) -> usize {
        self.queued.len()
    }

    pub fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn is_merging(&self) -> bool {
        !self.queued.is_empty() || self.is_running()
    }

    pub fn has_finished(&self) -> bool {
        !self.finished.is_empty()
    }

    /// What the next publish holds so far, which counts against `max_cycle_bytes`.
    pub fn spent_bytes(&self, now: Duration) -> u64 {
        let short = self.running.iter().filter(|(id, _)| now < self.assigned_at[id] + LONG_RUNNING);
        self.finished_bytes.saturating_add(Amount::of(short.flat_map(|(_, tasks)| tasks)).bytes)
    }

    pub fn has_batch(&self) -> bool {
        self.batch.is_some()
    }

    pub fn is_publishing(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.is_with_publisher)
    }

    /// When the started tasks have written their outputs.
    pub fn writing_time(&self) -> Option<WritingTime> {
        let running = self.assigned_at.values().map(|&began| WritingTime { began, ended: None });
        running
            .chain(self.finished_written)
            .chain(self.batch.as_ref().and_then(|batch| batch.written))
            .reduce(WritingTime::join)
    }

    /// All that has left the queue and is not published yet.
    pub fn started(&self) -> impl Iterator<Item = &Task> {
        let batched = self.batch.iter().flat_map(|batch| &batch.tasks);
        self.running.values().flatten().chain(self.finished.iter().map(|(task, _)| task)).chain(batched)
    }

    /// The inputs of the started tasks: all of them, and those of upkeep.
    pub fn taken_inputs(&self) -> (InputSet, InputSet) {
        (InputSet::of(self.started()), InputSet::of(self.started().filter(|task| task.upkeep.is_some())))
    }

    /// Whether any task has started since this was last asked.
    pub fn take_has_started(&mut self) -> bool {
        std::mem::take(&mut self.has_started)
    }

    pub fn replace_queue(&mut self, tasks: impl Iterator<Item = Task>, postponed: &[Task]) {
        self.queued = tasks.collect();
        self.queued_bytes = Amount::of(&self.queued).bytes;
        self.elsewhere = Amount::of(postponed);
    }

    pub fn drop_queue(&mut self) {
        self.elsewhere = self.elsewhere + Amount::of(&self.queued);
        self.queued.clear();
        self.queued_bytes = 0;
    }

    /// Moves the best task, and small ones of the same field, into a new assignment. A task that `must_run_alone`
    /// cannot take others down with it.
    pub fn assign(
        &mut self,
        now: Duration,
        workers: usize,
        must_run_alone: impl Fn(&Task) -> bool,
    ) -> Option<(AssignmentId, Vec<Task>)> {
        let most = if must_run_alone(self.queued.front()?) { 1 } else { self.queued.len().div_ceil(workers) };
        let mut tasks = vec![self.queued.pop_front()?];
        let mut bytes = tasks[0].merge.bytes;
        let mut position = 0;
        while tasks.len() < most.min(ASSIGNMENT_TASKS) && position < self.queued.len().min(LOOKAHEAD) {
            let task = &self.queued[position];
            if task.field().name != tasks[0].field().name || must_run_alone(task) {
                position += 1;
            } else if bytes.saturating_add(task.merge.bytes) <= ASSIGNMENT_BYTES {
                bytes += task.merge.bytes;
                tasks.extend(self.queued.remove(position));
            } else {
                break;
            }
        }
        self.queued_bytes = self.queued_bytes.saturating_sub(bytes);
        self.has_started = true;
        self.next_id += 1;
        self.assigned_at.insert(self.next_id, now);
        self.running.insert(self.next_id, tasks.clone());
        Some((self.next_id, tasks))
    }

    /// The caller puts each of them in its next place. `None` if the assignment has been cancelled.
    pub fn take_running(&mut self, now: Duration, id: AssignmentId) -> Option<(Vec<Task>, WritingTime)> {
        let written = WritingTime { began: self.assigned_at.remove(&id)?, ended: Some(now) };
        Some((self.running.remove(&id)?, written))
    }

    pub fn take_all_running(&mut self) -> BTreeMap<AssignmentId, Vec<Task>> {
        self.assigned_at.clear();
        std::mem::take(&mut self.running)
    }

    /// Puts a task that its worker did not get to back at the head of the queue.
    pub fn requeue(&mut self, task: Task) {
        self.queued_bytes = self.queued_bytes.saturating_add(task.merge.bytes);
        self.queued.push_front(task);
    }

    pub fn finish(&mut self, task: Task, edit: Edit, written: WritingTime) {
        self.finished_written = Some(self.finished_written.map_or(written, |earlier| earlier.join(written)));
        self.finished_bytes = self.finished_bytes.saturating_add(task.merge.bytes);
        self.finished.push((task, edit));
    }

    /// Hands the batch to the publisher. It is made of all finished edits, unless one is waiting for another try.
    pub fn send_batch(&mut self) -> Arc<[Edit]> {
        let batch = self.batch.get_or_insert_with(|| {
            // Workers finish in any order; the commit should not depend on it.
            self.finished.sort_by_key(|(task, _)| {
                (task.field, task.upkeep, task.group.key.clone(), task.merge.inputs.first().copied())
            });
            let (tasks, edits): (Vec<Task>, Vec<Edit>) = self.finished.drain(..).unzip();
            self.finished_bytes = 0;
            Batch {
                amount: Amount::of(&tasks),
                written: self.finished_written.take(),
                tasks,
                edits: edits.into(),
                is_with_publisher: false,
            }
        });
        batch.is_with_publisher = true;
        batch.edits.clone()
    }

    /// Keeps the batch for another try.
    pub fn keep_batch(&mut self) {
        if let Some(batch) = &mut self.batch {
            batch.is_with_publisher = false;
        }
    }

    pub fn take_batch(&mut self) -> Option<Batch> {
        let batch = self.batch.take()?;
        self.elsewhere = self.elsewhere + batch.amount;
        Some(batch)
    }

    /// Takes out every edit that is not with the publisher.
    pub fn take_unpublished(&mut self) -> Vec<Edit> {
        let mut edits: Vec<Edit> = self.finished.drain(..).map(|(_, edit)| edit).collect();
        self.finished_bytes = 0;
        self.finished_written = None;
        if let Some(batch) = self.batch.take_if(|batch| !batch.is_with_publisher) {
            edits.extend_from_slice(&batch.edits);
        }
        edits
    }
}
