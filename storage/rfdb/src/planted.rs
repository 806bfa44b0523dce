//! The bugs that a test can switch on in the writer of a debug build, to show that the checks stop them.

use compactd_storage::is_planted;

use crate::codec::manifest::{Delta, Descriptor, Index, Manifest};
use crate::codec::segment::{self, Record};
use crate::merge::winners::StoredCopy;

pub fn in_rows(rows: &mut Vec<StoredCopy>) {
    if rows.len() < 2 {
        return;
    }
    if is_planted("rfdb-dropped-row") {
        rows.pop();
    } else if is_planted("rfdb-swapped-rows") {
        rows.swap(0, 1);
    }
}

pub fn in_record(mut record: Record) -> Record {
    if is_planted("rfdb-lost-metadata") {
        record.strings[4] = "";
    }
    record
}

pub fn in_segment(bytes: &mut [u8], descriptor: &mut Descriptor) {
    if is_planted("rfdb-undecodable-segment") {
        bytes.rotate_left(1);
    } else if is_planted("rfdb-filter-misses-key") {
        let bits = segment::first_filter_bits(bytes);
        bytes[bits..bits + 8].fill(0);
    } else if is_planted("rfdb-descriptor-misses-file") {
        descriptor.file_paths.truncate(1);
    }
}

pub fn in_delta(delta: &mut Delta) {
    if is_planted("rfdb-delta-drops-segment") {
        delta.l1_edge_segments = Some(Vec::new());
    } else if is_planted("rfdb-delta-keeps-level0") {
        delta.removed_node_segment_ids.pop_first();
    }
}

pub fn in_index(index: &mut Index) {
    if is_planted("rfdb-index-misses-segment") {
        index.referenced_segments.pop_last();
    }
}

pub fn in_full_manifest(manifest: &mut Manifest) {
    if is_planted("rfdb-full-manifest-drops-segment") {
        manifest.l1_node_segments.pop();
    }
}
