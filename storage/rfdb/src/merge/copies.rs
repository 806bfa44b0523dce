//! Sorts the stored copies of all records of one kind by key. The copies of one key stay in order of precedence.

use compactd_storage::{Result, RowCount, TaskIo};

use crate::codec::manifest::{Kind, Manifest};
use crate::codec::segment::{Record, SegmentReader, string_columns};
use crate::codec::spill::{Item, Sorted, Sorter};
use crate::merge::inputs::Digest;
use crate::planted;

/// One stored copy of a record.
pub struct StoredCopy<'a> {
    pub record: Record<'a>,
    /// The position of its segment in [`Manifest::by_precedence`].
    pub input: u32,
    pub fingerprint: u64,
}

/// Half of the memory of `io` is for the result, and the other half is free again when this returns.
///
/// It refuses a segment that the server misreads, because a fold of it would change the server's answers.
pub async fn sort(
    io: &TaskIo,
    manifest: &Manifest,
    kind: Kind,
    digest: &mut Digest,
    read: &mut RowCount,
) -> Result<Sorted> {
    let memory = io.memory() / 2;
    let mut sorter = Sorter::new(io, memory);
    let inputs: Vec<_> = manifest.by_precedence(kind).collect();
    for (input, (level, descriptor)) in (0..).zip(inputs) {
        let (source, stamp) = digest.add(io, descriptor, memory / 4).await?;
        let mut reader = SegmentReader::open(&source, descriptor, level, memory).await?;
        while let Some(batch) = reader.next_batch().await? {
            for row in 0..batch.rows {
                let copy = StoredCopy { record: batch.record(row), input, fingerprint: batch.fingerprint(row) };
                read.add_row(copy.fingerprint);
                sorter.push(|out| copy.write_key(kind, out), |out| copy.write_value(kind, out))?;
                sorter.pace().await;
            }
        }
        // The digest has to be of the bytes that were decoded.
        source.check_unchanged(stamp)?;
    }
    sorter.finish(io).await
}

/// The strings that are not part of the key.
fn value_strings(kind: Kind) -> std::ops::Range<usize> {
    usize::from(kind == Kind::Edges)..string_columns(kind)
}

impl<'a> StoredCopy<'a> {
    /// Big-endian, so that the order of the bytes is that of the keys.
    #[inline]
    fn write_key(&self, kind: Kind, out: &mut Vec<u8>) {
        out.extend_from_slice(&planted::in_sort_key(self.record.numbers[0]).to_be_bytes());
        if kind == Kind::Edges {
            out.extend_from_slice(&self.record.numbers[1].to_be_bytes());
            out.extend_from_slice(self.record.strings[0]);
        }
    }

    #[inline]
    fn write_value(&self, kind: Kind, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.input.to_le_bytes());
        out.extend_from_slice(&self.fingerprint.to_le_bytes());
        if kind == Kind::Nodes {
            out.extend_from_slice(&(self.record.numbers[1] as u64).to_le_bytes());
        }
        for text in &self.record.strings[value_strings(kind)] {
            out.extend_from_slice(&(text.len() as u32).to_le_bytes());
            out.extend_from_slice(text);
        }
    }

    /// `None` if [`sort`] has not written the item.
    #[inline(always)]
    pub fn parse(kind: Kind, item: Item<'a>) -> Option<StoredCopy<'a>> {
        let (mut key, mut value) = (item.key(), item.value());
        let (input, fingerprint) = (u32::from_le_bytes(*take(&mut value)?), u64::from_le_bytes(*take(&mut value)?));
        let id = planted::in_sort_key(u128::from_be_bytes(*take(&mut key)?));
        let second = match kind {
            Kind::Nodes => u64::from_le_bytes(*take(&mut value)?).into(),
            Kind::Edges => u128::from_be_bytes(*take(&mut key)?),
        };
        let mut strings = [key, b"", b"", b"", b""];
        for text in &mut strings[value_strings(kind)] {
            let len = u32::from_le_bytes(*take(&mut value)?);
            *text = value.split_off(..len as usize)?;
        }
        Some(StoredCopy { record: Record { numbers: [id, second], strings }, input, fingerprint })
    }
}

#[inline]
fn take<'a, const LEN: usize>(bytes: &mut &'a [u8]) -> Option<&'a [u8; LEN]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(first)
}
