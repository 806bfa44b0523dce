//! The decoder of the manifest log without a store around it, for the fuzzers in `fuzz/`.

use crate::codec::keys;
use crate::codec::log::Segment;
use crate::codec::manifest::{Version, sst_key};

/// Decodes `bytes` as a segment of the version log. It may refuse them, but must not panic.
pub fn manifest(bytes: &[u8]) {
    let records = serde_json::from_slice::<Segment>(bytes).into_iter().flat_map(|segment| segment.records);
    for version in records.filter_map(|record| record.payload::<Version>().ok()?) {
        keys::spans(version.all().map(|(_, sst)| sst));
        version.all().flat_map(|(_, sst)| sst.paths()).for_each(|path| drop(sst_key(path)));
    }
}
