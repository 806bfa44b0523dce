//! Signs of life for processes that cannot see each other's locks: a file whose time is renewed.
//!
//! Only the file system's own clock sets and judges these times, since two nodes' clocks may be hours apart.

use std::fs::File;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

const INTERVAL: Duration = Duration::from_secs(60);

/// `None` until the thread that renews them runs.
static FILES: Mutex<Option<Vec<Weak<File>>>> = Mutex::new(None);

/// Renews the time of `file` for as long as it is open.
pub(super) fn keep_fresh(file: &Arc<File>) -> io::Result<()> {
    let mut files = FILES.lock();
    if files.is_none() {
        std::thread::Builder::new().name("heartbeat".to_owned()).spawn(|| {
            loop {
                std::thread::sleep(INTERVAL);
                renew_all();
            }
        })?;
    }
    let files = files.get_or_insert_default();
    files.retain(|file| file.strong_count() > 0);
    files.push(Arc::downgrade(file));
    Ok(())
}

fn renew_all() {
    // A copy, so that a mount that hangs does not hold the lock.
    let files = FILES.lock().clone().unwrap_or_default();
    for file in files.iter().filter_map(Weak::upgrade) {
        // The next beat tries again, and many may fail before anyone takes us for dead.
        let _ = touch(&file);
    }
}

/// Gives `file` the file system's present time, and returns that. It needs no space.
pub(super) fn touch(file: &File) -> io::Result<SystemTime> {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    rustix::fs::futimens(file, &Timestamps { last_access: now, last_modification: now })?;
    file.metadata()?.modified()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_beat_renews_an_open_file() {
        let file = Arc::new(tempfile::tempfile().unwrap());
        keep_fresh(&file).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        renew_all();
        assert!(file.metadata().unwrap().modified().unwrap() > SystemTime::UNIX_EPOCH);
    }
}
