//! Which cell a vector belongs to.

use ciborium::Value;
use compactd_storage::{Result, TaskIo};
use rand::rngs::ChaCha20Rng;
use rand::{Rng, SeedableRng};

use super::math::{Matrix, dot, draw, floats, quick_dot, unit};
use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::memory::load_model;
use crate::codec::objects::{Address, NewObject};
use crate::codec::spatial::Cell;

/// What an SDK query probes by default: so many IVF or IMI cells, or the LSH cells this close to its own.
const PROBED_CELLS: usize = 32;
const PROBED_BITS: u32 = 2;

pub enum Partitioner {
    Lsh(Matrix),
    L2 {
        plane: Vec<f32>,
        offset: f32,
        width: f64,
    },
    /// IVF has one codebook; IMI has one for each half of the vector.
    Centroids(Vec<Matrix>),
}

/// `count` rows of `len` floats.
pub(super) fn rows(bytes: &Value, count: u64, len: usize) -> Parsed<impl ExactSizeIterator<Item = Vec<f32>>> {
    let bytes = bytes.blob()?;
    if count == 0 || len == 0 || Some(bytes.len() as u64) != count.checked_mul(4 * len as u64) {
        return Err(format!("{} bytes are not {count} rows of {len} floats", bytes.len()));
    }
    Ok(bytes.chunks(4 * len).map(floats))
}

pub(super) fn stream(seed: &Value) -> Parsed<ChaCha20Rng> {
    seed.blob()?.try_into().map(ChaCha20Rng::from_seed).map_err(|_| "expected 32 bytes".to_owned())
}

/// The parameters of a model for vectors of `dim`, if they are of the one version that we know.
pub(super) fn params<'a>(model: &'a Value, dim: usize, known: &[&str]) -> Parsed<&'a Value> {
    let params = model.get("params", Ok)?;
    params.only_keys(known)?;
    if model.get("dim", Cbor::uint)? != dim as u64 || params.get("version", Cbor::uint)? != 1 {
        return Err("the model has another dimension than its field, or an unknown version".to_owned());
    }
    Ok(params)
}

fn bits_for(count: usize) -> u32 {
    count.next_power_of_two().ilog2()
}

impl Partitioner {
    /// Refused if it needs more than `memory`.
    pub async fn load(io: &TaskIo, hash: Hash, dim: usize, memory: usize) -> Result<Partitioner> {
        let address = Address::new("spatial-index", hash);
        Partitioner::parse(&load_model(io, &address, memory).await?, dim).map_err(|cause| address.damaged(cause))
    }

    pub fn parse(index: &Value, dim: usize) -> Parsed<Partitioner> {
        let bits = index.get("bits", Cbor::uint)?;
        // The SDK normalises stored centroids once more.
        let codebook = |params: &Value, key, count, len| {
            Ok::<_, String>(Matrix::of(params.get(key, |bytes| rows(bytes, count, len))?.map(|row| unit(&row))))
        };
        let partitioner = match index.get("algorithm", Cbor::text)? {
            "dreamdb.lsh-cosine" if (1..=64).contains(&bits) => {
                let mut stream = params(index, dim, &["seed", "version"])?.get("seed", stream)?;
                Partitioner::Lsh(Matrix::of((0..bits as usize).map(|_| unit(&draw(&mut stream, dim)))))
            }
            "dreamdb.lsh-l2" => {
                let params = params(index, dim, &["seed", "version", "bucket_width_f64le"])?;
                let width = params
                    .get("bucket_width_f64le", Cbor::blob)?
                    .try_into()
                    .map_err(|_| "the bucket width is not 8 bytes")?;
                let mut stream = params.get("seed", stream)?;
                let plane = unit(&draw(&mut stream, dim));
                Partitioner::L2 {
                    plane,
                    offset: stream.next_u32() as f32 / 4_294_967_296.0,
                    width: f64::from_le_bytes(width),
                }
            }
            "dreamdb.ivf-cosine" => {
                let params = params(index, dim, &["k", "version", "centroids"])?;
                Partitioner::Centroids(vec![codebook(params, "centroids", params.get("k", Cbor::uint)?, dim)?])
            }
            "dreamdb.imi-cosine" if dim.is_multiple_of(2) => {
                let params = params(index, dim, &["k_sub", "version", "centroids_high", "centroids_low"])?;
                let half = |key| codebook(params, key, params.get("k_sub", Cbor::uint)?, dim / 2);
                Partitioner::Centroids(vec![half("centroids_high")?, half("centroids_low")?])
            }
            other => return Err(format!("unknown spatial index {other:?} of {bits} bits")),
        };
        if u64::from(partitioner.bits()) != bits {
            return Err(format!("keys of {bits} bits do not fit the index's cells"));
        }
        Ok(partitioner)
    }

    /// A new IVF index for one codebook, or a new IMI index for two.
    pub fn encode(codebooks: &[Vec<Vec<f32>>]) -> (NewObject, &'static str) {
        let bytes =
            |rows: &Vec<Vec<f32>>| Value::Bytes(rows.iter().flatten().flat_map(|entry| entry.to_le_bytes()).collect());
        let (count, version) = (codebooks[0].len(), ("version", 1.into()));
        let (algorithm, params) = match codebooks {
            [high, low] => (
                "dreamdb.imi-cosine",
                cbor::map([
                    ("k_sub", (count as u64).into()),
                    version,
                    ("centroids_high", bytes(high)),
                    ("centroids_low", bytes(low)),
                ]),
            ),
            _ => (
                "dreamdb.ivf-cosine",
                cbor::map([("k", (count as u64).into()), version, ("centroids", bytes(&codebooks[0]))]),
            ),
        };
        let (dim, bits) = (codebooks[0][0].len() * codebooks.len(), bits_for(count) * codebooks.len() as u32);
        let index = cbor::map([
            ("dim", (dim as u64).into()),
            ("bits", bits.into()),
            ("metric", "cosine".into()),
            ("params", params),
            ("algorithm", algorithm.into()),
        ]);
        (NewObject::new("spatial-index", cbor::encode(index)), algorithm)
    }

    pub fn bits(&self) -> u32 {
        match self {
            Partitioner::Lsh(planes) => planes.rows() as u32,
            Partitioner::L2 { .. } => 64,
            Partitioner::Centroids(codebooks) => {
                codebooks.iter().map(|codebook| bits_for(codebook.rows())).sum::<u32>().max(1)
            }
        }
    }

    pub fn cell(&self, vector: &[f32]) -> Cell {
        let number = match self {
            Partitioner::Lsh(planes) => {
                planes.times(&unit(vector)).iter().fold(0, |number, side| number << 1 | u64::from(*side >= 0.0))
            }
            Partitioner::L2 { plane, offset, width } => {
                ((f64::from(dot(plane, vector)) / width + f64::from(*offset)).floor() as i64 as u64) ^ (1 << 63)
            }
            Partitioner::Centroids(codebooks) => {
                let vector = unit(vector);
                let parts = codebooks.iter().zip(vector.chunks(vector.len() / codebooks.len()));
                parts.fold(0, |number, (codebook, part)| number * codebook.rows() as u64 + codebook.best(part) as u64)
            }
        };
        Cell::new(number, self.bits())
    }

    /// The cosine distance from a unit vector to the centroid of `cell`, if cells have centroids.
    pub fn distance_to_centroid(&self, vector: &[f32], cell: Cell) -> Option<f64> {
        let Partitioner::Centroids(codebooks) = self else { return None };
        let mut number = cell.number() as usize;
        let parts =
            codebooks.iter().zip(vector.chunks(vector.len() / codebooks.len())).rev().map(|(codebook, part)| {
                let centroid = codebook.row(number % codebook.rows());
                number /= codebook.rows();
                1.0 - f64::from(quick_dot(&centroid, &unit(part)))
            });
        Some(parts.sum::<f64>() / codebooks.len() as f64)
    }

    /// Whether a default SDK query for the unit vector `query` looks into a cell.
    pub fn probe(&self, query: &[f32]) -> Box<dyn Fn(Cell) -> bool> {
        let Partitioner::Centroids(codebooks) = self else {
            let own = self.cell(query).number();
            return Box::new(move |cell| (cell.number() ^ own).count_ones() <= PROBED_BITS);
        };
        let mut best = vec![(0.0, 0)];
        for (codebook, part) in codebooks.iter().zip(query.chunks(query.len() / codebooks.len())) {
            let products = codebook.times(part);
            let extend = |&(score, number): &(f32, u64)| {
                (0..).zip(&products).map(move |(row, product)| (score + product, number * codebook.rows() as u64 + row))
            };
            best = best.iter().flat_map(extend).collect();
            best.sort_by(|left, right| right.0.total_cmp(&left.0));
            best.truncate(PROBED_CELLS);
        }
        Box::new(move |cell| best.iter().any(|(_, number)| *number == cell.number()))
    }
}
