"""`compact --shard` and `compact --orchestrate`."""

import json
import re
import threading

import pytest
from blake3 import blake3

from support import datasets, reads
from support.binary import EXIT_REFUSED, EXIT_USAGE, report, run, start
from support.oracle import assert_same_result
from support.proxy import Response
from support.wait import TIMEOUT_SECONDS

SHARDS = 3
JOB = "night-1.a_b"
RESULTS = f"compactd/jobs/{JOB}/"
LATER = datasets.batches(1, first=2 * datasets.FIRST_ANCHOR)


def shard_of(group):
    return int.from_bytes(blake3(group.encode()).digest()[:8], "little") % SHARDS


def worker(store, shard):
    return "compact", store.url, "--shard", shard, "--of", SHARDS, "--job-id", JOB


def orchestrator(store):
    return "compact", store.url, "--orchestrate", "--of", SHARDS, "--job-id", JOB


def work(store, shards=range(SHARDS)):
    """Runs the workers, and returns the keys of their results."""
    return [report(*worker(store, shard))["result"] for shard in shards]


def test_workers_split_the_groups_by_the_documented_hash(store):
    datasets.mixed(store)
    tip, groups = store.tip(), []
    for shard in range(SHARDS):
        outcome = report(*worker(store, shard))
        content = store.read(outcome["result"])
        result = json.loads(content)

        assert outcome["manifest"] is None
        assert outcome["result"] == f"{RESULTS}shard-{shard}-of-{SHARDS}.{blake3(content).hexdigest()}.json"
        assert [result[key] for key in ("version", "ref", "shard", "of")] == [1, "main", shard, SHARDS]
        for edit in result["edits"]:
            assert shard_of(edit["group"]) == shard
            assert all(len(store.read(output["key"])) == output["bytes"] for output in edit["outputs"])
            groups.append(edit["group"])

    assert sorted(groups) == sorted([*store.cells(), *["values"] * len(datasets.SCALAR_FIELDS)])
    assert store.tip() == tip


@pytest.mark.parametrize("build", [datasets.mixed, datasets.pq_rerank, datasets.over_cap, datasets.layer])
def test_a_sharded_run_equals_an_unsharded_one(store, build):
    build(store)
    unsharded = store.copy()
    expected = report("compact", unsharded.url)
    work(store)
    outcome = report(*orchestrator(store))

    assert_same_result(store, unsharded)
    for count in ("cells_examined", "cells_compacted", "fragments_collapsed"):
        assert outcome[count] == expected[count]


@pytest.mark.also_on_seaweedfs
@pytest.mark.parametrize("appended", [[], LATER], ids=["quiet", "append"])
def test_a_run_on_s3_survives_a_killed_worker(s3_store, proxy, store, appended):
    datasets.raw(store, rerank=True)
    for key in store.list_keys():
        s3_store.write(key, store.read(key))
    victim = shard_of(min(store.cells()))
    directory = store.directory("embedding")
    wrote, killed = threading.Event(), threading.Event()

    def hold_after_an_output(request):
        if request.method == "PUT" and directory in request.path and not killed.is_set():
            proxy.forward(request)
            wrote.set()
            killed.wait(TIMEOUT_SECONDS)
            return Response(503)
        return None

    proxy.hook = hold_after_an_output
    with start(*worker(s3_store.via(proxy.endpoint), victim)):
        assert wrote.wait(TIMEOUT_SECONDS)
    killed.set()
    work(s3_store, set(range(SHARDS)) - {victim})
    run(*orchestrator(s3_store), expect=1)
    assert s3_store.tip() == store.tip()

    work(s3_store, [victim])
    datasets.append(s3_store, appended)
    rows = reads.rows(s3_store.open())
    run(*orchestrator(s3_store.via(proxy.endpoint)))

    assert sum(request.moves_ref() for request in proxy.requests) == 1
    assert reads.rows(s3_store.open()) == rows
    assert reads.stored_anchors(s3_store.open()) == [a for batch in datasets.batches() + appended for a in batch]
    assert s3_store.worst_cell() == 1 + len(appended)
    if not appended:
        run("compact", store.url)
        assert s3_store.track_hashes() == store.track_hashes()


@pytest.mark.also_on_seaweedfs
def test_the_orchestrator_retries_a_lost_race(s3_store, proxy):
    datasets.raw(s3_store)
    work(s3_store)
    rival = datasets.prepare_append(s3_store, LATER)
    proxy.before_first(lambda request: request.moves_ref(), lambda: s3_store.move_ref(rival))
    run(*orchestrator(s3_store.via(proxy.endpoint)))

    assert s3_store.manifest()["parents"] == [rival]
    assert s3_store.worst_cell() == 2


def test_missing_shards_are_named_and_nothing_is_published(fragmented):
    work(fragmented, [1])
    before = fragmented.contents()
    error = run(*orchestrator(fragmented), expect=1).error

    assert re.search(r"\b0\b\D+\b2\b", error), error
    assert fragmented.contents() == before


def test_every_step_can_be_repeated(fragmented):
    results = work(fragmented)
    assert work(fragmented) == results
    run(*orchestrator(fragmented))
    (marker,) = (key for key in fragmented.list_keys() if key.startswith(f"{RESULTS}published."))
    assert json.loads(fragmented.read(marker)) == {"version": 1, "results": results}

    before = fragmented.contents()
    assert report(*orchestrator(fragmented))["manifest"] is None
    assert fragmented.contents() == before


def test_of_several_results_the_one_that_collapses_most_is_taken(fragmented):
    work(fragmented)
    datasets.append(fragmented, LATER)
    work(fragmented)
    run(*orchestrator(fragmented))
    assert fragmented.worst_cell() == 1


def test_results_that_another_compaction_overtook_lose_no_row(fragmented):
    work(fragmented)
    datasets.append(fragmented, LATER)
    run("compact", fragmented.url)
    tracks = fragmented.track_hashes()
    run(*orchestrator(fragmented))
    assert fragmented.track_hashes() == tracks


@pytest.mark.parametrize("fault", ["content", "version"])
def test_a_bad_result_is_refused(fragmented, fault):
    tip, key = fragmented.tip(), work(fragmented)[0]
    content = fragmented.read(key) + b" "
    if fault == "version":
        (fragmented.root / key).unlink()
        content = json.dumps(json.loads(content) | {"version": 2}).encode()
        key = f"{RESULTS}shard-0-of-{SHARDS}.{blake3(content).hexdigest()}.json"
    fragmented.write(key, content)

    run(*orchestrator(fragmented), expect=EXIT_REFUSED)
    assert fragmented.tip() == tip


@pytest.mark.parametrize(
    "options",
    [
        "--shard 3 --of 3 --job-id a",
        "--shard 0 --of 0 --job-id a",
        "--shard 0 --of 3",
        "--shard 0 --job-id a",
        "--of 3 --job-id a",
        "--orchestrate --of 3",
        "--orchestrate --shard 0 --of 3 --job-id a",
        "--shard 0 --of 3 --job-id a/b",
        "--shard 0 --of 3 --job-id ..",
        pytest.param("--shard 0 --of 3 --job-id " + "a" * 101, id="long id"),
    ],
)
def test_bad_options_are_usage_errors(store, options):
    datasets.one_cell(store, 2)
    before = store.contents()
    run("compact", store.url, *options.split(), expect=EXIT_USAGE)
    assert store.contents() == before
