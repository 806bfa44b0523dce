//! Replays an append workload through the real planner.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::optimum::EqualAppends;
use crate::{Fragment, Group, Merge, Moment, Policy, Span, plan_group};

/// Cells behave alike, so more than these only take longer.
const MAX_CELLS: usize = 512;

/// A writer that only appends, and how often compaction gets a turn.
#[derive(Clone, Debug)]
pub struct Workload {
    /// Which cells an append touches, and with how much data.
    pub shape: Shape,
    /// The length of the run.
    pub appends: usize,
    /// Merges are planned and applied after every so many appends. It must not be 0.
    pub appends_per_round: usize,
    /// The simulated time between two appends, which also decides how many anchors each one spans.
    pub append_interval: Duration,
    /// The share of appends whose anchors lie anywhere in the past.
    pub late_share: f64,
    /// What a fragment stores beyond its size: a fixed header, and a multiple of the size for sidecars.
    pub header_bytes: u64,
    /// The bytes stored for each byte of a fragment's size; 1 if there are no sidecars.
    pub bytes_per_size: f64,
    /// The largest fragment size that the format allows, in bytes.
    pub capacity: u64,
    /// The same seed gives the same appends, so that policies can be compared.
    pub seed: u64,
}

/// How one append spreads over the cells.
#[derive(Clone, Debug)]
pub enum Shape {
    /// Each row falls into any cell with equal chance.
    Uniform {
        /// How many cells the field has.
        cells: usize,
        /// How many rows one append brings.
        rows: usize,
        /// What one row adds to the size of a fragment.
        record_bytes: u64,
    },
    /// Appends resemble the fragments of a real dataset; see [`Workload::shaped_like`].
    Observed(Vec<ObservedCell>),
}

/// How often one cell of a real dataset is appended to, and with what sizes.
#[derive(Clone, Debug)]
pub struct ObservedCell {
    /// The chance that an append touches the cell.
    touch: f64,
    sizes: Vec<u64>,
}

impl Workload {
    /// Takes the shape of appends from the fragments that `groups` have now.
    pub fn shaped_like(self, groups: &[Group]) -> Workload {
        let busiest = groups.iter().map(|group| group.fragments.len()).max().unwrap_or(1);
        let observe = |group: &Group| {
            let mut sizes: Vec<u64> = group.fragments.iter().map(|fragment| fragment.size).collect();
            sizes.sort_unstable();
            // Far larger fragments come from earlier merges, not from appends.
            let typical = sizes.get(sizes.len().saturating_sub(1) / 2).copied().unwrap_or(0);
            sizes.retain(|&size| size <= typical.saturating_mul(4));
            ObservedCell { touch: group.fragments.len() as f64 / busiest as f64, sizes }
        };
        let cells = groups.iter().step_by(groups.len().div_ceil(MAX_CELLS).max(1)).map(observe).collect();
        let fragments = || groups.iter().flat_map(|group| &group.fragments);
        let (small, large) = fragments().min().copied().zip(fragments().max().copied()).unwrap_or_default();
        let slope = large.bytes.saturating_sub(small.bytes) as f64 / (large.size - small.size) as f64;
        let bytes_per_size = if slope >= 1.0 && slope.is_finite() { slope } else { 1.0 };
        let header_bytes = small.bytes.saturating_sub((small.size as f64 * bytes_per_size) as u64);
        let capacity = groups.first().map_or(self.capacity, |group| group.capacity);
        Workload { shape: Shape::Observed(cells), header_bytes, bytes_per_size, capacity, ..self }
    }

    /// The size that one append adds to each cell.
    fn draw_sizes(&self, random: &mut Xoshiro256PlusPlus) -> Vec<u64> {
        match &self.shape {
            &Shape::Uniform { cells, rows, record_bytes } => {
                let mut sizes = vec![0u64; cells.min(MAX_CELLS)];
                // Beyond this many rows to a cell the spread is negligible, so they are drawn in bundles.
                let bundle = rows.div_ceil(cells * 1000).max(1);
                let draws = (rows / bundle) as f64 * sizes.len() as f64 / cells as f64;
                for _ in 0..(draws + random.random::<f64>()) as usize {
                    let cell = random.random_range(0..sizes.len());
                    sizes[cell] = sizes[cell].saturating_add(record_bytes.saturating_mul(bundle as u64));
                }
                sizes
            }
            Shape::Observed(cells) => {
                let draw = |cell: &ObservedCell| {
                    if random.random_bool(cell.touch) {
                        cell.sizes[random.random_range(0..cell.sizes.len())]
                    } else {
                        0
                    }
                };
                cells.iter().map(draw).collect()
            }
        }
    }

    /// The mean cell of a run that has appended so many `fragments` and `bytes`, and left `groups`.
    fn evened_out(&self, groups: &[Group], fragments: usize, bytes: f64) -> Option<EqualAppends> {
        let cells = groups.iter().filter(|group| !group.fragments.is_empty()).count();
        let appends = fragments.checked_div(cells)?;
        let is_within_capacity = |group: &Group| group.bytes() <= self.capacity / 2;
        groups.iter().all(is_within_capacity).then(|| EqualAppends {
            appends,
            appends_per_round: (self.appends_per_round as f64 * appends as f64 / self.appends as f64).round().max(1.0)
                as usize,
            header_share: self.header_bytes as f64 * fragments as f64 / bytes,
        })
    }

    fn fragment(&self, size: u64, span: Span, identity: u64) -> Fragment {
        let bytes = self.header_bytes.saturating_add((size as f64 * self.bytes_per_size) as u64);
        Fragment { size, span, identity, bytes, is_held: false }
    }
}

/// The state after one append, before any merge that it brings on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Step {
    /// Fragments per populated cell.
    pub mean_fragments: f64,
    /// Bytes rewritten per byte appended, up to the append before this one.
    pub write_amplification: f64,
}

/// What a policy cost, and how few fragments it kept, over one workload.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Bytes rewritten per byte appended.
    pub write_amplification: f64,
    /// Fragments that a read of one populated cell touches, over the whole run.
    pub mean_fragments: f64,
    /// The most fragments that any cell had at any time.
    pub worst_fragments: usize,
    /// The policy's ceiling, or else the most fragments that it left in a cell after a round.
    pub ceiling: usize,
    /// The least write amplification within that ceiling, had all appends been equal. `None` if the run is too long,
    /// or if fragments became so large that they no longer count.
    pub optimum: Option<f64>,
    /// Summed over all cells and rounds.
    pub merges: u64,
    /// One for each append, in order.
    pub steps: Vec<Step>,
}

/// Plays the workload under `policy`. Only sizes and spans are tracked, so there is no IO.
pub fn simulate(workload: &Workload, policy: &Policy) -> Outcome {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(workload.seed);
    let anchors_per_append = (workload.append_interval.as_nanos() / policy.anchor_unit.as_nanos().max(1)).max(1) as u64;
    let mut groups: Vec<Group> = Vec::new();
    let (mut outcome, mut appended, mut rewritten, mut identities) = (Outcome::default(), 0.0, 0.0, 0..);
    let (mut fresh_fragments, mut most_left) = (0, 1);
    for append in 0..workload.appends {
        let slot = if random.random_bool(workload.late_share) { random.random_range(0..=append) } else { append };
        let first = (slot as u64).saturating_mul(anchors_per_append);
        let span = Span { first, last: first.saturating_add(anchors_per_append - 1) };
        let sizes = workload.draw_sizes(&mut random);
        groups.resize_with(sizes.len(), || Group { capacity: workload.capacity, ..Group::default() });
        for (group, size) in groups.iter_mut().zip(sizes).filter(|(_, size)| *size > 0) {
            let fragment = workload.fragment(size, span, identities.next().unwrap_or(0));
            appended += fragment.bytes as f64;
            fresh_fragments += 1;
            group.fragments.push(fragment);
        }

        let counts: Vec<usize> = groups.iter().map(|group| group.fragments.len()).filter(|&count| count > 0).collect();
        let mean_fragments = counts.iter().sum::<usize>() as f64 / counts.len().max(1) as f64;
        outcome.worst_fragments = counts.into_iter().fold(outcome.worst_fragments, usize::max);
        outcome.mean_fragments += mean_fragments / workload.appends as f64;
        outcome.steps.push(Step { mean_fragments, write_amplification: outcome.write_amplification });

        if (append + 1) % workload.appends_per_round == 0 {
            let moment =
                Moment { now: workload.append_interval.saturating_mul(append as u32 + 1), quiet_for: Duration::ZERO };
            for group in &mut groups {
                let merges = plan_group(group, policy, moment);
                outcome.merges += merges.len() as u64;
                rewritten +=
                    apply(group, &merges, |size, span| workload.fragment(size, span, identities.next().unwrap_or(0)))
                        as f64;
                most_left = most_left.max(group.fragments.len());
            }
        }
        outcome.write_amplification = rewritten / appended.max(1.0);
    }
    outcome.ceiling = policy.ceiling().filter(|&ceiling| ceiling < usize::MAX).unwrap_or(most_left);
    outcome.optimum = workload
        .evened_out(&groups, fresh_fragments, appended)
        .and_then(|equal_appends| equal_appends.least_rewriting(outcome.ceiling));
    outcome
}

/// Replaces the inputs of `merges` with outputs that share their span evenly, and returns the bytes written.
pub fn apply(group: &mut Group, merges: &[Merge], mut fragment: impl FnMut(u64, Span) -> Fragment) -> u64 {
    let mut outputs = Vec::new();
    for merge in merges {
        let (total, span) = (group.size_of(&merge.inputs).max(1), group.span_of(&merge.inputs));
        let anchor_at = |offset: u64| {
            u128::from(span.first) + (u128::from(span.last - span.first) + 1) * u128::from(offset) / u128::from(total)
        };
        for offset in (0..total).step_by(merge.output_size as usize) {
            let size = merge.output_size.min(total - offset);
            let (first, end) = (anchor_at(offset), anchor_at(offset + size));
            outputs.push(fragment(size, Span { first: first as u64, last: end.saturating_sub(1).max(first) as u64 }));
        }
    }
    let mut inputs: Vec<usize> = merges.iter().flat_map(|merge| merge.inputs.iter().copied()).collect();
    inputs.sort_unstable();
    for input in inputs.into_iter().rev() {
        group.fragments.swap_remove(input);
    }
    group.fragments.extend(&outputs);
    outputs.iter().fold(0, |sum, output| sum.saturating_add(output.bytes))
}
