"""`compactd compact` beside the RFDB server's own `compact`, on input without deletes so that both are right."""

import os
import shutil
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from budget import Job
from harness import MIB, Options, command, compactd, median, table
from support.binary import DELETE, KEEP_NOTHING
from support.rfdb import Database, edge, node

COMMITS = 100
NODES_PER_COMMIT = 10_000
NODES_PER_FILE = 100
PATIENCE_SECONDS = 1800


def fragmented(options: Options, per_commit: int) -> Database:
    """One edge per node, and every commit spread over all shards. Kept, because writing it is slow."""
    root = options.data / f"rfdb-{COMMITS}x{per_commit}.rfdb"
    if not root.exists():
        partial = Database.create(options.scratch / "partial.rfdb")
        with partial.server(PATIENCE_SECONDS) as server:
            for commit in range(COMMITS):
                files = [f"src/p{commit}/m{i // NODES_PER_FILE}/index.js" for i in range(per_commit)]
                names = [f"{file}->f{i}" for i, file in enumerate(files)]
                server.commit(
                    (node(name, files[i], line=i) for i, name in enumerate(names)),
                    (edge(name, names[i - 1]) for i, name in enumerate(names)),
                )
        partial.root.rename(root)
    return Database(root)


def write_graph(root: Path, times: float) -> None:
    """The usual size is a tenth of the graph whose speed is measured. It is kept beside the scratch directory."""
    options = Options(runs=1, scale=times, data=root.parents[1], scratch=root.parent, baseline=None)
    fragmented(options, options.scaled(NODES_PER_COMMIT // 10)).copy(root)


def write_folded_graph(root: Path, times: float) -> None:
    """Level 1 has the largest segments."""
    write_graph(root, times)
    compactd(str(root))
    command("gc", root, *KEEP_NOTHING, *DELETE, variables={})


JOBS: list[Job] = [
    Job("RFDB fold", write_graph, ("compact",)),
    Job("RFDB verify", write_folded_graph, ("verify",), changes_store=False),
]


@contextmanager
def merged_copy(source: Database, options: Options, nodes: int) -> Iterator[Database]:
    """A copy that the block must merge."""
    copy = source.copy(options.scratch / "copy.rfdb")
    yield copy
    for kind in ("node", "edge"):
        merged = sum(segment["record_count"] for segment in copy.manifest()[f"l1_{kind}_segments"])
        assert merged == nodes, f"the merge left {merged} {kind}s, not {nodes}"
    shutil.rmtree(copy.root)


def own_compaction(copy: Database) -> float:
    """The seconds of the call alone, without those that the server takes to open the database."""
    with copy.server(PATIENCE_SECONDS) as server:
        os.sync()
        start = time.perf_counter()
        server.call("compact")
        return time.perf_counter() - start


def measure(options: Options, per_commit: int) -> list[object]:
    source, nodes = fragmented(options, per_commit), per_commit * COMMITS
    ours, theirs = [], []
    for _ in range(options.runs):
        with merged_copy(source, options, nodes) as copy:
            ours.append(compactd(copy.url))
        with merged_copy(source, options, nodes) as copy:
            theirs.append(own_compaction(copy))
    cost = median(ours)
    return [
        f"{nodes:,}",
        len(source.segments()),
        f"{sum(path.stat().st_size for path in source.segments()) / MIB:.0f}",
        f"{statistics.median(theirs):.2f}",
        f"{cost.seconds:.2f}",
        f"{cost.peak_mib:.0f}",
    ]


def run(options: Options) -> None:
    table(
        ["Nodes, and edges", "Segments", "Input, MiB", "RFDB, s", "compactd, s", "Our peak, MiB"],
        [measure(options, options.scaled(NODES_PER_COMMIT))],
    )
