//! Merges SSTs in as many passes as the memory asks for, and accounts for their rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use compactd_storage::{Error, Result, RowAccount, RowCount, Spool, TaskIo};

use crate::codec::helpers::Helpers;
use crate::codec::input::Input;
use crate::codec::manifest::{Sst, Table, sst_key};
use crate::codec::merger::Merger;
use crate::codec::sink::Sink;
use crate::codec::source::Source;
use crate::codec::writer::{Shape, SstWriter, Written};
use crate::merge::history::{Cutoffs, Reason};
use crate::version::content::{Content, Hashing, Listing};

/// Bounds the open files.
const MAX_SSTS_AT_ONCE: usize = 40;
const SSTS_HASHED_AT_ONCE: usize = 2;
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

/// What a merge has made. Nothing of it has a name in the store yet.
pub struct Merged<S> {
    pub written: Vec<Written<S>>,
    pub contents: Vec<Content>,
    pub rows: RowAccount,
    pub dropped_tombstone: Option<u64>,
}

impl Merge<'_> {
    pub async fn run<S: Sink>(&self, io: &TaskIo) -> Result<Merged<S>> {
        let sizes = self.inputs.iter().filter_map(|sst| Some(sst.stats.as_ref()?.bytes));
        let helpers = Helpers::for_bytes(sizes.fold(0, u64::saturating_add));
        let mut contents = Vec::new();
        let mut passes = None;
        for ssts in self.inputs.chunks(SSTS_HASHED_AT_ONCE) {
            for files in self.open(io, &helpers, ssts, &mut contents).await? {
                let passes = match &mut passes {
                    Some(passes) => passes,
                    None => passes.insert(Passes {
                        io,
                        helpers: &helpers,
                        merger: Merger::new(&self.table.primary_key_columns, &files[0])?,
                        shape: self.shape,
                        cutoffs: self.cutoffs,
                        waiting: Vec::new(),
                        rows: RowAccount::default(),
                        dropped_tombstone: None,
                    }),
                };
                passes.add(files).await?;
            }
        }
        let mut passes = passes.ok_or_else(|| Error::defect("a merge has no inputs"))?;
        let written = passes.finish().await?;
        Ok(Merged { written, contents, rows: passes.rows, dropped_tombstone: passes.dropped_tombstone })
    }

    /// Hashes the files before anything is decoded: if one is written anew later, the publish finds another hash.
    async fn open(
        &self,
        io: &TaskIo,
        helpers: &Helpers,
        ssts: &[&Sst],
        contents: &mut Vec<Content>,
    ) -> Result<Vec<Vec<Input>>> {
        let (mut opened, mut hashings) = (Vec::new(), Vec::new());
        for sst in ssts {
            let mut sources = Vec::new();
            for path in sst.paths() {
                let key = sst_key(path)?;
                let (source, stamp) = (Source::open(io, &key).await?, self.listing.lasting_stamp(&key, self.listed_at));
                hashings.push(Hashing::new(key, source.clone(), stamp));
                sources.push(source);
            }
            opened.push(sources);
        }
        contents.extend(helpers.side_by_side(io, helpers.threads(), hashings).await?);
        ssts.iter().zip(opened).map(|(sst, sources)| Input::of_sources(sst, sources)).collect()
    }
}

/// An SST that waits for its pass. Those of pass 0 are the table's; the others are in scratch space.
struct Waiting {
    pass: u32,
    files: Vec<Input>,
}

struct Passes<'a> {
    io: &'a TaskIo,
    helpers: &'a Helpers,
    merger: Merger,
    shape: Shape,
    cutoffs: Cutoffs,
    /// In the order of the table's version. Only neighbours are merged, since that order decides between equal commits.
    waiting: Vec<Waiting>,
    rows: RowAccount,
    dropped_tombstone: Option<u64>,
}

impl Passes<'_> {
    /// Whether these can be merged at once. Two always can, and the writer needs the rest of the memory.
    fn fit(&self, ssts: Range<usize>) -> bool {
        let memory: u64 = self.waiting[ssts.clone()].iter().flat_map(|sst| &sst.files).map(|file| file.memory).sum();
        ssts.len() <= 2 || (ssts.len() <= MAX_SSTS_AT_ONCE && memory <= self.io.memory() as u64 / 8 * 5)
    }

    async fn add(&mut self, files: Vec<Input>) -> Result<()> {
        for file in &files {
            file.check_fits(self.io, 2)?;
        }
        self.waiting.push(Waiting { pass: 0, files });
        // As in counting, a full set of one pass becomes one input of the next.
        let mut newest = self.waiting.len() - 1;
        loop {
            let pass = self.waiting[newest].pass;
            let first = self.waiting.partition_point(|sst| sst.pass > pass);
            if self.fit(first..newest + 1) {
                return Ok(());
            }
            self.spill(first..newest).await?;
            newest = first;
        }
    }

    async fn finish<S: Sink>(&mut self) -> Result<Vec<Written<S>>> {
        // What is left of each pass fits by itself, but maybe not with the others. The last SSTs are the smallest.
        loop {
            let end = self.waiting.len();
            match (0..end).find(|&first| self.fit(first..end)) {
                Some(first @ 1..) => self.spill(first..end).await?,
                _ => return self.merge(0..end, self.shape, self.cutoffs).await,
            }
        }
    }

    /// Replaces some waiting SSTs with one in scratch space.
    async fn spill(&mut self, ssts: Range<usize>) -> Result<()> {
        let (place, pass) = (ssts.start, self.waiting[ssts.start].pass + 1);
        let shape = Shape { files: 1, ..self.shape };
        let written = self.merge::<Spool>(ssts, shape, self.cutoffs.keeping_tombstones()).await?;
        let open = |spool: Spool, is_tombstones| {
            let source = Source::new(self.io, SCRATCH_FILE.to_owned(), spool.into());
            Input::new(source, is_tombstones, None).map_err(Error::in_own_output)
        };
        let mut files = Vec::new();
        for Written { data, tombstones, .. } in written {
            files.push(open(data, false)?);
            if let Some(tombstones) = tombstones {
                files.push(open(tombstones, true)?);
            }
        }
        self.waiting.insert(place, Waiting { pass, files });
        Ok(())
    }

    /// Takes some waiting SSTs away, and merges them.
    async fn merge<S: Sink>(&mut self, ssts: Range<usize>, shape: Shape, cutoffs: Cutoffs) -> Result<Vec<Written<S>>> {
        let (passes, files): (Vec<u32>, Vec<Vec<Input>>) =
            self.waiting.drain(ssts).map(|sst| (sst.pass, sst.files)).unzip();
        let mut writer = SstWriter::new(self.io, self.helpers, &self.merger, shape, files.len());
        let mut entries = self.merger.open(self.io, self.helpers, files).await.map_err(blame_scratch_on_us)?;
        let mut dropped: BTreeMap<Reason, RowCount> = BTreeMap::new();
        while let Some(entry) = entries.next().map_err(blame_scratch_on_us)? {
            if entry.row == 0 {
                self.io.meter().worked().await;
            }
            let Some(reason) = cutoffs.reason_to_drop(entry.change, entry.newer) else {
                writer.push(entry).await?;
                continue;
            };
            dropped.entry(reason).or_default().add_row(entry.fingerprint());
            if reason == Reason::Tombstone {
                self.dropped_tombstone = self.dropped_tombstone.max(Some(entry.change.commit));
            }
        }
        for (pass, &count) in passes.into_iter().zip(&entries.read) {
            // What an earlier pass wrote has been counted where that pass read it.
            if pass == 0 {
                self.rows.read += count;
            }
        }
        for (reason, count) in dropped {
            *self.rows.dropped_as(reason.name()) += count;
        }
        writer.finish().await
    }
}

fn blame_scratch_on_us(error: Error) -> Error {
    if error.object() == Some(SCRATCH_FILE) { error.in_own_output() } else { error }
}
