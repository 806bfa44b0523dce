//! Numbers the strings that did not fit in the dictionary, exactly as a larger dictionary would have.
//!
//! It sorts their uses three times: by string, to find each string's first use; by that first use, which is the order
//! of the numbers; and by column and row, which is the order in which a segment stores them.

use compactd_storage::{Error, Result, TaskIo};

use super::layout::number;
use crate::codec::spill::{Block, Scratch, Sorted, Sorter, Tape};

/// A use of a string is `row * STRIDE + column`.
const STRIDE: usize = 8;

pub struct Overflow {
    by_string: Sorter,
}

/// The end of a string table, and the numbers that are missing in the columns.
pub struct Numbered {
    /// Of the whole table.
    pub count: usize,
    pub data_len: usize,
    /// The offset and length of each string, and the strings, as the table stores them.
    pub places: Vec<Block>,
    pub data: Vec<Block>,
    by_column: Sorted,
}

impl Overflow {
    pub fn new(io: &TaskIo, memory: usize) -> Overflow {
        Overflow { by_string: Sorter::new(io, memory) }
    }

    /// Uses have to come row by row. `hash` is any function of `text`, and makes the comparisons short.
    pub fn push(&mut self, text: &[u8], hash: u32, row: usize, column: usize) -> Result<()> {
        let key = |out: &mut Vec<u8>| {
            out.extend_from_slice(&hash.to_le_bytes());
            out.extend_from_slice(text);
        };
        self.by_string.push(key, |out| put(out, row * STRIDE + column))
    }

    #[inline]
    pub fn pace(&mut self) -> impl Future<Output = ()> {
        self.by_string.pace()
    }

    /// The table so far has `count` strings in `data_len` bytes. The blocks of the result are in `scratch`.
    pub async fn number(
        self,
        io: &TaskIo,
        memory: usize,
        scratch: &mut Scratch,
        (mut count, mut data_len): (usize, usize),
    ) -> Result<Numbered> {
        let mut by_first_use = self.sort_by_first_use(io, memory / 2).await?;
        let mut by_column = Sorter::new(io, memory / 2);
        let (mut places, mut data) = (Tape::default(), Tape::default());
        while let Some(item) = by_first_use.item() {
            let (this_use, text) = item.value().split_at(8);
            let this_use = number(this_use);
            if item.key() == (this_use as u64).to_be_bytes() {
                places.push(scratch, [data_len, text.len()].map(|size| (size as u32).to_le_bytes()).as_flattened())?;
                data.push(scratch, text)?;
                count += 1;
                data_len += text.len();
            }
            let cell = ((this_use % STRIDE) << 56) | (this_use / STRIDE);
            by_column.push(|out| put_key(out, cell), |out| out.extend_from_slice(&(count as u32 - 1).to_le_bytes()))?;
            by_column.pace().await;
            by_first_use.advance().await?;
        }
        drop(by_first_use);
        let (places, data) = (places.close(scratch)?, data.close(scratch)?);
        Ok(Numbered { count, data_len, places, data, by_column: by_column.finish(io).await? })
    }

    /// The key of an item is the first use of its string. Its value is its own use, and at the first the string.
    async fn sort_by_first_use(self, io: &TaskIo, memory: usize) -> Result<Sorted> {
        let (mut by_string, mut by_first_use) = (self.by_string.finish(io).await?, Sorter::new(io, memory));
        let (mut last_key, mut first_use) = (Vec::new(), 0);
        while let Some(item) = by_string.item() {
            let is_first = item.key() != last_key;
            if is_first {
                item.key().clone_into(&mut last_key);
                first_use = number(item.value());
            }
            let value = |out: &mut Vec<u8>| {
                out.extend_from_slice(item.value());
                out.extend_from_slice(if is_first { &item.key()[4..] } else { &[] });
            };
            by_first_use.push(|out| put_key(out, first_use), value)?;
            by_first_use.pace().await;
            by_string.advance().await?;
        }
        drop(by_string);
        by_first_use.finish(io).await
    }
}

impl Numbered {
    /// What a column has in place of a number that is not known yet. No table has so many strings.
    pub const PENDING: [u8; 4] = [0xff; 4];

    /// Puts in the numbers. The blocks of all string columns have to come in order.
    pub async fn complete(&mut self, block: &mut [u8]) -> Result<()> {
        for cell in block.as_chunks_mut().0 {
            if *cell == Numbered::PENDING {
                let item = self.by_column.item().ok_or_else(|| Error::defect("a string was not given a number"))?;
                cell.copy_from_slice(item.value());
                self.by_column.advance().await?;
            }
        }
        Ok(())
    }
}

fn put(out: &mut Vec<u8>, value: usize) {
    out.extend_from_slice(&(value as u64).to_le_bytes());
}

/// So that the order of the bytes is that of the numbers.
fn put_key(out: &mut Vec<u8>, value: usize) {
    out.extend_from_slice(&(value as u64).to_be_bytes());
}
