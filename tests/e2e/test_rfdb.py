"""RFDB databases, written and read by the real server."""

import contextlib
import itertools
import json
import random
import signal
import subprocess
import time

import pytest

from support.binary import BINARY, DELETE, EXIT_LOST_CAS, EXIT_REFUSED, EXIT_USAGE, KEEP_NOTHING, report, run
from support.daemon import daemon
from support.rfdb import IN_SHARD, SHARDS, Database, edge, node
from support.wait import TIMEOUT_SECONDS

LOW, HIGH = (f"{directory}/file.js" for directory in IN_SHARD)
RENAMES = "?rename,?renameat,renameat2"
SYNCS = "fsync,fdatasync"


@pytest.fixture(scope="module")
def blank(tmp_path_factory):
    return Database.create(tmp_path_factory.mktemp("rfdb") / "blank.rfdb")


@pytest.fixture(scope="module")
def original(blank):
    database = blank.copy(blank.root.with_name("original.rfdb"))
    with database.server() as server:
        server.fill(commits=2)
    database.own_compaction()
    with database.server() as server:
        server.churn(random.Random(0), steps=10)
        server.commit([node("doomed", LOW)])
        server.delete("doomed")
        server.commit([node("last", HIGH)])
    return database


@pytest.fixture(scope="module")
def graph(original):
    return original.graph()


@pytest.fixture
def empty(blank, tmp_path):
    return blank.copy(tmp_path / "graph.rfdb")


@pytest.fixture
def small(original, tmp_path):
    """Both levels in both shards, with tombstones, and no server."""
    return original.copy(tmp_path / "graph.rfdb")


def dataset(database):
    return {"url": database.url, "min_publish_interval": "10ms"}


def assert_folded(database):
    [field] = report("status", database.url)["fields"]
    assert field["fragments"] == len(database.level1())
    assert {"name": "stored_tombstones", "value": 0} in field["readings"]
    assert not database.leftovers()
    run("verify", database.url)


def write_and_restart(database, graph):
    """Checks that the server holds `graph` and can add to it. Returns the result."""
    with database.server() as server:
        assert server.graph() == graph
        server.commit([node("low", LOW), node("high", HIGH)], [edge("low", "high")])
        after = server.graph()
    assert after.files() == graph.files() | {"low": LOW, "high": HIGH}
    assert database.graph() == after
    return after


@pytest.mark.parametrize("seed", range(3))
def test_random_commits_deletes_and_moves_read_the_same_afterwards(empty, seed):
    rng, graph = random.Random(seed), empty.graph()
    for _ in range(3):
        with empty.server() as server:
            assert server.graph() == graph
            server.churn(rng, steps=15)
            graph = server.graph()

        run("compact", empty.url)

        assert_folded(empty)
    assert graph.nodes
    assert graph.edges
    write_and_restart(empty, graph)


def test_segments_equal_the_servers_own_byte_for_byte(empty, tmp_path):
    with empty.server() as server:
        server.fill(commits=6)
    theirs = empty.copy(tmp_path / "theirs.rfdb")
    theirs.own_compaction()

    result = report("compact", empty.url)

    assert len(empty.level1()) == len(theirs.level1()) == 2 * SHARDS
    for key, path in theirs.level1().items():
        assert empty.level1()[key].read_bytes() == path.read_bytes(), key
    counts = [result[name] for name in ("shards_merged", "nodes_merged", "edges_merged", "tombstones_removed")]
    assert counts == [SHARDS, 66, 120, 0]
    assert result["manifest"] == str(empty.version())


def files_after_each_compaction(database, tmp_path):
    """The server's outcome, which shows that the input provokes its fault, and ours."""
    theirs = database.copy(tmp_path / "theirs.rfdb")
    theirs.own_compaction()
    run("compact", database.url)
    return theirs.graph().files(), database.graph().files()


def test_a_deleted_node_stays_deleted_when_only_another_shard_has_new_segments(empty, tmp_path):
    with empty.server() as server:
        server.commit([node("kept", LOW), node("deleted", LOW)])
    empty.own_compaction()
    with empty.server() as server:
        server.delete("deleted")
        server.commit([node("other", HIGH)])

    theirs, ours = files_after_each_compaction(empty, tmp_path)

    assert "deleted" in theirs
    assert ours == {"kept": LOW, "other": HIGH}


def test_a_node_that_moved_to_a_higher_shard_stays_there(empty, tmp_path):
    with empty.server() as server:
        server.commit([node("moved", LOW)])
        server.commit([node("moved", HIGH)])

    assert files_after_each_compaction(empty, tmp_path) == ({"moved": LOW}, {"moved": HIGH})


def killed_after(database, calls, nth):
    """False if the command made fewer calls.

    strace counts calls by thread, and the commit moves between threads. So it only pauses after each, and we count.
    """
    options = ["--daemonize", "--status=successful", f"--trace={calls}", f"--inject={calls}:delay_exit=15ms"]
    command = ["strace", "-f", "-qq", *options, BINARY, "compact", database.url]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        steps = (line for line in process.stderr if "(DELAYED)" in line)
        if next(itertools.islice(steps, nth - 1, None), None):
            process.kill()
        _, stderr = process.communicate(timeout=TIMEOUT_SECONDS)
    assert process.returncode in (0, -signal.SIGKILL), stderr
    return process.returncode != 0


@pytest.mark.parametrize("calls", [RENAMES, SYNCS], ids=["rename", "sync"])
def test_a_kill_at_each_step_leaves_the_old_state_or_the_new(original, graph, tmp_path, calls):
    versions = set()
    for nth in itertools.count(1):
        database = original.copy(tmp_path / f"{nth}.rfdb")
        if not killed_after(database, calls, nth):
            break
        versions.add(database.version())
        # On a copy, so that one rerun meets what the kill left, and one what the server made of it.
        written = database.copy(tmp_path / f"{nth}-written.rfdb")
        for survivor, expected in (database, graph), (written, write_and_restart(written, graph)):
            run("compact", survivor.url)

            assert_folded(survivor)
            run("gc", survivor.url, *KEEP_NOTHING, *DELETE)
            assert survivor.segments() == set(survivor.level1().values())
            assert survivor.graph() == expected
    assert versions == {original.version(), original.version() + 1}


def test_a_kill_during_the_merge_changes_nothing_that_the_server_reads(small, graph):
    before = small.contents()

    assert killed_after(small, SYNCS, 1)

    assert small.leftovers()
    assert before.items() <= small.contents().items()
    assert small.graph() == graph
    run("compact", small.url)
    assert_folded(small)


@pytest.mark.parametrize("server_runs", [False, True])
def test_a_fold_is_committed_only_if_no_server_has_written_since(small, graph, server_runs):
    job = ("compact", small.url, "--job-id", "j", "--of", 2)
    for shard in range(2):
        run(*job, "--shard", shard)
    if server_runs:
        graph = write_and_restart(small, graph)

    result = report(*job, "--orchestrate")

    assert (result["merges"], result["merges_dropped"]) == ((0, 1) if server_runs else (1, 0))
    assert not small.leftovers()
    assert small.graph() == graph


@pytest.fixture
def uncommitted(small):
    """What a server leaves that is killed between writing a full manifest and moving the pointer."""
    pointer = (small.root / "current.json").read_bytes()
    with small.server() as server:
        server.call("addNodes", nodes=[node("uncommitted", LOW)])
        server.call("flush")
    path = small.manifest_file()
    (small.root / "current.json").write_bytes(pointer)
    assert path.name == f"{small.version() + 1:06}.json"
    return path


def test_a_killed_servers_manifest_never_replaces_our_commit(small, graph, uncommitted, tmp_path):
    for nth in itertools.count(1):
        database = small.copy(tmp_path / f"{nth}.rfdb")
        assert killed_after(database, RENAMES, nth)
        if database.version() > small.version():
            break

    assert database.graph() == graph


def test_gc_removes_a_killed_servers_manifest_with_its_segments(small, graph, uncommitted):
    run("gc", small.url, *KEEP_NOTHING, *DELETE)

    assert not uncommitted.exists()
    write_and_restart(small, graph)


@pytest.mark.parametrize("command", [("compact",), ("gc", *KEEP_NOTHING, *DELETE)], ids=["compact", "gc"])
def test_a_running_server_is_left_alone(small, graph, command):
    with small.server() as server:
        before = small.version(), small.segments()

        assert "LOCK" in run(command[0], small.url, *command[1:], expect=EXIT_LOST_CAS).error

        assert (small.version(), small.segments()) == before
        assert server.graph() == graph


def test_the_daemon_waits_for_the_server_to_stop(small, graph, tmp_path):
    with contextlib.ExitStack() as stack:
        stack.enter_context(small.server())
        version = small.version()
        with daemon(tmp_path, dataset(small)) as running:
            running.wait_for_metric("compactd_deferred", 1, reason="locked")
            running.wait_until(lambda: "LOCK" in running.get("/status.json"), "the page gives the reason")
            assert small.version() == version

            stack.close()

            running.wait_for_metric("compactd_publishes_total", 1)
            running.wait_until(lambda: not running.scrape().total("compactd_deferred", reason="locked"), "it resumes")
            assert running.stop() == 0
    assert_folded(small)
    assert small.graph() == graph


def test_the_daemon_folds_a_shard_at_four_segments(empty, tmp_path):
    with empty.server() as server:
        for n in range(3):
            server.commit([node(f"low{n}", LOW), node(f"high{n}", HIGH)])
    reached = empty.copy(tmp_path / "reached.rfdb")
    with reached.server() as server:
        server.commit([], [edge("low0", "low1")])
    version = empty.version()

    with daemon(tmp_path, dataset(empty), dataset(reached)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        now = time.time()
        for database in empty, reached:
            running.wait_for_at_least("compactd_last_success_timestamp_seconds", now, dataset=database.url)
        assert running.stop() == 0

    assert reached.level1()
    assert empty.version() == version
    run("compact", empty.url, "--threshold", 4)
    assert empty.version() == version
    lower = empty.copy(tmp_path / "lower.rfdb")
    run("compact", empty.url, "--threshold", 3)
    assert_folded(empty)
    with daemon(tmp_path, dataset(lower) | {"level0_threshold": 3}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)


def test_gc_frees_replaced_segments_only_when_asked(small, graph):
    assert report("compact", small.url)["tombstones_removed"] > 0
    before = small.segments()

    run("gc", small.url, *KEEP_NOTHING)
    assert small.segments() == before

    run("gc", small.url, *KEEP_NOTHING, *DELETE)
    assert small.segments() == set(small.level1().values()) < before
    write_and_restart(small, graph)


def test_gc_spares_a_tagged_version(empty):
    with empty.server() as server:
        server.fill(commits=2)
        version, tagged = empty.version(), empty.segments()
        server.call("tagSnapshot", version=version, tags={"release": "1"})
        server.commit([node("later", LOW)])
        graph = server.graph()
    run("compact", empty.url)

    run("gc", empty.url, *KEEP_NOTHING, *DELETE)

    assert empty.segments() == tagged | set(empty.level1().values())
    with empty.server() as server:
        assert server.call("findSnapshot", tagKey="release", tagValue="1")["version"] == version
        assert server.graph() == graph


@pytest.mark.parametrize("place", ["manifest", "descriptor", "segment"])
def test_an_unknown_field_or_segment_version_is_refused_by_name(small, place):
    if place == "segment":
        path = max(small.segments(), key=lambda path: path.name)
        path.write_bytes(b"SGV2" + (77).to_bytes(2, "little") + path.read_bytes()[6:])
    else:
        manifest = small.manifest()
        (manifest if place == "manifest" else manifest["added_node_segments"][0])["novelty"] = 1
        small.manifest_file().write_text(json.dumps(manifest))
    before = small.version(), small.segments()

    error = run("compact", small.url, expect=EXIT_REFUSED).error

    assert ("version 77" if place == "segment" else "novelty") in error
    assert (small.version(), small.segments()) == before


@pytest.mark.parametrize("command", ["verify", "compact"])
def test_a_truncated_segment_is_refused_by_name(small, command):
    # Edges are read when the nodes have been merged.
    path = max((path for path in small.segments() if "edges" in path.name), key=lambda path: path.name)
    path.write_bytes(path.read_bytes()[:-10])

    result = run(command, small.url, expect=EXIT_REFUSED)

    assert path.name in result.stdout + result.error
    assert not small.leftovers()


def test_status_plan_and_verify_change_nothing_and_work_beside_a_server(small):
    with small.server():
        before = small.contents()

        [field] = report("status", small.url)["fields"]
        assert (field["field"], field["cells"]) == ("graph", 2 * SHARDS)
        [merge] = report("plan", small.url)["merges"]
        assert (merge["inputs"], merge["outputs"]) == (field["fragments"], 2 * SHARDS)
        run("verify", small.url)

        assert small.contents() == before


def test_flush_says_that_it_does_not_apply(small):
    assert "not apply" in run("flush", small.url, expect=EXIT_USAGE).error
