//! Numbers the strings of a new segment at their first use, for as long as they fit in memory.

use std::hash::{BuildHasher, RandomState};
use std::hint::{black_box, select_unpredictable};

use super::layout::number;

/// The offset of a string, and its slots while the table is at its emptiest.
const STRING_OVERHEAD: usize = 4 + 24;

pub struct Dictionary {
    /// The strings, one after the other.
    pub bytes: Vec<u8>,
    /// Where each starts, and where the last ends.
    pub offsets: Vec<u32>,
    /// A hash table with linear probing. A slot is a hash and the string's number plus one, or zeros.
    slots: Vec<(u32, u32)>,
    /// Random, so that no data is slow every time. The numbers do not depend on it.
    seeds: [u64; 2],
    /// `None` once a string has not fitted. No later one may come before it.
    room: Option<usize>,
}

impl Dictionary {
    pub fn new(memory: usize) -> Dictionary {
        let seeds = [0, 1].map(|seed| RandomState::new().hash_one(seed));
        let room = Some(memory.min(u32::MAX as usize));
        Dictionary { bytes: Vec::new(), offsets: vec![0], slots: vec![(0, 0); 16], seeds, room }
    }

    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    #[inline]
    pub fn hash(&self, text: &[u8]) -> u32 {
        let mix = |state: u64, low: usize, high: usize| {
            let product = u128::from(state ^ low as u64) * u128::from(self.seeds[1] ^ high as u64);
            product as u64 ^ (product >> 64) as u64
        };
        let (len, mut state) = (text.len(), self.seeds[0].wrapping_add(text.len() as u64));
        // The last two words overlap what is before them, which spares a copy of uneven length.
        let (low, high) = match len {
            0..4 => (text.iter().fold(0, |word, &byte| (word << 8) | usize::from(byte)), 0),
            4..8 => (number(&text[..4]), number(&text[len - 4..][..4])),
            _ => {
                for chunk in text[..len - 1].as_chunks::<16>().0 {
                    state = mix(state, number(&chunk[..8]), number(&chunk[8..]));
                }
                (number(&text[len.saturating_sub(16)..][..8]), number(&text[len - 8..][..8]))
            }
        };
        (mix(state, low, high).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }

    /// Brings what the lookups of these hashes will read into the processor's cache. Here the waits for memory overlap,
    /// since no branch depends on them; in the lookups they would add up.
    pub fn warm(&self, hashes: &[u32]) {
        let slot = |hash: u32| self.slots[hash as usize & (self.slots.len() - 1)];
        black_box(hashes.iter().fold(0, |sum, &hash| sum ^ slot(hash).1));
        let offset = |hash: u32| {
            let (stored_hash, successor) = slot(hash);
            self.offsets[select_unpredictable(stored_hash == hash, successor.saturating_sub(1), 0) as usize]
        };
        black_box(hashes.iter().fold(0, |sum, &hash| sum ^ offset(hash)));
        black_box(hashes.iter().fold(0, |sum, &hash| sum ^ self.bytes.get(offset(hash) as usize).unwrap_or(&0)));
    }

    /// `None` if the string is new and the dictionary is full.
    #[inline]
    pub fn number(&mut self, text: &[u8], hash: u32) -> Option<u32> {
        let mask = self.slots.len() - 1;
        let mut slot = hash as usize & mask;
        while let (stored_hash, successor @ 1..) = self.slots[slot] {
            if stored_hash == hash && self.text(successor as usize - 1) == text {
                return Some(successor - 1);
            }
            slot = (slot + 1) & mask;
        }
        self.room = self.room?.checked_sub(text.len() + STRING_OVERHEAD);
        self.room?;
        self.bytes.extend_from_slice(text);
        self.offsets.push(self.bytes.len() as u32);
        self.slots[slot] = (hash, self.len() as u32);
        if 3 * self.len() > 2 * self.slots.len() {
            self.grow();
        }
        Some(self.len() as u32 - 1)
    }

    #[inline]
    fn text(&self, number: usize) -> &[u8] {
        &self.bytes[self.offsets[number] as usize..self.offsets[number + 1] as usize]
    }

    fn grow(&mut self) {
        let mask = 2 * self.slots.len() - 1;
        for entry in std::mem::replace(&mut self.slots, vec![(0, 0); mask + 1]) {
            if entry.1 != 0 {
                let mut slot = entry.0 as usize & mask;
                while self.slots[slot].1 != 0 {
                    slot = (slot + 1) & mask;
                }
                self.slots[slot] = entry;
            }
        }
    }
}
