//! Search and repair of a Vamana graph of unit vectors. Deleted nodes keep their place, but nothing leads to them.

use std::collections::{BTreeSet, HashSet, VecDeque};

use compactd_storage::Meter;

use crate::codec::vector::quick_dot;

pub struct GraphNode {
    pub anchor: u64,
    pub vector: Vec<f32>,
    pub edges: Vec<u32>,
    pub is_deleted: bool,
}

pub struct Graph {
    pub nodes: Vec<GraphNode>,
    pub entry_point: u32,
    pub alpha: f32,
    pub max_degree: usize,
    pub build_width: usize,
}

/// A node that a search has expanded.
#[derive(Clone, Copy)]
pub struct Visit {
    pub distance: f32,
    pub id: u32,
    /// Edges between the entry point and it, on the search's way.
    pub hops: u32,
}

impl Graph {
    fn node(&self, id: u32) -> &GraphNode {
        &self.nodes[id as usize]
    }

    pub fn distance(&self, from: u32, to: u32) -> f32 {
        1.0 - quick_dot(&self.node(from).vector, &self.node(to).vector)
    }

    pub fn live(&self) -> Vec<u32> {
        (0..self.nodes.len() as u32).filter(|&id| !self.node(id).is_deleted).collect()
    }

    /// Reads a number from each cache line of these nodes' vectors. In a large graph most are not in the cache, and the
    /// processor then waits for all of them at once.
    fn touch(&self, ids: &[u32]) {
        let mut bits = 0;
        for &id in ids {
            for component in self.node(id).vector.iter().step_by(16) {
                bits ^= component.to_bits();
            }
        }
        std::hint::black_box(bits);
    }

    /// A beam search for the vector of `target`; the nodes that it expanded, nearest first.
    pub fn search(&self, target: u32, width: usize) -> Vec<Visit> {
        let visit = |id, hops| Visit { distance: self.distance(target, id), id, hops };
        let (mut seen, mut expanded) = (HashSet::from([self.entry_point]), Vec::new());
        let mut unseen: Vec<u32> = Vec::new();
        let mut beam = vec![(visit(self.entry_point, 0), false)];
        while let Some((current, is_expanded)) = beam.iter_mut().find(|(_, is_expanded)| !is_expanded) {
            *is_expanded = true;
            let current = *current;
            expanded.push(current);
            unseen.clear();
            unseen.extend(self.node(current.id).edges.iter().filter(|&&id| seen.insert(id)));
            self.touch(&unseen);
            for next in unseen.iter().map(|&id| visit(id, current.hops + 1)) {
                beam.insert(beam.partition_point(|(kept, _)| kept.distance <= next.distance), (next, false));
                beam.truncate(width);
            }
        }
        expanded.sort_by(|left, right| left.distance.total_cmp(&right.distance));
        expanded
    }

    /// α-pruning: nearest first, a candidate is kept unless one kept earlier is α times closer to it. As in DiskANN,
    /// a first pass with α = 1 makes sure that the long edges get their place before the list is full.
    fn prune(&self, id: u32, candidates: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let distinct: BTreeSet<u32> =
            candidates.into_iter().filter(|&other| other != id && !self.node(other).is_deleted).collect();
        let mut candidates: Vec<(f32, u32)> =
            distinct.into_iter().map(|other| (self.distance(id, other), other)).collect();
        candidates.sort_by(|left, right| left.0.total_cmp(&right.0));
        let mut kept: Vec<u32> = Vec::new();
        for alpha in [1.0, self.alpha] {
            candidates.retain(|&(distance, other)| {
                let is_kept = kept.len() < self.max_degree
                    && kept.iter().all(|&near| alpha * self.distance(near, other) > distance);
                kept.extend(is_kept.then_some(other));
                !is_kept
            });
        }
        kept
    }

    fn link(&mut self, from: u32, to: u32) {
        let mut edges = std::mem::take(&mut self.nodes[from as usize].edges);
        edges.extend((!edges.contains(&to)).then_some(to));
        self.nodes[from as usize].edges = if edges.len() > self.max_degree { self.prune(from, edges) } else { edges };
    }

    /// Routes around deleted nodes, then searches and prunes again for those affected and for all from `first_new`.
    pub async fn consolidate(&mut self, first_new: u64, meter: &Meter) {
        let live = self.live();
        let from_entry = |id: &u32| self.distance(self.entry_point, *id);
        let Some(central) = live.iter().copied().min_by(|left, right| from_entry(left).total_cmp(&from_entry(right)))
        else {
            return;
        };
        if self.node(self.entry_point).is_deleted {
            self.entry_point = central;
        }
        let mut unsettled = Vec::new();
        for &id in &live {
            let edges = &self.node(id).edges;
            let bypasses: Vec<u32> = edges
                .iter()
                .map(|&next| self.node(next))
                .filter(|next| next.is_deleted)
                .flat_map(|next| next.edges.clone())
                .collect();
            let has_dead_end = edges.iter().any(|&next| self.node(next).is_deleted);
            if has_dead_end {
                self.nodes[id as usize].edges = self.prune(id, edges.iter().copied().chain(bypasses));
                meter.worked().await;
            }
            unsettled.extend((has_dead_end || u64::from(id) >= first_new).then_some(id));
        }
        for id in unsettled {
            let found = self.search(id, self.build_width).into_iter().map(|visit| visit.id);
            let edges = self.prune(id, found.chain(self.node(id).edges.iter().copied()));
            edges.iter().for_each(|&neighbour| self.link(neighbour, id));
            self.nodes[id as usize].edges = edges;
            meter.worked().await;
        }
        self.connect(&live, meter).await;
    }

    /// Pruning can take a node's last incoming edge. Each such node gets one from the nearest node that has room.
    async fn connect(&mut self, live: &[u32], meter: &Meter) {
        let mut is_reached = vec![false; self.nodes.len()];
        self.flood(self.entry_point, &mut is_reached);
        for &id in live {
            if is_reached[id as usize] {
                continue;
            }
            let near = self.search(id, self.build_width);
            let host =
                near.iter().find(|visit| self.node(visit.id).edges.len() < self.max_degree).unwrap_or(&near[0]).id;
            // If none has room, the node goes between its host and one of the host's neighbours.
            if self.node(host).edges.len() >= self.max_degree
                && let Some(displaced) = self.nodes[host as usize].edges.pop()
                && !self.node(id).edges.contains(&displaced)
            {
                self.nodes[id as usize].edges.truncate(self.max_degree - 1);
                self.nodes[id as usize].edges.push(displaced);
            }
            self.nodes[host as usize].edges.push(id);
            self.flood(id, &mut is_reached);
            meter.worked().await;
        }
    }

    fn flood(&self, from: u32, is_reached: &mut [bool]) {
        let mut pending = VecDeque::from([from]);
        while let Some(id) = pending.pop_front() {
            if !std::mem::replace(&mut is_reached[id as usize], true) {
                pending.extend(self.node(id).edges.iter().filter(|&&next| !is_reached[next as usize]));
            }
        }
    }
}
