//! Reads the kernel's text files.

use std::path::{Path, PathBuf};

/// `/proc` and `/sys` under one root, which is `/` on a real machine.
#[derive(Clone)]
pub struct SystemFiles {
    root: PathBuf,
}

impl SystemFiles {
    pub fn under(root: &Path) -> SystemFiles {
        SystemFiles { root: root.to_owned() }
    }

    /// Where the absolute `path` is under the root.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }
}

/// Bytes that are not UTF-8 are replaced, so that one odd name does not hide a whole table.
pub fn read(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The number that a file holds. `None` also for the kernel's words for no limit, `max` and `-1`.
pub fn number(path: &Path) -> Option<u64> {
    read(path).ok()?.trim().parse().ok()
}

/// A file whose lines are a name and a number, such as `MemAvailable: 12 kB` or `anon 4096`.
pub struct Table {
    path: PathBuf,
    text: String,
}

impl Table {
    pub fn read(path: PathBuf) -> Result<Table, String> {
        Ok(Table { text: read(&path)?, path })
    }

    pub fn get(&self, name: &str) -> Result<u64, String> {
        let value = self.text.lines().find_map(|line| {
            let mut words = line.split_whitespace();
            if words.next()?.trim_end_matches(':') == name { words.next()?.parse().ok() } else { None }
        });
        value.ok_or_else(|| format!("{} has no `{name}`", self.path.display()))
    }
}
