//! The bugs that a test can switch on in the writer of a debug build, to show that the checks stop them.

use compactd_storage::{Output, Result, is_planted};

use crate::codec::manifest::{Delta, Descriptor, Index, Manifest};
use crate::codec::segment::{self, Record};

/// `written` is how many rows the segment has so far.
pub fn drops_row(written: usize) -> bool {
    is_planted("rfdb-dropped-row") && written == 1
}

/// It undoes itself, so the rows stay whole and come in reverse.
pub fn in_sort_key(id: u128) -> u128 {
    if is_planted("rfdb-swapped-rows") { !id } else { id }
}

pub fn in_record(record: &mut Record) {
    if is_planted("rfdb-lost-metadata") {
        record.strings[4] = b"";
    }
}

pub fn in_segment(output: &mut Output, descriptor: &mut Descriptor) -> Result<()> {
    if is_planted("rfdb-undecodable-segment") {
        output.overwrite(0, &[0])?;
    } else if is_planted("rfdb-filter-misses-key") {
        output.overwrite(segment::first_filter_bits(descriptor) as u64, &[0; 8])?;
    } else if is_planted("rfdb-descriptor-misses-file") {
        descriptor.file_paths.truncate(1);
    }
    Ok(())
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
