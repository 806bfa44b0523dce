//! The sizes of a field's buckets, known from its modality and its compressor without reading a bucket.

use std::borrow::Borrow;

use compactd_storage::{Result, Store};

use super::entry::Entry;
use crate::codec::cbor::Cbor;
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::objects::Address;

const DEFAULT_BUCKET_CAP: u64 = 100 << 20;
const MAX_BUCKET_CAP: u64 = 500 << 20;

/// What a bucketed embedding's modality string says.
#[derive(Clone, Copy)]
pub struct Modality {
    dim: u64,
    cap: u64,
}

impl Modality {
    /// `None` for anything else, and for parameters that could change what a record means.
    pub fn parse(modality: &str) -> Option<Modality> {
        let (mut dim, mut cap, mut is_bucketed) = (None, DEFAULT_BUCKET_CAP, false);
        for part in modality.strip_prefix("embedding.f32.")?.split('.') {
            match part.split_once('=').unwrap_or((part, "")) {
                ("dim", number) => dim = number.parse().ok().filter(|dim| (1..=limits::DIMENSIONS).contains(dim)),
                ("bucket_max_bytes", number) => cap = number.parse().ok().filter(|cap| *cap <= MAX_BUCKET_CAP)?,
                ("bucketed", "") => is_bucketed = true,
                ("metric" | "spec" | "version", _) => {}
                _ => return None,
            }
        }
        is_bucketed.then_some(Modality { dim: dim?, cap })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub header_len: usize,
    /// An anchor and its vector or code.
    pub record_len: usize,
    /// One exact vector.
    pub vector_len: usize,
    pub compressor: Option<Hash>,
    /// The one index that the registry names for the field, which every bucket must name too.
    pub spatial_index: Option<Hash>,
    cap: u64,
}

impl Layout {
    pub const VECTORS_HEADER_LEN: usize = 128;

    pub fn raw(modality: Modality) -> Layout {
        let vector_len = 4 * modality.dim as usize;
        Layout {
            header_len: 160,
            record_len: 8 + vector_len,
            vector_len,
            compressor: None,
            spatial_index: None,
            cap: modality.cap,
        }
    }

    pub async fn load(store: &Store, modality: Modality, compressor: Option<Hash>) -> Result<Layout> {
        let Some(hash) = compressor else { return Ok(Layout::raw(modality)) };
        let code_len = |model: ciborium::Value| match model.get("code_bytes", Cbor::uint)? {
            len if len <= 4 * limits::DIMENSIONS => Ok(len as usize),
            len => Err(format!("codes of {len} bytes are over the limit")),
        };
        let code_len = Address::new("vector-compressor", hash).load(store, code_len).await?;
        Ok(Layout { header_len: 200, record_len: 8 + code_len, compressor, ..Layout::raw(modality) })
    }

    pub fn under_index(self, spatial_index: Option<Hash>) -> Layout {
        Layout { spatial_index, ..self }
    }

    pub fn dim(&self) -> usize {
        self.vector_len / 4
    }

    /// The most record bytes that one bucket holds.
    pub fn capacity(&self) -> u64 {
        self.records_in(self.cap) * self.record_len as u64
    }

    /// How many records go into a bucket that is cut at `size`.
    pub fn records_in(&self, size: u64) -> u64 {
        (size.min(self.cap) / self.record_len as u64).max(1)
    }

    pub fn records_of(&self, entry: &Entry) -> u64 {
        entry.bytes.saturating_sub(self.header_len as u64) / self.record_len as u64
    }

    pub fn records_of_all(&self, entries: impl IntoIterator<Item = impl Borrow<Entry>>) -> u64 {
        entries.into_iter().map(|entry| self.records_of(entry.borrow())).fold(0, u64::saturating_add)
    }

    /// The length of the entry's VectorStorage, if it has one.
    pub fn vectors_len(&self, entry: &Entry) -> Option<u64> {
        entry.vectors?;
        let vectors = self.records_of(entry).saturating_mul(self.vector_len as u64);
        Some(vectors.saturating_add(Layout::VECTORS_HEADER_LEN as u64))
    }
}
