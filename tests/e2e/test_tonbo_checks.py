"""`verify` agrees with the real Tonbo, and the same check stops compactd's own faults before a publish."""

import json
from dataclasses import replace

import pytest

from support.binary import EXIT_REFUSED, run
from support.daemon import daemon, dataset_config
from support.store import DiskStore
from support.tonbo import HostError, Table
from support.wait import wait_until

OWN_FAULT = "a bug in compactd"
# Each with what the check says of it.
OUTPUT_BUGS = {
    "row_dropped": "do not add up",
    "row_repeated": "are not the same rows",
    "entries_swapped": "not in order",
    "undecodable_output": ".parquet: ",
}
SEGMENT_BUGS = {"records_swapped": "order of their keys", "output_unlisted": "does not list the SSTs"}
BUGS = OUTPUT_BUGS | SEGMENT_BUGS


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    table = Table(DiskStore(tmp_path_factory.mktemp("tonbo").resolve()))
    with table.host() as host:
        table.fragment(host, ssts=4, rows=60, keys=200)
    return table


@pytest.fixture
def table(original, tmp_path):
    return replace(original, store=original.store.copy(tmp_path.name))


def assert_untouched(table, original):
    assert (table.head(), table.uncommitted()) == (original.head(), set())
    with table.host() as host:
        assert host.scan() == table.model


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_stops_compact(table, original, bug):
    error = run("compact", table.url, env={"TEST_PLANTED_BUG": bug}, expect=EXIT_REFUSED).error

    assert OWN_FAULT in error
    assert BUGS[bug] in error
    assert table.stored_files() == original.stored_files()
    assert_untouched(table, original)


@pytest.mark.parametrize("bug", OUTPUT_BUGS)
def test_a_planted_bug_in_an_early_round_is_not_blamed_on_the_table(table, original, bug):
    result = run("compact", table.url, "--memory-budget=4MiB", env={"TEST_PLANTED_BUG": bug}, expect=EXIT_REFUSED)

    assert OWN_FAULT in result.error
    assert_untouched(table, original)


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_stops_the_daemon_s_publish(table, original, tmp_path, bug):
    with daemon(tmp_path, dataset_config(table.store), env={"TEST_PLANTED_BUG": bug}) as running:
        running.wait_for_at_least("compactd_failures_total", 1, kind="defect")
        assert running.stop() == 0

    assert BUGS[bug] in running.log_file.read_text()
    assert_untouched(table, original)


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_stops_a_sharded_job(table, original, bug):
    job, env = ("compact", table.url, "--job-id", "j", "--of", 1), {"TEST_PLANTED_BUG": bug}
    run(*job, "--shard", 0, env=env, expect=EXIT_REFUSED if bug in OUTPUT_BUGS else 0)

    error = run(*job, "--orchestrate", env=env, expect=EXIT_REFUSED).error

    assert OWN_FAULT in error
    assert BUGS[bug] in error
    assert_untouched(table, original)


def is_misread(table):
    """By a scan or a lookup, and without the WAL, which would put the newest rows back."""
    for segment in table.store.root.glob("wal/*.tonwal"):
        segment.unlink()
    try:
        with table.host(commits_per_sst=100) as host:
            keys = sorted(table.model)
            # The host's clock has gone with the WAL, and has to pass the stored commits again.
            for _ in range(5):
                host.call("ingest", rows=[[keys[0], table.model[keys[0]]]])
            return host.scan() != table.model or any(not host.call("lookup", key=key) for key in keys[::10])
    except HostError:
        return True


def empty_the_bloom_filter(table):
    key = f"sst/{table.ssts()[0]['data_path']}"
    sst = table.store.read(key)
    # The filter is all of a small file but a few kilobytes at each end.
    table.store.write(key, sst[:20_000] + bytes(len(sst) - 40_000) + sst[-20_000:])


def edit_segment(table, change):
    key = table.segment_key()
    segment = json.loads(table.store.read(key))
    change(segment)
    table.store.write(key, json.dumps(segment).encode())


def edit_oldest_sst(table, change):
    edit_segment(table, lambda segment: change(segment["records"][1]["value"]["payload"]["ssts"][0][0]))


DAMAGE = {
    "bloom filter": empty_the_bloom_filter,
    "max_key": lambda table: edit_oldest_sst(table, lambda sst: sst["stats"].update(max_key=sst["stats"]["min_key"])),
    "min_commit_ts": lambda table: edit_oldest_sst(table, lambda sst: sst["stats"].update(min_commit_ts=99)),
    "key columns": lambda table: edit_oldest_sst(table, lambda sst: sst.update(delete_path=sst["data_path"])),
    "order of their keys": lambda table: edit_segment(table, lambda segment: segment["records"].reverse()),
    "beyond the head": lambda table: edit_segment(table, lambda segment: segment.update(txn_id=99)),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_verify_rejects_what_tonbo_misreads(table, cause):
    DAMAGE[cause](table)

    result = run("verify", table.url, expect=EXIT_REFUSED)

    assert cause in result.stdout + result.error
    assert is_misread(table)


def test_a_healthy_table_is_read_right_and_passes(table):
    run("verify", table.url)

    assert not is_misread(table)


def test_verify_accepts_what_tonbo_s_own_compaction_writes(table):
    with table.host(own_compaction=True):
        wait_until(lambda: len(table.ssts()) == 1 and not table.uncommitted(), "Tonbo has compacted")

        run("verify", table.url)
