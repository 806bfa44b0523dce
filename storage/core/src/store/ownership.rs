//! Who may use what we create in a local store. The store's writers often run as another user, and must be able to
//! add to our directories and open our lock files, whatever our own user and umask are.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use super::flock;

/// Those of the store's root directory.
#[derive(Clone, Copy)]
pub(super) struct Ownership {
    user: u32,
    group: u32,
    mode: u32,
}

impl Ownership {
    pub fn of(root: &Metadata) -> Ownership {
        Ownership { user: root.uid(), group: root.gid(), mode: root.mode() }
    }

    /// Only root can give a file away, only a member can give it to a group, and some file systems know no owners.
    /// So this does what it can, and cannot fail.
    pub fn apply(self, file: &File) {
        let Ok(current) = file.metadata() else { return };
        if (current.uid(), current.gid()) != (self.user, self.group)
            && fchown(file, Some(self.user), Some(self.group)).is_err()
        {
            let _ = fchown(file, None, Some(self.group));
        }
        let mode = if current.is_dir() { self.mode & 0o2777 | 0o700 } else { self.mode & 0o666 | 0o600 };
        if current.mode() & 0o7777 != mode {
            let _ = file.set_permissions(Permissions::from_mode(mode));
        }
    }

    /// Never creates `root`: one that has vanished may be a mount that is not there, or be on its way back.
    pub fn create_directories(self, root: &Path, directory: &Path) -> io::Result<()> {
        let missing: Vec<&Path> =
            directory.ancestors().take_while(|ancestor| *ancestor != root && !ancestor.is_dir()).collect();
        for directory in missing.into_iter().rev() {
            match fs::create_dir(directory) {
                Ok(()) => self.apply(&open_own(directory)?),
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(())
    }

    /// Opens a lock file for writing, as the formats' own writers do.
    pub fn open_lock_file(self, path: &Path) -> io::Result<File> {
        match File::create_new(path) {
            Ok(file) => {
                self.apply(&file);
                Ok(file)
            }
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => flock::open(path),
            Err(cause) => Err(cause),
        }
    }
}

/// Opens a directory that we have just made, and not a link that someone has put in its place.
pub(super) fn open_own(directory: &Path) -> io::Result<File> {
    use rustix::fs::{Mode, OFlags};
    Ok(rustix::fs::open(directory, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
}
