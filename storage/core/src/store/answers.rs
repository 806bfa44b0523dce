//! What a read, a listing or a compare-and-swap answers, on either backend.

use std::time::Duration;

use bytes::Bytes;

use super::Key;
use crate::{Error, Result};

/// An object's content, with what is needed to replace exactly that content.
#[derive(Clone, Debug)]
pub struct Versioned {
    /// The whole object, as it was when it was read.
    pub bytes: Bytes,
    pub(super) etag: Option<String>,
}

/// One entry of a listing.
#[derive(Clone, Debug)]
pub struct Listed {
    /// The full name below the store's root, whatever prefix was listed.
    pub key: Key,
    /// The object's length.
    pub bytes: u64,
    /// Since the Unix epoch.
    pub modified: Duration,
    /// Changes when the object is replaced, also within one tick of the store's clock.
    pub tag: u64,
}

/// How a compare-and-swap ended.
#[derive(Debug)]
pub enum Swap {
    /// The new content is in place, and durable.
    Done,
    /// The condition failed. On S3 that can be the answer to a resend of a write that landed.
    Rejected,
    /// The write may have landed, may still land, or may be lost.
    Unknown(Error),
}

/// Refuses an object that is longer than its reader allows.
pub(super) fn check_limit(key: &Key, len: u64, limit: u64) -> Result<()> {
    if len > limit {
        return Err(Error::damaged(key, format!("the object is {len} bytes long, over the limit of {limit}")));
    }
    Ok(())
}
