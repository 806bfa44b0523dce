"""Histories of an RFDB database, written and read by the real server."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from random import Random

from histories.engine import Difference, Step, System

from .copies import Copies
from .operations import OPERATIONS
from .tending import TENDING

STEPS = OPERATIONS | TENDING


def generate(random: Random) -> list[Step]:
    weights = [weight for weight, _ in STEPS.values()]
    names = ["commit", *random.choices(list(STEPS), weights, k=random.randint(15, 30)), "compact", "commit", "verify"]
    return [Step(name, random.getrandbits(32)) for name in names]


def play(seed: int, steps: Sequence[Step], folder: Path) -> Counter[str]:
    with Copies.create(folder, shards=1 + seed % 4) as copies:
        for position, step in enumerate(steps):
            _, action = STEPS[step.name]
            try:
                action(copies, step.random())
                copies.compare()
            except (AssertionError, OSError) as error:
                raise Difference(f"{step.name} failed", f"step {position}: {error}") from error
        return copies.effects


SYSTEM = System("rfdb", generate, play)
