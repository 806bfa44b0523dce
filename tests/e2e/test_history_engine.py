"""A failing history is cut down to the steps that matter, and reported with the command that replays it."""

from collections import Counter

from histories.engine import Difference, Step, System, check


def play(seed, steps, folder):
    names = [step.name for step in steps]
    if "step 3" in names and "step 17" in names:
        raise Difference("count", "3 against 4")
    if "step 17" in names:
        raise Difference("another fault", "")
    return Counter(names)


def test_a_failure_is_shrunk_without_turning_into_another_one():
    system = System("toy", lambda random: [Step(f"step {number}", number) for number in range(25)], play)

    assert check(system, 7).splitlines() == [
        "toy seed 7: count: 3 against 4",
        "  steps: step 3, step 17",
        "  replay: tests/histories toy --seed 7 --steps=3,17",
    ]
