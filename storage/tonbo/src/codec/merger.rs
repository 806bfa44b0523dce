//! The k-way merge. Rows and tombstones are inputs alike, so neither side can run out before the other.

use std::cmp::Reverse;

use arrow_schema::SchemaRef;
use compactd_storage::{Error, Result, RowCount, TaskIo};

use crate::codec::keys::KeyCodec;
use crate::codec::reader::{Batch, Input, Reader};

/// A row or a tombstone, without its key and values.
#[derive(Clone, Copy)]
pub struct Change {
    pub commit: u64,
    pub is_tombstone: bool,
}

struct Cursor {
    reader: Reader,
    batch: Batch,
    row: usize,
    /// The position of its SST among the inputs.
    sst: usize,
}

impl Cursor {
    fn key(&self) -> &[u8] {
        self.batch.keys.row(self.row).data()
    }

    /// The host's order. Between equal commits the earlier SST wins, and within one SST the tombstone.
    fn rank(&self) -> (&[u8], Reverse<u64>, usize, bool) {
        (self.key(), Reverse(self.batch.commits.value(self.row)), self.sst, !self.reader.input.is_tombstones)
    }
}

/// One version of a key, as the merge hands it on.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub batch: &'a Batch,
    pub row: usize,
    pub change: Change,
    /// The entry before this one, if that has the same key.
    pub newer: Option<Change>,
}

impl Entry<'_> {
    pub fn fingerprint(&self) -> u64 {
        self.batch.fingerprints[self.row]
    }
}

/// What all files of a table have in common.
pub struct Merger {
    /// The columns of a data file, as it declares them.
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

    /// Refuses a data file with other columns than the table's, and a sidecar with other keys.
    pub fn check_columns(&self, input: &Input) -> Result<()> {
        if input.is_tombstones && !self.codec.fits_sidecar(input.schema()) {
            return Err(Error::damaged(&input.name, "its columns are not the table's key columns and the commit"));
        }
        if !input.is_tombstones && input.schema().fields() != self.schema.fields() {
            return Err(Error::damaged(&input.name, "its columns are not those of the other SSTs"));
        }
        Ok(())
    }

    /// Hands `emit` every entry of `ssts`, by key and newest first. Returns the rows that each SST gave.
    ///
    /// An SST is its data file and its sidecar, and they come in the order of the table's version.
    pub async fn run(
        &self,
        io: &TaskIo,
        ssts: Vec<Vec<Input>>,
        mut emit: impl FnMut(Entry<'_>) -> Result<()>,
    ) -> Result<Vec<RowCount>> {
        let mut read = vec![RowCount::default(); ssts.len()];
        let mut heap = Vec::new();
        for (sst, inputs) in ssts.into_iter().enumerate() {
            for input in inputs {
                self.check_columns(&input)?;
                let mut reader = Reader::for_merge(input)?;
                if let Some(batch) = reader.next(&self.codec)? {
                    heap.push(Box::new(Cursor { reader, batch, row: 0, sst }));
                }
            }
        }
        heap.sort_by(|left, right| left.rank().cmp(&right.rank()));

        // No key encodes as nothing.
        let mut last_key = Vec::new();
        let mut newer: Option<Change> = None;
        while let Some(top) = heap.first_mut() {
            let change =
                Change { commit: top.batch.commits.value(top.row), is_tombstone: top.reader.input.is_tombstones };
            if top.key() > &last_key[..] {
                last_key.clear();
                last_key.extend_from_slice(top.key());
                newer = None;
            } else if top.key() < &last_key[..] || newer.is_some_and(|newer| newer.commit < change.commit) {
                return Err(out_of_order(&top.reader.input));
            }
            emit(Entry { batch: &top.batch, row: top.row, change, newer })?;
            newer = Some(change);
            top.row += 1;
            if top.row == top.batch.commits.len() {
                if let Some(batch) = top.reader.next(&self.codec)? {
                    top.batch = batch;
                    top.row = 0;
                } else {
                    read[top.sst] += top.reader.count;
                    heap.swap_remove(0);
                }
                io.meter().worked().await;
            }
            sift_down(&mut heap, 0);
        }
        Ok(read)
    }
}

pub fn out_of_order(input: &Input) -> Error {
    Error::damaged(&input.name, "its rows are not in order of key and commit")
}
