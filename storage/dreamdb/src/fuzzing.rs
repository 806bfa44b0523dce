//! Every decoder of stored bytes, without a store around it, for the fuzzers in `fuzz/`.
//! A decoder may refuse its input, but must not panic; and what it accepts must survive being written again.

use crate::codec::bucket::Headers;
use crate::codec::change::Change;
use crate::codec::graph::{self, GraphIndex};
use crate::codec::hash::Hash;
use crate::codec::hot_shard::{self, Piece};
use crate::codec::manifest::Manifest;
use crate::codec::objects::Coverage;
use crate::codec::pages::{IndexEntry, parse_page};
use crate::codec::scalar::{self, ScalarEntry, ScalarType};
use crate::codec::spatial::{Cell, Entry, Layout, Modality};
use crate::codec::vector::{Compressor, Partitioner};
use crate::codec::{cbor, tombstones};
use crate::edit::revision::Revision;
use crate::verify::manifest::decode_checked;

/// Decodes a Manifest, advances each of its Tracks, and checks that the result can be read again.
pub fn manifest(bytes: &[u8]) {
    let _ = decode_checked(bytes);
    let Ok(mut manifest) = cbor::decode(bytes).and_then(Manifest::parse) else { return };
    let nodes = manifest.tracks.active.clone();
    for node in &nodes {
        let _ = (node.dir().map(|dir| dir.object("track", node.key.address)), manifest.tracks.obstacle(node));
        manifest.advance(node, Hash::of(bytes), Coverage::EMPTY);
    }
    manifest.tracks.ancestries(&nodes.iter().collect::<Vec<_>>(), &[Hash::of(bytes)].into());
    let encoded = manifest.encode(0, "fuzz").bytes;
    assert!(cbor::decode(&encoded).and_then(Manifest::parse).is_ok());
}

/// Index entries, pages, models, edits, hot shards and tombstones.
pub fn index(bytes: &[u8]) {
    fn round_trip<E: IndexEntry + std::fmt::Debug>(value: &ciborium::Value) {
        let _ = (parse_page::<E>(value), Change::<E>::parse(value).map(|change| change.apply(&mut change.add.clone())));
        if let Ok(entry) = E::parse(value) {
            assert_eq!(E::parse(&entry.to_value()), Ok(entry));
        }
    }
    hot_shard(bytes);
    let Ok(value) = cbor::decode(bytes) else { return };
    round_trip::<Entry>(&value);
    round_trip::<ScalarEntry>(&value);
    let _ = (
        Partitioner::parse(&value, 8).map(|index| index.cell(&[1.0; 8])),
        Compressor::parse(&value, 8).map(|model| model.encode(&[1.0; 8])),
    );
    let _ = (graph::parse_pages(&value), GraphIndex::parse(value.clone()));
    let _ = Revision::parse(value.clone(), &mut bytes.to_vec().into());
    let _ = tombstones::parse_part(value);
}

fn hot_shard(mut bytes: &[u8]) {
    let mut decoder = hot_shard::Decoder::default();
    loop {
        match decoder.next(&mut bytes) {
            Ok(Piece::Item { payload_len, .. }) => bytes = bytes.get(payload_len as usize..).unwrap_or_default(),
            Ok(Piece::Other) => {}
            Ok(Piece::End) | Err(_) => return,
        }
    }
}

/// Bucket headers, anchor sets, scalar values and names.
pub fn payload(bytes: &[u8]) {
    if let Some(layout) = Modality::parse("embedding.f32.dim=8.bucketed").map(Layout::raw) {
        let _ = (Headers::check_bucket(bytes, &layout, bytes.len() as u64), Headers::check_vectors(bytes, &layout, 1));
    }
    let _ = scalar::parse_set(bytes)
        .map(|chunks| chunks.iter().map(|chunk| (&chunk.bits | chunk.bits.clone(), chunk.ends())).collect::<Vec<_>>());
    let _ = scalar::EntryList::parse(vec![Hash::of(bytes)], bytes.to_vec().into())
        .map(|list| list.refs().map(|entry| entry.get().digest()).collect::<Vec<_>>());
    let _ = [ScalarType::Int, ScalarType::Float, ScalarType::String].map(|value_type| value_type.sort_key(bytes));
    let _ = graph::parse_page(bytes, 8, 0);
    let text = String::from_utf8_lossy(bytes);
    let _ = (Hash::from_text(&text), Modality::parse(&text).map(|modality| Layout::raw(modality).capacity()));
    if let Ok(cell) = Cell::parse(&text) {
        assert_eq!(cell.to_string(), text);
    }
}
