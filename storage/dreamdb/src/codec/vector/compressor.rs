//! The code that a bucket stores for a vector.

use ciborium::Value;
use compactd_storage::{Result, TaskIo};

use super::math::{Matrix, dot, draw};
use super::partition::{params, rows, stream};
use crate::codec::cbor::{Cbor, Parsed};
use crate::codec::memory::{check_fit, load_model};
use crate::codec::objects::Address;
use crate::codec::spatial::Layout;

const RABITQ: &str = "dreamdb.rabitq-cosine";
/// A rotation takes the square of this in memory and its cube in time.
const MAX_ROTATED_DIM: usize = 8192;

pub enum Compressor {
    None,
    RaBitQ { rotation: Matrix, bits: u32, with_correction: bool },
    Product(Vec<Matrix>),
}

impl Compressor {
    /// Refused if it needs more than `memory`.
    pub async fn load(io: &TaskIo, layout: &Layout, memory: usize) -> Result<Compressor> {
        let Some(hash) = layout.compressor else { return Ok(Compressor::None) };
        let (address, dim) = (Address::new("vector-compressor", hash), layout.dim());
        let model = load_model(io, &address, memory).await?;
        if model.get("algorithm", Cbor::text) == Ok(RABITQ) && dim <= MAX_ROTATED_DIM {
            // Its rows, and the matrix that is made of them.
            check_fit(format_args!("the rotation of {}", address.key), (2 * dim * layout.vector_len) as u64, memory)?;
        }
        let compressor = Compressor::parse(&model, dim).map_err(|cause| address.damaged(cause))?;
        if 8 + compressor.encode(&vec![1.0; dim]).len() != layout.record_len {
            return Err(address.damaged("its codes do not have the length that its parameters give"));
        }
        Ok(compressor)
    }

    pub fn parse(model: &Value, dim: usize) -> Parsed<Compressor> {
        match model.get("algorithm", Cbor::text)? {
            RABITQ if dim <= MAX_ROTATED_DIM => {
                let params =
                    params(model, dim, &["version", "bits_per_dim", "rotation_seed", "with_correction_factors"])?;
                let bits = params.get("bits_per_dim", Cbor::uint)?;
                if ![1, 2, 4, 8].contains(&bits) {
                    return Err(format!("unknown RaBitQ width of {bits} bits"));
                }
                let mut stream = params.get("rotation_seed", stream)?;
                let mut rotation: Vec<Vec<f32>> = Vec::new();
                for _ in 0..dim {
                    let mut row = draw(&mut stream, dim);
                    for finished in &rotation {
                        let overlap = dot(&row, finished);
                        row.iter_mut().zip(finished).for_each(|(entry, other)| *entry -= overlap * other);
                    }
                    let scale = 1.0 / dot(&row, &row).sqrt();
                    rotation.push(row.iter().map(|entry| entry * scale).collect());
                }
                let with_correction = params.find("with_correction_factors").and_then(Value::as_bool) == Some(true);
                Ok(Compressor::RaBitQ { rotation: Matrix::of(&rotation), bits: bits as u32, with_correction })
            }
            "dreamdb.pq-cosine" => {
                let params = params(model, dim, &["k", "m", "version", "codebooks", "training_seed"])?;
                let (count, parts) = (params.get("k", Cbor::uint)?, params.get("m", Cbor::uint)?);
                if count > 256 || parts == 0 || !(dim as u64).is_multiple_of(parts) {
                    return Err(format!("{parts} codebooks of {count} do not fit {dim} dimensions and one byte each"));
                }
                let mut rows = params.get("codebooks", |bytes| rows(bytes, parts * count, dim / parts as usize))?;
                Ok(Compressor::Product((0..parts).map(|_| Matrix::of(rows.by_ref().take(count as usize))).collect()))
            }
            other => Err(format!("unknown compressor {other:?} for {dim} dimensions")),
        }
    }

    pub fn encode(&self, vector: &[f32]) -> Vec<u8> {
        match self {
            Compressor::None => vector.iter().flat_map(|component| component.to_le_bytes()).collect(),
            Compressor::Product(codebooks) => codebooks
                .iter()
                .zip(vector.chunks(vector.len() / codebooks.len()))
                .map(|(codebook, part)| codebook.best(part) as u8)
                .collect(),
            Compressor::RaBitQ { rotation, bits, with_correction } => {
                let rotated = rotation.times(vector);
                let (reach, levels) = (4.0 / (vector.len() as f32).sqrt(), (1u32 << bits) as f32);
                let level = |value: f32| match bits {
                    1 => u8::from(value >= 0.0),
                    _ => ((value + reach) / (2.0 * reach) * levels).floor().clamp(0.0, levels - 1.0) as u8,
                };
                let pack = |values: &[f32]| {
                    (0..).zip(values).fold(0, |byte, (slot, &value)| byte | level(value) << (slot * bits))
                };
                let mut code: Vec<u8> = rotated.chunks((8 / bits) as usize).map(pack).collect();
                if *with_correction && *bits == 1 {
                    code.extend((1.0 / rotated.iter().fold(0.0, |sum, value| sum + value.abs())).to_le_bytes());
                }
                code
            }
        }
    }
}
