//! Neighbouring records of a segment.

use super::layout::{Record, string_columns};
use super::strings::Strings;
use crate::codec::manifest::Kind;

pub struct Batch {
    pub(super) kind: Kind,
    pub(super) shard_id: u16,
    pub rows: usize,
    pub(super) numbers: [Vec<u128>; 2],
    /// Record by record, the position in `strings.loaded` of each string.
    pub(super) positions: Vec<u32>,
    pub(super) strings: Strings,
}

impl Batch {
    #[inline]
    pub(super) fn first_number(&self, row: usize) -> u128 {
        self.numbers[0][row]
    }

    #[inline]
    fn positions_of(&self, row: usize) -> &[u32] {
        let columns = string_columns(self.kind);
        &self.positions[row * columns..][..columns]
    }

    #[inline(always)]
    pub fn record(&self, row: usize) -> Record<'_> {
        let mut record = Record { numbers: [self.numbers[0][row], self.numbers[1][row]], strings: [b""; 5] };
        for (text, &position) in record.strings.iter_mut().zip(self.positions_of(row)) {
            *text = self.strings.text(position);
        }
        record
    }

    /// A number that depends on every column and on the shard. Sums of these are stored in job results, so the
    /// calculation must be the same in every build.
    #[inline]
    pub fn fingerprint(&self, row: usize) -> u64 {
        let mix = |state: u64, word: u64| (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        let mut state = mix(self.kind as u64 + 1, u64::from(self.shard_id) << 8);
        for number in [self.numbers[0][row], self.numbers[1][row]] {
            state = mix(mix(state, number as u64), (number >> 64) as u64);
        }
        for &position in self.positions_of(row) {
            state = mix(state, self.strings.loaded[position as usize].fingerprint());
        }
        state
    }
}
