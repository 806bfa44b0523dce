"""The daemon's collector: what goes with a `retention`, and what stays. `test_trash` has the way back."""

import os
import signal
from pprint import pformat

import numpy as np
import pytest

from support import datasets, reads
from support.ages import let_days_pass
from support.binary import KEEP_NOTHING, report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_text
from support.writer import live_writer
from test_consolidate import samples, unit
from test_trash import bucket_keys, data, idle_config, litter, trash

ANCHORS = [anchor for batch in datasets.batches() for anchor in batch]


def collecting(store, **keys):
    return dataset_config(store) | {"retention": "1s"} | keys


def wait_until_gone(running, store, keys):
    """Waits until they have left the trash as well."""
    assert keys
    while True:
        # Listing the store all the time would keep the S3 server from answering the daemon.
        collected = running.scrape().total("compactd_collected_bytes_total") or 0
        if not keys & data(store) and not keys & trash(store):
            return
        running.wait_for_at_least("compactd_collected_bytes_total", collected + 1)


def stray(store):
    """New garbage. Once it has gone, so has all that was garbage before it."""
    directory = f"{store.directory('embedding')}/00"
    return {f"{directory}/{hash_text(store.put(directory, b'from a commit that never landed'))}"}


def wait_until_trashed(running, store, keys):
    running.wait_until(lambda: not keys & data(store), "the garbage has left its place")


def manifests(store):
    return {key for key in data(store) if key.startswith("manifests/")}


def warnings(running):
    return [record["message"] for record in running.logs() if record["level"].lower() in ("warn", "error")]


@pytest.mark.also_on_seaweedfs
@pytest.mark.parametrize("backend", ["store", "s3_store"])
def test_space_returns_and_every_kind_of_field_reads_as_before(backend, request, tmp_path):
    store, batches = request.getfixturevalue(backend), datasets.batches(2, 10)
    some, hot = batches[0], store.at("hot")
    datasets.mixed(store, batches)
    dataset = store.open()
    dataset.build_graph_index("graph", "embedding", datasets.DIM, samples(some), r=4)
    dataset.append_graph_nodes("graph", samples(batches[1][:1]))
    # The graph keeps the Track that it was built on.
    pinned = bucket_keys(store)
    datasets.append(store, datasets.batches(1, 10, first=500), datasets.mixed_row)
    dataset = store.open()
    dataset.add_text_index("note", [(anchor, "red fox") for anchor in some])
    for anchor in batches[1][-2:]:
        dataset.delete([anchor])
    datasets.raw(hot, datasets.batches(2, 10, first=0))
    datasets.append_hot(hot)

    def everything():
        dataset = store.open()
        return pformat(
            (
                reads.rows(dataset, ["embedding", "photo", *datasets.SCALAR_FIELDS]),
                reads.nearest(dataset, unit(1)),
                reads.nearest(dataset, unit(1), field="graph"),
                sorted(dataset.query_text("note", "fox", 99)),
                sorted(dataset.query_scalar("label", "==", "cat")),
                sorted(dataset.tombstone_set()),
                reads.rows(hot.open()),
            )
        )

    before, old = everything(), {each: bucket_keys(each) for each in (store, hot)}

    with daemon(tmp_path, collecting(store), collecting(hot), interval="500ms") as running:
        for each, keys in old.items():
            running.wait_for_at_least("compactd_publishes_total", 1, ref=each.ref)
            running.wait_until(lambda each=each: each.worst_cell() == 1, "the Ref is compacted")
            keys -= bucket_keys(each)
        wait_until_gone(running, store, old[store] - pinned)
        assert everything() == before
        # A pending hot shard keeps the Track that it was written on.
        hot.open().flush_hot()
        wait_until_gone(running, store, old[hot])
        running.wait_for_at_least("compactd_collected_bytes_total", 1)
        assert [message for message in warnings(running) if "`retention` is short" not in message] == []

    assert report("verify", store.url)["ok"]
    assert reads.stored_anchors(hot.open()) == [*range(20), *datasets.HOT]


def test_without_a_retention_garbage_is_counted_and_stays(store, tmp_path):
    litter(store)
    datasets.append(store, [[anchor] for anchor in range(12)])
    let_days_pass(store.root)
    before, reclaimable = data(store), report("gc", store.url)["bytes"]
    assert reclaimable > 0

    with daemon(tmp_path, idle_config(store)) as running:
        running.wait_for_metric("compactd_reclaimable_bytes", reclaimable)
        assert running.scrape().total("compactd_collected_bytes_total") == 0

    assert data(store) == before


def test_a_deleted_vector_leaves_every_file(store, tmp_path):
    datasets.raw_rerank(store)
    deleted = ANCHORS[::2]
    store.open().delete(deleted)

    def stored():
        everything = b"".join(map(store.read, store.list_keys()))
        return [anchor for anchor in ANCHORS if np.array(datasets.vector(anchor), "<f4").tobytes() in everything]

    assert stored() == ANCHORS
    old = bucket_keys(store)

    with daemon(tmp_path, collecting(store, purge_deleted_share=0.2)) as running:
        wait_until_gone(running, store, old)
        running.wait_for_metric("compactd_reclaimable_bytes", 0)
        assert running.stop() == 0

    assert stored() == reads.stored_anchors(store.open()) == ANCHORS[1::2]


@pytest.mark.parametrize("trim_history", [False, True])
def test_a_branch_from_before_a_collection_merges_both_ways(fragmented, tmp_path, trim_history):
    work = fragmented.at("work")
    fragmented.open().branch(work.ref)
    datasets.append(work, datasets.batches(2, first=0))
    datasets.append(fragmented, datasets.batches(2, first=100))

    with daemon(tmp_path, collecting(fragmented.at("*"), trim_history=trim_history)) as running:
        for ref in ("main", "work"):
            running.wait_for_at_least("compactd_publishes_total", 1, ref=ref)
        wait_until_trashed(running, fragmented, stray(fragmented))
        assert running.stop() == 0

    other_way = fragmented.copy().at(work.ref)
    for target, source in ((fragmented, work), (other_way, fragmented)):
        target.open().merge(source.ref, "union-tracks")
        assert reads.stored_anchors(target.open()) == [*range(80), *range(100, 180), *ANCHORS]


@pytest.mark.parametrize("trim_history", [False, True])
def test_old_manifests_go_only_with_trim_history_and_later_branches_merge(fragmented, tmp_path, trim_history):
    history, old, work = manifests(fragmented), bucket_keys(fragmented), fragmented.at("work")

    with daemon(tmp_path, collecting(fragmented, trim_history=trim_history)) as running:
        wait_until_gone(running, fragmented, old | history if trim_history else old)
        assert trim_history or history <= manifests(fragmented)
        fragmented.open().branch(work.ref)
        datasets.append(work, [[1]])
        datasets.append(fragmented, [[2]])
        wait_until_trashed(running, fragmented, stray(fragmented))
        assert running.stop() == 0

    work.open().merge(fragmented.ref, "union-tracks")
    datasets.append(fragmented, [[3]])
    fragmented.open().merge(work.ref, "union-tracks")
    assert fragmented.open().list_anchors() == [1, 2, 3, *ANCHORS]


def test_a_snapshot_keeps_its_version_and_no_later_one(fragmented, tmp_path):
    fragmented.open().snapshot("v1")
    rows, pinned = reads.rows(fragmented.open()), bucket_keys(fragmented)
    datasets.append(fragmented, datasets.batches(1, first=0))
    later = bucket_keys(fragmented) - pinned

    with daemon(tmp_path, collecting(fragmented.at("*"), trim_history=True)) as running:
        wait_until_gone(running, fragmented, later)

    assert reads.rows(fragmented.at("main@v1").open()) == rows


def test_the_longest_retention_of_a_store_counts(store, tmp_path):
    other = store.at("other")
    replaced = litter(store)
    let_days_pass(store.root, days=7)
    datasets.raw(other, datasets.batches(1, first=0))
    recent = stray(store)
    let_days_pass(store.root)

    with daemon(tmp_path, idle_config(store, retention="1s"), idle_config(other, retention="120h")) as running:
        running.wait_for_at_least("compactd_trash_bytes", 1)
        assert warnings(running) == []

    assert replaced <= trash(store)
    assert recent <= data(store)


@pytest.mark.parametrize("spelling", ["file://{}", "{}/", "{}-link"])
def test_one_ref_without_a_retention_stops_collection_with_a_warning(store, tmp_path, spelling):
    other = store.at("other")
    datasets.raw(other, datasets.batches(1, first=0))
    litter(store)
    store.root.with_name(f"{store.root.name}-link").symlink_to(store.root)
    before, off = data(store), idle_config(other, url=spelling.format(store.root))

    with daemon(tmp_path, idle_config(store, retention="24h"), off) as running:
        running.wait_for_at_least("compactd_store_bytes", 1)
        assert any("nothing is collected" in message for message in warnings(running))

    assert before <= data(store)


def test_outputs_that_await_their_publish_stay(fragmented, tmp_path):
    before, tip = data(fragmented), fragmented.tip()

    with daemon(tmp_path, collecting(fragmented, publish_after_quiet="1h")) as running:
        running.wait_for_metric("compactd_merges_total", 4)
        outputs = data(fragmented) - before
        assert len(outputs) >= 4
        # All that was written at about the time of the outputs is spared with them, so this has to be older.
        garbage = stray(fragmented)
        os.utime(fragmented.root / min(garbage), (0, 0))
        wait_until_gone(running, fragmented, garbage)
        run("gc", fragmented.url, *KEEP_NOTHING, "--delete")
        assert outputs <= data(fragmented)
        assert fragmented.tip() == tip


def test_a_waiting_job_keeps_its_outputs_and_a_finished_one_loses_its_results(fragmented, tmp_path):
    def results():
        return {key for key in fragmented.list_keys() if key.startswith("compactd/jobs/")}

    job, old = ("--of", 1, "--job-id", "night"), bucket_keys(fragmented)
    run("compact", fragmented.url, "--shard", 0, *job)
    garbage, waiting = stray(fragmented), results()
    let_days_pass(fragmented.root)

    with daemon(tmp_path, idle_config(fragmented, retention="1s", lease="off")) as running:
        wait_until_trashed(running, fragmented, garbage)
        assert results() == waiting != set()
        run("compact", fragmented.url, "--orchestrate", *job)
        running.wait_until(lambda: not results(), "the job's results have gone")
        wait_until_trashed(running, fragmented, old)

    assert (fragmented.worst_cell(), reads.stored_anchors(fragmented.open())) == (1, ANCHORS)


def test_two_collectors_beside_a_writer_lose_nothing_when_one_is_killed(fragmented, tmp_path):
    config = collecting(fragmented, retention="2s", lease="off", trim_history=True, min_publish_interval="500ms")
    old = bucket_keys(fragmented)
    (tmp_path / "second").mkdir()

    with daemon(tmp_path, config) as first, daemon(tmp_path / "second", config) as second:
        with live_writer(fragmented, period=0.3) as writer:
            first.wait_until(lambda: trash(fragmented), "something is in the trash")
            assert first.stop(signal.SIGKILL) == -signal.SIGKILL
            writer.wait_for_commits(2)
        wait_until_gone(second, fragmented, old)
        assert second.stop() == 0

    writer.assert_nothing_lost(fragmented, ANCHORS)
    assert report("verify", fragmented.url)["ok"]


def test_an_idle_store_costs_requests_that_grow_neither_with_its_objects_nor_its_snapshots(s3_store, proxy, tmp_path):
    window = 40
    datasets.raw(s3_store, datasets.batches(1))
    for number in range(5):
        s3_store.open().snapshot(f"v{number}")

    def is_about_pointers(request):
        return "refs" in request.target or request.path.endswith(("/compactd/trash.json", "/leases/main.json"))

    def is_at_rest():
        return len(proxy.requests) > 2 * window and all(map(is_about_pointers, proxy.requests[-2 * window :]))

    with daemon(tmp_path, collecting(s3_store.via(proxy.endpoint)), interval="50ms") as running:
        running.wait_until(is_at_rest, "the passes have ended")
        since = len(proxy.requests)
        running.wait_until(lambda: len(proxy.requests) >= since + window, "it has looked some more")

    idle = proxy.requests[since : since + window]
    assert [request.target for request in idle if not is_about_pointers(request) or "@" in request.path] == []
