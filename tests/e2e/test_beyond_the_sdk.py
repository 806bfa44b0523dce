"""Datasets that the SDK's own `compact()` refuses or damages."""

import pytest

from support import datasets, reads
from support.binary import report


def test_a_paged_index_is_compacted_and_stays_paged(store):
    datasets.paged(store)
    anchors = reads.stored_anchors(store.open())
    crowded = [(cell, None) for cell, fragments in store.cells().items() if fragments > 1]
    with pytest.raises(RuntimeError, match="paged"):
        store.open().compact()
    branch = store.open().branch("sdk")

    assert report("compact", store.url)["cells_compacted"] == len(crowded)

    assert store.track()["object_index"]["form"] == "paged"
    assert store.worst_cell() == 1
    assert reads.stored_anchors(store.open()) == anchors

    # The SDK goes second, so that its objects cannot stand in for any that compactd failed to write.
    limits = ["index_page_gets", "index_page_bytes", "payload_read_requests", "payload_read_bytes", "output_bytes"]
    branch.compact_spatial_cells(store.nodes()["embedding"]["modality"], crowded, **{f"max_{n}": 2**30 for n in limits})
    assert store.buckets() == store.at("sdk").buckets()

    store.open().append_many([{"_anchor": 5, "embedding": [-40.0, 7.0]}])
    assert reads.nearest(store.open(), [-40.0, 7.0], top_k=1) == [5]


def test_text_search_keeps_working(store):
    datasets.scalars(store)
    dataset = store.open()
    dataset.add_text_index("note", [(row["_anchor"], row["note"]) for row in reads.rows(dataset)])
    hits = sorted(store.open().query_text("note", "turtle", top_k=100))
    assert len(hits) == 32
    copy = store.copy()
    copy.open().compact()
    with pytest.raises(Exception, match=r"(?i)stale"):
        copy.open().query_text("note", "turtle")

    report("compact", store.url)

    assert store.track_hashes() == copy.track_hashes()
    assert sorted(store.open().query_text("note", "turtle", top_k=100)) == hits


def test_a_stale_text_index_is_not_passed_off_as_fresh(store):
    datasets.scalars(store)
    store.open().add_text_index("note", [(datasets.FIRST_ANCHOR, "red fox")])
    datasets.append(store, datasets.batches(1, first=0), datasets.scalar_row)

    assert report("compact", store.url)["manifest"]

    with pytest.raises(Exception, match=r"(?i)stale"):
        store.open().query_text("note", "fox")


def test_a_batch_appended_twice_is_stored_once(store):
    batch, later = datasets.batches(2)
    datasets.raw(store, [batch, batch])
    with pytest.raises(RuntimeError, match="different exact parents"):
        store.copy().open().compact()

    report("compact", store.url)

    assert reads.stored_anchors(store.open()) == batch
    datasets.append(store, [later])
    assert store.open().compact()["manifest"]
    assert reads.stored_anchors(store.open()) == batch + later


def test_a_layer_batch_appended_twice_is_stored_once(store):
    batch, later = datasets.batches(2)
    datasets.layer(store, [batch, batch])
    role = store.nodes()["layer"]["role"]
    with pytest.raises(RuntimeError, match="different exact parents"):
        store.copy().open().compact()

    report("compact", store.url)

    assert store.nodes()["layer"]["role"] == role
    assert reads.stored_anchors(store.open(), "layer") == batch
    store.open().append_embedding_layer("layer", [(anchor, datasets.vector(anchor)) for anchor in later])
    assert reads.stored_anchors(store.open(), "layer") == batch + later
