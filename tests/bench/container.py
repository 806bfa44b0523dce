"""Compacts the "large" dataset with no settings, in a cgroup that has less memory than the dataset has bytes."""

import os
from pathlib import Path

from harness import MIB, Cost, Options, compactd, fresh_copy, median, table
from shapes import LARGE
from support.binary import run as run_compactd
from support.cgroup import memory_limit
from support.store import DiskStore

LIMIT_MIB = 256


def evict(root: Path) -> None:
    """Cached pages stay charged to whoever read them first, and would not count against the limit."""
    os.sync()
    for path in filter(Path.is_file, root.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(store: DiskStore, options: Options, wrapper: list[str]) -> Cost:
    with fresh_copy(store, options) as copy:
        evict(copy.root)
        cost = compactd(copy.url, wrapper=wrapper)
        if copy.worst_cell() != 1:
            raise RuntimeError(f"a cell still has {copy.worst_cell()} fragments")
        run_compactd("verify", copy.url)
    return cost


def run(options: Options) -> None:
    with memory_limit(LIMIT_MIB * MIB) as cgroup:
        store = LARGE.scaled(options.scale).cached(options.data)
        rows = []
        for limit, wrapper in (("none", []), (f"{LIMIT_MIB} MiB", cgroup.wrapper)):
            cost = median(measure(store, options, wrapper) for _ in range(options.runs))
            rows.append([limit, f"{cost.seconds:.2f} s", f"{cost.cpu_seconds:.2f} s", f"{cost.peak_mib:.0f} MiB"])
    table(["Memory limit", "Time", "CPU time", "Peak memory"], rows)
