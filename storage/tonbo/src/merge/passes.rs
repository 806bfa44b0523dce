//! Merges SSTs into scratch files, in as many passes as the memory asks for, and accounts for their rows.

use std::collections::BTreeMap;
use std::time::Duration;

use compactd_storage::{Error, Result, RowAccount, RowCount, TaskIo};

use crate::codec::manifest::{Sst, Table, sst_key};
use crate::codec::merger::{Entry, Merger};
use crate::codec::reader::Input;
use crate::codec::writer::{Shape, SstWriter, Written};
use crate::merge::history::{Cutoffs, Reason};
use crate::version::content::{Content, Listing};

/// More SSTs than fit into the read memory are merged in passes.
const MAX_READ_MEMORY: u64 = 40 << 20;
const SCRATCH_FILE: &str = "a scratch file";

/// One merge to do.
pub struct Merge<'a> {
    pub table: &'a Table,
    /// In the order of the table's version.
    pub inputs: &'a [&'a Sst],
    pub shape: Shape,
    pub cutoffs: Cutoffs,
    /// Taken before any input is opened, at `listed_at`.
    pub listing: &'a Listing,
    pub listed_at: Duration,
}

/// What a merge has made. Nothing of it is in the store yet.
#[derive(Default)]
pub struct Merged {
    pub written: Vec<Written>,
    pub contents: Vec<Content>,
    pub rows: RowAccount,
    pub dropped_tombstone: Option<u64>,
}

/// An SST that waits for its pass. Those of pass 0 are the table's; the others are in scratch space.
struct Waiting {
    pass: u32,
    files: Vec<Input>,
}

impl Merge<'_> {
    pub async fn run(&self, io: &TaskIo) -> Result<Merged> {
        let read_memory = (io.memory() as u64 / 2).min(MAX_READ_MEMORY);
        let mut fan_in = usize::MAX;
        let mut merged = Merged::default();
        let mut merger: Option<Merger> = None;
        let mut waiting: Vec<Waiting> = Vec::new();
        for (position, sst) in self.inputs.iter().enumerate() {
            let files = Input::of(io, sst).await?;
            for (path, input) in sst.paths().zip(&files) {
                let key = sst_key(path)?;
                let stamp = self.listing.lasting_stamp(&key, self.listed_at);
                merged.contents.push(Content::of(io, key, &input.file, stamp).await?);
            }
            fan_in = fan_in.min((read_memory / files[0].memory()).max(2) as usize);
            let merger = match &merger {
                Some(merger) => merger,
                None => merger.insert(Merger::new(&self.table.primary_key_columns, &files[0])?),
            };
            waiting.push(Waiting { pass: 0, files });
            if position + 1 == self.inputs.len() {
                merged.written = merged.run_round(io, merger, waiting, self.shape, self.cutoffs).await?;
                break;
            }
            // As in counting, a full set of one pass becomes one input of the next.
            while waiting.len() >= fan_in && waiting[waiting.len() - fan_in].pass == waiting[waiting.len() - 1].pass {
                let set = waiting.split_off(waiting.len() - fan_in);
                let pass = set[0].pass + 1;
                let shape = Shape { files: 1, ..self.shape };
                let written = merged.run_round(io, merger, set, shape, self.cutoffs.keeping_tombstones()).await?;
                waiting.push(Waiting { pass, files: reopen(written)? });
            }
        }
        Ok(merged)
    }
}

fn reopen(written: Vec<Written>) -> Result<Vec<Input>> {
    let open = |file, is_tombstones| Input::new(SCRATCH_FILE.to_owned(), file, is_tombstones, None);
    let mut files = Vec::new();
    for Written { data, tombstones, .. } in written {
        files.push(open(data, false).map_err(Error::in_own_output)?);
        if let Some(tombstones) = tombstones {
            files.push(open(tombstones, true).map_err(Error::in_own_output)?);
        }
    }
    Ok(files)
}

impl Merged {
    async fn run_round(
        &mut self,
        io: &TaskIo,
        merger: &Merger,
        set: Vec<Waiting>,
        shape: Shape,
        cutoffs: Cutoffs,
    ) -> Result<Vec<Written>> {
        let (passes, files): (Vec<u32>, Vec<Vec<Input>>) = set.into_iter().map(|sst| (sst.pass, sst.files)).unzip();
        let mut writer = SstWriter::new(io.store(), &merger.codec, merger.schema.clone(), shape);
        let mut dropped: BTreeMap<Reason, RowCount> = BTreeMap::new();
        let keep_or_drop = |entry: Entry<'_>| {
            let Some(reason) = cutoffs.reason_to_drop(entry.change, entry.newer) else { return writer.push(entry) };
            dropped.entry(reason).or_default().add_row(entry.fingerprint());
            if reason == Reason::Tombstone {
                self.dropped_tombstone = self.dropped_tombstone.max(Some(entry.change.commit));
            }
            Ok(())
        };
        let read = merger.run(io, files, keep_or_drop).await.map_err(blame_scratch_on_us)?;
        for (pass, count) in passes.into_iter().zip(read) {
            // What an earlier pass wrote has been counted where that pass read it.
            if pass == 0 {
                self.rows.read += count;
            }
        }
        for (reason, count) in dropped {
            *self.rows.dropped_as(reason.name()) += count;
        }
        writer.finish()
    }
}

fn blame_scratch_on_us(error: Error) -> Error {
    if error.object() == Some(SCRATCH_FILE) { error.in_own_output() } else { error }
}
