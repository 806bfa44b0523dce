"""What `bounded` and `tiered` rewrite under a ceiling, against the best schedule. It is simulated, and so seeded."""

import statistics
from collections.abc import Iterator

from harness import Options, table
from support.binary import report

STRATEGIES = ("bounded", "tiered")
CEILINGS = (4, 8, 16)
RUN_LENGTHS = range(300, 2001, 50)
# With one cell every append is equal. With more, a cell's share of the rows varies by chance.
APPENDS = {
    "equal": ("--cells", 1, "--rows", 40),
    "40 rows a cell, by chance": ("--cells", 8, "--rows", 320),
}


def ratios(workload: tuple[object, ...], ceiling: int, appends: int) -> list[float]:
    strategies = [f"--strategy={strategy}" for strategy in STRATEGIES]
    flags = [*workload, "--appends", appends, "--header-bytes", 0, f"--policy=max_fragments={ceiling}", *strategies]
    outcomes = report("simulate", *flags)["strategies"]
    return [outcome["write_amplification"] / outcome["optimal_write_amplification"] for outcome in outcomes]


def rows() -> Iterator[list[object]]:
    for name, workload in APPENDS.items():
        for ceiling in CEILINGS:
            runs = [ratios(workload, ceiling, appends) for appends in RUN_LENGTHS]
            yield [name, ceiling, *(f"{statistics.mean(column):.2f}" for column in zip(*runs, strict=True))]


def run(_: Options) -> None:
    table(["Appends", "Ceiling", *(f"`{strategy}` / optimum" for strategy in STRATEGIES)], rows())
