"""What compactd does to the tended copy."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from random import Random

from support.binary import DELETE, report, run
from support.daemon import daemon

from .copies import Copies, assert_same
from .operations import Action
from .reads import read_tags

WORKERS = 2


@contextmanager
def at_rest(copies: Copies, effect: str) -> Iterator[str]:
    """Stops the servers and gives the URL. The block must keep every tag; a fold in it counts as `effect`."""
    tended = copies.tended
    # A server may forget a tag with the version that it writes when it stops, so the tags are read after that.
    copies.stop()
    tags = read_tags(tended.server) if copies.effects["tagSnapshot"] else {}
    copies.stop()
    version = tended.database.version()
    yield tended.database.url
    if tended.database.version() != version:
        copies.is_folded = True
        copies.effects[effect] += 1
    assert copies.jobs or not tended.database.leftovers()
    assert_same(tags, read_tags(tended.server))


def compact(copies: Copies, random: Random) -> None:
    with at_rest(copies, "fold by compact") as url:
        run("compact", url, "--threshold", random.choice([1, 1, 2, 4]))


def run_daemon(copies: Copies, random: Random) -> None:
    with at_rest(copies, "fold by the daemon") as url, redirect_stdout(io.StringIO()):
        dataset = {"url": url, "level0_threshold": random.choice([1, 2, 4])}
        with daemon(copies.folder, dataset) as running:
            running.wait_for_at_least("compactd_last_success_timestamp_seconds", 1)
            assert running.stop() == 0
            errors = [record for record in running.logs() if record["level"].lower() == "error"]
            assert not errors, errors


def start_job(copies: Copies, random: Random) -> None:
    """A sharded job, which is published at once or after other steps."""
    job = f"job-{random.getrandbits(64)}"
    with at_rest(copies, "fold by a worker") as url:
        copies.jobs.append(job)
        for shard in range(WORKERS):
            run("compact", url, "--job-id", job, "--of", WORKERS, "--shard", shard)
    if random.random() < 0.5:
        finish_job(copies, random)


def finish_job(copies: Copies, _: Random) -> None:
    if copies.jobs:
        with at_rest(copies, "fold by a sharded job") as url:
            result = report("compact", url, "--job-id", copies.jobs.pop(), "--of", WORKERS, "--orchestrate")
        copies.effects["outdated fold dropped"] += result["merges_dropped"]


def verify(copies: Copies, _: Random) -> None:
    """Beside the servers, and on what the server alone has written too."""
    for copy in copies.both:
        run("verify", copy.database.url)
    copies.effects["verify"] += 1


def collect(copies: Copies, random: Random) -> None:
    with at_rest(copies, "fold by gc") as url:
        before = copies.tended.database.segments()
        run("gc", url, "--keep-manifests", random.choice([0, 0, 2]), "--keep-since", "0s", *DELETE)
        copies.effects["segment collected"] += len(before - copies.tended.database.segments())


TENDING: dict[str, Action] = {
    "compact": (9, compact),
    "daemon": (3, run_daemon),
    "start a job": (3, start_job),
    "finish a job": (5, finish_job),
    "verify": (3, verify),
    "gc": (5, collect),
}
