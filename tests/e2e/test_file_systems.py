"""Shared mounts, roots that are replaced, and PID namespaces. `support/mount.c` imitates the mounts."""

import os
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from support import datasets, reads
from support.binary import BINARY, DELETE, EXIT_FAILURE, EXIT_LOST_CAS, KEEP_NOTHING, finish, report, run, start
from support.daemon import daemon, dataset_config
from support.rfdb import Database
from support.store import DiskStore
from support.tonbo import Table
from support.wait import TIMEOUT_SECONDS, wait_until

HEAD_LOCK = "manifest/version/head.json.lock"


@pytest.fixture(scope="module")
def mount(tmp_path_factory):
    """Gives the variables under which compactd sees a mount of a kind, with the quirks of `mount.c`."""
    directory = tmp_path_factory.mktemp("mount")
    library, source = directory / "mount.so", Path(__file__).parent / "support/mount.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)

    def variables(*quirks, kind="nfs4", options="rw"):
        table = directory / f"{kind}-{options}"
        table.write_text(f"1 0 0:40 / / rw - {kind} filer:/ {options}\n")
        return {"LD_PRELOAD": str(library), "MOUNT_TABLE": str(table), "MOUNT_QUIRKS": " ".join(quirks)}

    return variables


@pytest.fixture(scope="module")
def original_table(tmp_path_factory):
    table = Table(DiskStore(tmp_path_factory.mktemp("table")))
    with table.host() as host:
        table.fragment(host, 3, 50)
    return table


@pytest.fixture
def table(original_table, tmp_path):
    return replace(original_table, store=original_table.store.copy(tmp_path.name))


@pytest.fixture
def database(tmp_path):
    database = Database.create(tmp_path / "graph.rfdb")
    with database.server() as server:
        server.fill(4)
    return database


def compact_and_collect(url, env):
    """Returns what each of the two commands has logged."""
    return [run("compact", url, env=env).stderr, run("gc", url, *KEEP_NOTHING, *DELETE, env=env).stderr]


def own_files(root):
    names = ("tmp", "locks", "staging")
    return {path for name in names for path in root.glob(f"compactd/{name}/**/*") if path.is_file()}


@pytest.mark.parametrize("quirk", ["no-directory-sync", "no-links", "resent-links"])
def test_every_format_is_compacted_and_collected(fragmented, table, database, mount, quirk):
    rows, graph = reads.rows(fragmented.open()), database.graph()

    logs = [log for url in (fragmented.url, table.url, database.url) for log in compact_and_collect(url, mount(quirk))]

    assert {log.count("cannot sync a directory") for log in logs} == {int(quirk == "no-directory-sync")}
    assert fragmented.worst_cell() == 1
    assert reads.rows(fragmented.open()) == rows
    table.assert_fully_merged()
    assert not table.uncommitted()
    table.check_reopened()
    assert database.segments() == set(database.level1().values())
    assert database.graph() == graph
    assert not own_files(fragmented.root) | own_files(table.store.root) | own_files(database.root)


def test_a_directory_sync_that_fails_stops_a_publish_and_a_collection(fragmented, mount):
    tip, failing = fragmented.tip(), mount("failing-directory-sync")

    assert "cannot sync" in run("compact", fragmented.url, env=failing, expect=EXIT_FAILURE).error

    assert fragmented.tip() == tip
    assert "cannot sync" in run("gc", fragmented.url, *KEEP_NOTHING, *DELETE, env=failing, expect=EXIT_FAILURE).error


def test_without_locks_only_the_formats_whose_writers_need_them_stop(fragmented, table, mount, tmp_path):
    env = mount("refused-locks")

    assert "working file locks" in run("compact", fragmented.url, env=env, expect=EXIT_FAILURE).error
    with daemon(tmp_path, dataset_config(table.store), env=env) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        assert running.stop() == 0

    table.assert_fully_merged()
    table.check_reopened()


def test_locks_that_stay_on_one_node_draw_one_warning(fragmented, mount):
    assert run("compact", fragmented.url, env=mount(options="rw,nolock")).stderr.count("may not reach other nodes") == 1


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_shard_leaves_the_files_of_another_node_alone(store, mount, has_locks):
    schema = datasets.embedding_schema(256, lsh_bits=2)
    datasets.create(store, schema, datasets.batches(), lambda a: {"_anchor": a, "embedding": datasets.vector(a, 256)})
    rows, job = reads.rows(store.open()), ("compact", store.url, "--job-id", "j", "--of", 1)
    second_node = mount() if has_locks else mount("unseen-locks", options="rw,nolock")

    with start(*job, "--shard", 0, "--write-rate", "100KiB/s", env=mount()) as first:
        wait_until(lambda: any(store.root.glob("compactd/tmp/*/*")), "a merge writes")
        first.send_signal(signal.SIGSTOP)
        run("compact", store.url, "--job-id", "other", "--of", 1, "--shard", 0, env=second_node)
        first.send_signal(signal.SIGCONT)
        finish(first)

    assert report(*job, "--orchestrate", env=second_node)["merges"] == 4
    assert reads.rows(store.open()) == rows


def test_staged_segments_stay_until_their_process_has_died(database, mount, tmp_path):
    graph, job = database.graph(), ("compact", database.url, "--job-id", "j", "--of", 1)
    waiting = {"url": database.url, "level0_threshold": 1, "publish_after_quiet": "1h"}
    with daemon(tmp_path, waiting, env=mount()) as running:
        running.wait_for_metric("compactd_merges_total", 1)
        staged = set(database.root.glob("compactd/staging/*"))
        run(*job, "--shard", 0, env=mount())
        assert staged
        assert staged <= own_files(database.root)
        running.stop(signal.SIGKILL)

    assert report(*job, "--orchestrate", env=mount())["merges"] == 1
    run("compact", database.url, env=mount())

    assert not own_files(database.root)
    assert database.graph() == graph


def test_what_the_first_release_has_left_is_cleared(table, database, mount):
    table.store.write(HEAD_LOCK, b'{"version":1,"held_by":"compactd"}\n')
    DiskStore(database.root).write("compactd/staged/0123456789abcdef.seg", b"")
    DiskStore(database.root).write("compactd/tmp/scratch-0123456789ab/.tmpabcdef", b"")

    run("compact", table.url, env=mount())
    assert not table.uncommitted()
    # On a shared mount, nothing shows that its process is dead.
    run("compact", database.url, env=mount())
    assert len(database.leftovers()) == 2
    run("compact", database.url)
    assert not database.leftovers()


def test_two_daemons_on_a_shared_mount_take_turns(fragmented, mount, tmp_path):
    (tmp_path / "second").mkdir()
    with daemon(tmp_path, dataset_config(fragmented), env=mount()) as first:
        first.wait_for_metric("compactd_publishes_total", 1)
        other_node = mount("unseen-locks", options="rw,nolock")
        assert "holds the lease" in run("gc", fragmented.url, *DELETE, env=other_node, expect=EXIT_LOST_CAS).error
        with daemon(tmp_path / "second", dataset_config(fragmented), env=other_node) as second:
            assert first.stop() == 0
            datasets.append(fragmented, datasets.batches(1, first=0))
            second.wait_for_metric("compactd_publishes_total", 1)
    assert len(reads.stored_anchors(fragmented.open())) == 200


def test_the_stand_in_for_a_deleted_file_is_no_object(fragmented):
    fragmented.write("refs/.nfs00000000012a4f3b00000007", b"")
    run("compact", fragmented.url)
    run("gc", fragmented.url, *KEEP_NOTHING, *DELETE)
    assert len(reads.stored_anchors(fragmented.open())) == 160


def point(link, target):
    staged = link.with_name("next")
    staged.symlink_to(target)
    staged.replace(link)


@pytest.mark.parametrize("is_link", [True, False])
def test_the_daemon_follows_its_root_and_keeps_the_two_trees_apart(fragmented, tmp_path, is_link):
    name, successor = tmp_path / "current", fragmented.copy("successor")
    datasets.append(successor, datasets.batches(1, first=0))
    rows, inputs = reads.rows(successor.open()), [successor.bucket_key(bucket) for bucket in successor.buckets()]
    if is_link:
        point(name, fragmented.root)
    else:
        fragmented.root.rename(name)

    with daemon(tmp_path, dataset_config(DiskStore(name)) | {"retention": "1s"}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        if is_link:
            point(name, successor.root)
        else:
            name.rename(fragmented.root)
            running.wait_until(lambda: "does not exist" in running.get("/status.json"), "it misses the root")
            assert not name.exists()
            successor.root.rename(name)
        running.wait_for_metric("compactd_publishes_total", 2)
        left_behind = fragmented.contents()
        running.wait_until(lambda: not all((name / key).exists() for key in inputs), "the new tree is collected")
        assert running.stop() == 0

    assert DiskStore(name).worst_cell() == 1
    assert reads.rows(DiskStore(name).open()) == rows
    assert fragmented.contents() == left_behind


def test_a_link_takes_no_retention_along_to_a_store_that_has_it_off(fragmented, tmp_path):
    link, kept = tmp_path / "current", fragmented.copy("kept")
    datasets.raw(kept.at("other"), datasets.batches(1, first=0))
    point(link, fragmented.root)

    with daemon(
        tmp_path, dataset_config(DiskStore(link)) | {"retention": "1s"}, dataset_config(kept.at("other"))
    ) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        point(link, kept.root)
        running.wait_until(lambda: "nothing is collected" in running.log_file.read_text(), "it warns")


def test_a_server_is_seen_from_another_pid_namespace(database):
    as_root = [] if os.geteuid() == 0 else ["sudo", "-n"]
    container = [*as_root, "unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    # A shard never takes the lock, so only the survey can have seen it.
    command = [*container, str(BINARY), "compact", database.url, "--job-id", "j", "--of", "1", "--shard", "0"]
    with database.server():
        result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS, check=False)

    assert result.returncode == EXIT_LOST_CAS, result.stderr
    assert "LOCK" in result.stderr
