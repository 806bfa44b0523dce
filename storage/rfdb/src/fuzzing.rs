//! The decoders without a store around them, for the fuzzers in `fuzz/`.

use crate::codec::manifest::{Delta, Kind, Level, Manifest};
use crate::codec::segment::{Segment, encode};

/// Decodes `bytes` as a manifest and as a segment. What is accepted must survive being written again.
pub fn decode(bytes: &[u8]) {
    let _ = (serde_json::from_slice::<Manifest>(bytes), serde_json::from_slice::<Delta>(bytes));
    for kind in [Kind::Nodes, Kind::Edges] {
        let Ok(segment) = Segment::parse(bytes, kind) else { continue };
        let Ok((rewritten, descriptor)) = encode(kind, 0, (0..segment.records).map(|row| segment.record(row))) else {
            continue;
        };
        let _ = Segment::parse_checked(bytes, &descriptor, Level::One);
        let reread = Segment::parse_checked(&rewritten, &descriptor, Level::Zero);
        assert!(reread.is_ok_and(|reread| reread.fingerprints(0) == segment.fingerprints(0)));
    }
}
