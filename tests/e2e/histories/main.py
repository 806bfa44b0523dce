"""The command line of `tests/histories`."""

import argparse
import importlib
import multiprocessing
import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from support.s3 import DUMMY_CREDENTIALS

from .engine import Difference, System, check, replay

# How many histories a full run plays. Each name is a module here that has a `SYSTEM`.
COUNTS = {"dreamdb": 1000, "tonbo": 300, "rfdb": 300}


def load(name: str) -> System:
    system: System = importlib.import_module(f"{__package__}.{name}").SYSTEM
    return system


def check_seed(name: str, shrinks: bool, seed: int) -> Counter[str] | str:
    return check(load(name), seed, shrinks=shrinks)


def play_many(name: str, seeds: range, jobs: int, shrinks: bool) -> bool:
    effects: Counter[str] = Counter()
    failures = 0
    # The SDK's threads do not survive a fork.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for outcome in pool.map(partial(check_seed, name, shrinks), seeds):
            if isinstance(outcome, str):
                failures += 1
                print(outcome)
            else:
                effects += outcome
    print(f"{name} took effect: " + ", ".join(f"{effect} {count}" for effect, count in sorted(effects.items())))
    print(f"{name}: {len(seeds) - failures} passed, {failures} failed")
    return failures == 0


def play_one(name: str, seed: int, steps: str | None) -> bool:
    system = load(name)
    positions = range(len(system.steps(seed))) if steps is None else [int(step) for step in steps.split(",") if step]
    folder = Path(tempfile.mkdtemp(prefix="history-"))
    outcome = replay(system, seed, positions, folder)
    print(f"{outcome if isinstance(outcome, Difference) else 'No difference.'}\nBoth copies are in {folder}")
    return not isinstance(outcome, Difference)


def main() -> bool:
    parser = argparse.ArgumentParser(prog="tests/histories")
    parser.add_argument("system", nargs="?", choices=list(COUNTS), help="default: all")
    parser.add_argument("--count", type=int, help=f"how many histories; default: {COUNTS}")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="histories side by side")
    parser.add_argument("--no-shrink", action="store_true", help="report failing histories whole")
    parser.add_argument("--seed", type=int, help="replay this one history, and keep its stores")
    parser.add_argument("--steps", help="with --seed: only the steps at these positions, such as 0,3,4")
    arguments = parser.parse_args()

    for variable in [name for name in os.environ if name.startswith(("AWS_", "COMPACTD_"))]:
        del os.environ[variable]
    os.environ.update(DUMMY_CREDENTIALS)
    if arguments.seed is not None:
        if arguments.system is None:
            parser.error("--seed needs a system")
        return play_one(arguments.system, arguments.seed, arguments.steps)
    passed = True
    for name in [arguments.system] if arguments.system else COUNTS:
        seeds = range(arguments.first, arguments.first + (arguments.count or COUNTS[name]))
        passed &= play_many(name, seeds, arguments.jobs, not arguments.no_shrink)
    return passed


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
