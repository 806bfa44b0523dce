"""Tonbo tables, written and read by the real Tonbo and compared with a model."""

import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from support.binary import BINARY, EXIT_REFUSED, EXIT_USAGE, report, run
from support.daemon import daemon, dataset_config
from support.s3 import S3Store
from support.store import DiskStore
from support.tonbo import Table
from support.wait import TIMEOUT_SECONDS, wait_until

SECOND = 10**9
TIME_COLUMN = {"COMPACTD_DATASET_TIME_COLUMN": "time"}
# Tonbo also accepts LargeUtf8, LargeBinary and FixedSizeBinary, but cannot scan such a table.
KEY_TYPES = ["Boolean", "Int32", "Int64", "UInt32", "UInt64", "Float32", "Float64", "Utf8", "Binary"]
# Tonbo finds no such key by lookup, even in its own SSTs.
SCAN_ONLY = {"Int32", "UInt32", "Float32"}
LINKS = "?link,linkat,?rename,?renameat,renameat2"
UNLINKS = "?unlink,unlinkat"


@pytest.fixture
def table(store):
    return Table(store)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    table = Table(DiskStore(tmp_path_factory.mktemp("tonbo").resolve()))
    with table.host() as host:
        table.fragment(host, ssts=3, rows=200, keys=400)
    return table


@pytest.fixture
def small(original, tmp_path):
    """Three overlapping SSTs with tombstones, and no host."""
    store = original.store.copy(tmp_path.name)
    return replace(original, store=store, model=dict(original.model), deleted=set(original.deleted))


def assert_fully_merged(table):
    # The WAL could hide lost rows from a scan.
    assert (table.total("rows"), table.total("tombstones")) == (len(table.model), len(table.deleted))
    run("verify", table.url)


@pytest.mark.parametrize("strategy", ["full", "tiered", "leveled", "time-window"])
def test_each_strategy_keeps_the_latest_version_of_every_key(table, strategy):
    policy = ["--policy=window=10s"] if strategy == "time-window" else []
    with table.host() as host:
        for window in range(2):
            table.fragment(host, ssts=5, rows=1800, keys=4000, base=window * 100 * SECOND)
        before = len(table.ssts())

        run("compact", table.url, "--strategy", strategy, *policy, env=TIME_COLUMN)

        assert len(table.ssts()) < before
        table.check(host, lookups=2)
        run("verify", table.url)
        run("compact", table.url)
        assert_fully_merged(table)
    table.check_reopened()


@pytest.mark.parametrize("key_types", [*KEY_TYPES, "Utf8-Int64", "Int32-Boolean-Binary"])
def test_every_type_of_key_keeps_its_order_and_bounds(store, key_types):
    table = Table(store, key_types.split("-"))
    with table.host() as host:
        table.fragment(host, ssts=3, rows=200, keys=400)

        run("compact", table.url)

        assert len(table.ssts()) == 1
        assert_fully_merged(table)
        if key_types in SCAN_ONLY:
            assert host.scan() == table.model
        else:
            table.check(host)


def test_outputs_are_split_at_the_size_cap_and_reuse_the_ids_of_inputs(table):
    with table.host() as host:
        table.fragment(host, ssts=8, rows=1000, keys=40000)
        ids = {sst["sst_id"] for sst in table.ssts()}

        run("compact", table.url, env={"COMPACTD_DATASET_MAX_SST_SIZE": "64KiB"})

        assert 1 < len(table.ssts()) == len(ids & {sst["sst_id"] for sst in table.ssts()})
        assert_fully_merged(table)
        table.check(host)


def test_old_tombstones_go_when_a_margin_is_set(small):
    run("compact", small.url, env={"COMPACTD_DATASET_TOMBSTONE_MARGIN": "1"})

    assert small.total("rows") == len(small.model)
    assert 0 < small.total("tombstones") < len(small.deleted)
    small.check_reopened()


def test_transactions_commit_before_and_after_a_publish(small):
    with small.host() as host:
        small.write(host, rows=20, keys=400, deletes=0, op="transaction")
        run("compact", small.url, "--retries", 10)
        small.write(host, rows=20, keys=400, deletes=0, op="transaction")
        wait_until(lambda: host.scan() == small.model, "the scan equals the model")
    small.check_reopened()


def test_100_publishes_beside_a_writing_host_lose_nothing(table, tmp_path):
    def publish():
        config = dataset_config(table.store)
        with daemon(tmp_path, config, interval="10ms") as running:
            for count in range(10, 101, 10):
                running.wait_for_at_least("compactd_publishes_total", count)
            assert running.stop() == 0

    with table.host() as host, ThreadPoolExecutor() as pool:
        table.fragment(host, ssts=2, rows=10)
        last_commit = table.newest_commit()
        publisher = pool.submit(publish)
        while not publisher.done():
            table.write(host, rows=10, keys=2000)
            last_commit += 1
        publisher.result()
        # A flush that lost a race is redone only after another write, so repeat one that changes nothing.
        while table.newest_commit() < last_commit:
            with table.flushed():
                host.call("ingest", rows=[min(table.model.items())])

        run("compact", table.url, "--retries", 10)

        assert_fully_merged(table)
        table.check(host)
    table.check_reopened()


def kill_at(table, log, calls, path):
    options = ["-P", table.store.root / path, f"--trace={calls}", f"--inject={calls}:signal=KILL"]
    command = ["strace", "-f", "-qq", "-o", log, *options, BINARY, "compact", table.url]
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS, check=False)
    assert result.returncode == -signal.SIGKILL, result.stderr


def assert_host_writes(table):
    assert not table.uncommitted()
    with table.host() as host:
        table.write(host, rows=10, keys=400, deletes=0, op="transaction")
        wait_until(lambda: host.scan() == table.model, "the scan equals the model")


@pytest.mark.parametrize("step", ["lock", "write", "unlock"])
@pytest.mark.parametrize("target", ["segment", "head"])
@pytest.mark.parametrize("log", ["version", "gc"])
def test_a_kill_at_each_step_of_the_commit_loses_nothing(small, tmp_path, log, target, step):
    key = small.segment_key(log, ahead=1) if target == "segment" else f"manifest/{log}/head.json"
    kill_at(
        small, tmp_path / "trace", UNLINKS if step == "unlock" else LINKS, key if step == "write" else f"{key}.lock"
    )
    # On a copy, so that the rerun meets what the kill left, not what the host made of it.
    with replace(small, store=small.store.copy()).host() as host:
        assert host.scan() == small.model

    run("compact", small.url)

    assert_fully_merged(small)
    assert_host_writes(small)


def test_a_starting_daemon_clears_our_stale_lock_with_nothing_to_merge(small, tmp_path):
    kill_at(small, tmp_path / "trace", UNLINKS, "manifest/version/head.json.lock")
    assert small.uncommitted()

    with daemon(tmp_path, dataset_config(small.store)) as running:
        running.wait_until(lambda: not small.uncommitted(), "the lock is gone")

    assert_host_writes(small)


def test_the_host_sweeps_what_we_put_in_the_gc_log(small):
    inputs = small.live_files()
    run("compact", small.url)
    assert small.obsolete_files() == inputs

    with small.host() as host:
        assert host.call("sweep") == len(inputs)
        small.check(host)
    assert not inputs & small.stored_files()


def test_gc_deletes_replaced_files_only_when_asked_and_not_retained(small):
    run("compact", small.url)
    before = small.stored_files()
    keep_nothing = ("--keep-manifests", 0, "--keep-since", "0s")

    run("gc", small.url, *keep_nothing)
    run("gc", small.url, "--delete", "--writers-paused")
    assert small.stored_files() == before

    run("gc", small.url, *keep_nothing, "--delete", "--writers-paused")
    assert small.stored_files() == small.live_files()
    with small.host() as host:
        host.call("sweep")
        small.check(host)


def test_status_plan_and_verify_change_nothing(small):
    before = small.store.contents()

    assert "table" in json.dumps(report("status", small.url))
    assert [merge["inputs"] for merge in report("plan", small.url)["merges"]] == [3]
    run("verify", small.url)

    assert small.store.contents() == before


@pytest.mark.parametrize("command", ["verify", "compact"])
def test_a_truncated_sst_is_refused_by_name(small, command):
    key, head, files = min(small.live_files()), small.head(), small.stored_files()
    small.store.write(key, small.store.read(key)[:-100])

    result = run(command, small.url, expect=EXIT_REFUSED)

    assert key in result.stdout + result.error
    assert (small.head(), small.stored_files()) == (head, files)


def test_the_daemon_compacts_and_reports(small, tmp_path):
    with daemon(tmp_path, dataset_config(small.store)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        running.wait_for_metric("compactd_fragments", 1)
        assert running.get("/")
        assert running.stop() == 0

    assert_fully_merged(small)
    small.check_reopened()


def test_flush_says_that_it_does_not_apply(small):
    assert "not apply" in run("flush", small.url, expect=EXIT_USAGE).error


def test_time_window_needs_a_time_column(small):
    assert "time_column" in run("compact", small.url, "--strategy", "time-window", expect=EXIT_USAGE).error


@pytest.mark.parametrize("place", ["version", "head", "payload", "sst"])
def test_an_unknown_manifest_version_or_field_is_refused_by_name(small, place):
    key = "manifest/version/head.json" if place in ("version", "head") else small.segment_key()
    document = target = json.loads(small.store.read(key))
    if place in ("payload", "sst"):
        [target] = (r["value"]["payload"] for r in document["records"] if "TableVersion" in r["key"])
    if place == "sst":
        target = target["ssts"][0][0]
    target["version" if place == "version" else "novelty"] = 77
    small.store.write(key, json.dumps(document).encode())
    before = small.store.contents()

    error = run("compact", small.url, expect=EXIT_REFUSED).error

    assert ("version 77" if place == "version" else "novelty") in error
    assert small.store.contents() == before


def test_a_table_on_s3_is_compacted_beside_its_host(s3_endpoint):
    table = Table(S3Store.in_new_bucket(s3_endpoint, "table/"))
    with table.host() as host:
        table.fragment(host, ssts=3, rows=1500)
        inputs = table.live_files()

        run("compact", table.url)

        assert_fully_merged(table)
        assert host.call("sweep") == len(inputs)
        table.fragment(host, ssts=1, rows=10)
        table.check(host, lookups=2)
    table.check_reopened()
