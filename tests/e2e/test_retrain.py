"""`compactd retrain`: new centroids, with every record still where the SDK looks for it."""

import pytest

from support import datasets, reads
from support.binary import EXIT_LOST_CAS, EXIT_REFUSED, report, run
from support.hashes import hash_text
from support.proxy import Request
from test_health import add, clustered, health, registry_entry, sdk_recall, trained


def spatial_index(store, field="embedding"):
    return store.load("spatial-index", registry_entry(store, field)["spatial_index"][0])


def assert_found_in_their_own_cells(store, rows):
    # With one probe the SDK reads only the cell that it derives for the vector itself.
    dataset = store.open()
    for row in rows:
        assert reads.nearest(dataset, row["embedding"], 1, nprobe=1) == [row["_anchor"]]


@pytest.mark.parametrize(("algorithm", "cells"), [("ivf", 64), ("imi", 16)])
def test_drift_falls_recall_does_not_and_the_sdk_appends(store, algorithm, cells):
    trained(store, algorithm, cells)
    add(store, 1000, clustered(1, 600))
    queries = clustered(0, 8, seed=9) + clustered(1, 8, seed=9)
    rows, recall, old = reads.rows(store.open()), sdk_recall(store, queries), spatial_index(store)
    old_tip = store.tip()
    assert health(store)["advice"] == "retrain-now"

    outcome = report("retrain", store.url)

    new, after = spatial_index(store), health(store)
    assert outcome["manifest"] == hash_text(store.tip())
    assert store.manifest()["parents"] == [old_tip]
    assert (new["algorithm"], new["bits"]) == (old["algorithm"], old["bits"])
    assert new["params"] != old["params"]
    assert after["index_drift_ratio"] < 0.05
    assert after["advice"] == "none"
    assert sdk_recall(store, queries) >= recall
    assert reads.rows(store.open()) == rows
    assert_found_in_their_own_cells(store, rows[::50])

    add(store, 2000, clustered(2, 500))
    assert store.open().compact()["manifest"]
    assert_found_in_their_own_cells(store, reads.rows(store.open())[-10:])
    assert health(store)["index_drift_ratio"] > 0.05
    run("verify", store.url)


@pytest.mark.parametrize(
    ("build", "flags", "algorithm", "params"),
    [
        (datasets.raw, [], "ivf", {}),
        (datasets.raw, ["--algorithm=imi", "--cells=9"], "imi", {"k_sub": 3}),
        (datasets.imi, ["--algorithm=ivf", "--cells=7"], "ivf", {"k": 7}),
        (datasets.pq_rerank, ["--cells=6"], "ivf", {"k": 6}),
        (datasets.mixed, ["--cells=5"], "ivf", {"k": 5}),
        (datasets.repeated_anchors, ["--cells=5"], "ivf", {"k": 5}),
    ],
)
def test_the_sdk_reads_the_same_rows_under_another_kind_of_index(store, build, flags, algorithm, params):
    build(store)
    rows = reads.rows(store.open())

    report("retrain", store.url, *flags)

    index = spatial_index(store)
    assert index["algorithm"] == registry_entry(store)["algorithm"] == f"dreamdb.{algorithm}-cosine"
    assert params.items() <= index["params"].items()
    assert reads.rows(store.open()) == rows
    assert_found_in_their_own_cells(store, [datasets.embedding_row(row["_anchor"]) for row in rows[::8]])
    run("verify", store.url)


def test_a_field_larger_than_the_memory_budget_keeps_every_row(store):
    datasets.over_cap(store)
    rows = reads.rows(store.open())

    report("retrain", store.url, "--cells=8", "--memory-budget=4MiB")

    assert reads.rows(store.open()) == rows
    assert_found_in_their_own_cells(store, rows[::100])


def test_only_the_named_modality_changes(store):
    datasets.two_embeddings(store)
    before = store.track_hashes()

    report("retrain", store.url, "--modality", store.nodes()["second"]["modality"])

    assert store.track_hashes()["embedding"] == before["embedding"]
    assert spatial_index(store)["algorithm"] == "dreamdb.lsh-cosine"
    assert spatial_index(store, "second")["algorithm"] == "dreamdb.ivf-cosine"


def test_deleted_rows_stay_hidden_and_hot_ones_can_still_be_flushed(fragmented):
    dataset = fragmented.open()
    dataset.delete([datasets.FIRST_ANCHOR])
    dataset.append_many([datasets.embedding_row(5)], hot=True)

    report("retrain", fragmented.url)

    fragmented.open().flush_hot()
    assert reads.stored_anchors(fragmented.open()) == [5, *datasets.batches(1, rows=160)[0][1:]]
    assert_found_in_their_own_cells(fragmented, [datasets.embedding_row(5)])


@pytest.mark.parametrize("build", [datasets.ivf_rabitq, datasets.l2])
def test_a_field_without_exact_vectors_or_with_l2_is_refused(store, build):
    build(store)
    before = store.contents()

    assert "embedding" in run("retrain", store.url, expect=EXIT_REFUSED).error
    assert store.contents() == before


@pytest.mark.parametrize(("retries", "code"), [(0, EXIT_LOST_CAS), (3, 0)])
def test_an_append_that_lands_meanwhile_is_not_lost(s3_store, proxy, retries, code):
    datasets.raw(s3_store, datasets.batches(1))
    writer_tip = datasets.prepare_append(s3_store, datasets.batches(1, first=0))
    proxy.before_first(Request.moves_ref, lambda: s3_store.move_ref(writer_tip))

    run("retrain", s3_store.via(proxy.endpoint).url, f"--retries={retries}", expect=code)

    assert spatial_index(s3_store)["algorithm"] == ("dreamdb.ivf-cosine" if retries else "dreamdb.lsh-cosine")
    rows = reads.rows(s3_store.open())
    assert len(rows) == 80
    assert_found_in_their_own_cells(s3_store, rows[::8])
