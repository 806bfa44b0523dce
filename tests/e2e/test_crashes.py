"""A killed process, a power loss or a full disk loses nothing, and the next attempt finishes the work."""

import re
import resource
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from support import datasets, reads
from support.binary import BINARY, run, start
from support.daemon import Daemon, daemon, dataset_config, write_config
from support.hashes import hash_text
from support.store import DiskStore
from support.wait import TIMEOUT_SECONDS, wait_until

RENAMES = "?rename,?renameat,renameat2"
SLOWEST = "1KiB/s"
ONE_AT_A_TIME = ("--max-shard-concurrency", "1")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = DiskStore(tmp_path_factory.mktemp("original").resolve())
    datasets.mixed(store)
    return store


@pytest.fixture(scope="module")
def undisturbed(original):
    store = original.copy("undisturbed")
    run("compact", store.url)
    return store


@pytest.fixture
def victim(original, tmp_path):
    return original.copy(tmp_path.name)


@pytest.fixture
def slow(store):
    """A dataset that takes minutes at the lowest read rate."""
    schema = datasets.embedding_schema(256, lsh_bits=2)
    datasets.create(store, schema, datasets.batches(), lambda a: {"_anchor": a, "embedding": datasets.vector(a, 256)})
    return store


def scratch(store):
    return set(store.root.glob(f"compactd/tmp/scratch-v2-{'?' * 12}-{'?' * 12}"))


def traced_compact(store, log, *options):
    command = ["strace", "-f", "-qq", "-y", "-o", log, *options, BINARY, "compact", store.url, *ONE_AT_A_TIME]
    return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS, check=False)


def kill_at(store, log, calls, path=None, nth=1):
    """Kills a run as it enters a system call. strace counts `nth` for each thread by itself."""
    only = ["-P", store.root / path] if path else []
    result = traced_compact(store, log, *only, f"--trace={calls}", f"--inject={calls}:signal=KILL:when={nth}")
    assert result.returncode == -signal.SIGKILL, result.stderr


def assert_recovers(store, original, undisturbed):
    rows = reads.rows(original.open())
    assert store.track_hashes() in (original.track_hashes(), undisturbed.track_hashes())
    assert reads.rows(store.open()) == rows

    run("compact", store.url)

    assert store.track_hashes() == undisturbed.track_hashes()
    assert reads.rows(store.open()) == rows
    run("verify", store.url)


@pytest.mark.parametrize("share", [0, 0.25, 0.5, 0.75, 1])
def test_a_kill_while_reading_inputs_loses_nothing(victim, original, undisturbed, tmp_path, share):
    buckets = victim.buckets()
    kill_at(victim, tmp_path / "trace", "?open,openat", victim.bucket_key(buckets[round(share * (len(buckets) - 1))]))

    assert victim.tip() == original.tip()
    assert_recovers(victim, original, undisturbed)


@pytest.mark.parametrize("calls", ["fsync", RENAMES], ids=["sync", "rename"])
@pytest.mark.parametrize("nth", [1, 2])
def test_a_kill_among_the_first_outputs_loses_nothing(victim, original, undisturbed, tmp_path, calls, nth):
    kill_at(victim, tmp_path / "trace", calls, nth=nth)

    assert victim.tip() == original.tip()
    assert_recovers(victim, original, undisturbed)


@pytest.mark.parametrize("step", ["last_bucket", "track", "manifest_sync", "ref_rename", "ref_sync"])
def test_a_kill_at_each_step_of_the_commit_loses_nothing(victim, original, undisturbed, tmp_path, step):
    calls, path = {
        "last_bucket": (RENAMES, undisturbed.bucket_key(undisturbed.buckets()[-1])),
        "track": (RENAMES, f"{undisturbed.directory('embedding')}/track/{undisturbed.track_hashes()['embedding']}"),
        "manifest_sync": ("fsync", "manifests"),
        "ref_rename": (RENAMES, "refs/main"),
        "ref_sync": ("fsync", "refs"),
    }[step]
    kill_at(victim, tmp_path / "trace", calls, path)

    assert (victim.tip() != original.tip()) == (step == "ref_sync")
    assert_recovers(victim, original, undisturbed)


def successful_calls(log):
    """Yields the paths of each call, with the lines on which it began and ended: threads overlap."""
    pending = {}
    for number, line in enumerate(log.read_text().splitlines()):
        thread, text = line.split(maxsplit=1)
        if not text.startswith("<..."):
            pattern = r"<(/[^>]*)>" if text.startswith("fsync") else r'"([^"]*)"'
            pending[thread] = ([Path(path) for path in re.findall(pattern, text)], number)
        if text.endswith("= 0"):
            yield *pending.pop(thread), number


def test_outputs_and_their_directories_are_synced_before_the_ref_moves(victim, tmp_path):
    log, before = tmp_path / "trace", victim.list_keys()
    result = traced_compact(victim, log, f"--trace=fsync,{RENAMES}")
    assert result.returncode == 0, result.stderr

    calls = list(successful_calls(log))
    renames = {paths[1]: (paths[0], began, ended) for paths, began, ended in calls if len(paths) == 2}

    def is_synced(path, after=-1, until=float("inf")):
        return any(paths == [path] and after < began and ended < until for paths, began, ended in calls)

    staged_ref, ref_moves, ref_moved = renames[victim.root / "refs/main"]
    outputs = victim.list_keys() - before
    assert {f"manifests/{hash_text(victim.tip())}", *map(victim.bucket_key, victim.buckets())} <= outputs
    for key in outputs:
        staged, began, ended = renames[victim.root / key]
        assert is_synced(staged, until=began), key
        for directory in Path(key).parents:
            assert is_synced(victim.root / directory, after=ended, until=ref_moves), (key, directory)
    assert is_synced(staged_ref, until=ref_moves)
    assert is_synced(victim.root / "refs", after=ref_moved)


@pytest.mark.parametrize("successor", ["compact", "daemon"])
@pytest.mark.parametrize("killed_at", ["manifests", "refs"], ids=["work_left", "no_work_left"])
def test_a_killed_runs_scratch_is_removed_and_foreign_files_stay(fragmented, tmp_path, successor, killed_at):
    kill_at(fragmented, tmp_path / "trace", "fsync", killed_at)
    (dead,) = scratch(fragmented)
    foreign = [
        "notes.txt",
        "compactd/tmp/notes.txt",
        "compactd/tmp/scratch-mine/notes.txt",
        "compactd/tmp/scratch-aRegularFile",
        "refs/main.tmp-123-4",
        f"manifests/{hash_text(fragmented.tip())}.tmp-123-5",
    ]
    for key in foreign:
        fragmented.write(key, b"keep")

    if successor == "compact":
        run("compact", fragmented.url)
    else:
        with daemon(tmp_path, dataset_config(fragmented)) as running:
            running.wait_for_metric("compactd_fragments", 4)
            assert running.stop() == 0

    assert not dead.exists()
    assert [fragmented.read(key) for key in foreign] == [b"keep"] * len(foreign)


def test_a_live_processs_scratch_stays(slow):
    with start("compact", slow.url, "--read-rate", SLOWEST, *ONE_AT_A_TIME) as process:
        live = wait_until(lambda: {d for d in scratch(slow) if any(d.iterdir())}, "a merge writes")
        process.send_signal(signal.SIGSTOP)

        run("compact", slow.url)

        assert scratch(slow) == live


def test_a_shutdown_in_mid_merge_is_no_failure(slow, tmp_path):
    tip, rows = slow.tip(), reads.rows(slow.open())

    # At this rate a health sample would never end.
    with daemon(tmp_path, dataset_config(slow) | {"health_interval": "off"}, read_rate=SLOWEST) as running:
        running.wait_until(lambda: any(any(d.iterdir()) for d in scratch(slow)), "a merge writes")
        assert running.stop() == 0
        assert [record for record in running.logs() if record["level"].lower() in ("warn", "error")] == []

    assert scratch(slow) == set()
    assert slow.tip() == tip
    assert reads.rows(slow.open()) == rows


@contextmanager
def daemon_on_a_full_disk(directory, store):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

    config, log_file = write_config(directory / "compactd.toml", dataset_config(store)), directory / "daemon.log"
    command = [BINARY, "--log-format", "json", "run", "--config", config]
    # The limit would cut the log short too, so another process writes that.
    with (
        log_file.open("wb") as log,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=log) as relay,
        subprocess.Popen(command, stderr=relay.stdin, preexec_fn=limit_file_size, text=True) as process,
    ):
        try:
            yield Daemon(process, log_file)
        finally:
            process.kill()
            print(log_file.read_text())


def test_work_resumes_after_a_full_disk(fragmented, tmp_path):
    tip, rows = fragmented.tip(), reads.rows(fragmented.open())

    with daemon_on_a_full_disk(tmp_path, fragmented) as running:
        running.wait_for_at_least("compactd_failures_total", 1, kind="store")
        assert fragmented.tip() == tip

        resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, resource.getrlimit(resource.RLIMIT_FSIZE))

        running.wait_for_metric("compactd_fragments", 4)
        assert running.stop() == 0

    assert fragmented.worst_cell() == 1
    assert reads.rows(fragmented.open()) == rows
    assert scratch(fragmented) == set()
