//! A spatial Track as a plan sees it: one group for each cell.

use compactd_policy::{Fragment, Group};
use compactd_storage::{GroupOutline, GroupSource};

use super::{Cell, Entry, SpatialTrack};

impl SpatialTrack {
    /// What a merge reads for an entry.
    fn bytes_of(&self, entry: &Entry) -> u64 {
        entry.bytes.saturating_add(self.layout.vectors_len(entry).unwrap_or(0))
    }

    fn group_of(&self, cell: Cell) -> Group {
        let fragment = |entry: &Entry| Fragment {
            size: entry.bytes.saturating_sub(self.layout.header_len as u64),
            span: entry.range.span(),
            identity: entry.bucket.identity(),
            bytes: self.bytes_of(entry),
            is_held: false,
        };
        let fragments = self.cell(cell).iter().map(fragment).collect();
        Group { key: cell.to_string(), fragments, capacity: self.layout.capacity() }
    }
}

impl GroupSource for SpatialTrack {
    fn outlines(&self) -> Box<dyn Iterator<Item = GroupOutline> + Send + '_> {
        let mut entries = self.entries().map(|entry| (entry.cell, self.bytes_of(&entry))).peekable();
        Box::new(std::iter::from_fn(move || {
            let (cell, bytes) = entries.next()?;
            let id = u128::from(cell.len()) << 64 | u128::from(cell.number());
            let mut outline = GroupOutline { id, fragments: 1, bytes };
            while let Some((_, bytes)) = entries.next_if(|(next, _)| *next == cell) {
                outline.fragments += 1;
                outline.bytes = outline.bytes.saturating_add(bytes);
            }
            Some(outline)
        }))
    }

    fn group(&self, id: u128) -> Group {
        self.group_of(Cell::new(id as u64, (id >> 64) as u32))
    }

    fn find(&self, key: &str) -> Option<Group> {
        Some(self.group_of(Cell::parse(key).ok()?)).filter(|group| !group.fragments.is_empty())
    }
}
