//! A small writer and reader of a one-field dataset, for the demo and for simulations. It commits as the SDK does:
//! one bucket per touched cell and one Manifest per append.

#[cfg(feature = "testing")]
mod delete;

use std::collections::BTreeMap;
use std::sync::Arc;

use ciborium::Value;
use compactd_storage::{Clock, Error, Result, Store, TaskIo};

use crate::codec::bucket::{BucketWriter, Fragments, Headers, Records};
use crate::codec::cbor;
use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::manifest::Manifest;
use crate::codec::objects::{Coverage, NewObject, TrackDir};
use crate::codec::replacement::Replacement;
use crate::codec::spatial::{Cell, SpatialTrack};
use crate::codec::tombstones::{self, Tombstones};
use crate::codec::vector::{Partitioner, floats};
use crate::lineage::Cutting;
use crate::publish::commit::{Draft, write_objects};
use crate::rewrite::Sorter;
use crate::version::refs::{Ref, Tip};
use crate::version::snapshot::{Content, Snapshot};
use crate::version::swap::Move;

/// The name of the dataset's one field.
pub const FIELD: &str = "embedding";
const ALGORITHM: &str = "dreamdb.lsh-cosine";
const SEED: [u8; 32] = [7; 32];

/// An anchor and its vector.
pub type Row = (u64, Vec<f32>);

/// One Ref, to write and to read.
pub struct DemoDataset {
    store: Store,
    target: Ref,
    clock: Arc<dyn Clock>,
    dim: usize,
    bits: u32,
}

impl DemoDataset {
    /// Names a dataset of `dim`-dimensional vectors in `2^bits` cells.
    pub fn new(store: &Store, ref_name: &str, clock: Arc<dyn Clock>, dim: usize, bits: u32) -> Result<DemoDataset> {
        Ok(DemoDataset { store: store.clone(), target: Ref::new(store, ref_name)?, clock, dim, bits })
    }

    fn spatial_index(&self) -> NewObject {
        let params = cbor::map([("seed", SEED.as_slice().into()), ("version", 1.into())]);
        let (dim, bits) = (("dim", (self.dim as u64).into()), ("bits", self.bits.into()));
        let index =
            cbor::map([dim, bits, ("metric", "cosine".into()), ("params", params), ("algorithm", ALGORITHM.into())]);
        NewObject::new("spatial-index", cbor::encode(index))
    }

    /// Writes the empty dataset.
    pub async fn create(&self) -> Result<()> {
        let nonce = Hash::of(self.target.name().as_bytes());
        let genesis = NewObject::new("genesis", cbor::encode(cbor::map([("nonce", nonce.0[..16].into())])));
        let (index, timeline) = (self.spatial_index(), genesis.address.hash);
        let modality = format!("embedding.f32.dim={}.bucketed", self.dim);
        let none = || Value::Array(Vec::new());
        let track = TrackDir::new(timeline, &modality).map_err(Error::usage)?.new_track(Coverage::EMPTY, none());
        let node = cbor::map([
            ("kind", "continuous".into()),
            ("role", "base".into()),
            ("field", FIELD.into()),
            ("address", track.address.hash.into()),
            ("coverage", Coverage::EMPTY.into()),
            ("modality", modality.as_str().into()),
            ("timeline", timeline.into()),
        ]);
        let field = cbor::map([
            ("dim", (self.dim as u64).into()),
            ("kind", "embedding".into()),
            ("name", FIELD.into()),
            ("lsh_bits", self.bits.into()),
            ("required", true.into()),
            ("algorithm", ALGORITHM.into()),
        ]);
        let registry = cbor::map([
            ("dreamdb.schema", cbor::map([("v", 1.into()), ("fields", cbor::list([field]))])),
            (
                &modality,
                cbor::map([("algorithm", ALGORITHM.into()), ("spatial_index", cbor::list([index.address.hash]))]),
            ),
        ]);
        let tracks = cbor::map([
            ("form", "lineage-v1".into()),
            ("edges", none()),
            ("active", cbor::list([node])),
            ("lineage", none()),
        ]);
        let manifest = cbor::map([
            ("tracks", tracks),
            ("parents", none()),
            ("registry", registry),
            ("timelines", cbor::list([timeline])),
        ]);
        let manifest = Manifest::parse(manifest).map_err(Error::usage)?.encode(self.clock.now_nanos(), "create");
        let swap = Move { from: None, to: manifest.address.hash };
        write_objects(&self.store, &[genesis, index, track, manifest]).await?;
        self.send(swap).await
    }

    async fn commit(&self, tip: Tip, draft: Draft, operation: &str) -> Result<()> {
        let (to, objects) = draft.encode(self.clock.now_nanos(), operation);
        write_objects(&self.store, &objects).await?;
        self.send(Move { from: Some(tip), to }).await
    }

    async fn send(&self, swap: Move) -> Result<()> {
        match swap.send(&self.store, &self.target, &self.target.lock().await?).await? {
            true => Ok(()),
            false => Err(Error::conflict(format!("the Ref `{}` moved", self.target.name()))),
        }
    }

    /// Fails with a conflict if the Ref moves meanwhile.
    pub async fn append(&self, rows: &[Row]) -> Result<()> {
        let tip = self.target.read_required().await?;
        let mut snapshot = Snapshot::load(&self.store, tip.manifest, None).await?;
        let track = only_track(&snapshot)?;
        let lsh = cbor::decode(&self.spatial_index().bytes)
            .and_then(|index| Partitioner::parse(&index, self.dim))
            .map_err(Error::usage)?;
        let mut cells: BTreeMap<Cell, Vec<u8>> = BTreeMap::new();
        for (anchor, vector) in rows {
            let record =
                anchor.to_be_bytes().into_iter().chain(vector.iter().flat_map(|component| component.to_le_bytes()));
            cells.entry(lsh.cell(vector)).or_default().extend(record);
        }

        let io = TaskIo::for_metadata(&self.store);
        let headers = Headers::new(&track.layout, track.dir.modality(), self.spatial_index().address.hash, false);
        let mut change = Change { remove: Vec::new(), add: Vec::new() };
        for (cell, records) in cells {
            let mut sorter = Sorter::new(&io);
            sorter
                .push(Records { records: &records, vectors: &[], record_len: track.layout.record_len, vector_len: 0 })
                .await?;
            change
                .add
                .extend(sorter.finish(BucketWriter::new(&io, &track, cell, headers.clone(), u64::MAX)).await?.entries);
        }
        io.settle().await?;
        snapshot.fields[0].apply(&[&Replacement::Listed(change.to_value())]).map_err(Error::usage)?;
        self.commit(tip, Draft::new(&snapshot, &Cutting::NEVER)?, "append").await
    }

    /// Every row that is not deleted, in anchor order, with every hash checked.
    pub async fn read(&self) -> Result<Vec<Row>> {
        let snapshot = Snapshot::load(&self.store, self.target.read_required().await?.manifest, None).await?;
        let track = only_track(&snapshot)?;
        let (io, entries) = (TaskIo::for_metadata(&self.store), track.entries().collect::<Vec<_>>());
        let mut rows: Vec<Row> = Vec::new();
        let collect = |records: Records| {
            rows.extend(records.iter().map(|record| (record.anchor(0), floats(&record.records[8..]))))
        };
        Fragments::new(&io, &track, &entries).for_each(collect).await?;
        let deleted =
            Tombstones::load(&self.store, tombstones::head(&snapshot.manifest)?, track.dir.timeline, io.memory())
                .await?;
        rows.retain(|(anchor, _)| !deleted.contains(*anchor));
        rows.sort_by_key(|(anchor, _)| *anchor);
        Ok(rows)
    }
}

fn only_track(snapshot: &Snapshot) -> Result<Arc<SpatialTrack>> {
    match snapshot.fields.first().map(|field| &field.content) {
        Some(Content::Spatial(track)) => Ok(track.clone()),
        Some(Content::Refused(error)) => Err(error.clone()),
        _ => Err(Error::usage("this is not a demo dataset")),
    }
}
