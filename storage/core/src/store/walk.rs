//! Lists a local directory. It may hold things that are not the dataset's, and those must stop nothing.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind as IoKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use rustix::io::Errno;

use super::answers::Listed;
use super::{Key, nfs};
use crate::{Error, Result};

pub(super) fn listed(key: Key, metadata: &Metadata) -> Listed {
    let modified = metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    Listed { key, bytes: metadata.len(), modified, tag: metadata.ino() }
}

/// Whether there is nothing at a path: it has just gone, or is a link that leads nowhere.
pub(super) fn leads_nowhere(cause: &io::Error) -> bool {
    matches!(cause.kind(), IoKind::NotFound | IoKind::NotADirectory) || Errno::from_io_error(cause) == Some(Errno::LOOP)
}

pub(super) struct Walk<'a> {
    pub root: &'a Path,
    /// Whether a top-level name is the dataset's. Below such a name, what cannot be read is an error.
    pub is_own: &'a (dyn Fn(&str) -> bool + Sync),
}

impl Walk<'_> {
    /// Every file below `prefix`, in no order.
    pub fn files(&self, prefix: &str) -> Result<Vec<Listed>> {
        let mut files = Vec::new();
        self.descend(prefix, &mut Vec::new(), &mut files)?;
        Ok(files)
    }

    /// `above` are the directories that lead here, which a link may lead back to.
    fn descend(&self, prefix: &str, above: &mut Vec<(u64, u64)>, files: &mut Vec<Listed>) -> Result<()> {
        for (key, metadata) in self.entries(prefix)? {
            let identity = (metadata.dev(), metadata.ino());
            if metadata.is_file() {
                files.push(listed(key, &metadata));
            } else if metadata.is_dir() && !above.contains(&identity) {
                above.push(identity);
                self.descend(key.as_str(), above, files)?;
                above.pop();
            }
        }
        Ok(())
    }

    /// What is directly below `prefix`, without the names that no object can have.
    pub fn entries(&self, prefix: &str) -> Result<Vec<(Key, Metadata)>> {
        let mut entries = Vec::new();
        let listing = nfs::retry_stale(|| fs::read_dir(self.root.join(prefix))?.collect::<io::Result<Vec<_>>>());
        for entry in self.unless_foreign(prefix, listing)?.unwrap_or_default() {
            let Ok(name) = entry.file_name().into_string() else { continue };
            if nfs::is_deleted_file(&name) {
                continue;
            }
            let Ok(key) = Key::new(if prefix.is_empty() { name } else { format!("{prefix}/{name}") }) else { continue };
            if let Some(metadata) =
                self.unless_foreign(key.as_str(), nfs::retry_stale(|| fs::metadata(entry.path())))?
            {
                entries.push((key, metadata));
            }
        }
        Ok(entries)
    }

    fn unless_foreign<T>(&self, path: &str, outcome: io::Result<T>) -> Result<Option<T>> {
        let is_foreign = !path.is_empty() && !(self.is_own)(path.split('/').next().unwrap_or_default());
        match outcome {
            Ok(found) => Ok(Some(found)),
            Err(cause) if is_foreign || leads_nowhere(&cause) => Ok(None),
            Err(cause) => Err(Error::io("list", self.root.join(path).display(), cause)),
        }
    }
}
