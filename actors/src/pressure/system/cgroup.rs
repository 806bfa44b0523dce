//! Finds the cgroups that this process is in, of version 1 or 2 or a mix of both.

use std::path::{Component, Path, PathBuf};

use super::files::{SystemFiles, read};
use super::mounts::{Mount, mounts};

#[derive(Clone, Copy, PartialEq)]
pub enum Version {
    V1,
    V2,
}

/// The process's own cgroup, or an ancestor.
pub struct Cgroup {
    pub version: Version,
    /// As in `/proc/self/cgroup`.
    pub name: PathBuf,
    pub directory: PathBuf,
}

/// Read anew for each use, since a process can be moved and its limits changed while it runs.
pub struct Cgroups {
    files: SystemFiles,
    memberships: String,
    mounts: Vec<Mount>,
}

impl Cgroups {
    pub fn read(files: &SystemFiles) -> Cgroups {
        let memberships = read(&files.path("/proc/self/cgroup")).unwrap_or_default();
        Cgroups { files: files.clone(), memberships, mounts: mounts(files) }
    }

    /// The process's cgroup for `controller`, and then each ancestor that is mounted. Empty if none can be seen.
    pub fn chain(&self, controller: &str) -> Vec<Cgroup> {
        let Some((version, own)) = self.membership(controller) else { return Vec::new() };
        // The process is outside its cgroup namespace, so the mounted cgroups are not its own.
        if own.components().any(|part| part == Component::ParentDir) {
            return Vec::new();
        }
        let has_controller = |mount: &&Mount| match version {
            Version::V1 => mount.file_system == "cgroup" && is_listed(controller, &mount.options),
            Version::V2 => mount.file_system == "cgroup2",
        };
        let mut candidates = self.mounts.iter().rev().filter(has_controller);
        let Some(mount) = candidates.find(|mount| own.starts_with(&mount.root)) else { return Vec::new() };
        let cgroup = |name: &Path| {
            let directory = self.files.path(&mount.point).join(name.strip_prefix(&mount.root).ok()?);
            Some(Cgroup { version, name: name.to_owned(), directory })
        };
        own.ancestors().map_while(cgroup).collect()
    }

    /// A controller belongs to version 2 unless a hierarchy of version 1 has taken it.
    fn membership(&self, controller: &str) -> Option<(Version, &Path)> {
        let mut unified = None;
        for line in self.memberships.lines() {
            let Some((controllers, name)) = line.split_once(':').and_then(|(_, rest)| rest.split_once(':')) else {
                continue;
            };
            if is_listed(controller, controllers) {
                return Some((Version::V1, Path::new(name)));
            }
            if controllers.is_empty() {
                unified = Some((Version::V2, Path::new(name)));
            }
        }
        unified
    }
}

fn is_listed(name: &str, list: &str) -> bool {
    list.split(',').any(|listed| listed == name)
}
