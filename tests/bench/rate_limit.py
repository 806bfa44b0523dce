"""How closely `--read-rate` and `--write-rate` hold: the bytes moved over the whole process's time."""

import time
from pathlib import Path

from harness import MIB, Options
from support import datasets
from support.binary import report
from support.store import DiskStore

DIM = 768


def measure(directory: Path) -> list[str]:
    store = DiskStore(directory / "rate")
    store.root.mkdir()
    schema = datasets.embedding_schema(DIM, lsh_bits=4)
    datasets.create(
        store, schema, datasets.batches(10, 2000), lambda a: {"_anchor": a, "embedding": datasets.vector(a, DIM)}
    )
    lines = ["| Limit | Measured | Ratio |", "|---|---|---|"]
    for flag, counter, limit in (("--read-rate", "bytes_read", 10), ("--write-rate", "bytes_written", 20)):
        copy = store.copy(counter)
        started = time.perf_counter()
        outcome = report("compact", copy.url, flag, f"{limit}MiB/s")
        rate = outcome[counter] / MIB / (time.perf_counter() - started)
        lines.append(f"| `{flag} {limit}MiB/s` | {rate:.2f} MiB/s | {rate / limit:.3f} |")
    return lines


def run(options: Options) -> None:
    print("", *measure(options.scratch), sep="\n")
