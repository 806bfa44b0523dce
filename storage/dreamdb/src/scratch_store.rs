//! A store in a temporary directory, for unit tests.

use compactd_storage::{Location, Store, StoreOptions, TaskIo};
use tempfile::TempDir;

use crate::codec::bucket::Headers;
use crate::codec::hash::Hash;
use crate::codec::objects::{Address, Coverage, TrackDir};
use crate::codec::pages::Retain;
use crate::codec::spatial::{Cell, Entry, Layout, Modality, SpatialTrack};

pub struct ScratchStore {
    root: TempDir,
    pub store: Store,
}

impl ScratchStore {
    pub fn new() -> ScratchStore {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(&Location::Directory(root.path().into()), &StoreOptions::default()).unwrap();
        ScratchStore { root, store }
    }

    pub fn io(&self, memory: usize) -> TaskIo {
        TaskIo::new(&self.store, Default::default(), memory)
    }

    pub fn put(&self, directory: impl std::fmt::Display, bytes: &[u8]) -> Address {
        let address = Address::new(directory, Hash::of(bytes));
        self.write(&address, bytes);
        address
    }

    /// Writes in place, so that open readers see it.
    pub fn write(&self, address: &Address, bytes: &[u8]) {
        let path = self.root.path().join(address.key.as_str());
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }

    /// A field of raw vectors with rerank vectors, and a bucket for each list of anchors. All are in one cell.
    pub async fn track(&self, dim: usize, buckets: &[Vec<u64>]) -> SpatialTrack {
        let modality = format!("embedding.f32.dim={dim}.bucketed");
        let layout = Layout::raw(Modality::parse(&modality).unwrap());
        let (dir, cell) = (TrackDir::new(Hash::of(b"timeline"), &modality).unwrap(), Cell::new(0, 1));
        let mut entries = Vec::new();
        for anchors in buckets {
            let mut headers = Headers::new(&layout, &modality, Hash::of(b"index"), true);
            headers.set_count(anchors.len());
            let (mut records, mut vectors) = (headers.bucket, headers.vectors.unwrap());
            for &anchor in anchors {
                records.extend(anchor.to_be_bytes());
                records.extend((anchor as f32).to_le_bytes().repeat(dim));
                vectors.extend((-(anchor as f32)).to_le_bytes().repeat(dim));
            }
            entries.push(Entry {
                cell,
                range: Coverage::of_anchors(*anchors.iter().min().unwrap(), *anchors.iter().max().unwrap()),
                bytes: records.len() as u64,
                bucket: self.put(format!("{dir}/{cell}"), &records).hash,
                vectors: Some(self.put(format!("{dir}/vectors"), &vectors).hash),
            });
        }
        let coverage = entries.iter().map(|entry| entry.range).reduce(Coverage::join).unwrap();
        let index = crate::codec::cbor::list(entries.iter().map(crate::codec::pages::IndexEntry::to_value));
        let track = dir.new_track(coverage, index);
        self.write(&track.address, &track.bytes);
        let stored = dir.load_track(&self.store, track.address.hash, None).await.unwrap();
        SpatialTrack::load(&self.store, dir, layout, &stored, None, Retain::Entries).await.unwrap()
    }
}
