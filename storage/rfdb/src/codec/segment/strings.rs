//! Reads the strings that some records name, from a string table that need not fit in memory.
//!
//! A writer numbers strings at their first use, so the *new* strings of neighbouring records lie side by side, and are
//! read at once. Any other string is fetched by itself, and *kept*: what has come twice is likely to come again.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;

use compactd_storage::Result;

use super::layout::number;
use super::source::Source;

const INVALID: &str = "the segment's string table is not valid";
/// What a kept string takes beside its bytes.
const KEPT_OVERHEAD: usize = 64;
/// A record of this size is read under any budget.
const MIN_RECORD_LIMIT: usize = 4 << 20;
/// Five strings of this size, as a record can repeat one, still have a length of 32 bits.
const MAX_RECORD_LIMIT: usize = 512 << 20;

/// A string in memory.
pub struct Loaded {
    start: usize,
    len: u32,
    checksum: u32,
    /// Its position in the stored table.
    pub number: u32,
    /// A bit for each column in which the check has found it listed.
    pub listed_in: u8,
}

impl Loaded {
    pub fn fingerprint(&self) -> u64 {
        (u64::from(self.len) << 32) | u64::from(self.checksum)
    }
}

pub struct Strings {
    count: u32,
    places_start: usize,
    data: Range<usize>,
    /// For the kept strings, and as much again for those of one load.
    memory: usize,
    /// The strings before this one have been checked, and so have the bytes of the segment before `checked_end`.
    first_new: u32,
    checked_end: usize,
    /// The kept strings, and then the new ones of the last load.
    pub loaded: Vec<Loaded>,
    bytes: Vec<u8>,
    /// The position in `loaded` of each kept string, by its number.
    kept: HashMap<u32, u32, BuildHasherDefault<NumberHasher>>,
}

impl Strings {
    pub async fn open(source: &Source, table: Range<usize>, memory: usize) -> Result<Strings> {
        // The footer follows the table, so these bytes exist.
        let sizes = source.read(table.start..table.start + 8).await?;
        let (count, data_len) = (number(&sizes[..4]), number(&sizes[4..]));
        if table.len() != 8 + 8 * count + data_len {
            return Err(source.damaged(INVALID));
        }
        Ok(Strings {
            count: count as u32,
            places_start: table.start + 8,
            data: table.end - data_len..table.end,
            memory: memory / 2,
            first_new: 0,
            checked_end: table.end - data_len,
            loaded: Vec::new(),
            bytes: Vec::new(),
            kept: HashMap::default(),
        })
    }

    /// The most that may be held of what cannot be divided.
    pub fn record_limit(&self) -> usize {
        self.memory.clamp(MIN_RECORD_LIMIT, MAX_RECORD_LIMIT)
    }

    #[inline]
    pub fn text(&self, position: u32) -> &[u8] {
        let string = &self.loaded[position as usize];
        &self.bytes[string.start..][..string.len as usize]
    }

    /// Loads the strings that `numbers` name, and replaces each number with a position in `loaded`.
    /// If they do not fit, it returns `false` and the caller has to ask for fewer; those of one record it refuses.
    pub async fn load(&mut self, source: &Source, numbers: &mut [u32], is_one_record: bool) -> Result<bool> {
        self.make_room();
        let (mut new, mut others) = (self.first_new..self.first_new, Vec::new());
        for &number in &*numbers {
            if number >= self.count {
                return Err(source.damaged("a record names a string that the segment does not have"));
            } else if number == new.end {
                new.end += 1;
            } else if !new.contains(&number) && !self.kept.contains_key(&number) {
                others.push(number);
            }
        }
        others.sort_unstable();
        others.dedup();
        let wanted: Vec<u32> = others.iter().copied().chain(new.clone()).collect();
        let places = self.places(source, &wanted).await?;
        let len: usize = places.iter().map(Range::len).sum();
        if !is_one_record && len > self.memory.min(MAX_RECORD_LIMIT) {
            return Ok(false);
        } else if len > self.record_limit() {
            return Err(source.too_large("a record", len, self.record_limit()));
        }
        self.kept.extend(others.into_iter().zip(self.loaded.len() as u32..));
        self.read(source, &wanted, &places).await?;

        for number in numbers {
            *number =
                if new.contains(number) { self.kept.len() as u32 + (*number - new.start) } else { self.kept[number] };
        }
        self.first_new = new.end;
        Ok(true)
    }

    /// Forgets the new strings of the last load, and the kept ones too if they have outgrown their memory.
    fn make_room(&mut self) {
        self.loaded.truncate(self.kept.len());
        self.bytes.truncate(self.loaded.last().map_or(0, |string| string.start + string.len as usize));
        if self.bytes.len() + KEPT_OVERHEAD * self.kept.len() > self.memory.min(MAX_RECORD_LIMIT) {
            self.kept.clear();
            self.loaded.clear();
            self.bytes.clear();
        }
    }

    /// Where in the segment each of these strings is.
    async fn places(&self, source: &Source, numbers: &[u32]) -> Result<Vec<Range<usize>>> {
        let entries = numbers.iter().map(|&number| self.places_start + 8 * number as usize).map(|at| at..at + 8);
        let mut stored = Vec::new();
        source.gather(&joined(entries), &mut stored).await?;
        let mut places = Vec::with_capacity(numbers.len());
        for entry in stored.as_chunks::<8>().0 {
            let start = self.data.start + number(&entry[..4]);
            let end = start + number(&entry[4..]);
            if end > self.data.end {
                return Err(source.damaged(INVALID));
            }
            places.push(start..end);
        }
        Ok(places)
    }

    async fn read(&mut self, source: &Source, numbers: &[u32], places: &[Range<usize>]) -> Result<()> {
        let mut start = self.bytes.len();
        source.gather(&joined(places.iter().cloned()), &mut self.bytes).await?;
        let mut rest = str::from_utf8(&self.bytes[start..]).map_err(|_| source.damaged(INVALID))?;
        let fresh_hasher = crc32fast::Hasher::new();
        for (&number, place) in numbers.iter().zip(places) {
            let Some((text, later)) = rest.split_at_checked(place.len()) else { return Err(source.damaged(INVALID)) };
            let mut hasher = fresh_hasher.clone();
            hasher.update(text.as_bytes());
            self.loaded.push(Loaded {
                start,
                len: text.len() as u32,
                checksum: hasher.finalize(),
                number,
                listed_in: 0,
            });
            start += text.len();
            rest = later;
            if place.start == self.checked_end {
                self.checked_end = place.end;
            }
        }
        Ok(())
    }

    /// Checks what the records have not led to in order. In a table of the server's or our own that is nothing.
    pub async fn check_rest(&mut self, source: &Source) -> Result<()> {
        let mut step = 1;
        while self.first_new < self.count {
            let mut numbers: Vec<u32> = (self.first_new..self.count).take(step).collect();
            let has_fitted = self.load(source, &mut numbers, step == 1).await?;
            step = if has_fitted { (2 * step).min(1024) } else { step / 2 };
        }
        while self.checked_end < self.data.end {
            let bytes = source.read(self.checked_end..self.data.end.min(self.checked_end + (64 << 10))).await?;
            // A character that the read has cut comes first in the next.
            match str::from_utf8(&bytes).map_or_else(|cause| cause.valid_up_to(), str::len) {
                0 => return Err(source.damaged(INVALID)),
                valid => self.checked_end += valid,
            }
        }
        Ok(())
    }
}

/// The same bytes, with ranges that touch made into one.
fn joined(ranges: impl Iterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let mut joined: Vec<Range<usize>> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => joined.push(range),
        }
    }
    joined
}

/// The standard hasher would take most of the time of a read.
#[derive(Default)]
struct NumberHasher(u64);

impl Hasher for NumberHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, number: u32) {
        self.0 = (self.0 ^ u64::from(number)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
