"""`compactd compact` beside Tonbo's own compaction, on input without tombstones so that both are right."""

import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import MIB, Options, compactd, median, table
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


def fragmented(options: Options, rows: int, width: int, binary: Path = HOST) -> Table:
    """Every SST spans the whole key range, and every key is written twice."""
    source = Table(DiskStore(options.scratch / f"tonbo-{rows}"))
    with source.host(binary, PATIENCE_SECONDS, width=width) as host:
        for n in range(SSTS):
            with source.flushed():
                host.call("fill", start=n // 2, step=SSTS // 2, count=rows)
    return source


@contextmanager
def merged_copy(source: Table, live_rows: int) -> Iterator[Table]:
    """A copy that the block must merge."""
    assert isinstance(source.store, DiskStore)
    store = source.store.copy()
    # Replaying the WAL would count as Tonbo's time, and add to its input.
    shutil.rmtree(store.root / "wal")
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


def measure(options: Options, rows: int, width: int) -> list[object]:
    source, live_rows = fragmented(options, rows, width), rows * SSTS // 2
    ours, theirs = [], []
    for _ in range(options.runs):
        with merged_copy(source, live_rows) as copy:
            ours.append(compactd(copy.url))
            our_bytes = copy.total("bytes")
        with merged_copy(source, live_rows) as copy:
            theirs.append(own_compaction(copy))
            their_bytes = copy.total("bytes")
    cost = median(ours)
    return [
        f"{rows * SSTS:,}" + (f" of {width:,} bytes" if width else ""),
        f"{source.total('bytes') / MIB:.1f}",
        f"{statistics.median(theirs):.2f}",
        f"{cost.seconds:.2f}",
        f"{their_bytes / MIB:.2f}",
        f"{our_bytes / MIB:.2f}",
        f"{cost.peak_mib:.0f}",
    ]


def run(options: Options) -> None:
    build_host()
    table(
        ["Rows", "Input, MiB", "Tonbo, s", "compactd, s", "Tonbo's output, MiB", "Our output, MiB", "Our peak, MiB"],
        (measure(options, options.scaled(rows), width) for rows, width in SHAPES),
    )
