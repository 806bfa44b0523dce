"""Running the `compactd` binary."""

import json
import os
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from .wait import TIMEOUT_SECONDS

REPOSITORY = Path(__file__).resolve().parents[3]
# Not named COMPACTD_*, because such variables override the daemon's configuration.
BINARY = Path(os.environ.get("TEST_COMPACTD_BINARY", REPOSITORY / "target/debug/compactd")).resolve()

EXIT_FAILURE = 1
EXIT_USAGE = 2
EXIT_LOST_CAS = 3
EXIT_REFUSED = 4

# Flags of `gc`.
KEEP_NOTHING = ("--keep-manifests", 0, "--keep-since", "0s")
DELETE = ("--delete", "--writers-paused")

Env = Mapping[str, str] | None


@dataclass(frozen=True)
class Result:
    code: int
    stdout: str
    stderr: str

    def json(self) -> Any:
        return json.loads(self.stdout)

    @property
    def error(self) -> str:
        """The error message alone, so that a log line cannot satisfy an assertion about it."""
        _, found, message = ("\n" + self.stderr).rpartition("\nerror: ")
        assert found, f"no error message in:\n{self.stderr}"
        return message


@contextmanager
def start(
    *args: object,
    env: Env = None,
    cwd: Path | None = None,
    stdout: int | IO[bytes] = subprocess.PIPE,
    stderr: int | IO[bytes] = subprocess.PIPE,
) -> Iterator[subprocess.Popen[str]]:
    """Starts the binary, and kills it if it outlives the block."""
    with subprocess.Popen(
        [BINARY, *map(str, args)],
        env={**os.environ, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        stderr=stderr,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process: subprocess.Popen[str], expect: int | None = 0) -> Result:
    """Waits for the process and checks its exit code, unless `expect` is None."""
    stdout, stderr = process.communicate(timeout=TIMEOUT_SECONDS)
    assert expect in (None, process.returncode), f"exit {process.returncode}, not {expect}:\n{stdout}\n{stderr}"
    return Result(process.returncode, stdout, stderr)


def run(*args: object, expect: int | None = 0, env: Env = None, cwd: Path | None = None) -> Result:
    with start(*args, env=env, cwd=cwd) as process:
        return finish(process, expect)


def report(*args: object, expect: int = 0, env: Env = None, cwd: Path | None = None) -> Any:
    """Runs a command with `--json` and returns the one document that it prints."""
    return run(*args, "--json", expect=expect, env=env, cwd=cwd).json()
