//! The entries that a revision exchanges, in either of the forms that an edit can have them in.

use std::collections::BTreeSet;

use ciborium::Value;

use crate::codec::cbor::Parsed;
use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::scalar::Repack;
use crate::codec::spatial::Entry;

pub enum Replacement {
    /// An encoded [`Change`], of either kind of entry.
    Listed(Value),
    /// That of a scalar merge, which can be as large as the field.
    Packed(Repack),
}

impl Replacement {
    pub fn of_buckets(&self) -> Parsed<Change<Entry>> {
        match self {
            Replacement::Listed(change) => Change::parse(change),
            Replacement::Packed(_) => Err("it exchanges packs, and the field has buckets".to_owned()),
        }
    }

    pub fn of_packs(&self) -> Parsed<Repack> {
        match self {
            Replacement::Listed(change) => Ok(Repack::of_change(&Change::parse(change)?)),
            Replacement::Packed(repack) => Ok(repack.clone()),
        }
    }

    /// The buckets or packs that it takes out of the field.
    pub fn removed_fragments(&self) -> BTreeSet<Hash> {
        match self.of_buckets() {
            Ok(change) => change.remove.iter().map(|entry| entry.bucket).collect(),
            Err(_) => self.of_packs().map(|repack| repack.remove_from).unwrap_or_default(),
        }
    }
}
