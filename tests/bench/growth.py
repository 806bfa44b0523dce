"""How time, memory and requests grow with the data."""

import re
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import harness
import synthetic
from harness import MIB, Cost, Options, fresh_copy, median, table
from support import datasets
from support.daemon import daemon, dataset_config
from support.store import DiskStore
from synthetic import HEADER_SIZE, RECORD, Order

BUDGET_MIB = 32
REAL_CELLS = 4
POLL_MS = 200
IDLE_POLLS = 20


def measure(options: Options, *flags: str, cells: int, fragments: int, rows: int, order: Order = "consecutive") -> Cost:
    source = synthetic.fragmented(options.scratch / "source", cells, fragments, rows, order)
    costs = []
    for _ in range(options.runs):
        with fresh_copy(source, options) as copy:
            costs.append(harness.compactd(copy.url, *flags))
            assert copy.tip() != source.tip(), "nothing was compacted"
            stored = sum(bucket.size - HEADER_SIZE for bucket in copy.buckets()) // RECORD.itemsize
            assert stored == cells * fragments * rows, "the number of rows changed"
    shutil.rmtree(source.root)
    return median(costs)


def tenfold(options: Options) -> Iterator[list[str]]:
    cells, fragments, rows = 32, 10, options.scaled(300)
    cases = {
        "base": (cells, fragments, rows),
        "10x rows": (cells, fragments, 10 * rows),
        "10x cells": (10 * cells, fragments, rows),
        "10x fragments per cell": (cells, 10 * fragments, rows),
    }
    costs = {}
    for name, (c, f, r) in cases.items():
        cost = costs[name] = measure(options, cells=c, fragments=f, rows=r)
        yield [
            name,
            f"{c} x {f} x {r:,}",
            f"{c * f * r * RECORD.itemsize / MIB:.0f} MiB",
            f"{cost.seconds:.2f} s",
            f"{cost.seconds / costs['base'].seconds:.1f}",
            f"{cost.peak_mib:.0f} MiB",
        ]


def over_budget(options: Options) -> Iterator[list[str]]:
    fragments = 10
    rows = options.scaled(BUDGET_MIB * MIB // RECORD.itemsize)
    orders: tuple[Order, ...] = ("interleaved", "unsorted")
    for order in orders:
        cost = measure(
            options, f"--memory-budget={BUDGET_MIB}MiB", cells=1, fragments=fragments, rows=rows, order=order
        )
        size = fragments * rows * RECORD.itemsize / MIB
        yield [order, f"{size:.0f} MiB", f"{BUDGET_MIB} MiB", f"{cost.seconds:.2f} s", f"{cost.peak_mib:.0f} MiB"]


def daemon_gets(store: DiskStore, options: Options) -> tuple[float, float, float]:
    """The GETs of the first survey, of an idle poll, and of the survey after one append."""
    entries = store.track()["object_index"]["total_items"]
    tip = datasets.prepare_append(store, datasets.batches(1, 1, 2 * datasets.FIRST_ANCHOR), datasets.one_cell_row)
    # With no merges and no lease to renew, every request is a poll's or a survey's.
    config = dataset_config(store, threshold=100) | {"lease": "off"}
    # The daemon's log would land in the middle of the table.
    with redirect_stdout(sys.stderr), daemon(options.scratch, config, interval=f"{POLL_MS}ms") as running:

        def gets() -> float:
            count = running.scrape().total("compactd_store_requests_total", operation="get")
            assert count is not None, "the daemon does not count its requests"
            return count

        running.wait_for_metric("compactd_fragments", entries)
        first = gets()
        time.sleep(IDLE_POLLS * POLL_MS / 1000)
        idle = gets()
        store.move_ref(tip)
        running.wait_for_metric("compactd_fragments", entries + 1)
        return first, (idle - first) / IDLE_POLLS, gets() - idle


def daemon_peak_mib(store: DiskStore, options: Options) -> float:
    """Across a first survey, the survey after an append, and the merge and the publish that the append calls for."""
    entries = store.track()["object_index"]["total_items"]
    tip = datasets.prepare_append(store, datasets.batches(1, 1, 3 * datasets.FIRST_ANCHOR), datasets.one_cell_row)
    config = dataset_config(store, threshold=2)
    with redirect_stdout(sys.stderr), daemon(options.scratch, config, interval=f"{POLL_MS}ms") as running:
        running.wait_for_metric("compactd_fragments", entries)
        store.move_ref(tip)
        running.wait_for_metric("compactd_fragments", entries - 1)
        peak = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{running.process.pid}/status").read_text())
        assert peak, "the kernel does not tell the daemon's peak memory"
        return int(peak[1]) / 1024


def paged_index(options: Options) -> Iterator[list[str]]:
    store = synthetic.paged(options.scratch / "paged", options.scaled(1_000_000), REAL_CELLS)
    index = store.track()["object_index"]
    yield ["Entries", f"{index['total_items']:,}"]
    yield ["Pages", f"{index['page_count']:,} in {index['tree_height']} levels"]

    pages = store.root / store.directory("embedding") / "index"
    before = set(pages.iterdir())
    cost = harness.compactd(store.url)
    yield [f"Compacting {REAL_CELLS} cells", f"{cost.seconds:.2f} s, {cost.peak_mib:.0f} MiB"]
    yield ["Pages written by its publish", str(len(set(pages.iterdir()) - before))]

    first, idle, after_append = daemon_gets(store, options)
    yield ["GETs of the daemon's first survey", f"{first:,.0f}"]
    yield ["GETs of the survey after one append", f"{after_append:,.0f}"]
    yield ["GETs per idle poll interval", f"{idle:.1f}"]
    yield ["The daemon's peak across an append and a publish", f"{daemon_peak_mib(store, options):.0f} MiB"]


def run(options: Options) -> None:
    table(["Growth", "Cells x fragments x rows", "Data", "Time", "Time / base", "Peak RSS"], tenfold(options))
    table(["One cell", "Data", "Budget", "Time", "Peak RSS"], over_budget(options))
    table(["Paged index", "Measured"], paged_index(options))
