//! The file system that holds a directory, and the traffic on its block device.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::files::{SystemFiles, Table, read};
use super::mounts::mounts;

/// `/proc/diskstats` counts in these, whatever the device's own sector size.
const SECTOR_BYTES: u64 = 512;

pub struct FileSystem {
    /// The directory without symbolic links.
    pub real_path: PathBuf,
    /// Its major and minor number.
    pub device: (u32, u32),
    /// `None` if it tells no size, as some FUSE mounts do.
    pub free_bytes: Option<u64>,
    /// `None` if it has no fixed number of them.
    pub free_inodes: Option<u64>,
}

impl FileSystem {
    /// Asks the directory's own mount, and so may block for ever.
    pub fn of(directory: &Path) -> Result<FileSystem, String> {
        let ask = || -> std::io::Result<FileSystem> {
            let real_path = directory.canonicalize()?;
            let (device, space) = (real_path.metadata()?.dev(), rustix::fs::statvfs(&real_path)?);
            let counts_inodes = space.f_files > 0 && space.f_favail <= space.f_files;
            Ok(FileSystem {
                real_path,
                device: (rustix::fs::major(device), rustix::fs::minor(device)),
                free_bytes: (space.f_blocks > 0).then(|| space.f_bavail.saturating_mul(space.f_frsize)),
                free_inodes: counts_inodes.then_some(space.f_favail),
            })
        };
        ask().map_err(|cause| format!("cannot measure {}: {cause}", directory.display()))
    }
}

/// Bytes moved so far.
#[derive(Clone)]
pub struct Traffic {
    devices: Vec<BlockDevice>,
    /// What this process has sent to block devices; reads from the page cache are not in it.
    own: u64,
}

#[derive(Clone)]
struct BlockDevice {
    number: (u32, u32),
    name: String,
    moved: u64,
}

impl BlockDevice {
    fn parse(line: &str) -> Option<BlockDevice> {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let [major, minor, name, _, _, read, _, _, _, written, ..] = fields[..] else { return None };
        let sectors = read.parse::<u64>().ok()?.saturating_add(written.parse().ok()?);
        let number = (major.parse().ok()?, minor.parse().ok()?);
        Some(BlockDevice { number, name: name.to_owned(), moved: sectors.saturating_mul(SECTOR_BYTES) })
    }

    /// Whether the mount table would call it `source`.
    fn is_called(&self, source: &str, files: &SystemFiles) -> bool {
        match source.strip_prefix("/dev/mapper/") {
            Some(mapped) => {
                read(&files.path(format!("/sys/block/{}/dm/name", self.name))).is_ok_and(|name| name.trim() == mapped)
            }
            None => source.strip_prefix("/dev/") == Some(&self.name),
        }
    }
}

impl Traffic {
    pub fn read(files: &SystemFiles) -> Result<Traffic, String> {
        let devices = read(&files.path("/proc/diskstats"))?.lines().filter_map(BlockDevice::parse).collect();
        let own = Table::read(files.path("/proc/self/io"))?;
        Ok(Traffic { devices, own: own.get("read_bytes")? + own.get("write_bytes")? })
    }

    /// The name of the block device under `file_system`.
    pub fn device_of(&self, file_system: &FileSystem, files: &SystemFiles) -> Result<String, String> {
        if let Some(device) = self.devices.iter().find(|device| device.number == file_system.device) {
            return Ok(device.name.clone());
        }
        // Btrfs gives each subvolume a number of its own, so only the mount table knows its device.
        let above = mounts(files).into_iter().filter(|mount| file_system.real_path.starts_with(&mount.point));
        let mount = above.max_by_key(|mount| mount.point.components().count());
        let mount = mount.ok_or("the mount table does not have its file system")?;
        let device = self.devices.iter().find(|device| device.is_called(&mount.source, files));
        let cause = || format!("its file system ({}) has no block device", mount.file_system);
        device.map(|device| device.name.clone()).ok_or_else(cause)
    }

    /// The bytes per second that other processes have moved on the devices `names` in the `elapsed` time since
    /// `earlier`.
    pub fn rate_of_others(&self, earlier: &Traffic, names: &BTreeSet<String>, elapsed: Duration) -> f64 {
        let before: BTreeMap<_, _> = earlier.devices.iter().map(|device| (&device.name, device.moved)).collect();
        let moved = |device: &BlockDevice| Some(device.moved.saturating_sub(*before.get(&device.name)?));
        let all: u64 = self.devices.iter().filter(|device| names.contains(&device.name)).filter_map(moved).sum();
        all.saturating_sub(self.own.saturating_sub(earlier.own)) as f64 / elapsed.as_secs_f64()
    }
}
