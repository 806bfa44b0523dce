//! Finds out whether a store enforces conditional writes. Some accept the headers and ignore them, and on those a
//! publish could silently undo a writer's commit.

use super::Key;
use super::answers::{Swap, Versioned};
use super::remote::Remote;
use crate::{Entropy, Error, Result};

/// What a dead process leaves here is collected.
pub(crate) const DIRECTORY: &str = "compactd/probe";

pub(super) fn new_key(entropy: &Entropy) -> Result<Key> {
    Key::new(format!("{DIRECTORY}/{:016x}.json", entropy.draw()))
}

pub(super) async fn run(remote: &Remote, key: &Key) -> Result<()> {
    // The content is read back each time, because a rejection can be the answer to a resend of a write that landed.
    let write = async |step: u32, expected: Option<&Versioned>| {
        let content = format!("{{\"version\":1,\"step\":{step}}}");
        let answer = remote.swap(key, expected, content.as_bytes(), &[]).await?;
        let stored = remote.get(key, 1024).await?.filter(|stored| stored.bytes == content.as_bytes());
        match (answer, stored) {
            (Swap::Unknown(error), None) => Err(error),
            (_, stored) => Ok(stored),
        }
    };
    let ignored = |header: &str| {
        Error::unavailable(format!(
            "the store ignores `{header}`, so publishing there could undo a writer's commit; nothing was published"
        ))
    };
    let turned_down = || Error::io("write", key, "the store turned down a valid conditional write");

    let first = write(1, None).await?.ok_or_else(turned_down)?;
    if write(2, None).await?.is_some() {
        return Err(ignored("If-None-Match"));
    }
    write(3, Some(&first)).await?.ok_or_else(turned_down)?;
    if write(4, Some(&first)).await?.is_some() {
        return Err(ignored("If-Match"));
    }
    Ok(())
}
