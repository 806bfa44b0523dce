//! A window that slides over an object or a spilled run and checks it against its hash on the way.

use std::sync::Arc;

use compactd_storage::{Error, Meter, Reader, Result, Spool, TaskIo};

use crate::codec::hash::Hash;
use crate::codec::objects::Address;

/// A stretch of scratch space.
#[derive(Clone)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
    pub checksum: u32,
}

#[expect(clippy::large_enum_variant, reason = "a feed is always boxed")]
enum Feed {
    Object { reader: Reader, hasher: blake3::Hasher, address: Address },
    Spilled { spool: Arc<Spool>, meter: Arc<Meter>, hasher: crc32fast::Hasher, extent: Extent },
}

pub struct Stream {
    /// Dropped at the end of the input, which closes its file.
    feed: Option<Box<Feed>>,
    unread: u64,
    /// A power of two, which keeps every lane of the hash function busy.
    step: usize,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl Stream {
    fn new(feed: Feed, len: u64, step: usize) -> Stream {
        Stream { feed: Some(Box::new(feed)), unread: len, step, buffer: Vec::new(), start: 0, end: 0 }
    }

    pub async fn object(io: &TaskIo, address: Address, len: u64, step: usize) -> Result<Stream> {
        let reader = io.open(address.key.clone(), len, step).await?;
        Ok(Stream::new(Feed::Object { reader, hasher: blake3::Hasher::new(), address }, len, step))
    }

    pub fn spilled(io: &TaskIo, spool: &Arc<Spool>, extent: &Extent, step: usize) -> Stream {
        let feed = Feed::Spilled {
            spool: spool.clone(),
            meter: io.meter().clone(),
            hasher: Default::default(),
            extent: extent.clone(),
        };
        Stream::new(feed, extent.len, step)
    }

    pub fn available(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// Reads on until `len` bytes are available or the input has ended.
    /// The last bytes of an input only become available once all of it has matched its hash.
    pub async fn ensure(&mut self, len: usize) -> Result<()> {
        while self.end - self.start < len {
            let Some(feed) = self.feed.as_deref_mut() else { break };
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            let count = self.unread.min(self.step as u64) as usize;
            if self.buffer.len() < self.end + count {
                let most = (len + count).min(self.end.saturating_add(self.unread as usize));
                self.buffer.reserve_exact(most - self.buffer.len());
                self.buffer.resize(most, 0);
            }
            feed.read(&mut self.buffer[self.end..][..count]).await?;
            self.unread -= count as u64;
            if self.unread == 0 {
                feed.check()?;
                self.feed = None;
            }
            self.end += count;
        }
        Ok(())
    }

    /// Reads the rest, for the sake of the hash check.
    pub async fn drain(&mut self) -> Result<()> {
        while self.feed.is_some() {
            self.start = self.end;
            self.ensure(1).await?;
        }
        Ok(())
    }
}

impl Feed {
    async fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        match self {
            Feed::Object { reader, hasher, .. } => {
                reader.read(buffer).await?;
                hasher.update(buffer);
            }
            Feed::Spilled { spool, meter, hasher, extent } => {
                spool.read_at(extent.offset, buffer)?;
                extent.offset += buffer.len() as u64;
                hasher.update(buffer);
                meter.worked().await;
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        match self {
            Feed::Object { hasher, address, .. } => address.check(Hash(hasher.finalize().into())),
            Feed::Spilled { hasher, extent, .. } if hasher.clone().finalize() == extent.checksum => Ok(()),
            Feed::Spilled { .. } => Err(Error::io("read", "a scratch file", "it does not hold what was written")),
        }
    }
}
