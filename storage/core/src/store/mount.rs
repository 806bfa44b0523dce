//! The kind of mount that a local store is on, which decides who can see a lock there.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

/// File systems that only one kernel can have mounted.
const DISKS: [&str; 19] = [
    "bcachefs", "btrfs", "ecryptfs", "exfat", "ext2", "ext3", "ext4", "f2fs", "fuseblk", "jfs", "nilfs2", "ntfs3",
    "overlay", "ramfs", "reiserfs", "tmpfs", "vfat", "xfs", "zfs",
];
/// Those that pass an `flock` on a file to all nodes, unless one of the options below is set.
const SHARING_LOCKS: [&str; 8] = ["ceph", "cifs", "gfs2", "lustre", "nfs", "nfs4", "ocfs2", "smb3"];
const KEEPING_LOCKS: [&str; 7] =
    ["local_lock=all", "local_lock=flock", "localflock", "localflocks", "nobrl", "noflock", "nolock"];

/// Who sees an `flock` on a regular file. One on a directory is to be trusted only on a disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LockReach {
    /// Every process, since no other machine mounts it.
    Disk,
    /// Every node that mounts it in the same way.
    AllNodes,
    /// Perhaps only this node. What is not known counts as this.
    ThisNode,
}

pub(super) struct Mount {
    /// The type of file system, with the option that keeps its locks on one node if it has one.
    pub description: String,
    pub reach: LockReach,
    /// Processes that have the same text here see each other's locks.
    pub lock_domain: String,
}

impl Mount {
    /// `root` has no symbolic links. This touches no other mount.
    pub fn of(root: &Path) -> Mount {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let (kind, options) = find(&table, root).unwrap_or(("an unknown file system", ""));
        let option = options.split(',').find(|option| KEEPING_LOCKS.contains(option));
        let (reach, lock_domain) = if DISKS.contains(&kind) {
            (LockReach::Disk, "disk".to_owned())
        } else if SHARING_LOCKS.contains(&kind) && option.is_none() {
            (LockReach::AllNodes, kind.to_owned())
        } else {
            (LockReach::ThisNode, this_node(root))
        };
        let description = option.map_or(kind.to_owned(), |option| format!("{kind} with `{option}`"));
        Mount { description, reach, lock_domain }
    }
}

/// The device counts too, since two mounts of one remote directory do not share locks even on one node.
fn this_node(root: &Path) -> String {
    let host = || rustix::system::uname().nodename().to_string_lossy().into_owned();
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_else(|_| host());
    format!("{} {}", boot.trim(), fs::metadata(root).map_or(0, |metadata| metadata.dev()))
}

/// The type and options of the innermost mount that holds `path`; of several at one place, the latest.
fn find<'a>(table: &'a str, path: &Path) -> Option<(&'a str, &'a str)> {
    let mounts = table.lines().filter_map(|line| {
        let (place, file_system) = line.split_once(" - ")?;
        let point = unescape(place.split(' ').nth(4)?);
        let mut fields = file_system.split(' ');
        path.starts_with(&point).then_some((point.as_os_str().len(), fields.next()?, fields.nth(1)?))
    });
    mounts.max_by_key(|(len, ..)| *len).map(|(_, kind, options)| (kind, options))
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(text: &str) -> PathBuf {
    let mut parts = text.split('\\');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.extend(u8::from_str_radix(digits, 8));
        bytes.extend(rest.as_bytes());
    }
    OsString::from_vec(bytes).into()
}

/// Whether this process has yet to warn of `topic` for the file system that holds `path`.
pub(super) fn is_first_warning(path: &Path, topic: &'static str) -> bool {
    static WARNED: Mutex<BTreeSet<(u64, &str)>> = Mutex::new(BTreeSet::new());
    let device = fs::metadata(path).map_or(0, |metadata| metadata.dev());
    WARNED.lock().insert((device, topic))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_innermost_and_latest_mount_counts() {
        let table = "1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
                     2 1 0:40 / /srv/my\\040data rw - autofs systemd-1 rw\n\
                     3 2 0:41 / /srv/my\\040data rw - nfs filer:/data rw,nolock\n";
        assert_eq!(find(table, Path::new("/srv/my data/store")), Some(("nfs", "rw,nolock")));
        assert_eq!(find(table, Path::new("/srv/my database")), Some(("ext4", "rw")));
        assert_eq!(find("", Path::new("/srv")), None);
    }
}
