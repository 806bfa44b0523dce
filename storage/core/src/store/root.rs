//! The directory that a local store was opened on. Its name may come to mean another one, as after a restore or when a
//! symbolic link is pointed elsewhere. What was learned about one tree must never be applied to the other, so a handle
//! then fails, and its owner opens a new one.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind as IoKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::nfs;
use crate::{Error, Result};

/// Needs no permission to list the directory, where the system has a way.
#[cfg(target_os = "linux")]
const ACCESS: OFlags = OFlags::PATH;
#[cfg(not(target_os = "linux"))]
const ACCESS: OFlags = OFlags::RDONLY;

pub(super) struct Root {
    /// As the operator has written it.
    name: PathBuf,
    /// Without symbolic links, so that no call is led into another tree midway.
    path: PathBuf,
    /// Keeps the directory's inode number from being given to a successor.
    held: File,
}

impl Root {
    pub fn open(name: &Path) -> Result<Root> {
        let open = || {
            let path = name.canonicalize()?;
            let held = File::from(rustix::fs::open(&path, ACCESS | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?);
            Ok((held.metadata()?.is_dir(), Root { name: name.to_owned(), path, held }))
        };
        match open() {
            Ok((true, root)) => Ok(root),
            Ok((false, _)) => Err(Error::usage(format!("{} is not a directory", name.display()))),
            Err(cause) if is_absent(&cause) => Err(no_such_directory(name)),
            Err(cause) => Err(Error::io("open", name.display(), cause)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn metadata(&self) -> Result<Metadata> {
        self.held.metadata().map_err(|cause| Error::io("look up", self.name.display(), cause))
    }

    /// Fails unless the name still leads to this directory. It comes before a change, and after a read.
    pub fn check(&self) -> Result<()> {
        self.check_path(&self.name)?;
        if self.path != self.name {
            self.check_path(&self.path)?;
        }
        Ok(())
    }

    fn check_path(&self, path: &Path) -> Result<()> {
        let name = self.name.display();
        match fs::metadata(path).and_then(|found| Ok(is_same_file(&found, &self.held.metadata()?))) {
            Ok(true) => Ok(()),
            Err(cause) if is_absent(&cause) && !self.name.exists() => Err(no_such_directory(&self.name)),
            Err(cause) if !is_absent(&cause) && !nfs::is_stale(&cause) => Err(Error::io("look up", name, cause)),
            _ => Err(Error::usage(format!("{name} has been moved or replaced since it was opened"))),
        }
    }
}

pub(super) fn is_same_file(left: &Metadata, right: &Metadata) -> bool {
    (left.dev(), left.ino()) == (right.dev(), right.ino())
}

/// Whether `path` is a name of the open `file`.
pub(super) fn is_named(file: &File, path: &Path) -> io::Result<bool> {
    Ok(is_same_file(&file.metadata()?, &fs::metadata(path)?))
}

pub(super) fn is_absent(cause: &io::Error) -> bool {
    matches!(cause.kind(), IoKind::NotFound | IoKind::NotADirectory)
}

fn no_such_directory(path: &Path) -> Error {
    let nearest = path.ancestors().find(|ancestor| ancestor.is_dir()).unwrap_or(Path::new("."));
    let entries = fs::read_dir(nearest).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir());
    let names: BTreeSet<String> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let shown: Vec<&str> = names.iter().take(30).map(String::as_str).collect();
    let found = if shown.is_empty() { "no directories".to_owned() } else { shown.join(", ") };
    let more = if names.len() > shown.len() { ", …" } else { "" };
    Error::usage(format!("{} does not exist; {} holds: {found}{more}", path.display(), nearest.display()))
}
