"""Tonbo tables, written and read by the real Tonbo and compared with a model."""

import json
import random
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from support.binary import BINARY, DELETE, EXIT_REFUSED, EXIT_USAGE, KEEP_NOTHING, report, run, start
from support.daemon import daemon, dataset_config
from support.s3 import S3Store
from support.store import DiskStore
from support.tonbo import KEY_TYPES, Table
from support.wait import TIMEOUT_SECONDS, wait_until

SECOND = 10**9
TIME_COLUMN = {"COMPACTD_DATASET_TIME_COLUMN": "time"}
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


@pytest.mark.parametrize("strategy", ["full", "tiered", "leveled", "time-window", "bounded"])
def test_each_strategy_keeps_the_latest_version_of_every_key(table, strategy):
    policy = {"time-window": ["--policy=window=10s"], "bounded": ["--policy=max_fragments=4"]}.get(strategy, [])
    with table.host() as host:
        for window in range(2):
            table.fragment(host, ssts=5, rows=1800, keys=4000, base=window * 100 * SECOND)
        before = len(table.ssts())

        run("compact", table.url, "--strategy", strategy, *policy, env=TIME_COLUMN)

        assert len(table.ssts()) < before
        table.check(host, lookups=2)
        run("verify", table.url)
        run("compact", table.url)
        table.assert_fully_merged()
    table.check_reopened()


@pytest.mark.parametrize("key_types", [*KEY_TYPES, "Utf8-Int64", "Int32-Boolean-Binary"])
def test_every_type_of_key_keeps_its_order_and_bounds(store, key_types):
    table = Table(store, key_types.split("-"))
    with table.host() as host:
        table.fragment(host, ssts=3, rows=200, keys=400)

        run("compact", table.url)

        assert len(table.ssts()) == 1
        table.assert_fully_merged()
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
        table.assert_fully_merged()
        table.check(host)


def test_wide_rows_are_merged_in_rounds_and_split_at_the_size_cap(table):
    cap = 2 << 20
    with table.host(width=20_000) as host:
        table.fragment(host, ssts=5, rows=150, keys=1500)

        run("compact", table.url, "--memory-budget", "32MiB", env={"COMPACTD_DATASET_MAX_SST_SIZE": str(cap)})

        assert len(table.ssts()) > 1
        assert max(sst["stats"]["bytes"] for sst in table.ssts()) < 1.5 * cap
        table.assert_fully_merged()
        table.check(host, lookups=2)


def test_pages_of_wide_rows_are_read_in_pieces(table):
    with table.host(width=3000) as host:
        # The host puts 1,024 values into a dictionary and the next into a page, each of 3 MB. Some values repeat.
        table.flush(host, {table.key(n): n // 2 if n % 9 == 0 else n for n in range(2100)})
        table.fragment(host, ssts=2, rows=20, keys=2100)
        run("verify", table.url)

        run("compact", table.url, "--memory-budget", "8MiB")

        table.assert_fully_merged()
        assert host.scan() == table.model


def test_old_tombstones_go_when_a_margin_is_set(small):
    run("compact", small.url, env={"COMPACTD_DATASET_TOMBSTONE_MARGIN": "1"})

    assert small.total("rows") == len(small.model)
    assert 0 < small.total("tombstones") < len(small.deleted)
    small.check_reopened()


def commit_a_transaction(table, host):
    # Tonbo fails a transaction that overlaps its own flush of the one before.
    table.fragment(host, ssts=1, rows=20, keys=400, deletes=0, op="transaction")


def test_transactions_commit_before_and_after_a_publish(small):
    with small.host() as host:
        commit_a_transaction(small, host)
        run("compact", small.url)
        commit_a_transaction(small, host)
        wait_until(lambda: host.scan() == small.model, "the scan equals the model")
    small.check_reopened()


def test_100_publishes_beside_a_writing_host_lose_nothing(table, tmp_path):
    def publish():
        config = dataset_config(table.store)
        with daemon(tmp_path, config, interval="10ms") as running:
            for count in range(10, 101, 10):
                running.wait_for_at_least("compactd_publishes_total", count)
            assert running.stop() == 0

    # Each flush of Tonbo reads its whole WAL, so a writer that outruns the flushes slows them without bound.
    def write_until_the_next_commit():
        before = table.head()
        table.write(host, rows=10, keys=2000)
        wait_until(lambda: table.head() != before, "the host or the daemon has committed")

    with table.host() as host, ThreadPoolExecutor() as pool:
        table.fragment(host, ssts=2, rows=10)
        last_commit = table.newest_commit()
        publisher = pool.submit(publish)
        while not publisher.done():
            write_until_the_next_commit()
            last_commit += 1
        publisher.result()
        # A flush that lost a race is redone only after another write.
        table.write(host, rows=10, keys=2000)
        wait_until(lambda: table.newest_commit() == last_commit + 1 and not table.uncommitted(), "all is flushed")

        run("compact", table.url, "--retries", 10)

        table.assert_fully_merged()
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
        commit_a_transaction(table, host)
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

    small.assert_fully_merged()
    assert_host_writes(small)


def test_a_starting_daemon_clears_our_stale_lock_with_nothing_to_merge(small, tmp_path):
    kill_at(small, tmp_path / "trace", UNLINKS, "manifest/version/head.json.lock")
    assert small.uncommitted()

    with daemon(tmp_path, dataset_config(small.store)) as running:
        running.wait_until(lambda: not small.uncommitted(), "the lock is gone")

    assert_host_writes(small)


def test_a_running_daemon_clears_the_lock_of_another_compactd(small, tmp_path):
    with daemon(tmp_path, dataset_config(small.store, threshold=100)) as running:
        running.wait_for_metric("compactd_fragments", 3)

        kill_at(small, tmp_path / "trace", UNLINKS, "manifest/version/head.json.lock")

        running.wait_until(lambda: not small.uncommitted(), "the lock is gone")
    assert_host_writes(small)


def test_a_stopped_daemon_removes_the_outputs_that_it_has_not_published(small, tmp_path):
    before = small.stored_files()
    with daemon(tmp_path, dataset_config(small.store) | {"publish_after_quiet": "1h"}) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="writer_active")
        assert small.stored_files() > before

        assert running.stop() == 0

    assert small.stored_files() == before


def test_a_run_that_fails_before_the_commit_point_removes_its_outputs(small):
    before = small.head(), small.stored_files()
    with start("compact", small.url, "--write-rate", "2KiB/s") as process:
        wait_until(lambda: any(small.store.root.glob("compactd/tmp/*/*")), "it writes an output")
        process.send_signal(signal.SIGSTOP)
        head = small.store.read("manifest/version/head.json")
        small.store.write("manifest/version/head.json", json.dumps(json.loads(head) | {"novelty": 1}).encode())
        process.send_signal(signal.SIGCONT)

        assert process.wait(TIMEOUT_SECONDS) == EXIT_REFUSED

    small.store.write("manifest/version/head.json", head)
    assert (small.head(), small.stored_files()) == before


def test_a_sharded_job_publishes_its_workers_merge(small):
    job = ("compact", small.url, "--job-id", "j", "--of", 2)
    for shard in range(2):
        run(*job, "--shard", shard)
    run("gc", small.url, *KEEP_NOTHING, *DELETE)

    run(*job, "--orchestrate")

    small.assert_fully_merged()
    small.check_reopened()


def test_the_gc_log_stops_growing_beside_a_host_that_never_sweeps(small):
    run("compact", small.url)
    key = small.segment_key("gc")
    segment = json.loads(small.store.read(key))
    segment["records"][0]["value"]["payload"]["obsolete_ssts"] *= 400
    small.store.write(key, json.dumps(segment).encode())
    with small.host() as host:
        small.fragment(host, ssts=1, rows=10, keys=400)

    assert "not swept" in run("compact", small.url).stderr

    assert small.segment_key("gc") == key
    small.assert_fully_merged()


def test_gc_deletes_nothing_when_the_version_log_is_missing(small):
    shutil.rmtree(small.store.root / "manifest/version")
    before = small.stored_files()

    assert "manifest/version" in run("gc", small.url, *KEEP_NOTHING, *DELETE, expect=EXIT_REFUSED).error

    assert small.stored_files() == before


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

    run("gc", small.url, *KEEP_NOTHING)
    run("gc", small.url, *DELETE)
    assert small.stored_files() == before

    run("gc", small.url, *KEEP_NOTHING, *DELETE)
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


def footer_start(sst):
    return len(sst) - 8 - int.from_bytes(sst[-8:-4], "little")


def test_a_footer_that_claims_a_huge_list_is_refused_by_name(small):
    key = min(small.live_files())
    sst = small.store.read(key)
    # After the format version comes the schema, a list of structs.
    at = sst.index(b"\x19", footer_start(sst)) + 1
    small.store.write(key, sst[:at] + b"\xfc\xff\xff\xff\xff\x07" + sst[at + 6 :])

    assert key in run("compact", small.url, expect=EXIT_REFUSED).error


def test_random_damage_to_an_sst_never_crashes(small):
    run("compact", small.url)
    key, rng, refusals = max(small.live_files()), random.Random(0), 0
    sst = small.store.read(key)
    for _ in range(60):
        at = rng.randrange(rng.choice([0, footer_start(sst)]), len(sst))
        small.store.write(key, sst[:at] + rng.randbytes(1) + sst[at + 1 :])

        result = run("verify", small.url, expect=None)

        assert result.code in (0, EXIT_REFUSED), result.stderr
        assert "panicked" not in result.stderr
        refusals += result.code == EXIT_REFUSED
    assert refusals


def test_the_daemon_compacts_and_reports(small, tmp_path):
    with daemon(tmp_path, dataset_config(small.store)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        running.wait_for_metric("compactd_fragments", 1)
        running.wait_for_metric("compactd_stored_rows", len(small.model))
        running.wait_for_metric("compactd_stored_tombstones", len(small.deleted))
        assert running.get("/")
        assert running.stop() == 0

    small.assert_fully_merged()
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


@pytest.mark.also_on_seaweedfs
def test_a_table_on_s3_is_compacted_beside_its_host(s3_endpoint, tmp_path):
    table = Table(S3Store.in_new_bucket(s3_endpoint, "table/"))
    with table.host() as host:
        table.fragment(host, ssts=3, rows=1500)
        inputs = table.live_files()
        absent = str(tmp_path / "absent")
        assert absent in run("compact", table.url, env={"COMPACTD_STORE_SCRATCH_DIR": absent}, expect=1).error

        run("compact", table.url)

        table.assert_fully_merged()
        assert host.call("sweep") == len(inputs)
        table.fragment(host, ssts=1, rows=10)
        table.check(host, lookups=2)
    table.check_reopened()
