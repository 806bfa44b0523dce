"""A sharded run on a private Slurm must give the Tracks of an unsharded one."""

import getpass
import ipaddress
import os
import re
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support import binary, datasets
from support.store import DiskStore
from support.wait import TIMEOUT_SECONDS, wait_until

SHARDS = 4


def output(*command: object, cwd: Path | None = None) -> str:
    return subprocess.check_output(list(map(str, command)), cwd=cwd, text=True, timeout=TIMEOUT_SECONDS).strip()


def configuration(directory: Path) -> str:
    host, user = socket.gethostname().split(".")[0], getpass.getuser()
    # Slurm can be told to bind only to the address of the host's name.
    address = socket.gethostbyname(socket.gethostname())
    if not ipaddress.ip_address(address).is_loopback:
        sys.exit(f"this host's name resolves to {address}, so Slurm would listen beyond loopback")
    with socket.create_server((address, 0)) as first, socket.create_server((address, 0)) as second:
        controller_port, node_port = first.getsockname()[1], second.getsockname()[1]
    return f"""
ClusterName=compactd
SlurmctldHost={host}({address})
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={directory}/munge.socket
StateSaveLocation={directory}/state
SlurmdSpoolDir={directory}/spool
SlurmctldPidFile={directory}/slurmctld.pid
SlurmdPidFile={directory}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={address} CPUs=2
PartitionName=test Nodes={host} Default=YES
"""


@contextmanager
def service(directory: Path, *command: str) -> Iterator[None]:
    log_file = directory / f"{command[0]}.log"
    with log_file.open("wb") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def cluster(directory: Path) -> Iterator[None]:
    # The caller's settings could point the clients at a real cluster.
    for name in list(os.environ):
        if name.startswith(("SLURM_", "SBATCH_", "SQUEUE_", "SINFO_", "SCONTROL_", "COMPACTD_")):
            del os.environ[name]
    os.environ["SLURM_CONF"] = str(directory / "slurm.conf")
    (directory / "slurm.conf").write_text(configuration(directory))
    (directory / "state").mkdir()
    (directory / "spool").mkdir()
    # munged wants a socket that everyone can reach, and a key that nobody else can read.
    directory.chmod(0o755)
    output("mungekey", "--create", f"--keyfile={directory}/munge.key")
    files = [f"--{kind}-file={directory}/munge.{kind}" for kind in ("key", "pid", "seed")]

    with ExitStack() as stack:
        stack.enter_context(service(directory, "munged", "--foreground", f"--socket={directory}/munge.socket", *files))
        wait_until((directory / "munge.socket").exists, "munged listens")
        stack.enter_context(service(directory, "slurmctld", "-D"))
        stack.enter_context(service(directory, "slurmd", "-D"))
        wait_until(lambda: output("sinfo", "--noheader", "--format=%T") == "idle", "the node is idle")
        yield


def check(directory: Path) -> None:
    store = DiskStore(directory / "store")
    store.root.mkdir()
    datasets.mixed(store)
    before, unsharded = store.tip(), store.copy()
    binary.run("compact", unsharded.url)

    os.environ["BINARY"] = str(binary.BINARY)
    with cluster(directory):
        output(binary.REPOSITORY / "daemon/deploy/slurm/submit", store.url, SHARDS, "trial", cwd=directory)
        wait_until(lambda: not output("squeue", "--noheader"), "the queue is empty")
        states = re.findall(r"JobState=(\w+)", output("scontrol", "show", "jobs"))

    assert states == ["COMPLETED"] * (SHARDS + 1), states
    assert store.manifest()["parents"] == [before], "there must be exactly one publish"
    assert store.track_hashes() == unsharded.track_hashes()
    print(f"ok: on {output('slurmd', '-V')}, {SHARDS} workers and one publish gave the Tracks of an unsharded run")


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="compactd-slurm-") as name:
        try:
            check(Path(name))
        except Exception:
            for log in sorted(Path(name).glob("*.log")):
                print(f"--- {log.name}\n{log.read_text()}", file=sys.stderr)
            raise


if __name__ == "__main__":
    main()
