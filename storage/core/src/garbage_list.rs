//! The garbage of a store. It can be most of the store's objects, so the list is held in packed blocks.

use std::time::Duration;

use crate::key_block::{KeyBlock, Row};
use crate::{Key, Listed};

const BLOCK_ROWS: usize = 64;

/// An object that no retained version refers to.
#[derive(Clone, Debug, PartialEq)]
pub struct GarbageObject {
    /// Its name in the store.
    pub key: Key,
    /// The space that deleting it frees.
    pub bytes: u64,
    /// The format's word for this sort of object. One call to delete never mixes kinds.
    pub kind: &'static str,
    /// When it was written, since the Unix epoch.
    pub modified: Duration,
    /// Whether a writer may give its name to other content. Then it can go only while the writers are paused.
    pub is_name_reusable: bool,
}

impl GarbageObject {
    /// Marks a listed object as garbage of the given kind.
    pub fn new(listed: &Listed, kind: &'static str) -> GarbageObject {
        GarbageObject {
            key: listed.key.clone(),
            bytes: listed.bytes,
            kind,
            modified: listed.modified,
            is_name_reusable: false,
        }
    }

    fn into_row(self) -> Row<4> {
        let (seconds, nanos) = (self.modified.as_secs(), self.modified.subsec_nanos());
        (self.key.into(), [self.bytes, seconds, nanos.into(), self.is_name_reusable.into()])
    }

    fn unpack((kind, block): &(&'static str, KeyBlock<4>)) -> Vec<GarbageObject> {
        let object = |(key, [bytes, seconds, nanos, is_name_reusable]): Row<4>| GarbageObject {
            key: Key::unpacked(key),
            bytes,
            kind,
            modified: Duration::new(seconds, nanos as u32),
            is_name_reusable: is_name_reusable != 0,
        };
        block.rows().into_iter().map(object).collect()
    }
}

/// Objects in the order in which they were given.
#[derive(Default)]
pub struct GarbageList {
    /// The objects of a block are of one kind.
    blocks: Vec<(&'static str, KeyBlock<4>)>,
    len: usize,
    bytes: u64,
}

impl GarbageList {
    /// How many objects there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The space that deleting all of them frees.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Unpacks each object in turn.
    pub fn iter(&self) -> impl Iterator<Item = GarbageObject> + Send {
        self.blocks.iter().flat_map(GarbageObject::unpack)
    }

    /// Each run of objects that are of one kind.
    pub(crate) fn kinds(&self) -> Vec<impl Iterator<Item = GarbageObject> + Send> {
        let runs = self.blocks.chunk_by(|left, right| left.0 == right.0);
        runs.map(|blocks| blocks.iter().flat_map(GarbageObject::unpack)).collect()
    }

    /// Keeps only the objects that are wanted.
    pub fn retain(&mut self, is_wanted: impl Fn(&GarbageObject) -> bool) {
        // Each block is freed as soon as it has been read.
        let blocks = std::mem::take(&mut self.blocks).into_iter();
        *self = blocks.flat_map(|block| GarbageObject::unpack(&block)).filter(is_wanted).collect();
    }
}

impl FromIterator<GarbageObject> for GarbageList {
    fn from_iter<I: IntoIterator<Item = GarbageObject>>(objects: I) -> GarbageList {
        let (mut list, mut objects) = (GarbageList::default(), objects.into_iter().peekable());
        while let Some(kind) = objects.peek().map(|object| object.kind) {
            let mut rows = Vec::new();
            while let Some(object) = objects.next_if(|object| object.kind == kind && rows.len() < BLOCK_ROWS) {
                list.len += 1;
                list.bytes += object.bytes;
                rows.push(object.into_row());
            }
            list.blocks.push((kind, KeyBlock::pack(&rows)));
        }
        list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_keep_their_order_and_their_kinds_stay_apart() {
        let object = |number: u64| GarbageObject {
            key: Key::new(format!("directory/{}", number * 7919 % 1000)).unwrap(),
            bytes: number,
            kind: if number < 130 { "first" } else { "second" },
            modified: Duration::from_nanos(number << 55),
            is_name_reusable: number.is_multiple_of(3),
        };
        let mut list: GarbageList = (0..200).map(object).collect();
        assert!(list.iter().eq((0..200).map(object)));
        assert_eq!(list.kinds().into_iter().map(Iterator::count).collect::<Vec<_>>(), [130, 70]);

        list.retain(|object| object.is_name_reusable);
        assert!(list.iter().eq((0..200).step_by(3).map(object)));
        assert_eq!((list.len(), list.bytes()), (67, (0..200).step_by(3).sum()));
    }
}
