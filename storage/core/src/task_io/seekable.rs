//! Reading one object in any order.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::{Error, Key, Meter, Result, Spool};

/// Bytes that any thread can read in any order, from [`crate::TaskIo::open_seekable`] or a [`Spool`].
///
/// Each read is held to the rate limit at the next metered step, such as [`Meter::worked`].
pub struct Seekable {
    len: u64,
    place: Place,
}

enum Place {
    Store { key: Key, file: File, meter: Arc<Meter> },
    Scratch(Spool),
}

impl From<Spool> for Seekable {
    fn from(spool: Spool) -> Seekable {
        Seekable { len: spool.len(), place: Place::Scratch(spool) }
    }
}

impl Seekable {
    pub(super) fn of_file(key: Key, file: File, len: u64, meter: Arc<Meter>) -> Seekable {
        Seekable { len, place: Place::Store { key, file, meter } }
    }

    /// Its length when it was opened.
    pub fn bytes(&self) -> u64 {
        self.len
    }

    /// Fills `buffer` from `offset`. The whole range must be within [`Seekable::bytes`].
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match &self.place {
            Place::Scratch(spool) => spool.read_at(offset, buffer),
            Place::Store { key, file, meter } => {
                meter.read_on_credit(buffer.len());
                file.read_exact_at(buffer, offset).map_err(|cause| match cause.kind() {
                    io::ErrorKind::UnexpectedEof => Error::damaged(key, "it was cut short while it was being read"),
                    _ => Error::io("read", key, cause),
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;
    use crate::{Location, Store, StoreOptions, TaskIo, Throttles};

    #[tokio::test(start_paused = true)]
    async fn each_read_is_paid_for_and_opening_is_free() {
        let root = tempfile::tempdir().unwrap();
        std::fs::write(root.path().join("object"), [7; 1000]).unwrap();
        let store = Store::open(&Location::Directory(root.path().to_owned()), &StoreOptions::default()).unwrap();
        let throttles = Arc::<Throttles>::default();
        throttles.read.set(Some(10));
        let io = TaskIo::new(&store, Meter::within(&Arc::default(), &throttles, &Arc::default()), 0);
        let start = Instant::now();

        let object = io.open_seekable(&Key::new("object").unwrap()).await.unwrap();
        for _ in 0..2 {
            object.read_at(900, &mut [0; 100]).unwrap();
        }
        io.meter().worked().await;

        assert_eq!((io.meter().bytes_read(), start.elapsed().as_secs_f64().round()), (200, 20.0));
    }
}
