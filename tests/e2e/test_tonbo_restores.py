"""A Tonbo table that is restored from a backup, or dropped and created anew, while compactd works on it."""

import base64
import json
import os
import signal

import pytest
from blake3 import blake3

from support.binary import report, run, start
from support.daemon import daemon, dataset_config
from support.proxy import Request, Response
from support.s3 import S3Store
from support.tonbo import Table, restore
from support.wait import TIMEOUT_SECONDS, wait_until

JOB = ("--job-id", "j", "--of", 1)
AN_HOUR = 3600


@pytest.fixture
def table(store):
    return Table(store, ["Int64"])


def write(table, values):
    """One SST for each pair of values, which go to two keys of its own."""
    with table.host() as host:
        for first, second in values:
            key = 2 * len(table.ssts())
            table.flush(host, {(key,): first, (key + 1,): second})


UNDONE = [(11, 12), (13, 14)]
# The same values in other rows give the same entries in the manifest.
REDONE = [(12, 11), (14, 13)]


@pytest.fixture
def backup(table):
    """The table has two SSTs from before it, and two from after."""
    write(table, [(1, 2), (3, 4)])
    copy = table.store.copy("backup")
    write(table, UNDONE)
    return copy.root


def restore_and_redo(table, backup, keeps_files=True):
    entries = table.ssts()
    restore(table.store.root, backup, keeps_files=keeps_files)
    write(table, REDONE)
    assert table.ssts() == entries


def age_files(table):
    for key in table.stored_files():
        path = table.store.root / key
        os.utime(path, (path.stat().st_atime, path.stat().st_mtime - AN_HOUR))


def assert_reads_right_once_merged(table):
    run("compact", table.url)
    table.assert_fully_merged()
    # Two more flushes, so that the WAL no longer has the rows in question.
    with table.host() as host:
        for key in (100, 101):
            table.flush(host, {(key,): 1} | {(200 + row,): row for row in range(100)})
    table.check_reopened()


def make_result_version_1(table):
    """As the first release wrote it: the inputs by their paths, and no account of rows."""
    [path] = table.store.root.glob("compactd/jobs/j/shard-*.json")
    result = json.loads(path.read_text())
    for edit in result["edits"]:
        new = json.loads(base64.b64decode(edit["detail"]))["replacement"]
        old = {name: new[name] for name in ("level", "outputs", "dropped_tombstone")}
        old["inputs"] = [sst["data_path"] for sst in new["inputs"]]
        edit["detail"] = base64.b64encode(json.dumps(old).encode()).decode()
        del edit["rows"]
    content = json.dumps(result).encode()
    path.unlink()
    path.with_name(f"shard-0-of-1.{blake3(content).hexdigest()}.json").write_bytes(content)


@pytest.mark.parametrize("result", ["of new files", "of old files", "version 1"])
def test_a_merge_of_rows_that_a_restore_undid_is_dropped(table, backup, result):
    if result == "of old files":
        age_files(table)
    run("compact", table.url, *JOB, "--shard", 0)
    if result == "version 1":
        make_result_version_1(table)
    restore_and_redo(table, backup)

    assert report("compact", table.url, *JOB, "--orchestrate")["manifest"] is None

    assert_reads_right_once_merged(table)


@pytest.mark.parametrize("margin", ["off", "0"])
def test_a_version_1_result_is_published_beside_newer_rows(table, margin):
    with table.host() as host:
        table.fragment(host, ssts=3, rows=30, keys=60)
        run("compact", table.url, *JOB, "--shard", 0, env={"COMPACTD_DATASET_TOMBSTONE_MARGIN": margin})
        make_result_version_1(table)
        table.fragment(host, ssts=1, rows=30, keys=60)

        run("compact", table.url, *JOB, "--orchestrate")

        assert len(table.ssts()) == 2
        table.check(host)


def test_a_result_is_published_in_a_copy_whose_files_have_other_times(table, backup):
    age_files(table)
    run("compact", table.url, *JOB, "--shard", 0)
    age_files(table)

    run("compact", table.url, *JOB, "--orchestrate")

    assert len(table.ssts()) == 1


def test_a_merge_does_not_apply_to_a_new_table_with_the_same_files(table):
    write(table, UNDONE)
    run("compact", table.url, *JOB, "--shard", 0)
    entries = table.ssts()
    restore(table.store.root, None, keeps_files=True)
    write(table, UNDONE)
    assert table.ssts() == entries

    assert report("compact", table.url, *JOB, "--orchestrate")["manifest"] is None


def test_a_job_whose_inputs_another_run_has_merged_blames_no_writer(table, backup):
    run("compact", table.url, *JOB, "--shard", 0)
    run("compact", table.url)

    for arguments in ([*JOB, "--orchestrate"], []):
        result = run("compact", table.url, *arguments, "--json")

        assert (result.json()["manifest"], result.json()["conflicts"], result.stderr) == (None, 0, "")


def open_ssts(process):
    descriptors = list(os.scandir(f"/proc/{process.pid}/fd"))
    return sum(os.path.realpath(descriptor).endswith(".parquet") for descriptor in descriptors)


@pytest.mark.parametrize("keeps_files", [False, True])
def test_a_daemon_drops_the_merge_that_a_restore_overtakes(table, backup, tmp_path, keeps_files):
    with daemon(tmp_path, dataset_config(table.store), read_rate="2MiB/s") as running:
        running.wait_until(lambda: open_ssts(running.process) >= 3, "it has opened an SST that will be undone")
        running.process.send_signal(signal.SIGSTOP)
        restore_and_redo(table, backup, keeps_files)
        running.process.send_signal(signal.SIGCONT)

        running.wait_for_metric("compactd_publishes_total", 1)

    assert_reads_right_once_merged(table)


def test_inputs_that_a_restore_takes_from_under_a_merge_are_not_called_damaged(table, backup):
    with start("compact", table.url, "--read-rate=1MiB/s") as process:
        wait_until(lambda: open_ssts(process), "it has opened an SST")
        process.send_signal(signal.SIGSTOP)
        restore(table.store.root, backup)
        process.send_signal(signal.SIGCONT)

        _, errors = process.communicate(timeout=TIMEOUT_SECONDS)

    assert process.returncode == 1
    assert "replaced while it read them" in errors


@pytest.mark.parametrize("change", ["restore", "drop and create"])
def test_a_daemon_notices_another_table_at_the_same_place_in_the_log(table, tmp_path, change):
    write(table, [(1, 2)])
    backup = table.store.copy("backup").root
    write(table, UNDONE)
    with daemon(tmp_path, dataset_config(table.store)) as running:
        running.wait_for_metric("compactd_fragments", 1)
        head = table.head()
        running.process.send_signal(signal.SIGSTOP)
        if change == "restore":
            restore(table.store.root, backup)
        else:
            restore(table.store.root, None)
            table = Table(table.store, ["UInt64"], ["Dictionary(Int8, Utf8)"])
            write(table, [(5, 6)])
        write(table, [*REDONE, (7, 8)])
        assert table.head() == head
        inputs = table.live_files()
        running.process.send_signal(signal.SIGCONT)

        running.wait_for_metric("compactd_publishes_total", 2)

    assert table.obsolete_files() == inputs
    with table.host() as host:
        assert host.call("sweep") == len(inputs)
    assert_reads_right_once_merged(table)


def test_a_publish_in_doubt_is_not_sent_again_into_a_restored_log(table, backup, s3_endpoint, proxy):
    remote = S3Store.in_new_bucket(s3_endpoint)
    for key in table.store.list_keys():
        remote.write(key, table.store.read(key))
    doubtful_segment, undone_segments = table.segment_key(ahead=1), [table.segment_key(ahead=n) for n in (-1, 0)]
    old_head = (backup / "manifest/version/head.json").read_bytes()

    def fail_and_restore(request):
        if request.method != "PUT" or not request.path.endswith(doubtful_segment):
            return None
        proxy.hook = lambda _: None
        remote.write("manifest/version/head.json", old_head)
        for key in undone_segments:
            credentials = {"authorization": request.headers["authorization"]}
            proxy.forward(Request("DELETE", f"/{remote.bucket}/{key}", credentials, b""))
        return Response(400)

    proxy.hook = fail_and_restore

    result = report("compact", remote.via(proxy.endpoint).url, "--retries=1")

    assert result["manifest"] is None
    assert remote.read("manifest/version/head.json") == old_head
    assert {key for key in remote.list_keys() if key == doubtful_segment or "-compactd-" in key} == set()
