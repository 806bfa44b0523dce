"""`compact`, `purge` and `gc` in turn: deleted data goes, and nothing else does."""

from pprint import pformat

import numpy as np
import pytest

from support import datasets, reads
from support.binary import DELETE, KEEP_NOTHING, report, run

DIM = 256
ANCHORS = range(datasets.FIRST_ANCHOR, datasets.FIRST_ANCHOR + 600)
DELETED = list(ANCHORS[::2])


@pytest.fixture
def full(store):
    schema = datasets.with_scalars(datasets.embedding_schema(DIM, rerank=True))
    datasets.create(
        store,
        schema,
        datasets.batches(4, 150),
        lambda a: datasets.scalar_row(a) | {"embedding": datasets.vector(a, DIM)},
    )
    return store


def stored_deleted_vectors(store):
    everything = b"".join(store.read(key) for key in store.list_keys())
    return sum(np.array(datasets.vector(anchor, DIM), "<f4").tobytes() in everything for anchor in DELETED)


def answers(store):
    dataset = store.open()
    return (
        reads.rows(dataset),
        reads.nearest(dataset, datasets.vector(1, DIM)),
        sorted(dataset.query_scalar("label", "==", "cat")),
    )


def test_compact_purge_and_gc_erase_the_deleted_half(full):
    full.open().delete(DELETED)
    before = answers(full)

    run("compact", full.url)
    assert stored_deleted_vectors(full) == len(DELETED)
    assert report("purge", full.url)["still_holding"] == []
    history_bytes = report("gc", full.url, *KEEP_NOTHING, *DELETE)["history_bytes"]

    assert answers(full) == before
    assert stored_deleted_vectors(full) == 0
    assert sum(len(full.read(key)) for key in full.list_keys()) - history_bytes < 1.25 * len(DELETED) * (
        8 + 2 * 4 * DIM
    )
    assert sorted(full.open().tombstone_set()) == DELETED
    assert report("purge", full.url)["manifest"] is None


def test_a_snapshot_is_listed_and_still_reads_in_full(full):
    everything = answers(full)
    full.open().snapshot("v1")
    full.open().delete(DELETED)

    assert report("purge", full.url)["still_holding"] == ["the snapshot `main@v1`"]
    run("gc", full.url, *KEEP_NOTHING, *DELETE)

    assert answers(full.at("main@v1")) == everything


def test_every_kind_of_field_reads_as_before_after_gc(store):
    def unit(anchor):
        return (np.array(datasets.vector(anchor)) / np.linalg.norm(datasets.vector(anchor))).tolist()

    schema = datasets.with_scalars(datasets.embedding_schema(rerank=True)).add_image("photo", pack_items=8)
    schema = schema.add_audio("sound", chunk_size=4).add_video("clip").add_array("grid", "f32", [2])
    extras = {"sound": b"0123456789", "clip": b"clip", "grid": np.ones(2, "f4")}
    datasets.create(store, schema, datasets.batches(), lambda a: datasets.mixed_row(a) | extras)
    dataset, some = store.open(), ANCHORS[:40]
    dataset.add_scalar_layer("extra", "embedding", "int", [(a, a) for a in some])
    dataset.add_text_index("note", [(a, "red fox") for a in some])
    dataset.add_splade_index("note", [(a, [(1, 1.0)]) for a in some])
    dataset.build_graph_index("graph", "embedding", datasets.DIM, [(a, unit(a)) for a in some], r=8)
    dataset.append_graph_nodes("graph", [(ANCHORS[50], unit(ANCHORS[50]))])
    dataset.add_constant("title", "title.text", "hello")
    index = dataset.build_anchor_index("embedding")
    dataset.delete([ANCHORS[3]])

    def everything():
        dataset = store.open()
        rows = reads.rows(dataset, ["embedding", "photo", "sound", "clip", "grid", "extra", *datasets.SCALAR_FIELDS])
        texts = sorted(dataset.query_text("note", "fox", 99)), sorted(dataset.query_splade("note", [(1, 1.0)], 99))
        lookups = dataset.get_constant("title"), dataset.get_by_anchor("embedding", index, ANCHORS[1])
        return pformat((rows, texts, lookups, reads.nearest(dataset, unit(1), field="graph")))

    before = everything()
    run("compact", store.url, "--lineage-cut-share", 0)
    assert any("photo" in holder for holder in report("purge", store.url)["still_holding"])
    assert report("gc", store.url, *KEEP_NOTHING, *DELETE)["kinds"]["pack"]["objects"] > 0

    assert everything() == before
    assert report("verify", store.url)["ok"]
