"""What compactd does to the tended copy."""

import io
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from random import Random

from histories.collecting import RETENTION, TRASH_ALL, wait_until_collected
from support.binary import DELETE, EXIT_LOST_CAS, report, run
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


def run_daemon(copies: Copies, random: Random, *, collects: bool = False) -> None:
    with at_rest(copies, "fold by the daemon") as url, redirect_stdout(io.StringIO()):
        dataset = {"url": url, "level0_threshold": random.choice([1, 2, 4])}
        with daemon(copies.folder, dataset | (RETENTION if collects else {})) as running:
            running.wait_for_at_least("compactd_last_success_timestamp_seconds", 1)
            if collects:
                status = wait_until_collected(running, time.time(), empties_trash=True)
                copies.effects["collector deletes"] += status["collected_bytes"] > 0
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
        delete = random.choice([DELETE, ["--delete"]])
        run("gc", url, "--keep-manifests", random.choice([0, 0, 2]), "--keep-since", "0s", *delete)
        copies.effects["segment collected"] += len(before - copies.tended.database.segments())


def collect_beside_server(copies: Copies, _: Random) -> None:
    """RFDB is collected only at rest, so nothing may go."""
    database = copies.tended.database
    assert copies.tended.server
    before = database.segments()
    result = run("gc", database.url, *TRASH_ALL, expect=None)
    assert result.code in (0, EXIT_LOST_CAS), result.stderr
    assert before <= database.segments()
    copies.effects["gc refused beside the server"] += result.code != 0


def restore(copies: Copies, _: Random) -> None:
    """No writer can name a segment again, so there is never a trash."""
    assert report("restore", copies.tended.database.url)["restored"]["objects"] == 0
    copies.effects["restore of nothing"] += 1


TENDING: dict[str, Action] = {
    "compact": (9, compact),
    "daemon": (2, run_daemon),
    "collector": (2, partial(run_daemon, collects=True)),
    "start a job": (3, start_job),
    "finish a job": (5, finish_job),
    "verify": (3, verify),
    "gc": (4, collect),
    "gc beside the server": (1, collect_beside_server),
    "put back": (1, restore),
}
