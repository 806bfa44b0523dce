"""A running `compactd run`, with its configuration, logs and metrics."""

import json
import signal
import subprocess
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from .binary import Env, start
from .metrics import Scrape
from .store import Store
from .wait import TIMEOUT_SECONDS, wait_until

T = TypeVar("T")

ANY_PORT = "127.0.0.1:0"


@dataclass
class Daemon:
    process: subprocess.Popen[str]
    log_file: Path

    def logs(self, message: str | None = None) -> list[dict[str, Any]]:
        # The text after the last newline may be half written.
        records = [json.loads(line) for line in self.log_file.read_text().split("\n")[:-1]]
        return [record for record in records if message in (None, record["message"])]

    def wait_until(self, probe: Callable[[], T | None], what: str) -> T:
        """Like `wait.wait_until`, but gives up as soon as the daemon has exited."""

        def probe_while_alive() -> T | None:
            assert self.process.poll() is None, f"the daemon exited with {self.process.returncode} before {what}"
            return probe()

        return wait_until(probe_while_alive, what)

    @cached_property
    def address(self) -> str:
        return str(self.wait_until(lambda: self.logs("serving metrics"), "it serves metrics")[0]["address"])

    def get(self, path: str) -> str:
        with urllib.request.urlopen(f"http://{self.address}{path}", timeout=TIMEOUT_SECONDS) as response:
            return str(response.read().decode())

    def scrape(self) -> Scrape:
        return Scrape(self.get("/metrics"))

    def wait_for_metric(self, name: str, value: float, **labels: str) -> None:
        self.wait_until(lambda: self.scrape().total(name, **labels) == value, f"{name}{labels} is {value}")

    def wait_for_at_least(self, name: str, value: float, **labels: str) -> None:
        self.wait_until(lambda: (self.scrape().total(name, **labels) or 0) >= value, f"{name}{labels} reaches {value}")

    def stop(self, with_signal: signal.Signals = signal.SIGTERM) -> int:
        self.process.send_signal(with_signal)
        return self.process.wait(TIMEOUT_SECONDS)


def dataset_config(store: Store, strategy: str = "full", **policy: object) -> dict[str, object]:
    """A `[[dataset]]` table that publishes without delay. Add other keys with `|`."""
    return {
        "url": store.url,
        "ref": store.ref,
        "min_publish_interval": "10ms",
        "policy": {"strategy": strategy, **policy},
    }


def write_config(path: Path, *datasets: Mapping[str, object], **settings: object) -> Path:
    # The load on the machine that runs the tests must not decide their outcome.
    defaults = {"interval": "100ms", "metrics": {"listen": ANY_PORT}, "pressure": {"enabled": False}}
    document = {**defaults, **settings, "dataset": list(datasets)}
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in document.items()))
    return path


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


@contextmanager
def daemon_with_args(directory: Path, *args: object, env: Env = None) -> Iterator[Daemon]:
    """Runs `compactd run ARGS` for the length of the block, logging into `directory`."""
    log_file = directory / "daemon.log"
    if "--config" not in args:
        env = {"COMPACTD_PRESSURE_ENABLED": "false", **(env or {})}
    with log_file.open("wb") as log, start("--log-format", "json", "run", *args, env=env, stderr=log) as process:
        try:
            yield Daemon(process, log_file)
        finally:
            # pytest shows this when the test fails.
            print(log_file.read_text())


@contextmanager
def daemon(directory: Path, *datasets: Mapping[str, object], env: Env = None, **settings: object) -> Iterator[Daemon]:
    """Runs the daemon from a configuration file; `settings` are its top-level keys."""
    config = write_config(directory / "compactd.toml", *datasets, **settings)
    with daemon_with_args(directory, "--config", config, env=env) as running:
        yield running
