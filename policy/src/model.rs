//! What a policy sees and what it answers.

use std::time::Duration;

/// When a plan is made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    /// Since the Unix epoch.
    pub now: Duration,
    /// How long nobody else has committed to the dataset.
    pub quiet_for: Duration,
}

/// An inclusive range of anchors or key ranks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    /// The lowest value that is covered.
    pub first: u64,
    /// The highest value that is covered, so it equals `first` in a span of one.
    pub last: u64,
}

impl Span {
    /// Whether some value lies in both. Sharing only an end counts.
    pub fn overlaps(self, other: Span) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// The smallest span that covers both.
    pub fn join(self, other: Span) -> Span {
        Span { first: self.first.min(other.first), last: self.last.max(other.last) }
    }
}

/// An immutable input. Fields are in the order that planning sorts by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fragment {
    /// The part that counts towards the group's capacity: no headers and no sidecars.
    pub size: u64,
    /// The anchors or key ranks that its records lie within.
    pub span: Span,
    /// Equal for fragments with equal content.
    pub identity: u64,
    /// Everything that a merge reads for this fragment.
    pub bytes: u64,
    /// The format needs it to stay as it is for now.
    pub is_held: bool,
}

/// The fragments that one read must union.
#[derive(Clone, Debug, Default)]
pub struct Group {
    /// Names the group within its field, and stays the same from one survey to the next.
    pub key: String,
    /// A merge names its inputs by their positions here.
    pub fragments: Vec<Fragment>,
    /// The largest fragment size that the format allows.
    pub capacity: u64,
}

impl Group {
    /// What a merge of the whole group would read, headers and sidecars included.
    pub fn bytes(&self) -> u64 {
        self.fragments.iter().fold(0, |sum, fragment| sum.saturating_add(fragment.bytes))
    }

    pub(crate) fn size_of(&self, inputs: &[usize]) -> u64 {
        inputs.iter().fold(0, |sum, &input| sum.saturating_add(self.fragments[input].size))
    }

    pub(crate) fn span_of(&self, inputs: &[usize]) -> Span {
        inputs.iter().map(|&input| self.fragments[input].span).reduce(Span::join).unwrap_or_default()
    }

    pub(crate) fn in_span_order(&self, inputs: &[usize]) -> Vec<usize> {
        let mut inputs = inputs.to_vec();
        inputs.sort_by_key(|&input| (self.fragments[input].span, self.fragments[input]));
        inputs
    }

    /// Splits inputs that are in order of size into those that can still grow, and those so large that no two
    /// would fit into one fragment.
    pub(crate) fn split_finished<'a>(&self, inputs: &'a [usize]) -> (&'a [usize], &'a [usize]) {
        inputs.split_at(inputs.partition_point(|&input| self.fragments[input].size <= self.capacity / 2))
    }
}

/// Replace some fragments of a group with fewer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Merge {
    /// Ascending positions in [`Group::fragments`].
    pub inputs: Vec<usize>,
    /// The level that the outputs belong to; fresh appends are level 0.
    pub level: u32,
    /// Outputs are cut at this size.
    pub output_size: u64,
    /// How many outputs to expect; duplicates in the inputs can make them fewer.
    pub outputs: usize,
    /// Bytes to read, and so about the bytes to write.
    pub bytes: u64,
}

impl Merge {
    pub(crate) fn new(group: &Group, mut inputs: Vec<usize>, level: u32, output_size: u64) -> Merge {
        inputs.sort_unstable();
        let mut fragments: Vec<Fragment> = inputs.iter().map(|&input| group.fragments[input]).collect();
        let bytes = fragments.iter().fold(0, |sum: u64, fragment| sum.saturating_add(fragment.bytes));
        // A batch that was appended twice takes up its room once.
        fragments.sort_unstable();
        fragments.dedup();
        let size = fragments.iter().fold(0, |sum: u64, fragment| sum.saturating_add(fragment.size));
        let outputs = size.div_ceil(output_size.max(1)).max(1) as usize;
        Merge { inputs, level, output_size, outputs, bytes }
    }

    /// All of a group, into fragments as large as the format allows.
    pub fn whole(group: &Group) -> Merge {
        Merge::new(group, (0..group.fragments.len()).collect(), 1, group.capacity)
    }

    /// One fragment by itself, which saves no read but shows that it can be read.
    pub fn alone(group: &Group, input: usize) -> Merge {
        Merge::new(group, vec![input], 1, group.capacity)
    }

    /// How many fewer fragments a read of the group touches afterwards.
    pub fn reads_saved(&self) -> usize {
        self.inputs.len().saturating_sub(self.outputs)
    }
}
