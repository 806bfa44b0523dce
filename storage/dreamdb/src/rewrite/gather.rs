//! Sorts a cell without moving its records twice: a first read notes where each row is, and a second one fetches the
//! rows in the order of their anchors.
//!
//! Only the first read can be checked against the inputs' hashes. So it takes a checksum of every record and vector,
//! which the second read has to match.

use compactd_storage::{Error, Reader, Result, RowCount, TaskIo};

use super::sorter::{Sink, run_memory};
use crate::codec::bucket::{Fragments, Records, count_rows};
use crate::codec::objects::Address;
use crate::codec::spatial::{Entry, Layout, SpatialTrack};

const ANCHOR_LEN: usize = 8;
/// With fewer bytes for each read, the system calls cost more than a spill does.
const MIN_MEAN_READ: u64 = 1024;
/// Stays in the processor's cache on its way to the writer.
const BATCH_BYTES: usize = 64 << 10;

/// Whether gathering is quicker than the external sort.
pub fn suits(io: &TaskIo, layout: &Layout, inputs: &[Entry]) -> bool {
    let (mut files, mut reads, mut bytes) = (0, 0u64, 0u64);
    for entry in inputs {
        for len in [Some(entry.bytes), layout.vectors_len(entry)].into_iter().flatten() {
            files += 1;
            reads = reads.saturating_add(layout.records_of(entry));
            bytes = bytes.saturating_add(len);
        }
    }
    let would_spill = bytes > run_memory(io) as u64;
    // Scattered reads are quick only from the page cache. Under a memory limit, that has room for about twice the budget.
    let stays_cached = bytes <= 2 * io.memory() as u64;
    io.store().directory().is_some()
        && would_spill
        && stays_cached
        && files <= super::MAX_OPEN_FILES
        && bytes / reads.max(1) >= MIN_MEAN_READ
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    anchor: u64,
    input: u32,
    row: u32,
    record_checksum: u32,
    vector_checksum: u32,
}

pub struct RowIndex {
    /// Where the rows are, in the order of their anchors.
    places: Vec<Place>,
    /// Whether each rerank vector has the bytes that follow its record's anchor, as in a field without a compressor.
    /// One read then gives both.
    vectors_repeat_records: bool,
}

impl RowIndex {
    /// Reads all of `fragments`, and counts their rows into `read`.
    pub async fn build(fragments: &mut Fragments<'_>, read: &mut RowCount) -> Result<RowIndex> {
        let (mut places, mut input, mut vectors_repeat_records) = (Vec::new(), 0, true);
        while let Some(mut cursor) = fragments.next().await? {
            let first = places.len();
            while cursor.fill().await? {
                let records = cursor.available();
                count_rows(records, read);
                for record in records.iter() {
                    vectors_repeat_records = vectors_repeat_records && record.records[ANCHOR_LEN..] == *record.vectors;
                    places.push(Place {
                        anchor: record.anchor(0),
                        input,
                        row: (places.len() - first) as u32,
                        record_checksum: crc32fast::hash(record.records),
                        vector_checksum: crc32fast::hash(record.vectors),
                    });
                }
                cursor.consume(records.count());
            }
            input += 1;
        }
        places.sort_unstable();
        Ok(RowIndex { places, vectors_repeat_records })
    }

    /// Hands over all rows. `inputs` are those that the index was built from.
    pub async fn gather(
        &self,
        io: &TaskIo,
        track: &SpatialTrack,
        inputs: &[Entry],
        sink: &mut impl Sink,
    ) -> Result<()> {
        let layout = &track.layout;
        let mut records = Column::new(layout.header_len, layout.record_len, |place| place.record_checksum);
        let mut vectors = Column::new(Layout::VECTORS_HEADER_LEN, 0, |place| place.vector_checksum);
        for entry in inputs {
            records.open(io, track.dir.object(entry.cell, entry.bucket), entry.bytes).await?;
            if let Some((hash, len)) = entry.vectors.zip(layout.vectors_len(entry)) {
                vectors.unit_len = layout.vector_len;
                vectors.open(io, track.dir.object("vectors", hash), len).await?;
            }
        }
        let (record_len, vector_len) = (records.unit_len, vectors.unit_len);
        for batch in self.places.chunks(BATCH_BYTES.div_ceil(record_len + vector_len)) {
            let records = records.fetch(batch).await?;
            let vectors = match self.vectors_repeat_records {
                true => vectors.copy_from(records),
                false => vectors.fetch(batch).await?,
            };
            io.meter().worked().await;
            sink.accept(Records { records, vectors, record_len, vector_len }).await?;
        }
        Ok(())
    }
}

/// The buckets of the inputs, or their rerank vectors. Either all inputs have those, or none has.
struct Column {
    readers: Vec<Reader>,
    header_len: usize,
    /// Zero if there are no such objects.
    unit_len: usize,
    checksum_of: fn(&Place) -> u32,
    buffer: Vec<u8>,
}

impl Column {
    fn new(header_len: usize, unit_len: usize, checksum_of: fn(&Place) -> u32) -> Column {
        Column { readers: Vec::new(), header_len, unit_len, checksum_of, buffer: Vec::new() }
    }

    async fn open(&mut self, io: &TaskIo, address: Address, len: u64) -> Result<()> {
        self.readers.push(io.open(address.key, len, self.header_len).await?);
        Ok(())
    }

    fn copy_from(&mut self, records: &[u8]) -> &[u8] {
        self.buffer.clear();
        for record in records.chunks(ANCHOR_LEN + self.unit_len) {
            self.buffer.extend_from_slice(&record[ANCHOR_LEN..]);
        }
        &self.buffer
    }

    async fn fetch(&mut self, places: &[Place]) -> Result<&[u8]> {
        if self.unit_len == 0 {
            return Ok(&[]);
        }
        self.buffer.resize(places.len() * self.unit_len, 0);
        let mut filled = 0;
        for adjacent in places.chunk_by(are_adjacent) {
            let reader = &self.readers[adjacent[0].input as usize];
            let units = &mut self.buffer[filled..][..adjacent.len() * self.unit_len];
            reader
                .read_again(self.header_len as u64 + u64::from(adjacent[0].row) * self.unit_len as u64, units)
                .await?;
            for (place, unit) in adjacent.iter().zip(units.chunks(self.unit_len)) {
                if crc32fast::hash(unit) != (self.checksum_of)(place) {
                    return Err(Error::io("read", reader.key(), "a second read gave other bytes than the first"));
                }
            }
            filled += units.len();
        }
        Ok(&self.buffer)
    }
}

fn are_adjacent(left: &Place, right: &Place) -> bool {
    left.input == right.input && right.row.checked_sub(left.row) == Some(1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scratch_store::ScratchStore;

    struct Anchors(Vec<u64>);

    impl Sink for Anchors {
        async fn accept(&mut self, records: Records<'_>) -> Result<()> {
            self.0.extend(records.iter().map(|record| record.anchor(0)));
            Ok(())
        }
    }

    #[tokio::test]
    async fn any_byte_of_a_row_that_changes_between_the_reads_is_noticed() {
        let store = ScratchStore::new();
        let track = store.track(2, &[vec![4, 1, 2], vec![5, 3]]).await;
        let (io, inputs) = (store.io(1 << 20), track.cell(crate::codec::spatial::Cell::new(0, 1)));
        let index = RowIndex::build(&mut Fragments::new(&io, &track, &inputs), &mut RowCount::default()).await.unwrap();
        let mut anchors = Anchors(Vec::new());
        index.gather(&io, &track, &inputs, &mut anchors).await.unwrap();
        assert_eq!(anchors.0, [1, 2, 3, 4, 5]);

        let bucket = (track.dir.object(inputs[0].cell, inputs[0].bucket), track.layout.header_len);
        let vectors = (track.dir.object("vectors", inputs[1].vectors.unwrap()), Layout::VECTORS_HEADER_LEN);
        for (address, header_len) in [bucket, vectors] {
            let intact = address.read(&store.store).await.unwrap();
            for offset in header_len..intact.len() {
                let mut changed = intact.to_vec();
                changed[offset] ^= 1;
                store.write(&address, &changed);
                let error = index.gather(&io, &track, &inputs, &mut anchors).await.unwrap_err();
                assert_eq!(error.object(), Some(address.key.as_str()), "{offset}");
            }
            store.write(&address, &intact);
        }
    }
}
