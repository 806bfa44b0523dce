//! A few dozen names of objects, each with some numbers, in a fraction of their size. A row stores only how it differs
//! from the one before, and neighbours in a listing share their directory.

use std::sync::Arc;

use crate::varint;

pub(crate) type Row<const N: usize> = (String, [u64; N]);

/// Clones share their bytes.
#[derive(Clone)]
pub(crate) struct KeyBlock<const N: usize>(Arc<[u8]>);

impl<const N: usize> KeyBlock<N> {
    pub fn pack(rows: &[Row<N>]) -> KeyBlock<N> {
        let mut bytes = Vec::new();
        let mut previous = ("", [0; N]);
        for (name, numbers) in rows {
            let shared = name.bytes().zip(previous.0.bytes()).take_while(|(own, theirs)| own == theirs).count();
            let shared = name.floor_char_boundary(shared);
            varint::put(&mut bytes, shared as u64);
            varint::put_slice(&mut bytes, &name.as_bytes()[shared..]);
            for (number, before) in numbers.iter().zip(previous.1) {
                varint::put(&mut bytes, number ^ before);
            }
            previous = (name, *numbers);
        }
        KeyBlock(bytes.into())
    }

    pub fn rows(&self) -> Vec<Row<N>> {
        let (mut rows, mut rest) = (Vec::<Row<N>>::new(), &self.0[..]);
        while !rest.is_empty() {
            let row = take_row(&mut rest, rows.last()).expect("a block holds what `pack` wrote");
            rows.push(row);
        }
        rows
    }
}

fn take_row<const N: usize>(rest: &mut &[u8], previous: Option<&Row<N>>) -> Option<Row<N>> {
    let (before, mut numbers) = previous.map_or(("", [0; N]), |(name, numbers)| (name, *numbers));
    let shared = before.get(..varint::take(rest)? as usize)?;
    let name = [shared, str::from_utf8(varint::take_slice(rest)?).ok()?].concat();
    for number in &mut numbers {
        *number ^= varint::take(rest)?;
    }
    Some((name, numbers))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_back_as_they_were() {
        // `é` and `è` share their first byte.
        let names = ["a/é", "a/è", "a/è", "", "a", "a/b/c"];
        let numbers = [0, u64::MAX, 127, 128, 1 << 63, 1];
        let rows: Vec<Row<2>> = names.iter().zip(numbers).map(|(name, n)| (name.to_string(), [n, !n])).collect();
        assert_eq!(KeyBlock::pack(&rows).rows(), rows);
    }
}
