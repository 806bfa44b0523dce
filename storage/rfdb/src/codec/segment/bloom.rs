//! A segment's Bloom filters. The server skips a segment whose filter does not have the key that it looks for.

use super::layout::number;

const BITS_PER_KEY: usize = 10;
const PROBES: u32 = 7;
/// No useful filter has more, and a damaged count must not keep a check busy for hours.
const MAX_PROBES: u32 = 64;
pub const HEADER_LEN: usize = 16;

/// The byte and the mask of each bit that stands for `key`.
fn bits_of(key: u128, probes: u32, bit_count: u64) -> impl Iterator<Item = (usize, u8)> {
    (0..u64::from(probes)).map(move |probe| {
        let bit = (key as u64).wrapping_add(probe.wrapping_mul((key >> 64) as u64 | 1)) % bit_count;
        (bit as usize / 8, 1 << (bit % 8))
    })
}

/// A filter that is being made.
pub struct BloomBuilder(Vec<u8>);

impl BloomBuilder {
    pub fn new(keys: usize) -> BloomBuilder {
        BloomBuilder(vec![0; (keys * BITS_PER_KEY).max(1).next_multiple_of(64) / 8])
    }

    pub fn insert(&mut self, key: u128) {
        for (byte, mask) in bits_of(key, PROBES, 8 * self.0.len() as u64) {
            self.0[byte] |= mask;
        }
    }

    /// Returns where it starts.
    pub fn write(&self, out: &mut Vec<u8>) -> usize {
        let start = out.len();
        out.extend((8 * self.0.len() as u64).to_le_bytes().into_iter().chain(u64::from(PROBES).to_le_bytes()));
        out.extend(&self.0);
        start
    }
}

/// A stored filter.
pub struct Bloom<'a> {
    bits: &'a [u8],
    bit_count: u64,
    probes: u32,
}

impl<'a> Bloom<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Bloom<'a>> {
        let (header, bits) = bytes.split_at_checked(HEADER_LEN)?;
        let bit_count = number(&header[..8]) as u64;
        let probes = number(&header[8..12]) as u32;
        let is_valid = bit_count > 0 && bit_count.div_ceil(64) <= bits.len() as u64 / 8 && probes <= MAX_PROBES;
        is_valid.then_some(Bloom { bits, bit_count, probes })
    }

    pub fn may_contain(&self, key: u128) -> bool {
        bits_of(key, self.probes, self.bit_count).all(|(byte, mask)| self.bits[byte] & mask != 0)
    }
}
