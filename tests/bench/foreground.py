"""The latency of an application that queries and appends through the SDK, while the daemon works on the same disk."""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from functools import partial

import dreamdb
import numpy as np

from harness import MIB, Options, table
from shapes import LARGE, Shape
from support import datasets, reads
from support.daemon import daemon, dataset_config
from support.store import DiskStore

QUERIED = Shape("queried", dim=128, cell_bits=4, appends=2, rows=10_000, target=1)
BACKLOG_COPIES = 24
SECONDS = 6
PAUSE_SECONDS = 0.002
ROWS_PER_APPEND = 50
APPENDS_PER_DATASET = 50
"""An append gets slower as its dataset gets longer, so the writer goes on to a new one."""

SETTINGS: dict[str, dict[str, object]] = {
    "gate off": {"pressure": {"enabled": False}},
    "defaults": {"pressure": {}},
    "rates of 100 MiB/s": {"pressure": {}, "read_rate": "100MiB/s", "write_rate": "100MiB/s"},
    "defaults, with `worker_nice = 0`": {"pressure": {}, "worker_nice": 0},
}


@dataclass
class Measured:
    queries: list[float] = field(default_factory=list)
    appends: list[float] = field(default_factory=list)
    merged_bytes: float = 0
    seconds: float = 0


def timed(call: Callable[[], object]) -> float:
    time.sleep(PAUSE_SECONDS)
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def application(options: Options, measured: Measured) -> None:
    """Queries and appends in turns."""
    random = np.random.default_rng(1)
    reader = QUERIED.cached(options.data).open()
    schema = datasets.embedding_schema(QUERIED.dim, lsh_bits=QUERIED.cell_bits)
    vectors = random.standard_normal((ROWS_PER_APPEND, QUERIED.dim), dtype=np.float32).tolist()
    root = options.scratch / "written"
    root.mkdir()
    started, step = time.perf_counter(), 0
    while time.perf_counter() - started < SECONDS:
        if step % APPENDS_PER_DATASET == 0:
            writer = dreamdb.Dataset.create(f"part-{step}", schema, backend=root.as_uri())
        first = datasets.FIRST_ANCHOR + step * ROWS_PER_APPEND
        rows = [{"_anchor": first + n, "embedding": vector} for n, vector in enumerate(vectors)]
        query = partial(reads.nearest, reader, vectors[step % ROWS_PER_APPEND])
        measured.queries.append(timed(query))
        measured.appends.append(timed(partial(writer.append_many, rows)))
        step += 1
    measured.seconds += time.perf_counter() - started


def beside_daemon(options: Options, settings: dict[str, object], measured: Measured) -> None:
    source = LARGE.scaled(options.scale).cached(options.data)
    copies = [DiskStore(options.scratch / f"backlog-{n}") for n in range(BACKLOG_COPIES)]
    for copy in copies:
        shutil.copytree(source.root, copy.root, copy_function=os.link, ignore=shutil.ignore_patterns("*.lock"))
    os.sync()
    configs = [dataset_config(copy) | {"min_publish_interval": "5m"} for copy in copies]
    with (
        redirect_stdout(sys.stderr),
        daemon(options.scratch, *configs, env=None, interval="30s", **settings) as running,
    ):
        running.wait_for_at_least("compactd_backlog_bytes", 1)
        before = running.scrape().total("compactd_read_bytes_total") or 0
        application(options, measured)
        scrape = running.scrape()
        assert scrape.total("compactd_backlog_bytes"), "the backlog did not last"
        measured.merged_bytes += (scrape.total("compactd_read_bytes_total") or 0) - before


def rows(options: Options) -> Iterator[list[str]]:
    results = {name: Measured() for name in ("no daemon", *SETTINGS)}
    # In turns, so that a change in the machine's mood meets all alike.
    for _ in range(options.runs):
        for name, measured in results.items():
            os.sync()
            if name in SETTINGS:
                beside_daemon(options, SETTINGS[name], measured)
            else:
                application(options, measured)
            for directory in filter(lambda path: path.is_dir(), list(options.scratch.iterdir())):
                shutil.rmtree(directory)

    def latencies(seconds: list[float], alone: list[float]) -> list[str]:
        median, p99 = 1000 * np.percentile(seconds, [50, 99])
        return [f"{median:.1f} ms", f"{p99:.1f} ms", f"{p99 / 1000 / np.percentile(alone, 99):.2f}"]

    alone = results["no daemon"]
    for name, measured in results.items():
        yield [
            name,
            f"{len(measured.queries):,}",
            *latencies(measured.queries, alone.queries),
            *latencies(measured.appends, alone.appends),
            f"{measured.merged_bytes / MIB / measured.seconds:,.0f} MiB/s",
        ]


def run(options: Options) -> None:
    columns = [f"{call} {figure}" for call in ("Query", "Append") for figure in ("median", "p99", "p99 / alone")]
    table(["Daemon", "Calls of each", *columns, "Merged"], rows(options))
