"""The daemon, which runs until it has nothing left to do."""

import io
import json
import re
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from random import Random

from support import daemon as daemons

from ..engine import Difference
from .command_steps import EAGER_POLICIES
from .tending import OWN_FAULT, accept_refusal, environment, hot_fields, publishing
from .world import World
from .write_steps import append_hot_rows, hot_rows

SHORTEST_TTL_SECONDS = 1


def _series(metrics: str, name: str) -> list[float]:
    return [float(value) for value in re.findall(rf"^compactd_{name}{{.*}} (\S+)$", metrics, re.MULTILINE)]


def _wait_until_idle(running: daemons.Daemon, num_refs: int) -> None:
    """Idle means that every Ref has been surveyed since the last publish, and nothing is planned."""
    num_publishes = None
    quiet_since = 0.0

    def is_idle() -> bool:
        nonlocal num_publishes, quiet_since
        metrics = running.get("/metrics")
        surveys = _series(metrics, "last_survey_timestamp_seconds")
        # What is set aside stays in the backlog.
        has_backlog = sum(_series(metrics, "backlog_merges")) > sum(_series(metrics, "quarantined_groups"))
        if len(surveys) < num_refs or has_backlog or _series(metrics, "publishes_total") != num_publishes:
            num_publishes = _series(metrics, "publishes_total")
            quiet_since = time.time()
            return False
        return min(surveys) > quiet_since

    running.wait_until(is_idle, "it is idle")


def _run_daemon(world: World, ref: str, random: Random) -> None:
    pattern = random.choice((ref, "*"))
    strategy = random.choice(list(EAGER_POLICIES))
    dataset = daemons.dataset_config(world.tended.store.at(pattern), strategy, **EAGER_POLICIES[strategy])
    if random.random() < 0.3:
        dataset["purge_deleted_share"] = 0.1
    if random.random() < 0.3:
        dataset["lineage_cut_share"] = 0.0
    with (
        publishing(world, "daemon"),
        redirect_stdout(io.StringIO()),
        daemons.daemon(world.folder, dataset, env=environment(world), interval="20ms") as running,
    ):
        try:
            _wait_until_idle(running, len(world.branches) if pattern == "*" else 1)
        except (AssertionError, OSError) as error:
            raise Difference(
                "the daemon does not settle", f"{error}\n{running.log_file.read_text()[-1500:]}"
            ) from error
        if (code := running.stop()) != 0:
            raise Difference(f"the daemon exits {code}", running.log_file.read_text()[-1500:])
        for record in running.logs():
            line = json.dumps(record)
            if OWN_FAULT in line:
                raise Difference("the daemon reports a bug", line)
            if record["level"] == "ERROR":
                accept_refusal(world, "the daemon", line)


def daemon(world: World, random: Random) -> None:
    _run_daemon(world, world.choose_ref(random), random)


def daemon_after_ttl(world: World, random: Random) -> None:
    """Leaves hot shards to expire, so that the daemon flushes them."""
    ref = world.choose_ref(random)
    # With an older shard, the clock would decide whether this append flushes it.
    if hot_fields(world.plain.store.at(ref)):
        return
    with_zero_vector = "zero vectors" in world.profile.features
    rows = hot_rows(world, ref, world.new_anchors(random), with_zero_vector=with_zero_vector)
    if append_hot_rows(world, ref, rows, 1000, SHORTEST_TTL_SECONDS):
        time.sleep(SHORTEST_TTL_SECONDS)
        _run_daemon(world, ref, random)


STEPS: list[Callable[[World, Random], None]] = [daemon, daemon_after_ttl]
