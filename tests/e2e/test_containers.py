"""The daemon in cgroups and sandboxes, and on odd mounts. These tests need root."""

import json
import os
import shlex
import socket
import subprocess
import sys
import uuid
from contextlib import contextmanager

import pytest

from support import datasets
from support.binary import BINARY
from support.cgroup import cpu_quota, memory_limit
from support.daemon import Daemon, daemon, dataset_config, write_config
from support.store import DiskStore
from support.wait import TIMEOUT_SECONDS

MIB = 2**20
# What other processes do on this machine must not decide the outcome.
QUIET = {"io_stall_percent": "off", "disk_throughput": "off", "min_free_disk": "off"}
ONLY_SPACE = QUIET | {"min_free_memory": "off", "min_free_disk": "16MiB"}


@contextmanager
def process(*command, **options):
    with subprocess.Popen(list(map(str, command)), text=True, **options) as started:
        try:
            yield started
        finally:
            started.kill()


@contextmanager
def daemon_under(wrapper, directory, *stores, **settings):
    config = write_config(directory / "compactd.toml", *map(dataset_config, stores), **settings)
    command, log_file = [*wrapper, BINARY, "--log-format=json", "run", "--config", config], directory / "daemon.log"
    with log_file.open("wb") as log, process(*command, stderr=log) as started:
        try:
            yield Daemon(started, log_file)
        finally:
            print(log_file.read_text())


def with_mounts(*commands):
    """A wrapper that first runs `commands` in a mount namespace of its own."""
    assert os.geteuid() == 0, "this test needs root, to mount"
    script = "".join(shlex.join(map(str, command)) + " && " for command in commands)
    return ["unshare", "--mount", "--propagation=private", "sh", "-c", script + 'exec "$@"', "sh"]


def pressure_of(running):
    def sampled():
        pressure = json.loads(running.get("/status.json"))["pressure"]
        return pressure if pressure["free_memory"] is not None else None

    return running.wait_until(sampled, "the load is sampled")


def check_config(cgroup, directory, store, **settings):
    config = write_config(directory / "compactd.toml", dataset_config(store), **settings)
    command = [*cgroup.wrapper, BINARY, "check-config", config, "--json"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    shown = json.loads(result.stdout)
    return shown["memory_budget_bytes"], shown["max_shard_concurrency"], "does not fit" in result.stderr


def test_defaults_fit_the_limits_and_settings_stay(store, tmp_path):
    with memory_limit(100 * MIB) as cgroup:
        assert check_config(cgroup, tmp_path, store) == (50 * MIB, 1, False)
        settings = {"memory_budget": "1GiB", "max_shard_concurrency": 5}
        assert check_config(cgroup, tmp_path, store, **settings) == (1024 * MIB, 5, True)
    with cpu_quota(0.5) as cgroup:
        assert check_config(cgroup, tmp_path, store)[1] == 1


def test_a_neighbours_memory_holds_merges_back_but_neither_its_page_cache_nor_the_limit(fragmented, tmp_path):
    hog = "import sys; held = b'x' * (100 << 20); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    with memory_limit(128 * MIB) as cgroup, process(*cgroup.wrapper, sys.executable, "-Sc", hog, **pipes) as neighbour:
        neighbour.stdout.readline()
        with daemon_under(cgroup.wrapper, tmp_path, fragmented, pressure=QUIET) as running:
            running.wait_for_metric("compactd_deferred", 1, reason="memory")
            assert pressure_of(running)["cgroup_memory"]["limit"] == 128 * MIB
            assert pressure_of(running)["free_memory"] < 32 * MIB

            neighbour.kill()
            neighbour.wait()
            # A publish during the append would make it fail.
            running.wait_until(lambda: fragmented.worst_cell() == 1, "the backlog is merged")
            # Reading the holes of a file fills the page cache without any IO.
            with (tmp_path / "sparse").open("wb") as sparse:
                sparse.truncate(200 * MIB)
            subprocess.run([*cgroup.wrapper, "cat", sparse.name], stdout=subprocess.DEVNULL, check=True)
            datasets.append(fragmented, datasets.batches(1, first=0))
            running.wait_until(lambda: fragmented.worst_cell() == 1, "all is merged")
            assert 96 * MIB < pressure_of(running)["free_memory"] <= 128 * MIB


def test_a_neighbour_that_uses_the_cpu_quota_holds_merges_back(fragmented, tmp_path):
    settings = QUIET | {"cpu_quota_percent": 5}
    busy = ["sh", "-c", "echo; while :; do :; done"]

    with cpu_quota(0.5) as cgroup, process(*cgroup.wrapper, *busy, stdout=subprocess.PIPE) as neighbour:
        neighbour.stdout.readline()
        with daemon_under(cgroup.wrapper, tmp_path, fragmented, pressure=settings) as running:
            running.wait_for_at_least("compactd_deferrals_total", 1, reason="cpu")
            running.wait_for_at_least("compactd_pressure_cpu_quota_ratio", 0.05)

            neighbour.kill()

            running.wait_until(lambda: fragmented.worst_cell() == 1, "all is merged")


@pytest.mark.parametrize("options", ["size=8m", "size=1g,nr_inodes=4000"], ids=["bytes", "inodes"])
def test_a_store_is_held_back_by_its_own_file_system(fragmented, tmp_path, options):
    # A name that the mount table escapes, reached through a link.
    point, link = tmp_path / "small disk", tmp_path / "link"
    point.mkdir()
    link.symlink_to(point / "store")
    fill = 'cd "$0" && seq $(($(stat -f -c %d .) - 10)) | head -4000 | xargs touch'
    wrapper = with_mounts(
        ["mount", "-t", "tmpfs", "-o", options, "tmpfs", point],
        ["cp", "-r", fragmented.root, point / "store"],
        ["sh", "-c", fill, point],
    )

    with daemon_under(wrapper, tmp_path, DiskStore(link), fragmented, pressure=ONLY_SPACE) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="disk_space")
        running.wait_until(lambda: fragmented.worst_cell() == 1, "the other store is merged")

        missing = {(entry["signal"], entry["directory"]): entry["cause"] for entry in pressure_of(running)["missing"]}
        assert "tmpfs" in missing["disk_throughput", str(link)]
        assert running.scrape().total("compactd_pressure_signal_missing", signal="disk_throughput") == 1
        assert [record.get("directory") for record in running.logs("a pressure signal is missing")].count(
            str(link)
        ) == 1


def test_a_hung_mount_holds_back_only_its_own_store(fragmented, tmp_path):
    hung = fragmented.copy()

    with (
        daemon_under(with_mounts(), tmp_path, fragmented, hung, pressure=ONLY_SPACE) as running,
        open("/dev/fuse", "r+b", buffering=0) as fuse,
    ):
        running.wait_until(lambda: fragmented.worst_cell() == hung.worst_cell() == 1, "both are merged")
        # Nobody answers this mount's requests.
        options = f"fd={fuse.fileno()},rootmode=40000,user_id=0,group_id=0"
        mount = ["mount", "--internal-only", "--no-canonicalize", "-t", "fuse", "-o", options, "hung", hung.root]
        enter = ["nsenter", f"--target={running.process.pid}", "--mount"]
        subprocess.run([*enter, *mount], pass_fds=[fuse.fileno()], check=True, timeout=TIMEOUT_SECONDS)
        running.wait_for_metric("compactd_pressure_signal_missing", 1, signal="free_disk")

        datasets.append(fragmented, datasets.batches(2, first=0))

        running.wait_until(lambda: fragmented.worst_cell() == 1, "the healthy store is merged again")
        assert list(pressure_of(running)["free_disk"]) == [str(fragmented.root)]


def test_the_units_sandbox_hides_no_signal(fragmented, tmp_path):
    # PrivateDevices, ProtectProc, ProtectKernelTunables and CapabilityBoundingSet.
    sandbox = [
        *with_mounts(
            ["mount", "-t", "tmpfs", "tmpfs", "/dev"],
            ["mount", "-t", "proc", "-o", "hidepid=invisible", "proc", "/proc"],
            ["mount", "-o", "remount,bind,ro", "/sys"],
        ),
        *["setpriv", "--no-new-privs", "--bounding-set=-all", "--inh-caps=-all"],
    ]

    def measured(wrapper):
        with daemon_under(wrapper, tmp_path, fragmented, pressure=QUIET) as running:
            running.wait_until(lambda: pressure_of(running)["free_disk"], "the store is sampled")
            pressure = pressure_of(running)
        return pressure["missing"], {name for name, value in pressure.items() if value is not None}

    assert measured(sandbox) == measured([])


def test_a_small_scratch_directory_is_shown_and_holds_nothing_back(s3_store, tmp_path):
    datasets.raw(s3_store)
    settings = {"pressure": QUIET | {"min_free_disk": "1000TiB"}, "store": {"scratch_dir": str(tmp_path)}}

    with daemon(tmp_path, dataset_config(s3_store), **settings) as running:
        running.wait_for_at_least("compactd_publishes_total", 1)

        assert list(pressure_of(running)["free_disk"]) == [str(tmp_path)]
        assert sum("`store.scratch_dir` has less room" in record["message"] for record in running.logs()) == 1


def test_an_abstract_notify_socket_is_told(fragmented, tmp_path):
    name = f"compactd-test-{uuid.uuid4().hex}"

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        listener.settimeout(TIMEOUT_SECONDS)
        with daemon(tmp_path, dataset_config(fragmented), env={"NOTIFY_SOCKET": f"@{name}"}):
            assert "READY=1" in listener.recv(4096).decode().splitlines()
