//! Searching bytes of an unknown layout for whatever looks like a hash.

use compactd_storage::{Listed, Result, Store};

use crate::codec::hash::Hash;

const RAW_LEN: usize = 33;
const TEXT_LEN: usize = 53;
/// How much of a large object is in memory at a time.
const BLOCK_BYTES: u64 = 8 << 20;

/// The hashes in `bytes`, raw or as text, at any offset.
pub fn hashes_in(bytes: &[u8]) -> impl Iterator<Item = Hash> {
    let is_text = |window: &&[u8]| {
        window.starts_with(b"d") && window.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'2'..=b'7'))
    };
    let texts = bytes.windows(TEXT_LEN).filter(is_text).filter_map(|text| Hash::from_text(str::from_utf8(text).ok()?));
    bytes.windows(RAW_LEN).filter_map(Hash::from_bytes).chain(texts)
}

/// The hashes in a stored object of any size for which `is_wanted` holds.
pub async fn hashes_in_object(store: &Store, listed: &Listed, is_wanted: impl Fn(Hash) -> bool) -> Result<Vec<Hash>> {
    let mut found = Vec::new();
    for start in (0..listed.bytes).step_by(BLOCK_BYTES as usize) {
        // The blocks overlap, so that no hash is cut in two.
        let end = listed.bytes.min(start + BLOCK_BYTES + TEXT_LEN as u64);
        let block = store.get_range(&listed.key, start..end).await?;
        found.extend(hashes_in(&block).filter(|&hash| is_wanted(hash)));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_found_in_both_forms_at_any_offset() {
        let hash = Hash::of(b"an object");
        for form in [hash.to_bytes().to_vec(), hash.to_string().into_bytes()] {
            // The padding looks like the start of a hash too.
            for padding in [&b""[..], b"\x1e", b"dd", b"\x00\xffd"] {
                assert!(hashes_in(&[padding, &form, padding].concat()).any(|found| found == hash));
            }
            assert!(hashes_in(&form[..form.len() - 1]).all(|found| found != hash));
        }
    }
}
