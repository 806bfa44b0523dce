//! Deleting rows, which simulations need and the demo does not.

use compactd_storage::Result;

use super::DemoDataset;
use crate::codec::cbor::{self, Cbor};
use crate::codec::objects::NewObject;
use crate::codec::tombstones;
use crate::lineage::Cutting;
use crate::publish::commit::{Draft, write_objects};
use crate::version::snapshot::Snapshot;

impl DemoDataset {
    /// Commits tombstones for `anchors`. Fails with a conflict if the Ref moves meanwhile.
    pub async fn delete(&self, anchors: &[u64]) -> Result<()> {
        let tip = self.target.read_required().await?;
        let mut draft = Draft::new(&Snapshot::load(&self.store, tip.manifest, None).await?, &Cutting::NEVER)?;
        let now = self.clock.now().as_millis() as u64;
        let list = cbor::map([
            ("kind", "dreamdb.tombstone-list.v1".into()),
            (
                "anchors",
                cbor::list(
                    anchors.iter().map(|&anchor| cbor::map([("anchor", anchor.into()), ("deleted_at", now.into())])),
                ),
            ),
            ("parents", cbor::list(tombstones::head(&draft.manifest)?)),
            ("issued_at", now.into()),
        ]);
        let list = NewObject::new(tombstones::DIRECTORY, cbor::encode(list));
        draft.manifest.registry.set(tombstones::REGISTRY_KEY, cbor::map([("head", list.address.hash.into())]));
        write_objects(&self.store, &[list]).await?;
        self.commit(tip, draft, "delete").await
    }
}
