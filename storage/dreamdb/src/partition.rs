//! Which cell a vector belongs to. The arithmetic follows the SDK's to the bit: a vector on a boundary has to
//! land where the SDK's queries look for it.

use rand::rngs::ChaCha20Rng;
use rand::{Rng, SeedableRng};

use crate::spatial::Cell;

/// Left to right, without fused multiply-add.
pub fn dot(left: &[f32], right: &[f32]) -> f32 {
    left.iter().zip(right).fold(0.0, |sum, (left, right)| sum + left * right)
}

pub fn unit(vector: &[f32]) -> Vec<f32> {
    let norm = dot(vector, vector).sqrt();
    vector.iter().map(|component| component / norm).collect()
}

/// The next `count` numbers in `[-1, 1)` of a seed's stream.
pub fn draw(stream: &mut ChaCha20Rng, count: usize) -> Vec<f32> {
    (0..count).map(|_| stream.next_u32() as i32 as f32 / 2_147_483_648.0).collect()
}

pub struct Lsh {
    planes: Vec<Vec<f32>>,
}

impl Lsh {
    pub fn new(seed: [u8; 32], dim: usize, bits: u32) -> Lsh {
        let mut stream = ChaCha20Rng::from_seed(seed);
        Lsh { planes: (0..bits).map(|_| unit(&draw(&mut stream, dim))).collect() }
    }

    pub fn cell(&self, vector: &[f32]) -> Cell {
        let vector = unit(vector);
        let number = self.planes.iter().fold(0, |number, plane| number << 1 | u64::from(dot(plane, &vector) >= 0.0));
        Cell::new(number, self.planes.len() as u32)
    }
}
