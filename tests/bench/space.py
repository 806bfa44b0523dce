"""The size of a store beside a writer whose live data stays level, with and without a daemon that collects."""

import io
import multiprocessing
import os
import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from harness import MIB, Options, table
from support import binary, datasets, reads
from support.binary import DELETE, KEEP_NOTHING
from support.daemon import Daemon, daemon
from support.store import DiskStore
from support.tonbo import Table
from writer_retry import RetryingWriter

RETENTION_SECONDS = 3
# An object waits for one retention in place and for one in the trash. The last merge or cut may come one late.
RETENTIONS_AT_REST = 7
ROUNDS = 96
ROUND_SECONDS = 0.5
ROUNDS_PER_POINT = 12

DIM = 512
BATCH_ROWS = 100
LIVE_BATCHES = 80
# By then the batch's first buckets have been merged, and are garbage, in the trash or gone.
RESEND_AGES = range(2, 24)

KEYS = 8000
ROWS_PER_COMMIT = 100
ROW_WIDTH = 2000

Round = Callable[[int], None]
Settings = Mapping[str, object]


@dataclass(frozen=True)
class Workload:
    name: str
    # Fills the store and gives the writer's round. After the block it checks the data.
    writing: Callable[[DiskStore, Options], AbstractContextManager[Round]]
    # For each run with the daemon, its name and the dataset's further settings.
    variants: Mapping[str, Settings]
    live_bytes: Callable[[DiskStore], int]


@dataclass(frozen=True)
class Curve:
    # The store's size at the start and after each round.
    sizes: list[int]
    seconds: float
    size_at_rest: int
    live_metric: float | None


def size_of(root: Path) -> int:
    total = 0
    for folder, _, names in os.walk(root):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.stat(os.path.join(folder, name)).st_size
    return total


@contextmanager
def repeating(action: Callable[[], None]) -> Iterator[None]:
    """Repeats `action` in a thread for the length of the block, and raises what it has raised."""
    is_over = threading.Event()

    def repeat() -> None:
        action()
        while not is_over.wait(ROUND_SECONDS / 2):
            action()

    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(repeat)
        try:
            yield
        finally:
            is_over.set()
        outcome.result()


@contextmanager
def dreamdb_writing(store: DiskStore, options: Options) -> Iterator[Round]:
    """Each round appends a batch and deletes the oldest. Every other one sends an earlier batch again."""
    batches = datasets.batches(LIVE_BATCHES + ROUNDS, options.scaled(BATCH_ROWS))
    writer, ages, probes = RetryingWriter(store.ref, store.url), random.Random(0), random.Random(1)
    num_rounds = 0

    def row(anchor: int) -> datasets.Row:
        return {"_anchor": anchor, "embedding": datasets.vector(anchor, DIM)}

    def anchors(first: int) -> list[int]:
        return [anchor for batch in batches[first : first + LIVE_BATCHES] for anchor in batch]

    def play(n: int) -> None:
        nonlocal num_rounds
        writer.append([row(anchor) for anchor in batches[LIVE_BATCHES + n]])
        writer.delete(batches[n])
        if n % 2:
            writer.append([row(anchor) for anchor in batches[LIVE_BATCHES + n - ages.choice(RESEND_AGES)]])
        num_rounds = n + 1

    def read() -> None:
        # The newer half is far from being deleted.
        anchor = probes.choice(batches[num_rounds + probes.randrange(LIVE_BATCHES // 2, LIVE_BATCHES)])
        found = reads.nearest(store.open(), datasets.vector(anchor, DIM), top_k=1)
        assert found == [anchor], f"the reader found {found}, not {anchor}"

    datasets.create(store, datasets.embedding_schema(DIM), [anchors(0)], row)
    with repeating(read):
        yield play
    assert reads.rows(store.open()) == [row(anchor) for anchor in anchors(ROUNDS)], "the rows differ"


def dreamdb_live_bytes(store: DiskStore) -> int:
    copy = store.copy("least")
    binary.run("purge", copy.url)
    binary.run("compact", copy.url, "--strategy", "full", "--lineage-cut-share", 0)
    binary.run("gc", copy.url, *KEEP_NOTHING, *DELETE, "--trim-history")
    return size_of(copy.root)


@contextmanager
def tonbo_writing(store: DiskStore, options: Options) -> Iterator[Round]:
    """Each round overwrites random keys in one SST. The host reads between flushes, since Tonbo errs during one."""
    tonbo, keys = Table(store), options.scaled(KEYS)
    with tonbo.host(width=ROW_WIDTH) as host:

        def write(rows: int) -> None:
            numbers = tonbo.rng.sample(range(keys), rows)
            tonbo.flush(host, {tonbo.key(n): tonbo.rng.randrange(10**9) for n in numbers})

        def play(n: int) -> None:
            write(options.scaled(ROWS_PER_COMMIT))
            if n % ROUNDS_PER_POINT == 0:
                key = tonbo.key(tonbo.rng.randrange(keys))
                assert host.call("lookup", key=key) == [[list(key), tonbo.model[key]]], f"{key} differs"

        write(keys)
        yield play
        assert host.scan() == tonbo.model, "the rows differ"


def tonbo_live_bytes(store: DiskStore) -> int:
    """The SSTs alone, so that the host's log and WAL count as waste."""
    copy = store.copy("least")
    binary.run("compact", copy.url, "--strategy", "full")
    binary.run("gc", copy.url, *KEEP_NOTHING, *DELETE)
    return size_of(copy.root / "sst")


WORKLOADS = [
    Workload(
        "DreamDB", dreamdb_writing, {"Daemon": {"purge_deleted_share": 0.1, "trim_history": True}}, dreamdb_live_bytes
    ),
    Workload(
        "Tonbo",
        tonbo_writing,
        {"Daemon": {}, "Daemon with `settle_after`": {"policy": {"settle_after": f"{RETENTION_SECONDS}s"}}},
        tonbo_live_bytes,
    ),
]


@contextmanager
def collecting(store: DiskStore, settings: Settings) -> Iterator[Daemon]:
    dataset = {"url": store.url, "retention": f"{RETENTION_SECONDS}s", "min_publish_interval": "1s"}
    with (
        redirect_stdout(io.StringIO()),
        daemon(store.root.parent, {**dataset, **settings}, interval="250ms") as running,
    ):
        yield running
        errors = [record for record in running.logs() if record["level"] == "ERROR"]
        assert not errors, errors


def soak(workload: Workload, options: Options, store: DiskStore, settings: Settings | None) -> Curve:
    """Without `settings`, no daemon runs."""
    store.root.mkdir(parents=True)
    with (
        workload.writing(store, options) as play,
        nullcontext() if settings is None else collecting(store, settings) as running,
    ):
        sizes, began = [size_of(store.root)], time.monotonic()
        for n in range(ROUNDS):
            time.sleep(max(0, began + (n + 1) * ROUND_SECONDS - time.monotonic()))
            play(n)
            sizes.append(size_of(store.root))
        seconds = time.monotonic() - began
        time.sleep(RETENTIONS_AT_REST * RETENTION_SECONDS)
        metric = running.scrape().total("compactd_live_bytes") if running else None
        curve = Curve(sizes, seconds, size_of(store.root), metric)
    binary.run("verify", store.url)
    return curve


def rows(curves: list[Curve], live: int) -> Iterator[list[str]]:
    def row(name: str, sizes: Iterable[float | None]) -> list[str]:
        return [name, *("" if size is None else f"{size / MIB:.1f} ({size / live:.2f})" for size in sizes)]

    for n in range(0, ROUNDS + 1, ROUNDS_PER_POINT):
        yield row(f"Round {n}" + (", the last commit" if n == ROUNDS else ""), (curve.sizes[n] for curve in curves))
    yield row(f"{RETENTIONS_AT_REST} retentions later", (curve.size_at_rest for curve in curves))
    yield row("`compactd_live_bytes` then", (curve.live_metric for curve in curves))
    yield row("Peak of the first half", (max(curve.sizes[: ROUNDS // 2]) for curve in curves))
    yield row("Peak of the second half", (max(curve.sizes[ROUNDS // 2 :]) for curve in curves))
    yield ["Time of all rounds", *(f"{curve.seconds:.0f} s" for curve in curves)]


def measure(workload: Workload, options: Options) -> None:
    variants = {"No daemon": None, **workload.variants}
    stores = [DiskStore(options.scratch / workload.name / str(n) / "store") for n in range(len(variants))]
    # The SDK's threads do not survive a fork.
    with ProcessPoolExecutor(len(variants), multiprocessing.get_context("spawn")) as pool:
        curves = list(pool.map(partial(soak, workload, options), stores, variants.values()))
    live = workload.live_bytes(stores[0])
    table([f"{workload.name}, MiB (÷ {live / MIB:.1f} MiB live)", *variants], rows(curves, live))


def run(options: Options) -> None:
    for workload in WORKLOADS:
        measure(workload, options)
