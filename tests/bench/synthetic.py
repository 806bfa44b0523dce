"""Datasets that the SDK would take too long to write. It starts each one, and the rest is written directly."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from support import datasets
from support.edits import edit_track, encode
from support.store import DiskStore

Order = Literal["consecutive", "interleaved", "unsorted"]

DIM = 128
RECORD = np.dtype([("anchor", ">u8"), ("vector", "<f4", DIM)])
HEADER_SIZE = 160
CELL_BITS = 20
# About what fits in the SDK's 16 KiB leaves.
LEAF_ENTRIES = 240
FANOUT = 256


def _started(root: Path, anchors: Iterable[Iterable[int]], dim: int, vectors: int) -> DiskStore:
    root.mkdir()
    store = DiskStore(root)
    schema = datasets.embedding_schema(dim, lsh_bits=CELL_BITS)
    datasets.create(store, schema, anchors, lambda a: {"_anchor": a, "embedding": datasets.vector(a % vectors, dim)})
    return store


def _cell_key(cell: int) -> str:
    return f"{cell:0{CELL_BITS}b}"


def fragmented(root: Path, cells: int, fragments: int, rows: int, order: Order = "consecutive") -> DiskStore:
    """`rows` is per fragment. Vectors do not belong to their cells, which matters only to queries."""
    store = _started(root, datasets.batches(1, 1), DIM, vectors=1)
    directory = store.directory("embedding")
    header = bytearray(store.read(store.bucket_key(store.buckets()[0]))[:HEADER_SIZE])
    header[12:16] = rows.to_bytes(4, "big")
    random = np.random.default_rng(1)
    records = np.zeros(rows, RECORD)
    records["vector"] = random.standard_normal((rows, DIM), dtype=np.float32)

    entries: list[list[Any]] = []
    for cell in range(cells):
        key = _cell_key(cell)
        anchors = datasets.FIRST_ANCHOR + cell + cells * np.arange(fragments * rows)
        if order == "unsorted":
            random.shuffle(anchors)
        for batch in anchors.reshape(rows, fragments).T if order == "interleaved" else anchors.reshape(fragments, rows):
            records["anchor"] = batch
            data = bytes(header) + records.tobytes()
            address = store.put(f"{directory}/{key}", data)
            entries.append([key, int(batch.min()), int(batch.max()) + 1, len(data), address])
    with edit_track(store) as track:
        track["object_index"] = entries
        track["coverage"] = [min(entry[1] for entry in entries), max(entry[2] for entry in entries)]
    return store


def _chunks(items: list[Any], size: int) -> Iterator[list[Any]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def paged(root: Path, entries: int, real_cells: int) -> DiskStore:
    """Real cells, those of `datasets.vector(0)` and up, have two fragments. The others have one, with no bucket."""
    store = _started(root, datasets.batches(2, real_cells), datasets.DIM, vectors=real_cells)
    directory, modality = store.directory("embedding"), store.nodes()["embedding"]["modality"]
    index = store.track()["object_index"]
    taken, filler = {entry[0] for entry in index}, index[0][1:]
    free = [key for key in map(_cell_key, range(entries)) if key not in taken]
    index += ([key, *filler] for key in free[: max(0, entries - len(index))])
    index.sort(key=lambda entry: (entry[0], entry[1]))

    def put_page(kind: str, t_min: int, t_max: int, content: list[Any]) -> list[Any]:
        page = {"type": kind, "t_min": t_min, "t_max": t_max, "entries": content, "modality": modality}
        return [t_min, t_max, store.put(f"{directory}/index", encode(page))]

    def leaf(part: list[Any]) -> list[Any]:
        t_min, t_max = min(entry[1] for entry in part), max(entry[2] for entry in part)
        relative = [[key, start - t_min, end - start, *rest] for key, start, end, *rest in part]
        return [*put_page("leaf", t_min, t_max, relative), len(part), part[0][0], part[-1][0]]

    def internal(part: list[Any]) -> list[Any]:
        t_min, t_max = min(child[0] for child in part), max(child[1] for child in part)
        return [*put_page("internal", t_min, t_max, part), sum(child[3] for child in part), part[0][4], part[-1][5]]

    levels = [[leaf(part) for part in _chunks(index, LEAF_ENTRIES)]]
    while len(levels[-1]) > 1:
        levels.append([internal(part) for part in _chunks(levels[-1], FANOUT)])
    with edit_track(store) as track:
        track["object_index"] = {
            "form": "paged",
            "root": levels[-1][0][2],
            "fanout": FANOUT,
            "page_count": sum(map(len, levels)),
            "total_items": len(index),
            "tree_height": len(levels),
        }
    return store
