"""Child cgroups with limits. No other cgroup is changed."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

MOUNT = Path("/sys/fs/cgroup")
IS_V2 = (MOUNT / "cgroup.controllers").exists()
PERIOD_MICROSECONDS = 100_000


@dataclass(frozen=True)
class Cgroup:
    directories: list[Path]
    """One for each hierarchy."""

    @property
    def wrapper(self) -> list[str]:
        """Put before a command, it runs that command in the cgroup."""
        joins = "".join(f'echo $$ > "{directory}/cgroup.procs" && ' for directory in self.directories)
        return ["/bin/sh", "-c", joins + 'exec "$@"', "sh"]


def _parent(controller: str) -> Path:
    # Version 2 gives controllers only to the children of a cgroup without processes, which ours is not.
    if IS_V2 and "TEST_CGROUP" in os.environ:
        return Path(os.environ["TEST_CGROUP"])
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if IS_V2 or controller in controllers.split(","):
            return (MOUNT / controllers / name.lstrip("/")).resolve()
    raise RuntimeError(f"this machine has no cgroups for `{controller}`")


@contextmanager
def _child(limits: Mapping[str, Mapping[str, object]]) -> Iterator[Cgroup]:
    """`limits` has the files to write, by controller."""
    name = f"compactd-test-{uuid.uuid4().hex}"
    directories: list[Path] = []
    with ExitStack() as cleanup:
        for controller, files in limits.items():
            directory = _parent(controller) / name
            try:
                if directory not in directories:
                    directory.mkdir()
                    cleanup.callback(directory.rmdir)
                    directories.append(directory)
                for file, value in files.items():
                    (directory / file).write_text(str(value))
            except OSError as cause:
                raise RuntimeError(
                    f"cannot make a `{controller}` cgroup: {cause}. That needs root, and with cgroup v2 a directory "
                    "in TEST_CGROUP whose cgroup.subtree_control has the controller."
                ) from cause
        yield Cgroup(directories)


@contextmanager
def memory_limit(limit: int) -> Iterator[Cgroup]:
    with _child({"memory": {"memory.max" if IS_V2 else "memory.limit_in_bytes": limit}}) as cgroup:
        yield cgroup


@contextmanager
def cpu_quota(cores: float) -> Iterator[Cgroup]:
    quota = round(cores * PERIOD_MICROSECONDS)
    v1 = {"cpu.cfs_period_us": PERIOD_MICROSECONDS, "cpu.cfs_quota_us": quota}
    v2 = {"cpu.max": f"{quota} {PERIOD_MICROSECONDS}"}
    with _child({"cpu": v2} if IS_V2 else {"cpu": v1, "cpuacct": {}}) as cgroup:
        yield cgroup
