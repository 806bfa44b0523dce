//! The mount table. Reading it touches none of the mounts.

use std::path::PathBuf;

use super::files::{SystemFiles, read};

pub struct Mount {
    /// The directory of the file system that shows at `point`.
    pub root: PathBuf,
    pub point: PathBuf,
    pub file_system: String,
    pub source: String,
    /// Those of the file system, separated by commas.
    pub options: String,
}

/// In the kernel's order, in which a mount comes after the one that it covers. Empty if there is no table.
pub fn mounts(files: &SystemFiles) -> Vec<Mount> {
    read(&files.path("/proc/self/mountinfo")).unwrap_or_default().lines().filter_map(parse).collect()
}

fn parse(line: &str) -> Option<Mount> {
    let (of_mount, of_file_system) = line.split_once(" - ")?;
    let mut of_mount = of_mount.split(' ').skip(3).map(unescape);
    let mut of_file_system = of_file_system.split(' ').map(unescape);
    Some(Mount {
        root: of_mount.next()?.into(),
        point: of_mount.next()?.into(),
        file_system: of_file_system.next()?,
        source: of_file_system.next()?,
        options: of_file_system.next()?,
    })
}

/// The backslash comes last, or the digits after it would be read as another escape.
fn unescape(field: &str) -> String {
    field.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}
