"""The daemon, which runs until it has nothing left to do."""

import io
import json
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from random import Random

from support import daemon as daemons
from support.metrics import Scrape

from ..collecting import RETENTION, wait_until_collected
from ..engine import Difference
from . import ancestry
from .command_steps import EAGER_POLICIES
from .tending import OWN_FAULT, accept_refusal, environment, hot_fields, publishing
from .world import World
from .write_steps import append_hot_rows, hot_rows

SHORTEST_TTL_SECONDS = 1


def _series(metrics: Scrape, name: str) -> list[float]:
    return [sample.value for sample in metrics.samples() if sample.name == f"compactd_{name}"]


def _has_backlog(metrics: Scrape) -> bool:
    """What is set aside, and what a branch holds back, stays in the backlog."""
    return any(
        sample.value > (metrics.total("compactd_quarantined_groups", **sample.labels) or 0)
        and not metrics.total("compactd_deferred", **sample.labels, reason="branch")
        for sample in metrics.samples()
        if sample.name == "compactd_backlog_merges"
    )


def _wait_until_idle(running: daemons.Daemon, num_refs: int) -> None:
    """Idle means that every Ref has been surveyed since the last publish, and nothing is planned."""
    num_publishes = None
    quiet_since = 0.0

    def is_idle() -> bool:
        nonlocal num_publishes, quiet_since
        metrics = running.scrape()
        surveys = _series(metrics, "last_survey_timestamp_seconds")
        if len(surveys) < num_refs or _has_backlog(metrics) or _series(metrics, "publishes_total") != num_publishes:
            num_publishes = _series(metrics, "publishes_total")
            quiet_since = time.time()
            return False
        return min(surveys) > quiet_since

    running.wait_until(is_idle, "it is idle")


def _wait_for_collector(world: World, running: daemons.Daemon, began: float, random: Random) -> None:
    refs = world.tended.store.root / "refs"
    changed_at = max(began, *((refs / ref).stat().st_mtime for ref in world.branches))
    # The trash is kept for over a second, however short the retention.
    status = wait_until_collected(running, changed_at, empties_trash=random.random() < 0.3)
    world.effects["compactd collector fills the trash"] += status["trash_bytes"] > 0
    world.effects["compactd collector deletes"] += status["collected_bytes"] > 0


def _run_daemon(world: World, ref: str, random: Random, collector: dict[str, object] | None = None) -> None:
    began = time.time()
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
        daemons.daemon(world.folder, dataset | (collector or {}), env=environment(world), interval="20ms") as running,
    ):
        try:
            _wait_until_idle(running, len(world.branches) if pattern == "*" else 1)
            world.effects["compactd daemon held by a branch"] += bool(
                running.scrape().total("compactd_deferred", reason="branch")
            )
            if collector:
                _wait_for_collector(world, running, began, random)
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


def _relatives(world: World) -> dict[str, list[str]]:
    """For each Ref, the others that share history with it."""
    histories = {ref: set(ancestry.ancestors(world.tended.store, world.tips(ref).tended)) for ref in world.branches}
    return {
        ref: [other for other in histories if other != ref and own & histories[other]] for ref, own in histories.items()
    }


def daemon_with_retention(world: World, random: Random) -> None:
    trims = random.random() < 0.5
    before = {ref: world.tips(ref) for ref in world.branches}
    relatives = _relatives(world)
    _run_daemon(world, world.choose_ref(random), random, {**RETENTION, "trim_history": trims})
    world.tended.num_collections += 1
    world.forget_old_versions()
    for ref, tips in before.items():
        if tips.tended not in ancestry.ancestors(world.tended.store, world.tips(ref).tended):
            if not trims or relatives[ref]:
                raise Difference("the daemon trims a history", f"of {ref}, beside {relatives[ref]}; asked to: {trims}")
            world.effects["compactd daemon trims"] += 1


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


STEPS: list[Callable[[World, Random], None]] = [daemon, daemon_with_retention, daemon_after_ttl]
