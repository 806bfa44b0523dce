//! `f32` arithmetic in the SDK's order of operations.

use rand::Rng;
use rand::rngs::ChaCha20Rng;

pub fn floats(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect()
}

/// Left to right, without fused multiply-add.
pub fn dot(left: &[f32], right: &[f32]) -> f32 {
    left.iter().zip(right).fold(0.0, |sum, (left, right)| sum + left * right)
}

/// In whatever order is fastest, for results that need not match the SDK's.
pub fn quick_dot(left: &[f32], right: &[f32]) -> f32 {
    let ((left, left_tail), (right, right_tail)) = (left.as_chunks::<16>(), right.as_chunks::<16>());
    let mut sums = [0.0; 16];
    for (left, right) in left.iter().zip(right) {
        sums = std::array::from_fn(|lane| sums[lane] + left[lane] * right[lane]);
    }
    sums.iter().sum::<f32>() + dot(left_tail, right_tail)
}

pub fn is_direction(vector: &[f32]) -> bool {
    dot(vector, vector).is_normal()
}

/// A vector without a direction stays as it is.
pub fn unit(vector: &[f32]) -> Vec<f32> {
    let norm = if is_direction(vector) { dot(vector, vector).sqrt() } else { 1.0 };
    vector.iter().map(|component| component / norm).collect()
}

/// The next `count` numbers in `[-1, 1)` of a seed's stream.
pub fn draw(stream: &mut ChaCha20Rng, count: usize) -> Vec<f32> {
    (0..count).map(|_| stream.next_u32() as i32 as f32 / 2_147_483_648.0).collect()
}

/// Held by columns. Each row's sum then runs left to right, and yet all rows are summed side by side.
pub struct Matrix {
    rows: usize,
    columns: Vec<f32>,
}

impl Matrix {
    /// At least one row, all of one length.
    pub fn of(rows: impl IntoIterator<Item: AsRef<[f32]>, IntoIter: ExactSizeIterator>) -> Matrix {
        let rows = rows.into_iter();
        let mut matrix = Matrix { rows: rows.len(), columns: Vec::new() };
        for (number, row) in rows.enumerate() {
            matrix.columns.resize(matrix.rows * row.as_ref().len(), 0.0);
            for (column, entry) in matrix.columns.chunks_exact_mut(matrix.rows).zip(row.as_ref()) {
                column[number] = *entry;
            }
        }
        matrix
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn row(&self, row: usize) -> Vec<f32> {
        self.columns.iter().skip(row).step_by(self.rows).copied().collect()
    }

    pub fn times(&self, vector: &[f32]) -> Vec<f32> {
        let mut sums = vec![0.0; self.rows];
        for (column, component) in self.columns.chunks_exact(self.rows).zip(vector) {
            sums.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry * component);
        }
        sums
    }

    /// The first row with the largest product.
    pub fn best(&self, vector: &[f32]) -> usize {
        let products = self.times(vector);
        (1..self.rows).fold(0, |best, row| if products[row] > products[best] { row } else { best })
    }
}
