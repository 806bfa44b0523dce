"""`purge` and `gc`: deleted data goes, and nothing else does."""

from pprint import pformat

import numpy as np
import pytest

from support import datasets, edits, reads
from support.binary import EXIT_LOST_CAS, EXIT_REFUSED, EXIT_USAGE, report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_text

DIM = 256
ANCHORS = range(datasets.FIRST_ANCHOR, datasets.FIRST_ANCHOR + 600)
DELETED = list(ANCHORS[::2])
KEEP_NOTHING = ("--keep-manifests", 0, "--keep-since", "0s")
DELETE = (*KEEP_NOTHING, "--delete", "--writers-paused")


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
    assert report("gc", full.url, *DELETE)["deleted"]

    assert answers(full) == before
    assert stored_deleted_vectors(full) == 0
    assert sum(len(full.read(key)) for key in full.list_keys()) < 1.25 * len(DELETED) * (8 + 2 * 4 * DIM)
    assert sorted(full.open().tombstone_set()) == DELETED
    assert report("purge", full.url)["manifest"] is None


def test_a_snapshot_is_listed_and_still_reads_in_full(full):
    everything = answers(full)
    full.open().snapshot("v1")
    full.open().delete(DELETED)

    assert report("purge", full.url)["still_holding"] == ["the snapshot `main@v1`"]
    run("gc", full.url, *DELETE)

    assert answers(full.at("main@v1")) == everything


def test_a_purge_of_every_row_leaves_a_dataset_that_takes_appends(fragmented):
    fragmented.open().delete([anchor for batch in datasets.batches() for anchor in batch])

    run("purge", fragmented.url)
    datasets.append(fragmented, [[7]])

    assert reads.stored_anchors(fragmented.open()) == [7]
    assert len(fragmented.buckets()) == 1


def test_the_daemon_purges_only_past_its_share(fragmented, tmp_path):
    def stored_bytes():
        return sum(bucket.size - 160 for bucket in fragmented.buckets())

    fragmented.open().delete([datasets.FIRST_ANCHOR])
    with daemon(tmp_path, dataset_config(fragmented) | {"purge_deleted_share": 0.2}) as running:
        running.wait_for_metric("compactd_fragments", 4)
        assert stored_bytes() == 160 * 40
        fragmented.open().delete(list(ANCHORS[:120]))
        running.wait_until(lambda: stored_bytes() == 40 * 40, "the deleted records are gone")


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
    assert report("gc", store.url, *DELETE)["kinds"]["pack"]["objects"] > 0

    assert everything() == before
    assert report("verify", store.url)["ok"]


@pytest.fixture
def littered(fragmented):
    run("compact", fragmented.url, "--lineage-cut-share", 0)
    return fragmented


def test_gc_is_a_dry_run_that_keeps_recent_and_earlier_versions(littered):
    before = littered.contents()

    dry = report("gc", littered.url, *KEEP_NOTHING)
    assert (dry["deleted"], dry["kinds"]["bucket"]["objects"]) == (False, 16)
    assert report("status", littered.url, "--reclaimable", *KEEP_NOTHING)["reclaimable_bytes"] == dry["bytes"]
    assert report("gc", littered.url, "--keep-manifests", 0)["objects"] == 0
    assert "bucket" not in report("gc", littered.url, "--keep-manifests", 1, "--keep-since", "0s")["kinds"]
    run("gc", littered.url, "--delete", expect=EXIT_USAGE)
    assert littered.contents() == before


def test_gc_leaves_foreign_objects_and_the_outputs_of_an_unfinished_job(fragmented):
    foreign = [
        f"{directory}/{hash_text(fragmented.put(directory, directory.encode()))}" for directory in ("pkindex", "mine")
    ]
    job = ("--of", 1, "--job-id", "night")
    run("compact", fragmented.url, "--shard", 0, *job)

    run("gc", fragmented.url, *DELETE)
    run("compact", fragmented.url, "--orchestrate", *job)

    assert set(foreign) <= fragmented.list_keys()
    assert (fragmented.worst_cell(), len(reads.rows(fragmented.open()))) == (1, 160)


@pytest.mark.parametrize("damage", [edits.flip_byte, lambda store, key: (store.root / key).unlink()])
def test_unreadable_metadata_stops_gc_before_the_first_delete(littered, damage):
    track = f"{littered.directory('embedding')}/track/{littered.track_hashes()['embedding']}"
    damage(littered, track)
    keys = littered.list_keys()

    assert track in run("gc", littered.url, *DELETE, expect=EXIT_REFUSED).error
    assert keys <= littered.list_keys()


def test_gc_does_not_delete_beside_a_daemon(littered, tmp_path):
    with daemon(tmp_path, dataset_config(littered)) as running:
        running.wait_for_metric("compactd_lease_held", 1)
        assert "lease" in run("gc", littered.url, *DELETE, expect=EXIT_LOST_CAS).error
        assert running.stop() == 0
    assert report("gc", littered.url, *DELETE)["objects"] > 0


def test_gc_on_s3_stops_when_a_ref_moves(s3_store, proxy):
    datasets.raw(s3_store)
    run("compact", s3_store.url, "--lineage-cut-share", 0)
    url = s3_store.url.replace(proxy.upstream, proxy.endpoint.removeprefix("http://"))
    proxy.before_first(
        lambda request: request.method == "DELETE" and "/manifests/" in request.path,
        lambda: datasets.append(s3_store, [[7]]),
    )
    assert "moved" in run("gc", url, *DELETE, expect=EXIT_LOST_CAS).error

    assert report("gc", url, *DELETE)["kinds"]["bucket"]["objects"] == 16
    assert len(reads.rows(s3_store.open())) == 161
