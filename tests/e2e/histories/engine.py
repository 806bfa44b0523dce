"""Plays the history of a seed, and shrinks one that shows a difference. It knows no format."""

import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random


class Difference(Exception):
    """The copy that compactd tends behaved differently from the other, or compactd failed."""

    def __init__(self, kind: str, detail: object) -> None:
        super().__init__(f"{kind}: {detail}")
        # Shrinking keeps to one kind, so that it does not wander off to another fault.
        self.kind = kind


@dataclass(frozen=True)
class Step:
    """An operation. It draws its arguments from its own seed when it is played, so any steps can be left out."""

    name: str
    seed: int

    def random(self) -> Random:
        return Random(self.seed)


@dataclass(frozen=True)
class System:
    name: str
    generate: Callable[[Random], list[Step]]
    # Takes the seed, the steps and an empty folder. It counts what took effect, and raises `Difference`.
    play: Callable[[int, Sequence[Step], Path], Counter[str]]

    def steps(self, seed: int) -> list[Step]:
        return self.generate(Random(f"{self.name} {seed}"))


def replay(system: System, seed: int, positions: Sequence[int], folder: Path) -> Counter[str] | Difference:
    steps = system.steps(seed)
    try:
        return system.play(seed, [steps[position] for position in positions], folder)
    except Difference as difference:
        return difference


def _attempt(system: System, seed: int, positions: Sequence[int]) -> Counter[str] | Difference:
    with tempfile.TemporaryDirectory(prefix="history-") as folder:
        return replay(system, seed, positions, Path(folder))


def shrink(positions: list[int], still_fails: Callable[[list[int]], bool]) -> list[int]:
    """Leaves out ever shorter runs of steps, last ones first, for as long as the history still fails."""
    length = len(positions)
    while length > 1:
        length = (length + 1) // 2
        for start in reversed(range(0, len(positions), length)):
            shorter = positions[:start] + positions[start + length :]
            if still_fails(shorter):
                positions = shorter
    return positions


def check(system: System, seed: int, *, shrinks: bool = True) -> Counter[str] | str:
    """What took effect in the history of `seed`; or, if it shows a difference, a report of that."""
    steps = system.steps(seed)
    positions = list(range(len(steps)))
    outcome = _attempt(system, seed, positions)
    if not isinstance(outcome, Difference):
        return outcome
    differences = [outcome]

    def still_fails(shorter: list[int]) -> bool:
        again = _attempt(system, seed, shorter)
        if isinstance(again, Difference) and again.kind == differences[0].kind:
            differences.append(again)
            return True
        return False

    if shrinks:
        positions = shrink(positions, still_fails)
    return (
        f"{system.name} seed {seed}: {differences[-1]}\n"
        f"  steps: {', '.join(steps[position].name for position in positions)}\n"
        f"  replay: tests/histories {system.name} --seed {seed} --steps={','.join(map(str, positions))}"
    )


def assert_no_difference(system: System, seed: int) -> None:
    outcome = check(system, seed)
    assert not isinstance(outcome, str), outcome
