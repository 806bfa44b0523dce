//! Content hashes: a tag byte and BLAKE3-256, written in lower-case base32.

use std::fmt;
use std::sync::LazyLock;

use ciborium::Value;
use data_encoding::{Encoding, Specification};

const TAG: u8 = 0x1e;
const HASH_BYTES: usize = 33;

static BASE32: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = Specification::new();
    specification.symbols.push_str("abcdefghijklmnopqrstuvwxyz234567");
    specification.encoding().expect("32 distinct symbols")
});

/// Ordered by bytes, as the format orders hashes; that is not the order of their text.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    pub fn of(bytes: &[u8]) -> Hash {
        Hash(blake3::hash(bytes).into())
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Hash> {
        bytes.strip_prefix(&[TAG])?.try_into().ok().map(Hash)
    }

    pub fn from_text(text: &str) -> Option<Hash> {
        Hash::from_bytes(&BASE32.decode(text.as_bytes()).ok()?)
    }

    pub fn to_bytes(self) -> [u8; HASH_BYTES] {
        let mut bytes = [TAG; HASH_BYTES];
        bytes[1..].copy_from_slice(&self.0);
        bytes
    }

    /// Enough of the hash to tell fragments apart in a plan.
    pub fn identity(self) -> u64 {
        u64::from_be_bytes(std::array::from_fn(|position| self.0[position]))
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(BASE32.encode_mut_str(&self.to_bytes(), &mut [0; 53]))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl From<Hash> for Value {
    fn from(hash: Hash) -> Value {
        Value::Bytes(hash.to_bytes().to_vec())
    }
}
