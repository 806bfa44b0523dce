//! Finished files that wait in a local store for their final names. Each bears the name of its process's scratch
//! directory, and is that process's for as long as the directory is there.

use super::Key;
use super::local::Local;
use super::scratch;
use crate::Result;

const DIRECTORY: &str = "compactd/staging";
/// The first release stages here under names that tell no owner, and empties this whenever it starts.
const FIRST_RELEASE_DIRECTORY: &str = "compactd/staged";

pub(super) fn key(local: &Local, name: &str) -> Result<Key> {
    let scratch = local.scratch_dir()?;
    Key::new(format!("{DIRECTORY}/{}.{name}", scratch.file_name().unwrap_or_default().display()))
}

pub(super) fn abandoned(local: &Local) -> Result<Vec<Key>> {
    let (mut staged, mut first_release) = (Vec::new(), Vec::new());
    local.list(DIRECTORY, &|_| true, &mut |listed| staged.push(listed))?;
    local.list(FIRST_RELEASE_DIRECTORY, &|_| true, &mut |listed| first_release.push(listed))?;
    // After the files, so that a process which starts in between does not look dead.
    let living = local.directories(scratch::DIRECTORY)?;
    staged.retain(|listed| {
        let owner = listed.key.file_name().split('.').next();
        !living.iter().any(|directory| Some(directory.file_name()) == owner)
    });
    if !living.iter().any(|directory| scratch::is_of_first_release(directory.file_name())) {
        staged.extend(first_release);
    }
    Ok(staged.into_iter().map(|listed| listed.key).collect())
}
