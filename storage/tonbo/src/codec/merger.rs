//! The k-way merge. Rows and tombstones are inputs alike, so neither side can run out before the other.

use std::cmp::{Ordering, Reverse};
use std::sync::Arc;

use arrow_schema::SchemaRef;
use compactd_storage::{Error, Result, RowCount, TaskIo};

use crate::codec::helpers::{Helpers, Pending};
use crate::codec::input::Input;
use crate::codec::keys::KeyCodec;
use crate::codec::reader::{Batch, Reader};

const PREFIX_BYTES: usize = 32;

/// A row or a tombstone, without its key and values.
#[derive(Clone, Copy)]
pub struct Change {
    pub commit: u64,
    pub is_tombstone: bool,
}

/// The start of a key, padded with zeros, as numbers. They compare several times faster than bytes.
/// No encoded key is the start of another, so the padding makes no two keys equal.
type Prefix = [u128; 2];

fn prefix_of(key: &[u8]) -> Prefix {
    let mut padded = [[0; PREFIX_BYTES / 2]; 2];
    let len = key.len().min(PREFIX_BYTES);
    padded.as_flattened_mut()[..len].copy_from_slice(&key[..len]);
    padded.map(u128::from_be_bytes)
}

/// A reader, and the batch that it has just decoded.
type Decoded = (Reader, Option<Batch>);

fn decode_ahead(helpers: &Helpers, mut reader: Reader) -> Pending<Decoded> {
    helpers.start(move || reader.next().map(|batch| (reader, batch)))
}

/// A place in one file.
struct Cursor {
    batch: Batch,
    row: usize,
    prefix: Prefix,
    /// The prefix has all of the key, so a key with the same prefix is the same key.
    is_prefix_whole: bool,
    /// The position of its file among all.
    file: usize,
    /// Decides between equal commits: the earlier SST wins, and within one SST the tombstone.
    seniority: (usize, bool),
}

impl Cursor {
    fn key(&self) -> &[u8] {
        self.batch.keys.row(self.row).data()
    }

    fn commit(&self) -> u64 {
        self.batch.commits.value(self.row)
    }

    /// The host's order.
    #[inline]
    fn order(&self, other: &Cursor) -> Ordering {
        self.prefix.cmp(&other.prefix).then_with(|| self.order_after_prefix(other))
    }

    fn order_after_prefix(&self, other: &Cursor) -> Ordering {
        let by_key = if self.is_prefix_whole { Ordering::Equal } else { self.key().cmp(other.key()) };
        by_key.then_with(|| (Reverse(self.commit()), self.seniority).cmp(&(Reverse(other.commit()), other.seniority)))
    }

    fn load_prefix(&mut self) {
        let key = self.batch.keys.row(self.row).data();
        self.is_prefix_whole = key.len() <= PREFIX_BYTES;
        self.prefix = prefix_of(key);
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
    pub codec: Arc<KeyCodec>,
}

/// A binary heap whose top changes in place. The standard one would need each key copied out of its batch.
fn sift_down(heap: &mut [Box<Cursor>], mut parent: usize) {
    loop {
        let mut child = 2 * parent + 1;
        if child + 1 < heap.len() && heap[child + 1].order(&heap[child]).is_lt() {
            child += 1;
        }
        if child >= heap.len() || heap[parent].order(&heap[child]).is_le() {
            return;
        }
        heap.swap(parent, child);
        parent = child;
    }
}

impl Merger {
    /// Takes the table's columns from a data file; the catalog has no types.
    pub fn new(key_columns: &[String], data: &Input) -> Result<Merger> {
        let schema = data.schema().clone();
        let codec = KeyCodec::new(key_columns, &schema).map_err(|cause| Error::damaged(data.name(), cause))?;
        Ok(Merger { codec: Arc::new(codec), schema })
    }

    /// Refuses a data file with other columns than the table's, and a sidecar with other keys.
    pub fn check_columns(&self, input: &Input) -> Result<()> {
        if input.is_tombstones && !self.codec.fits_sidecar(input.schema()) {
            return Err(Error::damaged(input.name(), "its columns are not the table's key columns and the commit"));
        }
        if !input.is_tombstones && input.schema().fields() != self.schema.fields() {
            return Err(Error::damaged(input.name(), "its columns are not those of the other SSTs"));
        }
        Ok(())
    }

    /// An SST is its data file and its sidecar, and they come in the order of the table's version.
    pub async fn open<'a>(&self, io: &TaskIo, helpers: &'a Helpers, ssts: Vec<Vec<Input>>) -> Result<Entries<'a>> {
        let mut entries = Entries {
            helpers,
            files: Vec::new(),
            heap: Vec::new(),
            read: vec![RowCount::default(); ssts.len()],
            last_key: Vec::new(),
            last_change: None,
        };
        let mut readers = Vec::new();
        for (sst, inputs) in ssts.into_iter().enumerate() {
            for input in inputs {
                self.check_columns(&input)?;
                readers.push(Reader::for_merge(input.clone(), self.codec.clone())?);
                entries.files.push(OpenFile { input, sst, ahead: None });
            }
        }
        let mut unstarted = readers.into_iter().enumerate();
        for file in 0..entries.files.len() {
            // A first batch reads a page of every column, so only a few start before they are paid for.
            for (next, reader) in unstarted.by_ref().take(if file == 0 { helpers.threads() } else { 1 }) {
                entries.files[next].ahead = Some(decode_ahead(helpers, reader));
            }
            if let Some(batch) = entries.next_batch(file)? {
                let OpenFile { input, sst, .. } = &entries.files[file];
                let seniority = (*sst, !input.is_tombstones);
                let mut cursor = Cursor { batch, row: 0, prefix: [0; 2], is_prefix_whole: false, file, seniority };
                cursor.load_prefix();
                entries.heap.push(Box::new(cursor));
            }
            io.meter().worked().await;
        }
        entries.heap.sort_by(|left, right| left.order(right));
        Ok(entries)
    }
}

struct OpenFile {
    input: Input,
    /// The position of its SST among the inputs.
    sst: usize,
    /// `None` before the file is started, and once it has ended.
    ahead: Option<Pending<Decoded>>,
}

/// Every entry of some SSTs, by key and newest first.
pub struct Entries<'a> {
    helpers: &'a Helpers,
    files: Vec<OpenFile>,
    #[expect(clippy::vec_box, reason = "cursors are large, and are swapped several times for each row")]
    heap: Vec<Box<Cursor>>,
    /// The rows of each SST, once its files have ended.
    pub read: Vec<RowCount>,
    /// No key encodes as nothing.
    last_key: Vec<u8>,
    /// Of the entry that was returned last, whose cursor is still on top of the heap.
    last_change: Option<Change>,
}

impl Entries<'_> {
    fn next_batch(&mut self, file: usize) -> Result<Option<Batch>> {
        let file = &mut self.files[file];
        let Some(ahead) = file.ahead.take() else { return Ok(None) };
        let (reader, batch) = ahead.wait()?;
        match batch {
            Some(_) => file.ahead = Some(decode_ahead(self.helpers, reader)),
            None => self.read[file.sst] += reader.count,
        }
        Ok(batch)
    }

    fn advance(&mut self) -> Result<()> {
        let Some(top) = self.heap.first_mut() else { return Ok(()) };
        top.row += 1;
        if top.row == top.batch.commits.len() {
            let Some(batch) = self.next_batch(self.heap[0].file)? else {
                self.heap.swap_remove(0);
                return Ok(());
            };
            self.heap[0].batch = batch;
            self.heap[0].row = 0;
        }
        self.heap[0].load_prefix();
        Ok(())
    }

    /// What this reads is paid for at the caller's next metered step, which is due with each row 0 of a batch.
    pub fn next(&mut self) -> Result<Option<Entry<'_>>> {
        if self.last_change.is_some() {
            self.advance()?;
            sift_down(&mut self.heap, 0);
        }
        let Some(top) = self.heap.first() else { return Ok(None) };
        let input = &self.files[top.file].input;
        let change = Change { commit: top.commit(), is_tombstone: input.is_tombstones };
        let key = top.key();
        let newer = match key.cmp(&self.last_key) {
            Ordering::Greater => {
                self.last_key.clear();
                self.last_key.extend_from_slice(key);
                None
            }
            Ordering::Equal if self.last_change.is_some_and(|newer| newer.commit >= change.commit) => self.last_change,
            _ => return Err(out_of_order(input)),
        };
        self.last_change = Some(change);
        Ok(Some(Entry { batch: &top.batch, row: top.row, change, newer }))
    }
}

pub fn out_of_order(input: &Input) -> Error {
    Error::damaged(input.name(), "its rows are not in order of key and commit")
}

#[cfg(test)]
mod tests {
    use arrow_array::{ArrayRef, BinaryArray, RecordBatch};

    use super::*;

    #[test]
    fn prefixes_order_keys_as_far_as_they_reach() {
        let keys = (0..40).flat_map(|len| [0, 1, 255].map(|last| [vec![0; len], vec![last]].concat()));
        let keys: ArrayRef = Arc::new(BinaryArray::from_iter_values(keys));
        let batch = RecordBatch::try_from_iter([("key", keys)]).unwrap();
        let keys = KeyCodec::new(&["key".to_owned()], &batch.schema()).unwrap().encode(&batch).unwrap();
        for left in keys.iter().map(|row| row.data()) {
            for right in keys.iter().map(|row| row.data()) {
                let order = prefix_of(left).cmp(&prefix_of(right));
                assert!(order == left.cmp(right) || (order.is_eq() && left.len() > PREFIX_BYTES));
            }
        }
    }
}
