"""What a pattern of many Refs in one store costs, under a limit of 1,024 open files."""

import json
import re
import resource
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

from harness import Options, table
from support import datasets
from support.daemon import Daemon, daemon, dataset_config
from support.store import DiskStore
from support.wait import wait_until

OPEN_FILES = 1024
COUNTS = (25, 100, 400, 2000)
INTERVAL_SECONDS = 5
IDLE_POLLS = 2
PATIENCE_SECONDS = 600


def tenants(root: Path, count: int) -> None:
    """Unrelated datasets, each with two fragments in one cell."""
    for n in range(count):
        datasets.one_cell(DiskStore(root, ref=f"ref-{n}"), appends=2, rows=2)


def branches(root: Path, count: int) -> None:
    """Branches at one tip, whose fragments all have to stay."""
    trunk = DiskStore(root)
    datasets.one_cell(trunk, appends=2, rows=2)
    dataset = trunk.open()
    for n in range(count):
        dataset.branch(f"ref-{n}")


def total(running: Daemon, name: str) -> float:
    return sum(float(value) for value in re.findall(rf"^{name}{{.* (\S+)$", running.get("/metrics"), re.MULTILINE))


def status_of(running: Daemon, key: str) -> int:
    lines = Path(f"/proc/{running.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{key}:"))


def measure(root: Path, count: int, publishes: int, options: Options) -> list[str]:
    # The renewals of leases would hide all other requests.
    config = dataset_config(DiskStore(root)) | {"ref": "ref-*", "lease": "off", "health_interval": "off"}
    with redirect_stdout(sys.stderr), daemon(options.scratch, config, interval=f"{INTERVAL_SECONDS}s") as running:
        started = time.perf_counter()
        resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))

        def is_done() -> bool:
            time.sleep(count / 2000)
            if publishes:
                return running.log_file.read_text().count('"message":"published"') >= publishes
            return all(dataset.get("fields") for dataset in json.loads(running.get("/status.json"))["datasets"] or [{}])

        wait_until(is_done, "every Ref is surveyed and compacted", PATIENCE_SECONDS)
        seconds, requests = time.perf_counter() - started, total(running, "compactd_store_requests_total")
        time.sleep(INTERVAL_SECONDS)
        since, before = time.perf_counter(), total(running, "compactd_store_requests_total")
        time.sleep(max(0, since + IDLE_POLLS * INTERVAL_SECONDS - time.perf_counter()))
        idle = (total(running, "compactd_store_requests_total") - before) / IDLE_POLLS
        assert total(running, "compactd_fragments") == 2 * count - publishes
        assert total(running, "compactd_failures_total") == 0
        return [
            f"{seconds:.1f} s",
            f"{requests:,.0f}",
            f"{requests / count:.1f}",
            f"{idle / count:.2f}",
            str(len(list(Path(f"/proc/{running.process.pid}/fd").iterdir()))),
            str(status_of(running, "Threads")),
            f"{status_of(running, 'VmHWM') / 1024:.0f} MiB",
        ]


def rows(options: Options) -> Iterator[list[str]]:
    cases = [(tenants, count) for count in COUNTS] + [(branches, COUNTS[-1])]
    for write, unscaled in cases:
        root, count = options.scratch / "store", options.scaled(unscaled)
        root.mkdir()
        write(root, count)
        yield [f"{count:,} {write.__name__}", *measure(root, count, count if write is tenants else 0, options)]
        shutil.rmtree(root)


def run(options: Options) -> None:
    header = ["Refs", "Time", "Requests", "Per Ref", "Per Ref and idle poll", "Open files", "Threads", "Peak RSS"]
    table(header, rows(options))
