"""Fragmented datasets, written by the SDK from fixed seeds."""

import random
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dreamdb
import numpy as np

from .store import Store

Row = dict[str, Any]

DIM = 8
FIRST_ANCHOR = 1_000_000
HOT = range(2_000_000, 2_000_060)
SCALAR_FIELDS = ("flag", "label", "note", "count", "seen", "score")


def vector(anchor: int, dim: int = DIM, seed: int = 0) -> list[float]:
    """The same vector for the same anchor, so that a repeated row is a true duplicate."""
    values: list[float] = np.random.default_rng([anchor, seed]).standard_normal(dim, dtype=np.float32).tolist()
    return values


def embedding_row(anchor: int) -> Row:
    return {"_anchor": anchor, "embedding": vector(anchor)}


def scalar_row(anchor: int) -> Row:
    """Values of both signs and several CBOR widths, whose byte order differs from their sort order."""
    return {
        "_anchor": anchor,
        "flag": anchor % 3 == 0,
        "label": ("cat", "dog", "axolotl")[anchor % 3],
        "note": ("red fox", "blue whale", "a slow green turtle", "émeu", "")[anchor % 5],
        "count": (0, -1, 23, 24, -300, 2**40, -(2**63))[anchor % 7],
        "seen": 1_700_000_000_000_000_000 + anchor // 2,
        "score": (0.0, -1.5, 0.1, 100000.0, 2.0, -1e300)[anchor % 6],
    }


def mixed_row(anchor: int) -> Row:
    return embedding_row(anchor) | scalar_row(anchor) | {"photo": f"picture {anchor}".encode()}


def batches(appends: int = 4, rows: int = 40, first: int = FIRST_ANCHOR) -> list[list[int]]:
    """Consecutive anchors, one list per append."""
    return [list(range(first + n * rows, first + (n + 1) * rows)) for n in range(appends)]


def append(store: Store, anchors: Iterable[Iterable[int]], row: Callable[[int], Row] = embedding_row) -> None:
    """Commits once per list of anchors."""
    dataset = store.open()
    for batch in anchors:
        dataset.append_many([row(anchor) for anchor in batch])


def prepare_append(store: Store, anchors: Iterable[Iterable[int]], row: Callable[[int], Row] = embedding_row) -> bytes:
    """Appends but leaves the Ref alone, so that `move_ref` can land the returned manifest at a chosen moment."""
    old_tip = store.tip()
    append(store, anchors, row)
    new_tip = store.tip()
    store.move_ref(old_tip)
    return new_tip


def create(store: Store, schema: Any, anchors: Iterable[Iterable[int]], row: Callable[[int], Row]) -> None:
    dreamdb.Dataset.create(store.ref, schema, backend=store.url)
    append(store, anchors, row)


def embedding_schema(dim: int = DIM, **options: Any) -> Any:
    """One field, `embedding`; unless the options say otherwise, raw vectors in four cells."""
    if "algorithm" not in options:
        options.setdefault("lsh_bits", 2)
    return dreamdb.Schema().add_embedding("embedding", dim, **options)


def with_scalars(schema: Any) -> Any:
    return (
        schema.add_scalar_bool("flag")
        .add_scalar_categorical("label")
        .add_scalar_string("note")
        .add_scalar_int("count")
        .add_scalar_timestamp("seen")
        .add_scalar_float("score")
    )


def raw(store: Store, anchors: Sequence[Sequence[int]] | None = None, **options: Any) -> None:
    """By default four cells of four fragments. The options are those of `Schema.add_embedding`."""
    create(store, embedding_schema(**options), batches() if anchors is None else anchors, embedding_row)


def one_cell(store: Store, appends: int, rows: int = 10) -> None:
    """Equal fragments in a single cell, which makes a policy's choices predictable."""
    create(store, embedding_schema(), batches(appends, rows), one_cell_row)


def one_cell_row(anchor: int) -> Row:
    return {"_anchor": anchor, "embedding": vector(0)}


def _training_sample() -> list[list[float]]:
    return [vector(anchor) for anchor in range(200)]


def _ivf(store: Store) -> bytes:
    return bytes(dreamdb.train_and_publish_ivf_centroids(store.url, _training_sample(), DIM, k=4))


def _rabitq(store: Store) -> bytes:
    return bytes(dreamdb.publish_rabitq_compressor(store.url, DIM))


def raw_rerank(store: Store) -> None:
    raw(store, rerank=True)


def pq_rerank(store: Store) -> None:
    compressor = dreamdb.train_and_publish_pq_compressor(store.url, _training_sample(), DIM, m=4, k=16)
    raw(store, _shuffled(), compressor=compressor, rerank=True)


def ivf_rabitq(store: Store) -> None:
    raw(store, algorithm="dreamdb.ivf-cosine", spatial_index=_ivf(store), compressor=_rabitq(store))


def imi(store: Store) -> None:
    index = dreamdb.train_and_publish_imi_centroids(store.url, _training_sample(), DIM, k_sub=2)
    raw(store, algorithm="dreamdb.imi-cosine", spatial_index=index)


def l2(store: Store) -> None:
    raw(store, algorithm="dreamdb.lsh-l2")


def over_cap(store: Store) -> None:
    """Two cells of about 1.6 MB each under a cap of 1 MiB, with rerank vectors to cut at the same places."""
    schema = embedding_schema(1024, lsh_bits=1, bucket_max_bytes=2**20, rerank=True)
    create(store, schema, _shuffled(rows=200), lambda a: {"_anchor": a, "embedding": vector(a, 1024)})


def two_embeddings(store: Store) -> None:
    schema = embedding_schema().add_embedding("second", DIM, lsh_bits=2)
    create(store, schema, batches(), lambda a: embedding_row(a) | {"second": vector(a, seed=1)})


def layer(store: Store, anchors: Sequence[Sequence[int]] | None = None) -> None:
    """The raw dataset, with a field `layer` on top that is appended in the given batches."""
    raw(store)
    first, *rest = ([(a, vector(a, seed=1)) for a in batch] for batch in anchors or batches())
    dataset = store.open()
    dataset.add_embedding_layer(
        "layer", "embedding", DIM, "dreamdb.ivf-cosine", _ivf(store), _rabitq(store), rerank=True, samples=first
    )
    for samples in rest:
        dataset.append_embedding_layer("layer", samples)


def scalars(store: Store) -> None:
    create(store, with_scalars(dreamdb.Schema()), batches(), scalar_row)


def large_scalars(store: Store) -> None:
    """Enough values for a B-tree of several leaves, and enough anchors per value for a dense bitmap."""
    schema = dreamdb.Schema().add_scalar_int("count").add_scalar_bool("flag")
    create(store, schema, batches(2, 2500, first=0), lambda a: {"_anchor": a, "count": a // 2 - 1000, "flag": True})


def mixed(store: Store, anchors: Sequence[Sequence[int]] | None = None) -> None:
    """An embedding with rerank, all six scalar types and an image field, `photo`."""
    create(store, with_scalars(embedding_schema(rerank=True)).add_image("photo"), anchors or batches(), mixed_row)


def _shuffled(rows: int = 40) -> list[list[int]]:
    anchors = list(range(FIRST_ANCHOR, FIRST_ANCHOR + 4 * rows))
    random.Random(1).shuffle(anchors)
    return [anchors[n::4] for n in range(4)]


def shuffled_anchors(store: Store) -> None:
    mixed(store, _shuffled())


def repeated_anchors(store: Store) -> None:
    """Rows repeated across appends and within one."""
    a, b, c, d = _shuffled()
    raw(store, [a, b + a[:15], c + c[:5], d + b[:9] + a[:9]], rerank=True)


def huge_anchors(store: Store) -> None:
    """Anchors on both sides of 2^63, which a signed comparison would misorder."""
    anchors = batches(1, first=2**64 - 100) + batches(2, first=2**63 - 20) + batches(1)
    schema = embedding_schema().add_scalar_bool("flag").add_scalar_int("count")
    create(store, schema, anchors, lambda a: embedding_row(a) | {"flag": a % 2 == 0, "count": a % 5})


def entity_keys(store: Store) -> None:
    """A `lineage-v4` manifest, with entities named `key-0` and up."""
    raw(store)
    dataset = store.open()
    dataset.enable_entity_keys("string")
    for n in range(3):
        dataset.create_entity(f"key-{n}", {"embedding": vector(n)})


def paged(store: Store) -> None:
    """An index over 1 MiB, which the SDK pages: 64-character keys get there with the fewest buckets."""
    rows = 9000

    def row(anchor: int) -> Row:
        return {"_anchor": anchor, "embedding": [float(anchor % rows) * 3, 1.0]}

    first = rows * 2**40
    anchors = batches(1, rows, first) + batches(2, 50, first + rows)
    create(store, embedding_schema(2, algorithm="dreamdb.lsh-l2"), anchors, row)


def conflicting_anchor(store: Store) -> int:
    """The raw dataset, with one anchor that holds two vectors in one cell. Returns that anchor."""
    raw(store)
    anchor = FIRST_ANCHOR + 17
    # Scaling changes the bytes but not the direction, and so not the cell.
    store.open().append_many([{"_anchor": anchor, "embedding": [2 * x for x in vector(anchor)]}])
    return anchor


def append_hot(
    store: Store, anchors: Iterable[int] = HOT, row: Callable[[int], Row] = embedding_row, ttl: int = 3600
) -> None:
    dataset = store.open()
    dataset.configure_hot_shard(10_000, ttl)
    dataset.append_many([row(anchor) for anchor in anchors], hot=True)


def h264_init() -> bytes:
    """The least of an MP4 initialization segment that the SDK accepts."""

    def box(kind: bytes, content: bytes) -> bytes:
        return (8 + len(content)).to_bytes(4, "big") + kind + content

    decoder = box(b"avcC", bytes.fromhex("0142001e ffe1 0004 6742001e 01 0004 68ce3880"))
    samples = box(b"stsd", (1).to_bytes(8, "big") + box(b"avc1", bytes(78) + decoder))
    media = box(b"hdlr", bytes(8) + b"vide" + bytes(13)) + box(b"minf", box(b"stbl", samples))
    return box(b"ftyp", b"isom" + bytes(4)) + box(b"moov", box(b"trak", box(b"mdia", media)))
