//! Tells without reading a file whether it has been replaced or written to.

use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use compactd_storage::{Error, Key, Result, Store};

use crate::codec::manifest::{self, Manifest};

/// A restore can give a file its old size and modification time, but only the kernel sets the change time.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct Stamp {
    device: u64,
    inode: u64,
    pub bytes: u64,
    changed_at: (i64, i64),
}

/// Of several files, some of which may be absent.
pub type Stamps = Vec<Option<Stamp>>;

impl Stamp {
    /// `None` if there is no such file.
    pub fn of(store: &Store, key: &Key) -> Result<Option<Stamp>> {
        let root = store.directory().ok_or_else(|| Error::usage("RFDB works only on a local disk"))?;
        match fs::metadata(root.join(key.as_str())) {
            Ok(file) => Ok(Some(Stamp::of_metadata(&file))),
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            Err(cause) => Err(Error::io("look up", key, cause)),
        }
    }

    /// A file with its stamp, which even on NFS is then not from a cache. Whoever reads the file has to meter that.
    pub fn open(store: &Store, key: &Key) -> Result<(File, Stamp)> {
        let file = store.open_file(key)?;
        let stamp = Stamp::of_file(&file, key)?;
        Ok((file, stamp))
    }

    pub fn of_file(file: &File, key: &Key) -> Result<Stamp> {
        Ok(Stamp::of_metadata(&file.metadata().map_err(|cause| Error::io("look up", key, cause))?))
    }

    fn of_metadata(file: &Metadata) -> Stamp {
        Stamp {
            device: file.dev(),
            inode: file.ino(),
            bytes: file.len(),
            changed_at: (file.ctime(), file.ctime_nsec()),
        }
    }
}

/// Of the files that [`Manifest::load`] reads for `version`.
pub fn of_manifests(store: &Store, version: u64) -> Result<Stamps> {
    let mut stamps = Vec::new();
    for earlier in (1..=version).rev() {
        let full = Stamp::of(store, &manifest::full_key(earlier)?)?;
        let delta = Stamp::of(store, &manifest::delta_key(earlier)?)?;
        stamps.extend([full, delta]);
        if full.is_some() || delta.is_none() {
            break;
        }
    }
    Ok(stamps)
}

pub fn of_segments(store: &Store, manifest: &Manifest) -> Result<Stamps> {
    manifest.segments().map(|segment| Stamp::of(store, &segment.key()?)).collect()
}
