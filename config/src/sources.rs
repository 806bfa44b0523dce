//! Where settings come from. A flag beats a variable, and a variable beats the file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use compactd_storage::{Error, Result};
use config::{Environment, File, FileFormat, Map, Source, Value};

/// A file, variables and flags, whose keys and values have not been checked yet.
#[derive(Clone, Default)]
pub struct Sources {
    pub(crate) file: Map<String, Value>,
    /// Where relative paths start.
    pub(crate) base: PathBuf,
    /// By name in lower case, without the prefix, with `__` written as `_`.
    pub(crate) variables: BTreeMap<String, String>,
    /// By dotted key.
    pub(crate) flags: BTreeMap<String, String>,
    /// The flags that a command sets by itself, so that the operator is not told if they have no effect.
    pub(crate) implied: BTreeSet<String>,
    /// The bytes that the process may use, which the defaults have to fit into.
    pub(crate) memory_limit: Option<u64>,
}

fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|cause| Error::usage(format!("cannot resolve {}: {cause}", path.display())))
}

impl Sources {
    /// Reads a TOML file. Relative paths in it start at the file's directory.
    pub fn from_file(path: &Path) -> Result<Sources> {
        let bytes =
            std::fs::read(path).map_err(|cause| Error::usage(format!("cannot read {}: {cause}", path.display())))?;
        Sources::from_bytes(&bytes, absolute(path)?.parent().unwrap_or(Path::new("/")))
            .map_err(|error| error.within(path.display()))
    }

    /// Parses TOML in UTF-8 or UTF-16. Relative paths in it start at `base`.
    pub fn from_bytes(bytes: &[u8], base: &Path) -> Result<Sources> {
        let text = &decode(bytes).map_err(Error::usage)?;
        let file = File::from_str(text, FileFormat::Toml)
            .collect()
            .map_err(|cause| Error::usage(cause.to_string().trim_end()))?;
        Ok(Sources { file, base: base.to_owned(), ..Sources::default() })
    }

    /// One dataset with default settings.
    pub fn for_url(url: &str) -> Result<Sources> {
        Ok(Sources::from_bytes(b"[[dataset]]", &absolute(Path::new("."))?)?.with_flag("dataset.url", Some(url)))
    }

    /// Takes the `COMPACTD_…` variables that are not empty, in place of any that were given earlier.
    pub fn with_variables(mut self, variables: impl IntoIterator<Item = (String, String)>) -> Sources {
        let found = Environment::with_prefix("COMPACTD")
            .ignore_empty(true)
            .source(Some(variables.into_iter().collect()))
            .collect();
        self.variables =
            found.into_iter().flatten().map(|(name, value)| (name.replace("__", "_"), value.to_string())).collect();
        self
    }

    /// Fits the defaults into so many bytes of memory. Keys that are set stay as they are.
    pub fn with_memory_limit(mut self, memory_limit: Option<u64>) -> Sources {
        self.memory_limit = memory_limit;
        self
    }

    /// Overrides the dotted `key`. A `value` of `None` is a flag that was not given, and changes nothing.
    pub fn with_flag(mut self, key: &str, value: Option<impl ToString>) -> Sources {
        if let Some(value) = value {
            self.flags.insert(key.to_owned(), value.to_string());
            self.implied.remove(key);
        }
        self
    }

    /// As [`Sources::with_flag`], for a key that the operator has not named.
    pub fn with_implied_flag(self, key: &str, value: Option<impl ToString>) -> Sources {
        let is_set = value.is_some();
        let mut sources = self.with_flag(key, value);
        if is_set {
            sources.implied.insert(key.to_owned());
        }
        sources
    }
}

/// UTF-8 or UTF-16, with or without a byte-order mark. Anything else would be a guess, and a path could suffer.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
        text.filter(|_| odd.is_empty()).ok_or_else(|| "the file is not valid UTF-16; save it as UTF-8".to_owned())
    };
    // TOML starts with an ASCII character, so a zero beside it gives UTF-16 away.
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|cause| {
            let line = bytes[..cause.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count();
            format!("line {line} is not valid UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
