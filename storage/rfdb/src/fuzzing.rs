//! The decoders without a database around them, for the fuzzers in `fuzz/`.

use std::task::{Context, Waker};

use compactd_storage::{Location, Result, Store, StoreOptions, TaskIo};

use crate::codec::manifest::{Delta, Descriptor, Kind, Level, Manifest};
use crate::codec::segment::{SegmentReader, SegmentWriter, Source};
use crate::verify;

/// So little that a segment of a few records is read in several batches.
const READER_MEMORY: usize = 4 << 10;

/// Decodes `bytes` as a manifest and as a segment. What is accepted must survive being written again.
pub fn decode(bytes: &[u8]) {
    let _ = (serde_json::from_slice::<Manifest>(bytes), serde_json::from_slice::<Delta>(bytes));
    for kind in [Kind::Nodes, Kind::Edges] {
        // Without rate limits it only yields, and never waits.
        let mut work = std::pin::pin!(rewrite(bytes, kind));
        while work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
    }
}

async fn rewrite(bytes: &[u8], kind: Kind) -> Result<()> {
    let counted = bytes.get(8..).and_then(<[u8]>::first_chunk).copied().map_or(0, u64::from_le_bytes);
    let descriptor = Descriptor {
        segment_id: 0,
        segment_type: kind,
        shard_id: 0,
        record_count: counted,
        byte_size: bytes.len() as u64,
        node_types: Vec::new(),
        file_paths: Vec::new(),
        edge_types: Vec::new(),
    };
    let source = Source::of_bytes(bytes)?;
    let _ = verify::count_rows(&source, &descriptor, Level::One, READER_MEMORY).await;
    let read = verify::count_rows(&source, &descriptor, Level::Zero, READER_MEMORY).await?;

    // The writer wants a place to spill to, though nothing of this size does.
    let io = TaskIo::for_metadata(&Store::open(&Location::Directory(std::env::temp_dir()), &StoreOptions::default())?);
    let mut reader = SegmentReader::open(&source, &descriptor, Level::Zero, READER_MEMORY).await?;
    let (mut writer, mut rewritten) = (SegmentWriter::new(&io, kind, 0, io.memory()), Vec::new());
    while let Some(batch) = reader.next_batch().await? {
        for row in 0..batch.rows {
            writer.push(&batch.record(row)).await?;
        }
    }
    let descriptor = writer.finish(&io, io.memory(), &mut rewritten).await?;
    let reread = verify::count_rows(&Source::of_bytes(&rewritten)?, &descriptor, Level::Zero, io.memory()).await;
    assert!(reread.is_ok_and(|reread| reread == read));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_store::{AMPLE, Random, TestStore};

    #[test]
    fn a_valid_segment_is_rewritten_without_a_runtime() {
        let (store, rows) = (TestStore::new(), [1, 2].map(|id| Random(6).row(Kind::Nodes, id)));
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let (bytes, _) = runtime.block_on(store.encode(Kind::Nodes, 0, &rows, AMPLE));

        decode(&bytes);

        assert!(runtime.block_on(rewrite(&bytes, Kind::Nodes)).is_ok());
    }
}
