//! A segment's Bloom filters. The server skips a segment whose filter does not have the key that it looks for.
//!
//! A filter that does not fit in memory is made or checked in windows, with one pass over the keys for each.

use std::ops::Range;

use super::layout::{FILTER_HEADER_LEN, number};

const BITS_PER_KEY: usize = 10;
const PROBES: u32 = 7;
/// No useful filter has more, and a damaged count must not keep a check busy for hours.
const MAX_PROBES: u32 = 64;

/// The shape of a filter, without its bits.
#[derive(Clone, Copy)]
pub struct Bloom {
    bit_count: u64,
    probes: u32,
    /// `u64::MAX / bit_count`. To multiply by it is many times quicker than to divide.
    reciprocal: u64,
}

impl Bloom {
    fn new(bit_count: u64, probes: u32) -> Bloom {
        Bloom { bit_count, probes, reciprocal: u64::MAX / bit_count }
    }

    pub fn for_keys(keys: usize) -> Bloom {
        Bloom::new((keys * BITS_PER_KEY).max(1).next_multiple_of(64) as u64, PROBES)
    }

    /// `len` is that of the stored filter with its header.
    pub fn parse(header: &[u8], len: usize) -> Option<Bloom> {
        let header: &[u8; FILTER_HEADER_LEN] = header.first_chunk()?;
        let (bit_count, probes) = (number(&header[..8]) as u64, number(&header[8..12]) as u32);
        let words = len.checked_sub(FILTER_HEADER_LEN)? as u64 / 8;
        let is_valid = bit_count > 0 && bit_count.div_ceil(64) <= words && probes <= MAX_PROBES;
        is_valid.then(|| Bloom::new(bit_count, probes))
    }

    pub fn header(self) -> Vec<u8> {
        [self.bit_count, u64::from(self.probes)].map(u64::to_le_bytes).concat()
    }

    /// The bytes that its bits take.
    pub fn len(self) -> usize {
        self.bit_count.div_ceil(8) as usize
    }

    /// Ranges of those bytes.
    pub fn windows(self, memory: usize) -> impl Iterator<Item = Range<usize>> {
        let step = memory.max(1);
        (0..self.len()).step_by(step).map(move |start| start..self.len().min(start + step))
    }

    #[inline]
    fn remainder(self, value: u64) -> u64 {
        // The quotient is exact or too low by one.
        let quotient = ((u128::from(value) * u128::from(self.reciprocal)) >> 64) as u64;
        let rest = value - quotient * self.bit_count;
        rest.min(rest.wrapping_sub(self.bit_count))
    }

    /// The byte and the mask of each bit that stands for `key`. A byte before the window comes out as far beyond it.
    #[inline]
    fn bits_of(self, key: u128, window_start: usize) -> impl Iterator<Item = (usize, u8)> {
        (0..u64::from(self.probes)).map(move |probe| {
            let bit = self.remainder((key as u64).wrapping_add(probe.wrapping_mul((key >> 64) as u64 | 1)));
            (((bit / 8) as usize).wrapping_sub(window_start), 1 << (bit % 8))
        })
    }

    /// `keys` is a part of a stored column.
    pub fn insert(self, window: &mut [u8], window_start: usize, keys: &[u8]) {
        for key in keys.as_chunks().0 {
            for (byte, mask) in self.bits_of(u128::from_le_bytes(*key), window_start) {
                if let Some(byte) = window.get_mut(byte) {
                    *byte |= mask;
                }
            }
        }
    }

    /// The position of the first of `keys` that lacks a bit in this window.
    pub fn first_missing(self, window: &[u8], window_start: usize, keys: &[u8]) -> Option<usize> {
        keys.as_chunks().0.iter().position(|key| {
            self.bits_of(u128::from_le_bytes(*key), window_start)
                .any(|(byte, mask)| window.get(byte).is_some_and(|byte| byte & mask == 0))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remainder_is_that_of_a_division() {
        for bit_count in [1, 2, 63, 64, 640, 10_000_064, 1 << 40, (1 << 63) + 1, u64::MAX] {
            let last_multiple = u64::MAX - u64::MAX % bit_count;
            for value in [0, 1, bit_count - 1, bit_count, 1 << 63, last_multiple - 1, last_multiple, u64::MAX] {
                assert_eq!(Bloom::new(bit_count, PROBES).remainder(value), value % bit_count);
            }
        }
    }
}
