//! The headers of a bucket and of a VectorStorage. Their integers are big-endian.

use std::ops::Range;

use crate::codec::cbor::Parsed;
use crate::codec::hash::Hash;
use crate::codec::spatial::Layout;

const VERSION: Range<usize> = 4..8;
const RECORD_LEN: Range<usize> = 8..12;
const RECORD_COUNT: Range<usize> = 12..16;
const HEADER_LEN: Range<usize> = 16..20;
const SPATIAL_INDEX: Range<usize> = 20..53;
const MODALITY: Range<usize> = 53..85;
const MODE: usize = 85;
const COMPRESSOR: Range<usize> = 86..119;
const VECTORS_MODALITY: Range<usize> = 16..48;

/// What the buckets of a merge must agree on, and what its outputs inherit.
#[derive(Clone)]
pub struct Headers {
    pub bucket: Vec<u8>,
    pub vectors: Option<Vec<u8>>,
}

fn number(header: &[u8], field: Range<usize>) -> u64 {
    header[field].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn set_number(header: &mut [u8], field: Range<usize>, number: usize) {
    header[field].copy_from_slice(&(number as u32).to_be_bytes());
}

fn start(magic: &[u8; 4], len: usize, record_len: usize, modality: &str, modality_field: Range<usize>) -> Vec<u8> {
    let mut header = vec![0; len];
    header[..4].copy_from_slice(magic);
    set_number(&mut header, VERSION, 1);
    set_number(&mut header, RECORD_LEN, record_len);
    header[modality_field].iter_mut().zip(modality.bytes()).for_each(|(slot, byte)| *slot = byte);
    header
}

fn check_start(header: &[u8], magic: &[u8; 4], what: &str) -> Parsed<()> {
    if header.len() < Layout::VECTORS_HEADER_LEN || !header.starts_with(magic) {
        return Err(format!("the object is not a {what}"));
    }
    match number(header, VERSION) {
        1 => Ok(()),
        version => Err(format!("unknown {what} version {version}")),
    }
}

const REINDEX_ADVICE: &str = "reindex the field on a feature branch";

impl Headers {
    pub fn new(layout: &Layout, modality: &str, spatial_index: Hash, has_vectors: bool) -> Headers {
        let mut bucket = start(b"VBUU", layout.header_len, layout.record_len, modality, MODALITY);
        set_number(&mut bucket, HEADER_LEN, layout.header_len);
        bucket[SPATIAL_INDEX].copy_from_slice(&spatial_index.to_bytes());
        if let Some(compressor) = layout.compressor {
            bucket[COMPRESSOR].copy_from_slice(&compressor.to_bytes());
        }
        let vectors = has_vectors
            .then(|| start(b"VSTU", Layout::VECTORS_HEADER_LEN, layout.vector_len, modality, VECTORS_MODALITY));
        Headers { bucket, vectors }
    }

    /// Checks the header of a bucket that is `len` bytes long.
    pub fn check_bucket(header: &[u8], layout: &Layout, len: u64) -> Parsed<()> {
        check_start(header, b"VBUU", "bucket")?;
        if header[MODE] != 0 {
            return Err("reference buckets are not supported".to_owned());
        }
        let (header_len, record_len) = (number(header, HEADER_LEN), number(header, RECORD_LEN));
        if (header_len, record_len) != (layout.header_len as u64, layout.record_len as u64) {
            let sizes = format!("a {header_len}-byte header and {record_len}-byte records");
            let expected = format!("{} and {}", layout.header_len, layout.record_len);
            return Err(format!(
                "incompatible headers: {sizes}, where the field's dimension and compressor need {expected}; {REINDEX_ADVICE}"
            ));
        }
        for (field, name, expected) in
            [(SPATIAL_INDEX, "spatial index", layout.spatial_index), (COMPRESSOR, "compressor", layout.compressor)]
        {
            if expected.is_some_and(|expected| header[field] != expected.to_bytes()) {
                return Err(format!("incompatible headers: its {name} is not the field's; {REINDEX_ADVICE}"));
            }
        }
        match number(header, RECORD_COUNT) {
            count if header_len + count * record_len == len => Ok(()),
            count => Err(format!("the header counts {count} records, which do not make {len} bytes")),
        }
    }

    pub fn check_vectors(header: &[u8], layout: &Layout, records: u64) -> Parsed<()> {
        check_start(header, b"VSTU", "VectorStorage")?;
        if (number(header, RECORD_LEN), number(header, RECORD_COUNT)) != (layout.vector_len as u64, records) {
            return Err(format!("the header does not describe the {records} vectors of its bucket"));
        }
        Ok(())
    }

    pub fn check_agreement(&self, other: &Headers) -> Parsed<()> {
        for (field, name) in [(SPATIAL_INDEX, "spatial index"), (MODALITY, "modality"), (COMPRESSOR, "compressor")] {
            if self.bucket[field.clone()] != other.bucket[field] {
                return Err(format!(
                    "incompatible headers: its {name} is not that of the cell's other buckets; {REINDEX_ADVICE}"
                ));
            }
        }
        if self.vectors.is_some() != other.vectors.is_some() {
            return Err("only some of the cell's buckets have rerank vectors".to_owned());
        }
        Ok(())
    }

    pub fn set_count(&mut self, records: usize) {
        std::iter::once(&mut self.bucket)
            .chain(&mut self.vectors)
            .for_each(|header| set_number(header, RECORD_COUNT, records));
    }
}
