"""The systemd units, and what the daemon tells systemd."""

import shutil
import signal
import socket
import subprocess
import time

import pytest

from support.binary import BINARY, REPOSITORY
from support.daemon import daemon, dataset_config
from support.wait import TIMEOUT_SECONDS

UNITS = REPOSITORY / "daemon/deploy/systemd"
SERVICES = ["compactd.service", "compactd-compact@var-lib-dreamdb.service"]


def analyze(directory, unit, *args):
    # `verify` wants every command to exist, and neither need be installed here.
    for source in UNITS.iterdir():
        text = source.read_text().replace("/usr/bin/compactd", str(BINARY))
        (directory / source.name).write_text(text.replace("/bin/kill", shutil.which("true")))
    return subprocess.run(["systemd-analyze", *args, directory / unit], capture_output=True, text=True)


@pytest.mark.parametrize("unit", [*SERVICES, "compactd-compact@var-lib-dreamdb.timer"])
def test_systemd_accepts_the_unit(tmp_path, unit):
    result = analyze(tmp_path, unit, "verify", "--man=no")

    assert result.returncode == 0, result.stderr
    # An unknown key is only a warning.
    assert "compactd" not in result.stderr


@pytest.mark.parametrize("unit", SERVICES)
def test_the_exposure_is_at_most_two_and_a_half(tmp_path, unit):
    result = analyze(tmp_path, unit, "security", "--offline=true", "--threshold=25")

    assert result.returncode == 0, result.stdout + result.stderr
    assert "Overall exposure level" in result.stdout


def receive(listener, key):
    """The next notification that holds `key`."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        message = dict(line.split("=", 1) for line in listener.recv(4096).decode().splitlines())
        if key in message:
            return message
    raise AssertionError(f"no {key} notification")


def test_the_notify_socket_sees_the_whole_life_cycle(fragmented, tmp_path_factory):
    # A socket's path is limited to 107 bytes, and `tmp_path` holds the test's name.
    directory = tmp_path_factory.mktemp("notify")
    # systemd names the watched process, whose id is only known once it runs.
    launcher = directory / "launch"
    launcher.write_text(f'#!/bin/sh\nWATCHDOG_PID=$$ exec "{BINARY}" "$@"\n')
    launcher.chmod(0o755)
    env = {"NOTIFY_SOCKET": str(directory / "socket"), "WATCHDOG_USEC": "600000"}

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener, pytest.MonkeyPatch.context() as patch:
        patch.setattr("support.binary.BINARY", launcher)
        listener.bind(env["NOTIFY_SOCKET"])
        listener.settimeout(TIMEOUT_SECONDS)
        with daemon(directory, dataset_config(fragmented), env=env) as running:
            assert receive(listener, "READY")["READY"] == "1"
            assert receive(listener, "WATCHDOG")["WATCHDOG"] == "1"
            assert "1 dataset" in receive(listener, "STATUS")["STATUS"]

            # systemd waits for READY after a failed reload too.
            config = directory / "compactd.toml"
            for text in (config.read_text(), "not TOML"):
                config.write_text(text)
                before = time.monotonic_ns() // 1000
                running.process.send_signal(signal.SIGHUP)
                assert int(receive(listener, "RELOADING")["MONOTONIC_USEC"]) >= before
                receive(listener, "READY")

            running.process.terminate()
            receive(listener, "STOPPING")
            assert running.process.wait(TIMEOUT_SECONDS) == 0
