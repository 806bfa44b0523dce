"""`compactd compact` beside Tonbo's own compaction and DuckDB, on input without tombstones so that all are right."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from budget import Job
from harness import HERE, MIB, Options, compactd, median, table
from support.binary import REPOSITORY
from support.store import DiskStore
from support.tonbo import HOST_TARGET, Table
from support.wait import wait_until

HOST = HOST_TARGET / "release/tonbo-host"
SSTS = 16
# The rows of each SST, and the length that their text is padded to.
SHAPES = [(12_500, 0), (125_000, 0), (1_000, 20_000)]
PATIENCE_SECONDS = 1800


def build_host() -> None:
    manifest = REPOSITORY / "tests/tonbo-host/Cargo.toml"
    options = ["--locked", "--release", "--manifest-path", str(manifest), "--target-dir", str(HOST_TARGET)]
    subprocess.run(["cargo", "build", *options], check=True)


def fill(root: Path, rows: int, width: int, binary: Path) -> Table:
    """Every SST spans the whole key range, and every key is written twice."""
    source = Table(DiskStore(root))
    with source.host(binary, PATIENCE_SECONDS, width=width) as host:
        for n in range(SSTS):
            with source.flushed():
                host.call("fill", start=n // 2, step=SSTS // 2, count=rows)
    # Replaying the WAL would count as Tonbo's time, and add to its input.
    shutil.rmtree(root / "wal")
    return source


def fragmented(options: Options, rows: int, width: int, binary: Path = HOST) -> Table:
    return fill(options.scratch / f"tonbo-{rows}", rows, width, binary)


@contextmanager
def merged_copy(source: Table, live_rows: int) -> Iterator[Table]:
    """A copy that the block must merge."""
    assert isinstance(source.store, DiskStore)
    store = source.store.copy()
    copy = Table(store)
    yield copy
    assert copy.total("rows") == live_rows, f"the merge left {copy.total('rows')} rows, not {live_rows}"
    shutil.rmtree(store.root)


def own_compaction(copy: Table) -> float:
    """The seconds from an open table to the merged version. Tonbo's metrics would include its sweep."""
    os.sync()
    with copy.host(HOST, PATIENCE_SECONDS, own_compaction=True):
        start = time.perf_counter()
        wait_until(lambda: len(copy.ssts()) < SSTS, "Tonbo has merged", PATIENCE_SECONDS)
        return time.perf_counter() - start


def duckdb_merge(source: Table, live_rows: int, output: Path) -> tuple[float, float]:
    """The seconds of the query alone, which syncs and checks nothing, and the peak memory of its process in MiB."""
    assert isinstance(source.store, DiskStore)
    os.sync()
    ssts = [source.store.root / key for key in sorted(source.live_files())]
    outcome = json.loads(subprocess.check_output([sys.executable, HERE / "duckdb_merge.py", output, *ssts]))
    assert outcome["rows"] == live_rows, f"DuckDB left {outcome['rows']} rows, not {live_rows}"
    output.unlink()
    return outcome["seconds"], outcome["peak_mib"]


def measure(options: Options, rows: int, width: int) -> list[object]:
    source, live_rows = fragmented(options, rows, width), rows * SSTS // 2
    ours, theirs, scripted = [], [], []
    for _ in range(options.runs):
        with merged_copy(source, live_rows) as copy:
            ours.append(compactd(copy.url))
            our_bytes = copy.total("bytes")
        with merged_copy(source, live_rows) as copy:
            theirs.append(own_compaction(copy))
            their_bytes = copy.total("bytes")
        scripted.append(duckdb_merge(source, live_rows, options.scratch / "duckdb.parquet"))
    cost, tonbo_seconds = median(ours), statistics.median(theirs)
    duckdb_seconds, duckdb_peak_mib = map(statistics.median, zip(*scripted, strict=True))
    return [
        f"{rows * SSTS:,}" + (f" of {width:,} bytes" if width else ""),
        f"{source.total('bytes') / MIB:.1f} MiB",
        f"{tonbo_seconds:.2f} s",
        f"{duckdb_seconds:.2f} s",
        f"{cost.seconds:.2f} s",
        f"{tonbo_seconds / cost.seconds:.1f}",
        f"{duckdb_seconds / cost.seconds:.1f}",
        f"{their_bytes / MIB:.2f} MiB",
        f"{our_bytes / MIB:.2f} MiB",
        f"{duckdb_peak_mib:.0f} MiB",
        f"{cost.peak_mib:.0f} MiB",
    ]


def run(options: Options) -> None:
    build_host()
    times = ["Tonbo", "DuckDB", "compactd", "Tonbo / compactd", "DuckDB / compactd"]
    sizes = ["Tonbo's output", "Our output", "DuckDB's peak", "Our peak"]
    measured = (measure(options, options.scaled(rows), width) for rows, width in SHAPES)
    table(["Rows", "Input", *times, *sizes], measured)


def write_table(rows: int, width: int, root: Path, times: float) -> None:
    """Jobs on the same table share an original beside `root`, since the host takes far longer than they do."""
    rows = max(1, round(rows * times))
    original = root.with_name(f"tonbo-{rows}-{width}")
    if not original.exists():
        build_host()
        fill(original, rows, width, HOST)
    shutil.copytree(original, root)


NARROW = partial(write_table, 12_500, 0)
# At ten times this, each SST has a dictionary and a page of 20 MB.
WIDE = partial(write_table, 250, 20_000)
JOBS: list[Job] = [
    Job("Tonbo merge, narrow rows", NARROW, ("compact",)),
    Job("Tonbo merge, rows of 20 KB", WIDE, ("compact",)),
    Job("Tonbo verify, narrow rows", NARROW, ("verify",), changes_store=False),
    Job("Tonbo verify, rows of 20 KB", WIDE, ("verify",), changes_store=False),
]
