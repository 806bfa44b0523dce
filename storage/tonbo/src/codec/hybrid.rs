//! Parquet's mix of runs and packed bits, in which a page stores its levels and its positions in a dictionary.

use crate::codec::thrift::varint;

const MAX_BITS: usize = 32;
/// Packed numbers come in groups of so many.
const GROUP: usize = 8;

/// The bits that the numbers up to `max` take.
pub fn bits_for(max: i16) -> usize {
    (i16::BITS - max.leading_zeros()) as usize
}

/// The numbers in some bytes. It ends where they do, or where they stop making sense.
pub struct Decoder {
    bytes: Vec<u8>,
    bits: usize,
    /// Where the next run starts.
    next_run: usize,
    run: Run,
    /// The numbers that the run has left.
    left: usize,
}

enum Run {
    Repeated(u32),
    Packed { next_bit: usize },
}

impl Decoder {
    pub fn new(bytes: Vec<u8>, bits: usize) -> Decoder {
        Decoder { bytes, bits, next_run: 0, run: Run::Repeated(0), left: 0 }
    }

    fn number_at(&self, bit: usize, bits: usize) -> Option<u32> {
        let bytes = self.bytes.get(bit / 8..(bit + bits).div_ceil(8))?;
        let word = bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        Some((word >> (bit % 8) & ((1 << bits) - 1)) as u32)
    }

    fn start_run(&mut self) -> Option<()> {
        if self.bits > MAX_BITS {
            return None;
        }
        let mut rest = self.bytes.get(self.next_run..)?;
        let header = u32::try_from(varint(&mut rest)?).ok()? as usize;
        let (start, count) = (self.bytes.len() - rest.len(), header >> 1);
        if header & 1 == 0 {
            self.run = Run::Repeated(self.number_at(8 * start, self.bits.next_multiple_of(8))?);
            self.left = count;
            self.next_run = start + self.bits.div_ceil(8);
        } else {
            self.run = Run::Packed { next_bit: 8 * start };
            self.left = count * GROUP;
            self.next_run = start + count * self.bits;
        }
        Some(())
    }
}

impl Iterator for Decoder {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        while self.left == 0 {
            self.start_run()?;
        }
        self.left -= 1;
        match self.run {
            Run::Repeated(number) => Some(number),
            Run::Packed { next_bit } => {
                self.run = Run::Packed { next_bit: next_bit + self.bits };
                self.number_at(next_bit, self.bits)
            }
        }
    }
}

/// Encodes `numbers` as runs alone.
pub fn encode(numbers: &[u32], bits: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for run in numbers.chunk_by(|left, right| left == right) {
        let mut header = run.len() << 1;
        while header >= 0x80 {
            bytes.push(header as u8 | 0x80);
            header >>= 7;
        }
        bytes.push(header as u8);
        bytes.extend_from_slice(&run[0].to_le_bytes()[..bits.div_ceil(8)]);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packed_numbers_and_runs_decode() {
        let bytes = vec![0b11, 0b1000_1000, 0b1100_0110, 0b1111_1010, 3 << 1, 5];
        assert!(Decoder::new(bytes, 3).eq([0, 1, 2, 3, 4, 5, 6, 7, 5, 5, 5]));
    }

    #[test]
    fn what_is_encoded_decodes() {
        let numbers: Vec<u32> = [300; 200].into_iter().chain(0..9).collect();
        assert!(Decoder::new(encode(&numbers, 9), 9).eq(numbers));
    }

    #[test]
    fn bytes_that_make_no_sense_end_the_numbers() {
        assert_eq!(Decoder::new(vec![0b11, 0xff], 3).count(), 2);
        assert_eq!(Decoder::new(vec![2, 0, 0, 0, 0, 0], 33).count(), 0);
    }
}
