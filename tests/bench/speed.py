"""compactd, the SDK's `compact()` and the copy floor on each shape, with a warm page cache."""

import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import harness
from harness import Cost, Options, fresh_copy, median, table
from shapes import SHAPES, Shape
from support import datasets, reads
from support.store import DiskStore

QUERIES = 5


@dataclass
class Result:
    shape: Shape
    ours: list[Cost] = field(default_factory=list)
    sdk: list[Cost] = field(default_factory=list)
    floor: list[Cost] = field(default_factory=list)
    query_ms_before: float = 0
    query_ms_after: float = 0

    def medians(self) -> tuple[Cost, Cost, Cost]:
        return median(self.ours), median(self.sdk), median(self.floor)


def query_ms(store: DiskStore, dim: int) -> float:
    times = []
    for n in range(QUERIES):
        # A fresh handle, so that no query is answered from an earlier one's cache.
        dataset, query = store.open(), datasets.vector(n, dim)
        started = time.perf_counter()
        reads.nearest(dataset, query)
        times.append(time.perf_counter() - started)
    return 1000 * statistics.median(times)


def measure(shape: Shape, options: Options) -> Result:
    source = shape.cached(options.data)
    result = Result(shape, query_ms_before=query_ms(source, shape.dim))
    for n in range(options.runs):
        with fresh_copy(source, options) as copy:
            result.ours.append(harness.compactd(copy.url))
            tracks = copy.track_hashes()
            if n == 0:
                result.query_ms_after = query_ms(copy, shape.dim)
        assert tracks != source.track_hashes(), f"{shape.name}: nothing was compacted"
        with fresh_copy(source, options) as copy:
            result.sdk.append(harness.sdk(copy.url))
            assert copy.track_hashes() == tracks, f"{shape.name}: the Tracks differ"
        result.floor.append(harness.copy_floor(source.root, options.scratch / "floor"))
    return result


def run(options: Options) -> None:
    results = []

    def times() -> Iterator[list[str]]:
        for shape in SHAPES:
            results.append(measure(shape.scaled(options.scale), options))
            ours, sdk, floor = results[-1].medians()
            yield [
                shape.name,
                *(f"{cost.seconds:.2f} s" for cost in (ours, sdk, floor)),
                f"{sdk.seconds / ours.seconds:.1f}",
                str(shape.target),
                f"{ours.seconds / floor.seconds:.2f}",
                "equal",
            ]

    table(["Shape", "compactd", "SDK", "Floor", "SDK / compactd", "Target", "compactd / floor", "Tracks"], times())
    table(
        ["Shape", *(f"{what}, {who}" for what in ("CPU", "Peak RSS") for who in ("compactd", "SDK", "floor"))],
        (
            [
                result.shape.name,
                *(f"{cost.cpu_seconds:.2f} s" for cost in result.medians()),
                *(f"{cost.peak_mib:.0f} MiB" for cost in result.medians()),
            ]
            for result in results
        ),
    )
    table(
        ["Shape", "SDK query before", "SDK query after"],
        ([r.shape.name, f"{r.query_ms_before:.1f} ms", f"{r.query_ms_after:.1f} ms"] for r in results),
    )
