"""This build beside a `--baseline` binary, in turns on the same data. Against one without the check before a
publish, that gives the cost of the check."""

import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import rfdb
import tonbo
from harness import Cost, Options, compactd, fresh_copy, median, table
from shapes import SHAPES
from support.binary import BINARY
from support.rfdb import Database
from support.store import Store
from support.tonbo import DEBUG_HOST, Table

FreshCopy = Callable[[], AbstractContextManager[Store | Table | Database]]


def inputs(options: Options) -> Iterator[tuple[str, FreshCopy]]:
    for shape in SHAPES:
        yield f"DreamDB, {shape.name}", partial(fresh_copy, shape.scaled(options.scale).cached(options.data), options)
    rows = options.scaled(tonbo.SHAPES[0][0])
    source = tonbo.fragmented(options, rows, 0, DEBUG_HOST)
    yield f"Tonbo, {rows * tonbo.SSTS:,} rows", partial(tonbo.merged_copy, source, rows * tonbo.SSTS // 2)
    per_commit = options.scaled(rfdb.NODES_PER_COMMIT // 5)
    nodes = per_commit * rfdb.COMMITS
    yield f"RFDB, {nodes:,} nodes", partial(rfdb.merged_copy, rfdb.fragmented(options, per_commit), options, nodes)


def compare(name: str, fresh: FreshCopy, baseline: Path, runs: int) -> list[str]:
    ours: list[Cost] = []
    theirs: list[Cost] = []
    for run in range(runs):
        turns = [(BINARY, ours), (baseline, theirs)]
        # Whoever goes first finds the disk in another state.
        for binary, costs in turns if run % 2 else reversed(turns):
            with fresh() as copy:
                costs.append(compactd(copy.url, binary=binary))
    ratios = [own.seconds / other.seconds for own, other in zip(ours, theirs, strict=True)]
    return [
        name,
        f"{median(theirs).seconds:.2f} s",
        f"{median(ours).seconds:.2f} s",
        f"{statistics.median(ratios):.2f}",
        f"{median(ours).cpu_seconds / median(theirs).cpu_seconds:.2f}",
    ]


def run(options: Options) -> None:
    if options.baseline is None:
        print("Not run: it needs --baseline.")
        return
    rows = (compare(name, fresh, options.baseline, options.runs) for name, fresh in inputs(options))
    table(["Input", "Baseline", "This build", "Ratio of times", "Ratio of CPU times"], rows)
