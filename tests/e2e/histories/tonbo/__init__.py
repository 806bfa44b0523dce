"""Histories of a Tonbo table."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from random import Random

from ..engine import Step, System
from . import hosting, tending
from .twins import Twins

ROUNDS = 3
# Each returns whether it took effect.
OPERATIONS: dict[str, Callable[[Twins, Random], bool]] = {
    "write": hosting.write,
    "snapshot": hosting.hold_snapshot,
    "restart": hosting.restart,
    "sweep": hosting.sweep,
    "backup": hosting.back_up,
    "restore": hosting.restore_backup,
    "drop and create": hosting.drop_and_create,
    "compact": tending.compact,
    "shard": tending.run_workers,
    "orchestrate": tending.orchestrate,
    "daemon": tending.run_daemon,
    "verify": tending.verify,
    "gc": tending.collect_garbage,
    "gc online": tending.collect_online,
    "gc and undo": tending.collect_and_restore,
    "put back": tending.restore_trash,
    "collector": tending.run_collector,
}
# With their weights.
MERGES = {"compact": 5, "shard": 3, "daemon": 2, "collector": 1}
OTHERS = {
    "snapshot": 2,
    "restart": 2,
    "sweep": 2,
    "backup": 2,
    "restore": 2,
    "drop and create": 1,
    "orchestrate": 1,
    "verify": 1,
    "gc": 1,
    "gc online": 3,
    "gc and undo": 1,
    "put back": 1,
}


def generate(random: Random) -> list[Step]:
    """Rounds of a few writes and a merge, with other steps anywhere among them."""
    names = ["write", "backup"]
    for _ in range(ROUNDS):
        steps = ["write"] * random.choice([1, 1, 2, 3]) + random.choices(list(MERGES), list(MERGES.values()))
        for other in random.choices(list(OTHERS), list(OTHERS.values()), k=random.randint(1, 2)):
            steps.insert(random.choice([0, len(steps), random.randrange(len(steps))]), other)
        if "shard" in names and random.random() < 0.7:
            steps.insert(random.randrange(len(steps)), "orchestrate")
        names += steps
    return [Step(name, random.getrandbits(32)) for name in [*names, "orchestrate", "verify"]]


def play(seed: int, steps: Sequence[Step], folder: Path) -> Counter[str]:
    with closing(Twins(Random(seed), folder)) as twins:
        twins.create(Random(f"table {seed}"))
        for step in steps:
            if OPERATIONS[step.name](twins, step.random()):
                twins.effects[step.name] += 1
                twins.compare(is_thorough=step.name != "write")
        return twins.effects


SYSTEM = System("tonbo", generate, play)
