"""DreamDB's jobs on vectors, for the harness in `budget`."""

import struct
from functools import partial
from pathlib import Path

import numpy as np

import synthetic
from budget import Job
from support import datasets
from support.edits import edit_manifest, edit_track, encode
from support.hashes import hash_text
from support.store import DiskStore

CELLS = 2
FRAGMENTS = 10
ROWS_PER_FRAGMENT = 5_000
HOT_ITEMS = 10_000
"""The SDK's default threshold."""
HOT_DIM = 256
GRAPH_NODES = 6_000
GRAPH_DEGREE = 16
NODES_PER_PAGE = 256
GRAPH_HEADER_SIZE = 192


def _scaled(count: int, times: float) -> int:
    return max(1, round(count * times))


def _buckets(order: synthetic.Order, root: Path, times: float) -> DiskStore:
    return synthetic.fragmented(root, CELLS, FRAGMENTS, _scaled(ROWS_PER_FRAGMENT, times), order)


def _half_deleted(root: Path, times: float) -> None:
    store = _buckets("consecutive", root, times)
    rows = CELLS * FRAGMENTS * _scaled(ROWS_PER_FRAGMENT, times)
    deleted = datasets.FIRST_ANCHOR + np.random.default_rng(1).choice(rows, rows // 2, replace=False)
    store.open().delete(sorted(deleted.tolist()))


def _hot_shard(root: Path, times: float) -> None:
    def row(anchor: int) -> datasets.Row:
        return {"_anchor": anchor, "embedding": datasets.vector(anchor, HOT_DIM)}

    root.mkdir()
    store = DiskStore(root)
    datasets.create(store, datasets.embedding_schema(HOT_DIM, lsh_bits=4, rerank=True), datasets.batches(1), row)
    datasets.append_hot(store, datasets.HOT[:1], row)
    vectors = np.random.default_rng(1).standard_normal((_scaled(HOT_ITEMS, times), HOT_DIM), dtype=np.float32)
    directory, modality = f"{store.directory('embedding')}/hot-shard", store.nodes()["embedding"]["modality"]
    with edit_manifest(store) as manifest:
        entry = manifest["registry"][modality]
        shard = store.load(directory, entry["hot_shard"])
        shard["items"] = [[datasets.HOT[0] + n, vector.tobytes()] for n, vector in enumerate(vectors)]
        entry["hot_shard"] = store.put(directory, encode(shard))


def _graph(root: Path, times: float) -> None:
    """A fresh graph with random edges, a tenth of whose nodes are new."""
    count, random = _scaled(GRAPH_NODES, times), np.random.default_rng(1)
    node = [("anchor", "<u8"), ("vector", "<f4", synthetic.DIM), ("degree", "<u4"), ("edges", "<u8", GRAPH_DEGREE)]
    nodes = np.zeros(count, np.dtype(node))
    vectors = random.standard_normal((count, synthetic.DIM), dtype=np.float32)
    nodes["anchor"], nodes["degree"] = np.arange(count), GRAPH_DEGREE
    nodes["vector"] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    nodes["edges"] = random.integers(count, size=(count, GRAPH_DEGREE))

    root.mkdir()
    store = DiskStore(root)
    samples = list(enumerate(nodes["vector"][:4].tolist()))
    rows = {anchor: {"_anchor": anchor, "embedding": vector} for anchor, vector in samples}
    datasets.create(store, datasets.embedding_schema(synthetic.DIM), [rows], rows.__getitem__)
    dataset = store.open()
    dataset.build_graph_index("graph", "embedding", synthetic.DIM, samples[:-1], r=GRAPH_DEGREE, l_build=32)
    dataset.append_graph_nodes("graph", samples[-1:])

    with edit_manifest(store) as manifest:
        entry = manifest["registry"][store.nodes()["graph"]["modality"]]
        index = store.load("graph-index", entry["graph_index"])
        built = store.load("graph-index", index["params"]["lineage_root"])
        built["graph_layout"]["node_count"], index["graph_layout"]["node_count"] = count * 9 // 10, count
        index["params"]["lineage_root"] = store.put("graph-index", encode(built))
        entry["graph_index"] = store.put("graph-index", encode(index))
    directory = f"{store.directory('graph')}/graph-page"
    with edit_track(store, "graph") as track:
        header = bytearray(store.read(f"{directory}/{hash_text(track['object_index'][0][0])}")[:GRAPH_HEADER_SIZE])
        header[32:65] = index["params"]["lineage_root"]
        track["object_index"] = []
        for number, first in enumerate(range(0, count, NODES_PER_PAGE)):
            page = nodes[first : first + NODES_PER_PAGE]
            struct.pack_into("<IIQ", header, 8, number, len(page), first)
            track["object_index"].append([store.put(directory, bytes(header) + page.tobytes())])


JOBS: list[Job] = [
    Job("DreamDB sorted merge", partial(_buckets, "interleaved"), ("compact",)),
    Job("DreamDB unsorted merge", partial(_buckets, "unsorted"), ("compact",)),
    Job("DreamDB purge", _half_deleted, ("purge",)),
    Job("DreamDB flush", _hot_shard, ("flush",)),
    Job("DreamDB retrain", partial(_buckets, "consecutive"), ("retrain", "--cells=32")),
    Job("DreamDB consolidate", _graph, ("consolidate",)),
    Job("DreamDB verify of vectors", partial(_buckets, "consecutive"), ("verify",), changes_store=False),
    Job("DreamDB health sample", partial(_buckets, "consecutive"), ("status",), changes_store=False),
]
