"""Datasets that the SDK would take too long to write. It starts each one, and the rest is written directly."""

import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import cbor2
import dreamdb
import numpy as np
from numpy.typing import NDArray

from support import datasets
from support.edits import edit_track, encode
from support.hashes import hash_of, hash_text
from support.store import DiskStore

Order = Literal["consecutive", "interleaved", "unsorted"]

DIM = 128
RECORD = np.dtype([("anchor", ">u8"), ("vector", "<f4", DIM)])
HEADER_SIZE = 160
CELL_BITS = 20
# About what fits in the SDK's 16 KiB leaves.
LEAF_ENTRIES = 240
FANOUT = 256
CROWDED_CELLS = 4096
SCALAR = "scalar"
SCALAR_PAGE_BYTES = 65_536
ROARING_COOKIE = 12346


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


def _filler(number: int, start: int, address: bytes) -> list[Any]:
    """All of an entry but its cell, with times in nanoseconds and a size that vary as real ones do."""
    first = start + number * 7919 % 100_003 * 10**9
    return [first, first + 10**8 + number, HEADER_SIZE + (1 + number % 997) * 40, address]


def paged(root: Path, entries: int, real_cells: int) -> DiskStore:
    """Real cells, those of `datasets.vector(0)` and up, have two fragments. The others have one, with no bucket."""
    store = _started(root, datasets.batches(2, real_cells), datasets.DIM, vectors=real_cells)
    index = store.track()["object_index"]
    taken, (_, start, _, _, address) = {entry[0] for entry in index}, index[0]
    free = [key for key in map(_cell_key, range(entries)) if key not in taken][: max(0, entries - len(index))]
    _page(store, index + [[key, *_filler(number, start, address)] for number, key in enumerate(free)])
    return store


def crowded(root: Path, objects: int, live_share: float = 0.5) -> DiskStore:
    """Half of the objects are buckets and half their outboards. They are empty, since a collection reads neither."""
    store = _started(root, datasets.batches(1, 1), datasets.DIM, vectors=1)
    directory, index = root / store.directory("embedding"), store.track()["object_index"]
    start, empty = index[0][1], root.with_name("empty")
    (root / "bao-outboard").mkdir(exist_ok=True)
    for number in range(objects // 2):
        key, address = _cell_key(number % CROWDED_CELLS), hash_of(b"%d" % number)
        if number < CROWDED_CELLS:
            (directory / key).mkdir(exist_ok=True)
        # A link is far quicker to make than a file, but a file can have only so many.
        if number % 10_000 == 0:
            empty.unlink(missing_ok=True)
            empty.touch()
        name = hash_text(address)
        os.link(empty, f"{directory}/{key}/{name}")
        os.link(empty, f"{root}/bao-outboard/{name}")
        if number < live_share * objects / 2:
            index.append([key, *_filler(number, start, address)])
    empty.unlink()
    _page(store, index)
    return store


def _page(store: DiskStore, index: list[list[Any]]) -> None:
    """Makes these entries the paged index of the embedding field."""
    directory, modality = store.directory("embedding"), store.nodes()["embedding"]["modality"]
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
        track["coverage"] = levels[-1][0][:2]


def _anchor_set(anchors: NDArray[np.int64]) -> bytes:
    """Of ascending anchors that are at least 65,536 apart, so that each has a Roaring container to itself."""
    chunks = np.split(anchors, np.flatnonzero(np.diff(anchors >> 32)) + 1)
    parts = [struct.pack("<BQ", 1, len(chunks))]
    for chunk in chunks:
        count = len(chunk)
        parts.append(struct.pack("<III", chunk[0] >> 32, ROARING_COOKIE, count))
        parts.append((chunk >> 16 & 0xFFFF).astype("<u4").tobytes())
        parts.append((8 + 8 * count + 2 * np.arange(count)).astype("<u4").tobytes())
        parts.append(chunk.astype("<u2").tobytes())
    return b"".join(parts)


def _lone_anchor_set(anchor: int) -> bytes:
    """The same for one anchor, many times as quickly."""
    return struct.pack("<BQIIIIIH", 1, 1, anchor >> 32, ROARING_COOKIE, 1, anchor >> 16 & 0xFFFF, 16, anchor & 0xFFFF)


def _started_scalar(root: Path, schema: Any, value: object) -> DiskStore:
    root.mkdir()
    store = DiskStore(root)
    datasets.create(store, schema, datasets.batches(1, 1), lambda anchor: {"_anchor": anchor, SCALAR: value})
    return store


def _put_pack(store: DiskStore, sets: list[tuple[object, int, int, bytes]]) -> list[list[Any]]:
    """Each set comes with its value, and its first and last anchor. Returns the entries."""
    placed = sorted((cbor2.dumps(value), first, last, content) for value, first, last, content in sets)
    address = store.put(f"{store.directory(SCALAR)}/bucket", b"".join(content for *_, content in placed))
    entries, offset = [], 0
    for value, first, last, content in placed:
        entries.append([value, first, last + 1, address, offset, len(content)])
        offset += len(content)
    return entries


def categories(root: Path, packs: int, rows: int) -> DiskStore:
    """A scalar field of four values, in rows that are a millisecond apart and dealt out to the packs in turn."""
    store = _started_scalar(root, dreamdb.Schema().add_scalar_categorical(SCALAR), "a")
    anchors = datasets.FIRST_ANCHOR + 10**6 * np.arange(rows, dtype=np.int64)
    entries = []
    for pack in range(packs):
        sets = {value: anchors[pack::packs][number::4] for number, value in enumerate("abcd")}
        entries += _put_pack(store, [(value, int(s[0]), int(s[-1]), _anchor_set(s)) for value, s in sets.items()])
    with edit_track(store, SCALAR) as track:
        track["object_index"] = sorted(entries)
        track["coverage"] = [int(anchors[0]), int(anchors[-1]) + 1]
    return store


def unique_values(root: Path, packs: int, rows: int, text_bytes: int | None = None) -> DiskStore:
    """A scalar field with another value in each row: a number, or a string of that length."""
    schema = dreamdb.Schema()
    if text_bytes:
        store = _started_scalar(root, schema.add_scalar_string(SCALAR), "")
    else:
        store = _started_scalar(root, schema.add_scalar_int(SCALAR), 0)
    directory = f"{store.directory(SCALAR)}/index"
    algorithm = store.load(directory, store.track(SCALAR)["object_index"]["root"])["algorithm"]
    first, last = datasets.FIRST_ANCHOR, datasets.FIRST_ANCHOR + 10**6 * (rows - 1)

    def row(anchor: int) -> tuple[object, int, int, bytes]:
        return str(anchor).ljust(text_bytes) if text_bytes else anchor, anchor, anchor, _lone_anchor_set(anchor)

    def sort_key(entry: list[Any]) -> bytes:
        value = cbor2.loads(entry[0])
        return bytes(value.encode() if text_bytes else (value + 2**63).to_bytes(8, "big"))

    def put_page(level: int, entries: list[Any]) -> bytes:
        page = {"type": "internal" if level else "leaf", "level": level, "entries": entries, "algorithm": algorithm}
        return store.put(directory, encode(page))

    anchors = range(first, last + 1, 10**6)
    entries = [entry for pack in range(packs) for entry in _put_pack(store, list(map(row, anchors[pack::packs])))]
    entries.sort(key=lambda entry: entry[1])
    page_entries = SCALAR_PAGE_BYTES // (100 + 2 * (text_bytes or 0))
    levels = [[[sort_key(part[0]), sort_key(part[-1]), put_page(0, part)] for part in _chunks(entries, page_entries)]]
    while len(levels[-1]) > 1:
        parts = _chunks(levels[-1], min(FANOUT, page_entries))
        levels.append([[part[0][0], part[-1][1], put_page(len(levels), part)] for part in parts])
    with edit_track(store, SCALAR) as track:
        shape = {"page_count": sum(map(len, levels)), "tree_height": len(levels), "total_entries": rows}
        track["object_index"] |= {"root": levels[-1][0][2], **shape}
        track["coverage"] = [first, last + 1]
    return store
