"""Measures a kind of job under a small `memory_budget`, at a usual size and at ten times that."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import harness
from harness import MIB, Options, table

BUDGET_MIB = 64
ALLOWANCE_MIB = 64
"""What the process may take beyond its budget."""


@dataclass(frozen=True)
class Job:
    name: str
    write: Callable[[Path, float], object]
    """Writes a store at this path, at so many times the usual size."""
    command: tuple[str, ...]
    """The subcommand and its flags, without the store."""
    changes_store: bool = True


def _files(root: Path) -> dict[Path, int]:
    return {path: path.stat().st_size for path in root.rglob("*") if path.is_file()}


def _rows(job: Job, options: Options) -> Iterator[list[str]]:
    seconds = []
    for times in (1, 10):
        root = options.scratch / "store"
        job.write(root, times * options.scale)
        before = _files(root)
        subcommand, *flags = job.command
        cost = harness.command(subcommand, root, *flags, variables={"COMPACTD_MEMORY_BUDGET": f"{BUDGET_MIB}MiB"})
        assert (_files(root) != before) == job.changes_store, f"`{job.name}` did not do its work"
        shutil.rmtree(root)
        seconds.append(cost.seconds)
        yield [
            job.name,
            f"{sum(before.values()) / MIB:,.0f} MiB",
            f"{cost.seconds:.2f} s",
            f"{cost.seconds / seconds[0]:.1f}",
            f"{cost.peak_mib:.0f} MiB",
            f"{cost.peak_mib / (BUDGET_MIB + ALLOWANCE_MIB):.2f}",
        ]


def measure(jobs: Iterable[Job], options: Options) -> None:
    header = ["Job", "Store", "Time", "Time / usual", "Peak RSS", "Peak / allowed"]
    table(header, (row for job in jobs for row in _rows(job, options)))
