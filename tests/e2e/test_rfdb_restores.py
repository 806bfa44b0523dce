"""An RFDB database that is restored or made anew is another one, even at the same version and with the same sizes."""

import base64
import json
import shutil
import signal
import subprocess

import blake3
import pytest

from support.binary import BINARY, report, run
from support.daemon import daemon
from support.rfdb import IN_SHARD, Database, edge, node
from support.wait import TIMEOUT_SECONDS

FILE = f"{IN_SHARD[0]}/file.js"


def written(root, line=1, deleted="a", has_edges=True):
    database = Database.create(root)
    with database.server() as server:
        for name in ("a", "b"):
            server.commit([node(name, FILE, line=line)])
        for name in ("c", "d"):
            server.commit([node(name, FILE, line=line)], [edge(name, "c", line=line)] if has_edges else [])
        server.delete(deleted)
    return database


@pytest.fixture
def database(tmp_path):
    return written(tmp_path / "graph.rfdb")


@pytest.fixture(params=[{"line": 2}, {"deleted": "b"}], ids=["other rows", "other tombstone"])
def twin(request, database, tmp_path):
    twin = written(tmp_path / "twin.rfdb", **request.param)

    def shape(copy):
        return copy.version(), {path.name: path.stat().st_size for path in copy.segments()}

    assert shape(twin) == shape(database)
    assert twin.graph() != database.graph()
    return twin


def job(database):
    return "compact", database.url, "--job-id", "j", "--of", 1


def strip_result(database):
    """Makes the worker's result one of release 0.1.0, which has no digest of the inputs and no account of the rows."""
    [path] = database.root.glob("compactd/jobs/j/*.json")
    result = json.loads(path.read_text())
    [edit] = result["edits"]
    detail = json.loads(base64.b64decode(edit["detail"]))
    del edit["rows"], detail["digest"]
    edit["detail"] = base64.b64encode(json.dumps(detail).encode()).decode()
    content = json.dumps(result).encode()
    path.unlink()
    path.with_name(f"shard-0-of-1.{blake3.blake3(content).hexdigest()}.json").write_bytes(content)


@pytest.mark.parametrize("is_older_result", [False, True])
def test_a_fold_does_not_apply_to_a_twin(database, twin, is_older_result):
    run(*job(database), "--shard", 0)
    if is_older_result:
        strip_result(database)
    database.restore(twin)

    result = report(*job(database), "--orchestrate")

    assert (result["merges"], result["merges_dropped"]) == (0, 1)
    assert not database.leftovers()
    assert database.graph() == twin.graph()


@pytest.mark.parametrize("is_older_result", [False, True])
def test_a_fold_applies_to_a_restored_copy_of_its_inputs(database, tmp_path, is_older_result):
    backup = database.copy(tmp_path / "backup.rfdb")
    run(*job(database), "--shard", 0)
    if is_older_result:
        strip_result(database)
    database.restore(backup)

    assert report(*job(database), "--orchestrate")["merges"] == 1

    assert database.graph() == backup.graph()


def test_a_restore_just_before_the_lock_is_noticed(database, twin):
    stop_at_lock = ["--trace=flock", f"--trace-path={database.root}/LOCK", "--inject=flock:signal=STOP:when=1"]
    command = ["strace", "-f", "-qq", "--daemonize", *stop_at_lock, BINARY, "compact", database.url, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("stopped by SIGSTOP" in line for line in process.stderr)
            database.restore(twin)
            process.send_signal(signal.SIGCONT)
            stdout, stderr = process.communicate(timeout=TIMEOUT_SECONDS)
        finally:
            process.kill()

    assert process.returncode == 0, stderr
    assert json.loads(stdout)["merges_dropped"] == 1
    assert database.graph() == twin.graph()


@pytest.mark.parametrize("is_made_anew", [False, True])
def test_the_daemon_folds_a_database_that_took_the_place_of_another(tmp_path, is_made_anew):
    database = written(tmp_path / "graph.rfdb", has_edges=False)
    other = written(tmp_path / "other.rfdb", line=2)
    assert other.version() == database.version()

    # Only the other one has enough segments.
    with daemon(tmp_path, {"url": database.url, "level0_threshold": 5}) as running:
        running.wait_for_at_least("compactd_last_success_timestamp_seconds", 1)
        running.process.send_signal(signal.SIGSTOP)
        if is_made_anew:
            shutil.rmtree(database.root)
            other.copy(database.root)
        else:
            database.restore(other)
        running.process.send_signal(signal.SIGCONT)

        running.wait_for_metric("compactd_publishes_total", 1)
        assert running.stop() == 0

    assert database.level1()
    assert database.graph() == other.graph()


def test_commands_with_nothing_to_change_exit_0_and_write_nothing(database):
    run(*job(database), "--shard", 0)
    run("compact", database.url)
    assert report(*job(database), "--orchestrate")["merges"] == 0
    before = database.contents()

    result = report("compact", database.url)

    assert (result["merges"], result["conflicts"]) == (0, 0)
    assert database.contents() == before
