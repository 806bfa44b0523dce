"""Upkeep under the smallest `memory_budget`: it spills and gives what the SDK gives, or is refused by name."""

import dreamdb
import pytest

from support import datasets, reads
from support.binary import EXIT_REFUSED, EXIT_USAGE, run
from support.daemon import daemon, dataset_config
from support.edits import edit_manifest, encode
from support.oracle import assert_same_result
from test_consolidate import graph, graph_index
from test_flush import has_shard, restamp
from test_growth import BUDGET, DIM, hot_cell, upload


def wide_row(anchor, seed=0):
    return {"_anchor": anchor, "embedding": datasets.vector(anchor, DIM, seed)}


@pytest.mark.parametrize("kind", ["raw", "raw with rerank", "codes with rerank"])
def test_a_cell_that_is_gathered_gives_the_bytes_of_the_sdk(store, kind):
    options = {"rerank": kind != "raw"}
    if kind == "codes with rerank":
        training = [datasets.vector(anchor, DIM) for anchor in range(40)]
        options["compressor"] = dreamdb.train_and_publish_pq_compressor(store.url, training, DIM, m=4, k=16)
    # Too large to be sorted in the budget, and less than twice that.
    hot_cell(store, 700, **options)
    theirs = store.copy()
    theirs.open().compact()

    run("compact", store.url, *BUDGET)

    assert_same_result(store, theirs)


def test_on_s3_such_a_cell_takes_no_request_for_each_record(store, s3_store, proxy):
    hot_cell(store, 700, rerank=True)
    upload(store, s3_store)
    store.open().compact()

    run("compact", s3_store.via(proxy.endpoint).url, *BUDGET)

    assert len(proxy.requests) < 100
    assert_same_result(s3_store, store)


def test_a_hot_shard_larger_than_the_budget_gives_the_buckets_of_the_sdk(store):
    datasets.create(store, datasets.embedding_schema(DIM, rerank=True), datasets.batches(1), wide_row)
    datasets.append_hot(store, range(1200, 0, -1), wide_row)
    datasets.append_hot(store, range(1, 1200, 9), lambda anchor: wide_row(anchor, seed=1))
    theirs = store.copy()
    theirs.open().flush_hot()

    run("flush", store.url, *BUDGET)

    assert sorted(store.buckets()) == sorted(theirs.buckets())


def test_a_flush_whose_compressor_does_not_fit_is_set_aside_while_merges_go_on(store, tmp_path):
    def row(anchor):
        return {"_anchor": anchor, "embedding": datasets.vector(anchor, 520)}

    schema = datasets.embedding_schema(520, compressor=dreamdb.publish_rabitq_compressor(store.url, 520))
    datasets.create(store, schema, datasets.batches(2), row)
    datasets.append_hot(store, row=row)
    restamp(store, published_at=1)

    with daemon(tmp_path, dataset_config(store), memory_budget="4MiB") as running:
        running.wait_for_metric("compactd_quarantined_groups", 1)
        running.wait_until(lambda: store.worst_cell() == 1, "the cells are merged")
        assert "the rotation of vector-compressor/" in running.get("/status.json")

    assert has_shard(store)
    run("flush", store.url)
    assert not has_shard(store)


def test_more_tombstones_than_fit_refuse_a_purge_and_do_not_stop_the_daemon(fragmented, tmp_path):
    fragmented.open().delete([datasets.FIRST_ANCHOR, *range(90_000)])
    rows = reads.rows(fragmented.open())

    error = run("purge", fragmented.url, *BUDGET, expect=EXIT_REFUSED).error
    config = dataset_config(fragmented) | {"purge_deleted_share": 0}
    with daemon(tmp_path, config, memory_budget="4MiB") as running:
        running.wait_for_metric("compactd_fragments", 4)
        assert running.logs("cannot plan upkeep")

    assert "the set of deleted anchors" in error
    assert "raise `memory_budget`" in error
    assert reads.rows(fragmented.open()) == rows


def test_centroids_that_do_not_fit_are_refused_before_training(store):
    datasets.create(store, datasets.embedding_schema(DIM), datasets.batches(1, rows=300), wide_row)
    before = store.contents()

    assert "training 200 centroids needs" in run("retrain", store.url, "--cells=200", *BUDGET, expect=EXIT_USAGE).error
    assert store.contents() == before


def test_a_graph_that_does_not_fit_is_refused_before_its_pages_are_read(store):
    graph(store, range(20), range(20, 25))
    index, modality = graph_index(store), store.nodes()["graph"]["modality"]
    index["graph_layout"]["node_count"] = 100_000
    with edit_manifest(store) as manifest:
        manifest["registry"][modality]["graph_index"] = store.put("graph-index", encode(index))

    assert "the graph needs" in run("consolidate", store.url, *BUDGET, expect=EXIT_REFUSED).error


def test_a_survey_that_waits_for_the_read_rate_is_not_stalled(store, tmp_path):
    """Sampling either fragment takes longer than the timeout."""
    datasets.one_cell(store, appends=2, rows=50)
    config = dataset_config(store, threshold=100)

    with daemon(tmp_path, config, read_rate="1300B/s", stall_timeout="1s") as running:
        running.wait_for_metric("compactd_fragments", 2)
        assert running.scrape().total("compactd_failures_total") == 0
