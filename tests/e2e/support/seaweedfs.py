"""A real S3 server (SeaweedFS) on loopback. Unlike moto, it checks signatures."""

import json
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from botocore.exceptions import ClientError

from .s3 import DUMMY_CREDENTIALS, S3Store
from .wait import wait_until

WEED = Path(__file__).resolve().parents[3] / "target/seaweedfs/bin/weed"
HOST = "127.0.0.1"
PARTS = ["s3", "master", "volume", "filer"]
PORT_OPTIONS = [f"{part}.{port}" for part in PARTS for port in ("port", "port.grpc")]
# These listen on fixed ports unless they are switched off, and not every release has them.
CATALOG_PORT_OPTIONS = ["s3.port.iceberg", "s3.port.lance"]
# Below the ports that Linux hands out by itself, so that no other test is given one before weed binds it.
PORTS = range(21000, 30000)


@contextmanager
def seaweedfs_server(directory: Path) -> Iterator[str]:
    """Yields the endpoint, once it stores objects."""
    assert WEED.exists(), f"{WEED} is missing; tests/run installs it"
    log_file, data = directory / "weed.log", directory / "data"
    data.mkdir()
    _write_identity(directory / "s3.json")
    # Each bucket gets volumes of its own, seven by default. Nothing is inherited, since WEED_* variables are settings.
    env = {"HOME": str(directory), "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
    with (
        _reserved_ports() as ports,
        log_file.open("wb") as log,
        subprocess.Popen(_command(data, ports), cwd=directory, env=env, stdout=log, stderr=log) as process,
    ):

        def listens() -> bool:
            assert process.poll() is None, f"SeaweedFS has exited:\n{log_file.read_text()}"
            return all(_accepts_connections(port) for port in ports.values())

        try:
            wait_until(listens, f"SeaweedFS listens (see {log_file})")
            endpoint = f"http://{HOST}:{ports['s3.port']}"
            wait_until(lambda: _stores_objects(endpoint), f"SeaweedFS stores objects (see {log_file})")
            yield endpoint
        finally:
            # It is slow to obey SIGTERM.
            process.kill()
            process.wait()
            shutil.rmtree(data)
            _remove_grpc_sockets(ports)


def _write_identity(file: Path) -> None:
    keys = {
        "accessKey": DUMMY_CREDENTIALS["AWS_ACCESS_KEY_ID"],
        "secretKey": DUMMY_CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
    }
    file.write_text(json.dumps({"identities": [{"name": "tests", "credentials": [keys], "actions": ["Admin"]}]}))


def _command(data: Path, ports: dict[str, int]) -> list[str]:
    usage = subprocess.run([WEED, "server", "-h"], capture_output=True, text=True).stderr
    return [
        *(str(WEED), "-logtostderr", "server", f"-dir={data}", "-s3", "-s3.config=s3.json"),
        *(f"-ip={HOST}", f"-ip.bind={HOST}", "-master.telemetry=false"),
        *(f"-{option}={port}" for option, port in ports.items()),
        *(f"-{option}=0" for option in CATALOG_PORT_OPTIONS if option in usage),
        # Relative, since the path of a socket may have only about 100 bytes.
        *("-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
        # Volumes take only the space of their contents. By default, writes stop on a disk that is 99% full.
        *("-volume.max=1000", "-master.volumeSizeLimitMB=256", "-volume.minFreeSpace=0"),
    ]


def _remove_grpc_sockets(ports: dict[str, int]) -> None:
    """No option moves them out of /tmp, where they would be in the way of another user's run."""
    for part in PARTS:
        Path(f"/tmp/seaweedfs-{part}-grpc-{ports[f'{part}.port.grpc']}.sock").unlink(missing_ok=True)


@contextmanager
def _reserved_ports() -> Iterator[dict[str, int]]:
    """weed cannot pick its ports. The first port of a block stays bound, which keeps other workers off the rest."""
    for first in PORTS[:: len(PORT_OPTIONS) + 1]:
        ports = {option: port for port, option in enumerate(PORT_OPTIONS, first + 1)}
        with ExitStack() as reservation:
            try:
                reservation.enter_context(socket.create_server((HOST, first)))
                for port in ports.values():
                    socket.create_server((HOST, port)).close()
            except OSError:
                continue
            yield ports
            return
    raise AssertionError(f"no block of free ports in {PORTS}")


def _accepts_connections(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex((HOST, port)) == 0


def _stores_objects(endpoint: str) -> bool:
    """One bucket proves too little: a new master makes one volume, and then no other while it warms up for 15 s."""
    try:
        for _ in range(2):
            S3Store.in_new_bucket(endpoint).write("ready", b"ready")
    except ClientError:
        return False
    return True
