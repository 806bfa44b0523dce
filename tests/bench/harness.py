"""What the sections share: fresh copies, measured processes and tables."""

import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path

from support.binary import BINARY
from support.store import DiskStore

HERE = Path(__file__).parent
MIB = 2**20


@dataclass(frozen=True)
class Options:
    runs: int
    scale: float
    data: Path
    scratch: Path
    """On the file system of `data`, so that hard links work."""
    baseline: Path | None

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mib: float


def median(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*map(astuple, costs), strict=True)))


def _launch(*command: object) -> tuple[Cost, list[str]]:
    # Otherwise the command's syncs would pay for earlier writes.
    os.sync()
    launcher = [sys.executable, "-I", "-S", str(HERE / "launcher.py")]
    process = subprocess.run([*launcher, *map(str, command)], capture_output=True, text=True)
    if process.returncode:
        raise RuntimeError(f"cannot start {command[0]}:\n{process.stderr}")
    *output, last = filter(None, process.stdout.splitlines())
    outcome = json.loads(last)
    if outcome["code"] == -signal.SIGALRM:
        raise TimeoutError
    if outcome["code"]:
        raise RuntimeError(f"{command} exited with {outcome['code']}:\n{process.stderr}")
    return Cost(**outcome["cost"]), output


def compactd(url: str, *flags: str, binary: Path = BINARY, wrapper: Sequence[str] = ()) -> Cost:
    return _launch(*wrapper, binary, "compact", url, *flags)[0]


def command(*arguments: object, variables: Mapping[str, str]) -> Cost:
    """Any command of compactd."""
    return _launch("/usr/bin/env", *(f"{name}={value}" for name, value in variables.items()), BINARY, *arguments)[0]


def sdk(url: str, limit_seconds: int = 0) -> Cost:
    """The times of the call alone, and the memory of its process. Raises TimeoutError at the limit."""
    cost, output = _launch(sys.executable, HERE / "sdk_compact.py", url, "main", limit_seconds)
    return replace(cost, **json.loads(output[-1]))


def copy_floor(source: Path, destination: Path) -> Cost:
    destination.mkdir()
    cost, _ = _launch(BINARY.with_name("compactd-copy-floor"), source, destination)
    shutil.rmtree(destination)
    return cost


@contextmanager
def fresh_copy(store: DiskStore, options: Options) -> Iterator[DiskStore]:
    """Hard links are enough, since objects are immutable and a Ref is replaced by renaming."""
    root = options.scratch / "copy"
    shutil.copytree(store.root, root, copy_function=os.link, ignore=shutil.ignore_patterns("*.lock"))
    try:
        yield DiskStore(root)
    finally:
        shutil.rmtree(root)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints each row as it arrives, so that a late failure keeps the earlier results."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")
