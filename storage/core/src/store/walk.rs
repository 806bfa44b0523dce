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

/// The names in a directory that are text, each followed by `/`. One directory can hold half of a store's objects.
fn read_names(directory: &Path) -> io::Result<String> {
    let mut names = String::new();
    for entry in fs::read_dir(directory)? {
        if let Some(name) = entry?.file_name().to_str() {
            names.extend([name, "/"]);
        }
    }
    Ok(names)
}

pub(super) struct Walk<'a> {
    pub root: &'a Path,
    /// Whether a top-level name is the dataset's. Below such a name, what cannot be read is an error.
    pub is_own: &'a (dyn Fn(&str) -> bool + Sync),
}

impl Walk<'_> {
    /// Shows `visit` every file below `prefix`. The entries of each directory come in the order of their names.
    pub fn files(&self, prefix: &str, visit: &mut dyn FnMut(Listed)) -> Result<()> {
        self.descend(prefix, &mut Vec::new(), visit)
    }

    /// `above` are the directories that lead here, which a link may lead back to.
    fn descend(&self, prefix: &str, above: &mut Vec<(u64, u64)>, visit: &mut dyn FnMut(Listed)) -> Result<()> {
        self.entries(prefix, &mut |key, metadata| {
            let identity = (metadata.dev(), metadata.ino());
            if metadata.is_file() {
                visit(listed(key, &metadata));
            } else if metadata.is_dir() && !above.contains(&identity) {
                above.push(identity);
                self.descend(key.as_str(), above, visit)?;
                above.pop();
            }
            Ok(())
        })
    }

    /// Shows `visit` what is directly below `prefix`, without the names that no object can have.
    pub fn entries(&self, prefix: &str, visit: &mut dyn FnMut(Key, Metadata) -> Result<()>) -> Result<()> {
        let directory = self.root.join(prefix);
        let names = self.unless_foreign(prefix, nfs::retry_stale(|| read_names(&directory)))?.unwrap_or_default();
        let mut names: Vec<&str> = names.split_terminator('/').filter(|name| !nfs::is_deleted_file(name)).collect();
        names.sort_unstable();
        for name in names {
            let path = if prefix.is_empty() { name.to_owned() } else { format!("{prefix}/{name}") };
            let Ok(key) = Key::new(path) else { continue };
            let metadata = nfs::retry_stale(|| fs::metadata(directory.join(name)));
            if let Some(metadata) = self.unless_foreign(key.as_str(), metadata)? {
                visit(key, metadata)?;
            }
        }
        Ok(())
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
