//! Fresh Vamana graphs: their index object and their pages. Unlike a bucket, a page is little-endian.

mod vamana;

use ciborium::Value;
use compactd_storage::{Error, Result, RowCount, Store, StoredObject, TaskIo, is_planted};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::memory::check_fit;
use crate::codec::objects::{Address, NewObject, StoredTrack, TrackDir};
use crate::codec::vector::floats;
pub use vamana::{Graph, GraphNode};

const PAGE_HEADER_LEN: usize = 192;
const ROOT_IN_HEADER: std::ops::Range<usize> = 32..65;

pub fn is_fresh_graph(modality: &str) -> bool {
    modality.starts_with("embedding.") && modality.contains(".graph.") && modality.ends_with(".fresh")
}

#[derive(Clone)]
pub struct GraphTrack {
    pub dir: TrackDir,
    pub pages: Vec<Hash>,
    pub index: GraphIndex,
    /// What is wrong with the stored Track although its pages can be read.
    pub flaw: Option<Error>,
}

#[derive(Clone)]
pub struct GraphIndex {
    stored: Value,
    pub dim: usize,
    pub max_degree: usize,
    pub nodes: u64,
    entry_point: u64,
    alpha: f32,
    build_width: usize,
    pub search_width: usize,
    /// The index of the batch graph that this one grew from.
    pub root: Hash,
    pub append_threshold: u64,
    pub seconds_threshold: u64,
}

impl GraphIndex {
    pub fn address(hash: Hash) -> Address {
        Address::new("graph-index", hash)
    }

    pub fn parse(stored: Value) -> Parsed<GraphIndex> {
        let (layout, params) = (stored.get("graph_layout", Ok)?, stored.get("params", Ok)?);
        let (base, dim) = (params.get("base", Ok)?, stored.get("dim", Cbor::uint)?.min(limits::DIMENSIONS));
        layout.get("vector_layout", |vectors| vectors.only_keys(&["record_bytes"]))?;
        if params.get("form", Cbor::text)? != "fresh-vamana-params-v1" || stored.get("metric", Cbor::text)? != "cosine"
        {
            return Err("unknown form or metric of a fresh graph".to_owned());
        }
        let width = |key| Ok::<_, String>(base.get(key, Cbor::uint)?.clamp(1, 1 << 16) as usize);
        Ok(GraphIndex {
            dim: dim as usize,
            max_degree: layout.get("R", Cbor::uint)?.clamp(1, 1 << 16) as usize,
            nodes: layout.get("node_count", Cbor::uint)?,
            entry_point: layout.get("entry_point", Cbor::uint)?,
            alpha: *floats(base.get("alpha", Cbor::blob)?).first().ok_or("`alpha` is no float")?,
            build_width: width("L_build")?,
            search_width: width("L_search")?,
            root: params.get("lineage_root", Cbor::address)?,
            append_threshold: params.get("consolidation_threshold_appends", Cbor::uint)?,
            seconds_threshold: params.get("consolidation_threshold_seconds", Cbor::uint)?,
            stored,
        })
    }

    pub fn with_entry_point(&self, node: u32) -> NewObject {
        let mut stored = self.stored.clone();
        stored.find_mut("graph_layout").into_iter().for_each(|layout| layout.set("entry_point", node));
        NewObject::new("graph-index", cbor::encode(stored))
    }
}

pub fn parse_pages(index: &Value) -> Parsed<Vec<Hash>> {
    let page = |entry: &Value| match entry.items()? {
        [hash] => hash.address(),
        _ => Err("a graph's entry is not one hash".to_owned()),
    };
    index.items()?.iter().map(page).collect()
}

/// The nodes of a page, the first of which must be number `first_id`.
pub fn parse_page(page: &[u8], dim: usize, first_id: u64) -> Parsed<Vec<GraphNode>> {
    let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte));
    let (header, mut rest) =
        page.split_at_checked(PAGE_HEADER_LEN).ok_or("the graph page is shorter than its header")?;
    if !header.starts_with(b"GPGU\x01\0\0\0")
        || number(&header[16..24]) != first_id
        || number(&header[28..32]) != 4 * dim as u64
    {
        return Err("the header is not that of the next page of this graph".to_owned());
    }
    let mut nodes = Vec::new();
    let mut take = |len: usize| rest.split_off(..len).ok_or("the graph page ends inside a node");
    for _ in 0..number(&header[12..16]) {
        let (anchor, vector) = (number(take(8)?), floats(take(4 * dim)?));
        let degree = number(take(4)?) as usize;
        let edges = take(8 * degree)?.chunks(8).map(|id| u32::try_from(number(id)).unwrap_or(u32::MAX)).collect();
        nodes.push(GraphNode { anchor, vector, edges, is_deleted: false });
    }
    if rest.is_empty() { Ok(nodes) } else { Err("stray bytes follow the last node".to_owned()) }
}

/// Counts nodes by their place, anchor and vector, none of which a consolidation changes.
fn count_nodes(first_id: u64, nodes: &[GraphNode], count: &mut RowCount) {
    for (id, node) in (first_id..).zip(nodes) {
        let vector =
            node.vector.iter().fold(0u64, |sum, component| sum.rotate_left(5) ^ u64::from(component.to_bits()));
        count.add_row(node.anchor ^ id.rotate_left(32) ^ vector);
    }
}

/// A graph in memory, with what is needed to write its pages again.
pub struct Loaded {
    pub graph: Graph,
    /// Each page's header, and where its nodes end.
    headers: Vec<(Vec<u8>, usize)>,
    pub rows: RowCount,
}

impl GraphTrack {
    pub async fn load(store: &Store, dir: TrackDir, track: &StoredTrack, index: Hash) -> Result<GraphTrack> {
        let pages = parse_pages(&track.index).map_err(|cause| track.address.damaged(cause))?;
        let flaw = track.check_coverage(None).err().map(|cause| track.address.damaged(cause));
        Ok(GraphTrack { flaw, ..GraphTrack::of_pages(store, dir, pages, index).await? })
    }

    pub async fn of_pages(store: &Store, dir: TrackDir, pages: Vec<Hash>, index: Hash) -> Result<GraphTrack> {
        Ok(GraphTrack {
            pages,
            index: GraphIndex::address(index).load(store, GraphIndex::parse).await?,
            dir,
            flaw: None,
        })
    }

    /// Decodes and checks the pages in order, and hands each one's bytes and nodes to `visit`.
    async fn scan(&self, io: &TaskIo, mut visit: impl FnMut(&[u8], Vec<GraphNode>)) -> Result<RowCount> {
        let GraphIndex { dim, nodes: count, entry_point, max_degree, root, .. } = self.index;
        let mut rows = RowCount::default();
        for &hash in &self.pages {
            let address = self.dir.object("graph-page", hash);
            let page = io.read_whole(&address.key, limits::METADATA_BYTES).await?;
            address.check(Hash::of(&page))?;
            let nodes = parse_page(&page, dim, rows.rows).map_err(|cause| address.damaged(cause))?;
            if page[ROOT_IN_HEADER] != root.to_bytes() {
                return Err(address.damaged("the header names another graph"));
            }
            let is_valid =
                |node: &GraphNode| node.edges.len() <= max_degree && node.edges.iter().all(|&id| u64::from(id) < count);
            if !nodes.iter().all(is_valid) {
                return Err(
                    address.damaged(format!("a node has over {max_degree} edges, or one past the {count} nodes"))
                );
            }
            count_nodes(rows.rows, &nodes, &mut rows);
            visit(&page, nodes);
        }
        if rows.rows != count || entry_point >= count {
            let cause = format!("the graph's pages do not hold the {count} nodes that its index names");
            return Err(Error::damaged(&self.dir, cause));
        }
        Ok(rows)
    }

    /// The bytes that were checked, and the nodes.
    pub async fn check(&self, io: &TaskIo) -> Result<(u64, RowCount)> {
        let mut bytes = 0;
        let rows = self.scan(io, |page, _| bytes += page.len() as u64).await?;
        Ok((bytes, rows))
    }

    /// About what the graph takes in memory while it is consolidated, which is a little more than it takes in the store.
    pub fn bytes(&self) -> u64 {
        self.index.nodes.saturating_mul((128 + 4 * self.index.dim + 8 * self.index.max_degree) as u64)
    }

    /// Refused if the graph does not fit into the memory of `io`. No node is marked as deleted.
    pub async fn read(&self, io: &TaskIo) -> Result<Loaded> {
        check_fit("the graph", self.bytes(), io.memory())?;
        let (mut nodes, mut headers) = (Vec::with_capacity(self.index.nodes as usize), Vec::new());
        let collect = |page: &[u8], found: Vec<GraphNode>| {
            nodes.extend(found);
            headers.push((page[..PAGE_HEADER_LEN].to_vec(), nodes.len()));
        };
        let rows = self.scan(io, collect).await?;
        let GraphIndex { entry_point, alpha, max_degree, build_width, .. } = self.index;
        Ok(Loaded {
            graph: Graph { nodes, entry_point: entry_point as u32, alpha, max_degree, build_width },
            headers,
            rows,
        })
    }

    /// Writes the pages that have changed, and returns the hashes of all.
    pub async fn write(&self, io: &TaskIo, loaded: &Loaded, outputs: &mut Vec<StoredObject>) -> Result<Vec<Hash>> {
        let (mut hashes, mut start) = (Vec::new(), 0);
        for ((header, end), &old) in loaded.headers.iter().zip(&self.pages) {
            let mut page = header.clone();
            for node in &loaded.graph.nodes[std::mem::replace(&mut start, *end)..*end] {
                page.extend(node.anchor.to_le_bytes());
                page.extend(node.vector.iter().flat_map(|component| component.to_le_bytes()));
                page.extend((node.edges.len() as u32).to_le_bytes());
                page.extend(node.edges.iter().flat_map(|&id| u64::from(id).to_le_bytes()));
            }
            if is_planted("graph-page-does-not-decode") {
                page.pop();
            }
            let address = self.dir.object("graph-page", Hash::of(&page));
            hashes.push(address.hash);
            if address.hash != old {
                outputs.push(io.put(address.key, &page).await?);
            }
        }
        Ok(hashes)
    }
}
