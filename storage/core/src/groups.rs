//! The groups of a field. They are made from the format's own index when they are asked for, so that a survey adds
//! no memory for each fragment, however many surveys are alive.

use std::fmt;
use std::sync::Arc;

use compactd_policy::Group;

/// What can be told of a group without making it.
#[derive(Clone, Copy, Debug)]
pub struct GroupOutline {
    /// Lets the source find the group.
    pub id: u128,
    /// How many fragments it has.
    pub fragments: usize,
    /// What a merge of all of them would read.
    pub bytes: u64,
}

/// An index that never changes, seen as groups.
pub trait GroupSource: Send + Sync {
    /// In key order.
    fn outlines(&self) -> Box<dyn Iterator<Item = GroupOutline> + Send + '_>;

    /// The group of one of its outlines.
    fn group(&self, id: u128) -> Group;

    /// The group with this key.
    fn find(&self, key: &str) -> Option<Group>;
}

impl GroupSource for Vec<Group> {
    fn outlines(&self) -> Box<dyn Iterator<Item = GroupOutline> + Send + '_> {
        let outline =
            |(id, group): (u128, &Group)| GroupOutline { id, fragments: group.fragments.len(), bytes: group.bytes() };
        Box::new((0..).zip(self).map(outline))
    }

    fn group(&self, id: u128) -> Group {
        self[id as usize].clone()
    }

    fn find(&self, key: &str) -> Option<Group> {
        self.iter().find(|group| group.key == key).cloned()
    }
}

/// The groups of one field, in key order. Clones share their source.
#[derive(Clone)]
pub struct Groups {
    source: Arc<dyn GroupSource>,
    /// By a fragment's identity.
    is_held: Option<Arc<dyn Fn(u64) -> bool + Send + Sync>>,
    len: usize,
    fragments: u64,
    bytes: u64,
}

impl Groups {
    /// Goes through the source once, for its totals.
    pub fn of(source: Arc<dyn GroupSource>) -> Groups {
        let (mut len, mut fragments, mut bytes) = (0, 0, 0u64);
        for outline in source.outlines() {
            len += 1;
            fragments += outline.fragments as u64;
            bytes = bytes.saturating_add(outline.bytes);
        }
        Groups { source, is_held: None, len, fragments, bytes }
    }

    /// How many groups there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The count over all groups, held fragments included.
    pub fn fragments(&self) -> u64 {
        self.fragments
    }

    /// What a merge of every fragment would read.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Far cheaper than [`Groups::iter`].
    pub fn outlines(&self) -> impl Iterator<Item = GroupOutline> + Send {
        self.source.outlines()
    }

    /// The group of one of its outlines.
    pub fn get(&self, outline: GroupOutline) -> Group {
        self.with_holds(self.source.group(outline.id))
    }

    /// The group with this key.
    pub fn find(&self, key: &str) -> Option<Group> {
        self.source.find(key).map(|group| self.with_holds(group))
    }

    /// Makes each group in turn.
    pub fn iter(&self) -> impl Iterator<Item = Group> + Send {
        self.with_at_least(0)
    }

    /// Makes only the groups that have so many fragments.
    pub fn with_at_least(&self, fragments: usize) -> impl Iterator<Item = Group> + Send {
        self.outlines().filter(move |outline| outline.fragments >= fragments).map(|outline| self.get(outline))
    }

    /// Marks the fragments whose identity `is_held`, in place of an earlier call. Returns how many those are.
    pub fn hold(&mut self, is_held: impl Fn(u64) -> bool + Send + Sync + 'static) -> usize {
        self.is_held = Some(Arc::new(is_held));
        self.iter().flat_map(|group| group.fragments).filter(|fragment| fragment.is_held).count()
    }

    fn with_holds(&self, mut group: Group) -> Group {
        if let Some(is_held) = &self.is_held {
            for fragment in &mut group.fragments {
                fragment.is_held |= is_held(fragment.identity);
            }
        }
        group
    }
}

impl From<Vec<Group>> for Groups {
    fn from(groups: Vec<Group>) -> Groups {
        Groups::of(Arc::new(groups))
    }
}

impl FromIterator<Group> for Groups {
    fn from_iter<I: IntoIterator<Item = Group>>(groups: I) -> Groups {
        Vec::from_iter(groups).into()
    }
}

impl Default for Groups {
    fn default() -> Groups {
        Vec::new().into()
    }
}

impl fmt::Debug for Groups {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.iter()).finish()
    }
}
