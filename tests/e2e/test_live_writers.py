"""Compaction lands beside a writer, and the writer loses nothing."""

import itertools

import pytest

from support import datasets, reads
from support.binary import EXIT_LOST_CAS, report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_text
from support.proxy import Request
from support.writer import live_writer
from writer_retry import RetryingWriter


def test_ten_of_ten_runs_land_on_10000_fragments_beside_four_commits_a_second(store):
    def row(anchor):
        return {"_anchor": anchor, "embedding": datasets.vector(anchor % 300)}

    datasets.create(store, datasets.embedding_schema(lsh_bits=12), datasets.batches(1, 300, first=0), row)
    datasets.append(store, datasets.batches(10_000 // len(store.cells()), rows=300), row)
    assert len(store.buckets()) >= 10_000
    earlier = reads.stored_anchors(store.open())

    for attempt in range(10):
        copy = store.copy(str(attempt), linked=True)
        with live_writer(copy, period=0.25) as writer:
            outcome = report("compact", copy.url, "--retries", 10)
            writer.wait_for_commits(1)

        assert outcome["manifest"]
        assert outcome["fragments_collapsed"] >= 9_000
        assert len(copy.buckets()) < 2_000
        writer.assert_nothing_lost(copy, earlier)


@pytest.mark.also_on_seaweedfs
@pytest.mark.parametrize("backend", ["store", "s3_store"])
def test_the_daemon_keeps_up_with_a_writer_that_never_pauses(backend, request, tmp_path):
    store = request.getfixturevalue(backend)
    datasets.raw(store)
    earlier = reads.stored_anchors(store.open())

    with daemon(tmp_path, dataset_config(store) | {"min_publish_interval": "300ms"}) as running:
        with live_writer(store) as writer:
            running.wait_for_at_least("compactd_publishes_total", 4)
            writer.wait_for_commits(3)
        running.wait_until(lambda: store.worst_cell() == 1, "the last appends are merged")

    assert writer.client.conflicts > 0
    writer.assert_nothing_lost(store, earlier)


def test_a_retry_reads_and_writes_no_data_again(s3_store, proxy):
    datasets.raw(s3_store)
    cells = [f"/{cell}/" for cell in s3_store.cells()]
    writer_tip = datasets.prepare_append(s3_store, datasets.batches(1, first=0))
    proxy.before_first(Request.moves_ref, lambda: s3_store.move_ref(writer_tip))

    run("compact", s3_store.via(proxy.endpoint).url, "--retries", 1)

    def touches_data(request):
        return any(cell in request.path for cell in cells)

    after_the_loss = list(itertools.dropwhile(lambda request: not request.moves_ref(), proxy.requests))
    assert any(map(touches_data, proxy.requests))
    assert not any(map(touches_data, after_the_loss))
    assert s3_store.manifest()["parents"] == [writer_tip]
    assert s3_store.worst_cell() == 2
    assert len(reads.stored_anchors(s3_store.open())) == 200


def test_a_retry_drops_only_the_merges_whose_inputs_are_gone(s3_store, proxy):
    datasets.raw(s3_store)
    old_tip = s3_store.tip()
    datasets.append(s3_store, datasets.batches(1, first=0))
    s3_store.open().compact(max_cells=1)
    rival_tip, rows = s3_store.tip(), reads.stored_anchors(s3_store.open())
    s3_store.move_ref(old_tip)
    proxy.before_first(Request.moves_ref, lambda: s3_store.move_ref(rival_tip))

    outcome = report("compact", s3_store.via(proxy.endpoint).url, "--retries", 1)

    assert outcome["cells_compacted"] == 3
    assert sorted(s3_store.cells().values()) == [1, 2, 2, 2]
    assert reads.stored_anchors(s3_store.open()) == rows


def test_compact_gives_up_when_its_retries_are_spent(s3_store, proxy):
    datasets.raw(s3_store)
    tips = [s3_store.tip()]
    for batch in datasets.batches(3, first=0):
        datasets.append(s3_store, [batch])
        tips.append(s3_store.tip())
    s3_store.move_ref(tips[0])
    later_tips = iter(tips[1:])
    proxy.hook = lambda request: s3_store.move_ref(next(later_tips)) if request.moves_ref() else None

    run("compact", s3_store.via(proxy.endpoint).url, "--retries", 2, expect=EXIT_LOST_CAS)

    assert s3_store.tip() == tips[-1]


def test_the_daemon_counts_a_lost_cas_and_merges_nothing_twice(s3_store, proxy, tmp_path):
    datasets.raw(s3_store)
    old_tip = s3_store.tip()
    s3_store.open().delete([datasets.FIRST_ANCHOR])
    writer_tip = s3_store.tip()
    s3_store.move_ref(old_tip)
    proxy.before_first(Request.moves_ref, lambda: s3_store.move_ref(writer_tip))

    with daemon(tmp_path, dataset_config(s3_store.via(proxy.endpoint))) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        scrape = running.scrape()

    assert scrape.total("compactd_publish_conflicts_total") == 1
    assert scrape.total("compactd_merges_total") == 4
    assert sum("lost the CAS" in record["message"] for record in running.logs()) == 1
    assert list(s3_store.open().tombstone_set()) == [datasets.FIRST_ANCHOR]


def test_min_publish_interval_holds_the_second_publish_back(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented) | {"min_publish_interval": "1h"}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        datasets.append(fragmented, datasets.batches(1, first=0))
        writer_tip = fragmented.tip()

        running.wait_for_metric("compactd_deferred", 1, reason="publish_interval")
        running.wait_for_at_least("compactd_deferrals_total", 1, reason="publish_interval")

    assert fragmented.tip() == writer_tip


def test_publish_after_quiet_waits_for_the_writer_to_stop(fragmented, tmp_path):
    earlier = reads.stored_anchors(fragmented.open())

    with daemon(tmp_path, dataset_config(fragmented) | {"publish_after_quiet": "3s"}) as running:
        with live_writer(fragmented, period=0.05, attempts=1) as writer:
            running.wait_for_metric("compactd_deferred", 1, reason="writer_active")
            writer.wait_for_commits(70)
            assert running.scrape().total("compactd_publishes_total") == 0

        running.wait_until(lambda: fragmented.worst_cell() == 1, "it publishes")

    writer.assert_nothing_lost(fragmented, earlier)


def test_the_example_writer_reopens_where_a_plain_handle_fails(fragmented):
    writer = RetryingWriter(fragmented.ref, fragmented.url)
    writer.append([datasets.embedding_row(1)])
    plain = fragmented.open()
    assert report("compact", fragmented.url)["manifest"] == hash_text(fragmented.tip())

    with pytest.raises(RuntimeError, match="publish conflict"):
        plain.append_many([datasets.embedding_row(2)])
    writer.append([datasets.embedding_row(3)])

    assert writer.conflicts == 1
    assert reads.stored_anchors(fragmented.open())[:3] == [1, 3, datasets.FIRST_ANCHOR]


@pytest.mark.parametrize(("message", "expected_calls"), [("publish conflict on ref `main`", 3), ("disk full", 1)])
def test_the_example_writer_repeats_only_conflicts_and_not_for_ever(fragmented, message, expected_calls):
    calls = []

    def fail(dataset):
        calls.append(dataset)
        raise RuntimeError(message)

    with pytest.raises(RuntimeError, match=message):
        RetryingWriter(fragmented.ref, fragmented.url, attempts=3).commit(fail)

    assert len(calls) == expected_calls
