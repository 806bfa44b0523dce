//! An object against its hash and its outboard.

use compactd_storage::{Error, Result, TaskIo};

use crate::codec::objects::Address;
use crate::codec::outboard::{BLOCK_LEN, TreeHasher};

const WINDOW: usize = 1 << 20;

/// Checks an object's hash and, if it has an outboard, that too: a wrong one breaks the SDK's ranged reads.
/// `see` is shown each block with its offset. Returns the bytes of both objects.
pub async fn check(io: &TaskIo, address: &Address, len: Option<u64>, mut see: impl FnMut(u64, &[u8])) -> Result<u64> {
    let len = match len {
        Some(len) => len,
        None => io.store().len_of(&address.key).await?.ok_or_else(|| Error::missing(&address.key))?,
    };
    let mut hasher = TreeHasher::new(io);
    let mut reader = io.open(address.key.clone(), len, WINDOW).await?;
    let mut block = vec![0; len.min(BLOCK_LEN as u64) as usize];
    for offset in (0..len).step_by(BLOCK_LEN) {
        block.truncate((len - offset) as usize);
        reader.read(&mut block).await?;
        hasher.push(&block)?;
        see(offset, &block);
    }
    let (hash, pieces) = hasher.finish();
    address.check(hash)?;

    let key = address.outboard_key();
    let Some(stored_len) = io.store().len_of(&key).await? else { return Ok(len) };
    let wrong =
        || Error::damaged(&key, "the outboard does not match its object; delete it, since reads work without one");
    if stored_len != 8 + 64 * len.div_ceil(1024).saturating_sub(1) {
        return Err(wrong());
    }
    let mut reader = io.open(key.clone(), stored_len, WINDOW).await?;
    for piece in pieces {
        let piece = piece?;
        let mut stored = vec![0; piece.len()];
        reader.read(&mut stored).await?;
        if stored != piece {
            return Err(wrong());
        }
    }
    Ok(len + stored_len)
}
