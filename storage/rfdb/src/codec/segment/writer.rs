//! Encodes a segment, byte for byte as the server does, whatever the memory.

use std::collections::HashSet;

use compactd_storage::{Error, Output, Result, TaskIo};

use super::bloom::Bloom;
use super::dictionary::Dictionary;
use super::layout::{
    Columns, FILTER_HEADER_LEN, FOOTER_LEN, FOOTER_MAGIC, HEADER_LEN, MAGIC, Record, VERSION, filtered_columns,
    string_columns,
};
use super::overflow::{Numbered, Overflow};
use super::zone_map;
use crate::codec::manifest::{Descriptor, Kind};
use crate::codec::spill::{Block, Scratch, Tape};

/// The most that is written between two waits for the rate limit.
const STEP: usize = 1 << 20;

/// Strings are looked up together once there are so many, or so many bytes of them.
const MAX_WAITING: usize = 256;
const MAX_WAITING_BYTES: usize = 16 << 10;

/// Where a segment is written to.
pub trait Sink: Send {
    fn put(&mut self, bytes: &[u8]) -> impl Future<Output = Result<()>> + Send;
}

impl Sink for Output {
    async fn put(&mut self, bytes: &[u8]) -> Result<()> {
        for part in bytes.chunks(STEP) {
            self.append(part).await?;
        }
        Ok(())
    }
}

#[cfg(any(test, feature = "testing"))]
impl Sink for Vec<u8> {
    async fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.extend_from_slice(bytes);
        Ok(())
    }
}

/// Collects records column by column, since a column's place depends on the number of records.
pub struct SegmentWriter {
    kind: Kind,
    shard_id: u16,
    records: usize,
    scratch: Scratch,
    numbers: [Tape; 2],
    strings: Vec<Tape>,
    waiting: Waiting,
    dictionary: Dictionary,
    overflow: Overflow,
    zones: Vec<Zone>,
    /// The string table's offsets have 32 bits.
    pub(super) max_string_bytes: usize,
}

/// The strings of the latest records, which have no numbers yet.
#[derive(Default)]
struct Waiting {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    hashes: Vec<u32>,
}

/// The values of a column. They are held whatever the memory, as the manifest lists them all.
struct Zone {
    field: &'static str,
    column: usize,
    values: HashSet<Vec<u8>>,
    /// By the dictionary's numbers, which spares most lookups in `values`.
    is_listed: Vec<bool>,
}

impl Zone {
    #[inline]
    fn add(&mut self, value: &[u8], number: Option<u32>) {
        if let Some(number) = number.map(|number| number as usize) {
            if self.is_listed.len() <= number {
                self.is_listed.resize(number + 1, false);
            }
            if std::mem::replace(&mut self.is_listed[number], true) {
                return;
            }
        }
        if !self.values.contains(value) {
            self.values.insert(value.to_vec());
        }
    }

    fn into_sorted(self) -> (&'static str, Vec<String>) {
        let mut values: Vec<String> = self.values.iter().map(|value| String::from_utf8_lossy(value).into()).collect();
        values.sort_unstable();
        (self.field, values)
    }
}

impl SegmentWriter {
    /// Half of `memory` is for the dictionary, a quarter for the strings beyond it, and a quarter for the columns.
    pub fn new(io: &TaskIo, kind: Kind, shard_id: u16, memory: usize) -> SegmentWriter {
        let zone = |&(field, column)| Zone { field, column, values: HashSet::new(), is_listed: Vec::new() };
        SegmentWriter {
            kind,
            shard_id,
            records: 0,
            scratch: Scratch::new(io, memory / 4),
            numbers: Default::default(),
            strings: (0..string_columns(kind)).map(|_| Tape::default()).collect(),
            waiting: Waiting::default(),
            dictionary: Dictionary::new(memory / 2),
            overflow: Overflow::new(io, memory / 4),
            zones: zone_map::fields(kind).iter().map(zone).collect(),
            max_string_bytes: u32::MAX as usize,
        }
    }

    pub fn records(&self) -> usize {
        self.records
    }

    #[inline]
    pub async fn push(&mut self, record: &Record<'_>) -> Result<()> {
        self.add(record)?;
        if self.waiting.ends.len() >= MAX_WAITING || self.waiting.bytes.len() >= MAX_WAITING_BYTES {
            self.number_waiting().await?;
        }
        Ok(())
    }

    fn add(&mut self, record: &Record) -> Result<()> {
        let [first, second] = record.numbers.map(u128::to_le_bytes);
        self.numbers[0].push(&mut self.scratch, &first)?;
        match self.kind {
            Kind::Nodes => self.numbers[1].push(&mut self.scratch, &second[..8])?,
            Kind::Edges => self.numbers[1].push(&mut self.scratch, &second)?,
        }
        for text in &record.strings[..self.strings.len()] {
            self.waiting.bytes.extend_from_slice(text);
            self.waiting.ends.push(self.waiting.bytes.len());
            self.waiting.hashes.push(self.dictionary.hash(text));
        }
        self.records += 1;
        Ok(())
    }

    async fn number_waiting(&mut self) -> Result<()> {
        let Waiting { bytes, ends, hashes } = &mut self.waiting;
        self.dictionary.warm(hashes);
        let columns = self.strings.len();
        let (mut start, mut position) = (0, 0);
        for row in self.records - ends.len() / columns..self.records {
            for (column, tape) in self.strings.iter_mut().enumerate() {
                let (text, hash) = (&bytes[start..ends[position]], hashes[position]);
                let number = self.dictionary.number(text, hash);
                if number.is_none() {
                    self.overflow.push(text, hash, row, column)?;
                }
                tape.push(&mut self.scratch, &number.map_or(Numbered::PENDING, u32::to_le_bytes))?;
                if let Some(zone) = self.zones.iter_mut().find(|zone| zone.column == column) {
                    zone.add(text, number);
                }
                start = ends[position];
                position += 1;
            }
        }
        ends.clear();
        hashes.clear();
        bytes.clear();
        // One huge record must not keep its memory.
        bytes.shrink_to(2 * MAX_WAITING_BYTES);
        self.scratch.pace().await;
        self.overflow.pace().await;
        Ok(())
    }

    /// Writes the segment, with `memory` on top of its own. The descriptor has no id yet.
    pub async fn finish(mut self, io: &TaskIo, memory: usize, out: &mut impl Sink) -> Result<Descriptor> {
        self.number_waiting().await?;
        let SegmentWriter { kind, shard_id, records, mut scratch, dictionary, .. } = self;
        let in_dictionary = (dictionary.len(), dictionary.bytes.len());
        let mut numbered = self.overflow.number(io, memory, &mut scratch, in_dictionary).await?;
        if numbered.data_len > self.max_string_bytes {
            return Err(Error::refused(format!(
                "the {kind:?} of shard {shard_id} have {} bytes of strings, which would overflow a segment's 32-bit offsets",
                numbered.data_len
            )));
        }
        let zones: Vec<(&str, Vec<String>)> = self.zones.into_iter().map(Zone::into_sorted).collect();
        let mut zone_map = Vec::new();
        zone_map::write(&mut zone_map, &zones).map_err(|cause| Error::refused(format!("shard {shard_id}: {cause}")))?;
        let (header, footer, byte_size) = frame(kind, records, zone_map.len(), &numbered);

        let [first, second] = self.numbers;
        let numbers = [first.close(&mut scratch)?, second.close(&mut scratch)?];
        let mut strings = Vec::new();
        for column in self.strings {
            strings.extend(column.close(&mut scratch)?);
        }
        let mut parts = Parts { scratch: &scratch, out };
        parts.out.put(&header).await?;
        if kind == Kind::Nodes {
            parts.string_columns(strings, &mut numbered).await?;
            parts.out.put(&vec![0; Columns::of(kind, records).numbers[0].0 - HEADER_LEN - 20 * records]).await?;
            parts.number_columns(&numbers).await?;
        } else {
            parts.number_columns(&numbers).await?;
            parts.string_columns(strings, &mut numbered).await?;
        }
        for keys in &numbers[..filtered_columns(kind)] {
            parts.filter(Bloom::for_keys(records), keys, memory / 2).await?;
        }
        parts.out.put(&zone_map).await?;
        parts.string_table(&dictionary, &numbered).await?;
        parts.out.put(&footer).await?;

        let values = |name: &str| {
            zones.iter().find(|(field, _)| *field == name).map(|(_, values)| values.clone()).unwrap_or_default()
        };
        Ok(Descriptor {
            segment_id: 0,
            segment_type: kind,
            shard_id,
            record_count: records as u64,
            byte_size,
            node_types: values("node_type"),
            file_paths: values("file"),
            edge_types: values("edge_type"),
        })
    }
}

/// The header, the footer and the size of a segment.
fn frame(kind: Kind, records: usize, zone_map_len: usize, strings: &Numbered) -> (Vec<u8>, Vec<u8>, u64) {
    let columns_end = Columns::of(kind, records).end;
    let filter_len = FILTER_HEADER_LEN + Bloom::for_keys(records).len();
    let second_filter = if kind == Kind::Nodes { 0 } else { columns_end + filter_len };
    let zone_map = columns_end + filtered_columns(kind) * filter_len;
    let string_table = zone_map + zone_map_len;
    let footer_start = string_table + 8 + 8 * strings.count + strings.data_len;

    let word = |value: usize| (value as u64).to_le_bytes();
    let mut header = [&MAGIC[..], &VERSION.to_le_bytes(), &[kind as u8, 0]].concat();
    header.extend([records, footer_start, 0].map(word).as_flattened());
    let mut footer = [columns_end, second_filter, zone_map, string_table, columns_end].map(word).concat();
    footer.extend([FOOTER_LEN as u32, FOOTER_MAGIC].map(u32::to_le_bytes).as_flattened());
    (header, footer, (footer_start + FOOTER_LEN) as u64)
}

/// Writes the large parts of a segment.
struct Parts<'a, S> {
    scratch: &'a Scratch,
    out: &'a mut S,
}

impl<S: Sink> Parts<'_, S> {
    async fn copy(&mut self, blocks: &[Block]) -> Result<()> {
        for block in blocks {
            self.out.put(&self.scratch.read(block).await?).await?;
        }
        Ok(())
    }

    async fn number_columns(&mut self, columns: &[Vec<Block>; 2]) -> Result<()> {
        self.copy(&columns[0]).await?;
        self.copy(&columns[1]).await
    }

    async fn string_columns(&mut self, blocks: Vec<Block>, numbered: &mut Numbered) -> Result<()> {
        for block in blocks {
            let mut bytes = self.scratch.take(block).await?;
            numbered.complete(&mut bytes).await?;
            self.out.put(&bytes).await?;
        }
        Ok(())
    }

    async fn filter(&mut self, bloom: Bloom, keys: &[Block], memory: usize) -> Result<()> {
        self.out.put(&bloom.header()).await?;
        for window in bloom.windows(memory) {
            let mut bits = vec![0; window.len()];
            for block in keys {
                bloom.insert(&mut bits, window.start, &self.scratch.read(block).await?);
            }
            self.out.put(&bits).await?;
        }
        Ok(())
    }

    async fn string_table(&mut self, dictionary: &Dictionary, numbered: &Numbered) -> Result<()> {
        let mut places = [numbered.count, numbered.data_len].map(|size| (size as u32).to_le_bytes()).concat();
        for bounds in dictionary.offsets.windows(2) {
            places.extend_from_slice([bounds[0], bounds[1] - bounds[0]].map(u32::to_le_bytes).as_flattened());
            if places.len() >= STEP / 4 {
                self.out.put(&places).await?;
                places.clear();
            }
        }
        self.out.put(&places).await?;
        self.copy(&numbered.places).await?;
        self.out.put(&dictionary.bytes).await?;
        self.copy(&numbered.data).await
    }
}
