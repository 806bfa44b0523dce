//! Object names that cannot lead outside the store's root.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// S3's limit; a file name is limited further by its file system.
const MAX_KEY_BYTES: usize = 1024;
const MAX_SEGMENT_BYTES: usize = 255;

/// An object's path below the store's root, with `/` between its segments.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Key(String);

impl Key {
    /// Refuses control characters, backslashes, overlong names, and segments that are empty, `.` or `..`.
    pub fn new(text: impl Into<String>) -> Result<Key> {
        let text = text.into();
        let is_plain = |segment: &str| {
            !matches!(segment, "" | "." | "..")
                && segment.len() <= MAX_SEGMENT_BYTES
                && !segment.bytes().any(|byte| byte.is_ascii_control() || byte == b'\\')
        };
        if text.len() <= MAX_KEY_BYTES && text.split('/').all(is_plain) {
            return Ok(Key(text));
        }
        let shown: String = text.chars().take(300).collect();
        Err(Error::refused(format!("{shown:?} is not a valid object name under the store's root")))
    }

    /// The text of a key that has been held in another form.
    pub(crate) fn unpacked(text: String) -> Key {
        Key(text)
    }

    /// The whole path, which has no `/` at either end.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What follows the last `/`, or the whole key if it has none.
    pub fn file_name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl TryFrom<String> for Key {
    type Error = Error;

    fn try_from(text: String) -> Result<Key> {
        Key::new(text)
    }
}

impl From<Key> for String {
    fn from(key: Key) -> String {
        key.0
    }
}

#[cfg(test)]
mod tests {
    use super::Key;

    #[test]
    fn names_that_could_leave_the_root_are_refused() {
        for name in ["", "/etc/passwd", "a/../../b", "..", "a//b", "a/./b", "a/", "a\0b", "a\\..\\b"] {
            assert!(Key::new(name).is_err(), "{name:?}");
        }
        assert!(Key::new("t/embedding.f32.dim=8.bucketed/01/é x").is_ok());
    }
}
