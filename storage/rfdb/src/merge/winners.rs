//! Picks the copy of each record that the server reads, and accounts for the others.
//!
//! The server reads the first copy that it meets: it goes through the segments in order of precedence, and through
//! each from the top.

use compactd_storage::{Error, Result, RowAccount, RowCount};

use crate::codec::manifest::{Kind, Manifest};
use crate::codec::segment::RecordKey;
use crate::codec::spill::Item;
use crate::merge::copies::StoredCopy;

/// Judges the items of [`crate::merge::copies::sort`], which have to come in their order.
pub struct Winners<'a> {
    kind: Kind,
    /// The keys that tombstones hide, in whatever segment: the lowest that has not been passed, and the later ones.
    next_deleted: Option<RecordKey<'a>>,
    later_deleted: Box<dyn Iterator<Item = RecordKey<'a>> + Send + 'a>,
    /// The sort key and the segment of the last winner.
    winner_key: Vec<u8>,
    winner_input: u32,
    hidden: RowCount,
    repeated: RowCount,
    superseded: RowCount,
}

impl<'a> Winners<'a> {
    pub fn new(manifest: &'a Manifest, kind: Kind) -> Winners<'a> {
        let mut deleted: Box<dyn Iterator<Item = RecordKey<'a>> + Send + 'a> = match kind {
            Kind::Nodes => Box::new(manifest.tombstoned_node_ids.iter().map(|&id| (id, 0, &b""[..]))),
            Kind::Edges => Box::new(manifest.tombstoned_edge_keys.iter().map(|key| (key.0, key.1, key.2.as_bytes()))),
        };
        Winners {
            kind,
            next_deleted: deleted.next(),
            later_deleted: deleted,
            winner_key: Vec::new(),
            winner_input: 0,
            hidden: RowCount::default(),
            repeated: RowCount::default(),
            superseded: RowCount::default(),
        }
    }

    /// The copy in `item`, if it is the one that counts of a record that is not deleted.
    #[inline(always)]
    pub fn pick<'b>(&mut self, item: Item<'b>) -> Result<Option<StoredCopy<'b>>> {
        let copy = StoredCopy::parse(self.kind, item).ok_or_else(|| Error::defect("a sorted record is cut short"))?;
        let key = copy.record.key(self.kind);
        while self.next_deleted.is_some_and(|deleted| deleted < key) {
            self.next_deleted = self.later_deleted.next();
        }
        let dropped = if self.next_deleted == Some(key) {
            &mut self.hidden
        } else if item.key() != self.winner_key {
            item.key().clone_into(&mut self.winner_key);
            self.winner_input = copy.input;
            return Ok(Some(copy));
        } else if copy.input == self.winner_input {
            &mut self.repeated
        } else {
            &mut self.superseded
        };
        dropped.add_row(copy.fingerprint);
        Ok(None)
    }

    pub fn add_dropped_to(self, account: &mut RowAccount) {
        for (reason, count) in [("deleted", self.hidden), ("duplicate", self.repeated), ("superseded", self.superseded)]
        {
            if count.rows > 0 {
                *account.dropped_as(reason) += count;
            }
        }
    }
}
