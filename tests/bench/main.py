"""Benchmarks compactd beside the DreamDB SDK, and prints the results as Markdown."""

import argparse
import os
import platform
import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import budget
import checks
import container
import foreground
import growth
import index_jobs
import many_refs
import rate_limit
import rewriting
import rfdb
import s3_latency
import space
import speed
import tonbo
import upkeep_jobs
from harness import Options
from support.binary import REPOSITORY
from support.s3 import DUMMY_CREDENTIALS

SECTIONS: dict[str, Callable[[Options], None]] = {
    "speed": speed.run,
    "growth": growth.run,
    "budget": partial(budget.measure, [*upkeep_jobs.JOBS, *index_jobs.JOBS, *tonbo.JOBS, *rfdb.JOBS]),
    "refs": many_refs.run,
    "rewriting": rewriting.run,
    "foreground": foreground.run,
    "container": container.run,
    "s3": s3_latency.run,
    "rate": rate_limit.run,
    "tonbo": tonbo.run,
    "rfdb": rfdb.run,
    "space": space.run,
    "checks": checks.run,
}


def hardware(data: Path) -> str:
    model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    file_system = subprocess.check_output(["df", "--output=fstype", data], text=True).split()[-1]
    return (
        f"Hardware: {len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
        f"{memory / 2**30:.0f} GiB of memory, {file_system}, Linux {platform.release()}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--runs", type=int, default=3, help="runs behind each median (default: 3)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the size of the data (default: 1)")
    parser.add_argument(
        "--data",
        type=Path,
        default=REPOSITORY / "target/bench",
        help="keeps the datasets, on the disk to measure (default: target/bench)",
    )
    parser.add_argument("--baseline", type=Path, help="another compactd, for the section `checks` to compare with")
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if args.runs < 1 or args.scale <= 0:
        parser.error("--runs and --scale must be positive")

    # The caller's own settings must neither skew the results nor send requests elsewhere.
    for name in list(os.environ):
        if name.startswith(("AWS_", "COMPACTD_")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(DUMMY_CREDENTIALS)

    data = args.data.resolve()
    data.mkdir(parents=True, exist_ok=True)
    print(hardware(data), f"Runs per median: {args.runs}. Scale: {args.scale:g}.")
    for name in args.sections or SECTIONS:
        print(f"\n## {name}")
        with tempfile.TemporaryDirectory(prefix="scratch-", dir=data) as scratch:
            SECTIONS[name](Options(args.runs, args.scale, data, Path(scratch), args.baseline))


if __name__ == "__main__":
    main()
