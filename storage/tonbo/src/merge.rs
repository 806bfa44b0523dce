//! The latest-wins k-way merge. Rows and tombstones are inputs alike, so neither side can run out before the other.

use std::cmp::Reverse;

use arrow_schema::SchemaRef;
use compactd_storage::{Error, JobIo, Result};

use crate::keys::KeyCodec;
use crate::reader::{Batch, Input, Reader};

struct Cursor {
    reader: Reader,
    batch: Batch,
    row: usize,
    /// Later inputs win a tie between equal commits.
    age: usize,
}

impl Cursor {
    fn key(&self) -> &[u8] {
        self.batch.keys.row(self.row).data()
    }

    /// A tombstone hides versions at or below its commit, so it comes before a row of the same commit.
    fn rank(&self) -> (&[u8], Reverse<(u64, bool, usize)>) {
        (self.key(), Reverse((self.batch.commits.value(self.row), self.reader.is_tombstones, self.age)))
    }
}

pub struct Merger {
    pub schema: SchemaRef,
    pub codec: KeyCodec,
}

/// A binary heap whose top changes in place. The standard one would need each key copied out of its batch.
fn sift_down(heap: &mut [Box<Cursor>], mut parent: usize) {
    while let Some(child) = (2 * parent + 1..heap.len()).take(2).min_by_key(|&child| heap[child].rank()) {
        if heap[parent].rank() <= heap[child].rank() {
            break;
        }
        heap.swap(parent, child);
        parent = child;
    }
}

impl Merger {
    /// Takes the table's columns from a data file; the catalog has no types.
    pub fn new(key_columns: &[String], data: &Input) -> Result<Merger> {
        let schema = data.schema().clone();
        Ok(Merger {
            codec: KeyCodec::new(key_columns, &schema).map_err(|cause| Error::damaged(&data.name, cause))?,
            schema,
        })
    }

    /// Hands `emit` the winner of each key in order: its batch, its row, and whether it is a tombstone.
    pub async fn run(
        &self,
        io: &JobIo,
        inputs: Vec<Input>,
        mut emit: impl FnMut(&Batch, usize, bool) -> Result<()>,
    ) -> Result<()> {
        let mut heap = Vec::new();
        for (age, input) in inputs.into_iter().enumerate() {
            let mut reader = Reader::open(input)?;
            if !reader.is_tombstones && reader.schema().fields() != self.schema.fields() {
                return Err(Error::damaged(&reader.name, "its columns are not those of the other SSTs"));
            }
            heap.extend(reader.next(&self.codec)?.map(|batch| Box::new(Cursor { reader, batch, row: 0, age })));
        }
        heap.sort_by(|left, right| left.rank().cmp(&right.rank()));

        // No key encodes as nothing.
        let (mut last_key, mut winning_commit) = (Vec::new(), 0);
        while let Some(top) = heap.first_mut() {
            let commit = top.batch.commits.value(top.row);
            if top.key() > &last_key[..] {
                emit(&top.batch, top.row, top.reader.is_tombstones)?;
                last_key.clear();
                last_key.extend_from_slice(top.key());
                winning_commit = commit;
            } else if top.key() < &last_key[..] || commit > winning_commit {
                return Err(Error::damaged(&top.reader.name, "its rows are not in order of key and commit"));
            }
            top.row += 1;
            if top.row == top.batch.commits.len() {
                match top.reader.next(&self.codec)? {
                    Some(batch) => (top.batch, top.row) = (batch, 0),
                    None => drop(heap.swap_remove(0)),
                }
                io.meter().worked().await;
            }
            sift_down(&mut heap, 0);
        }
        Ok(())
    }
}
