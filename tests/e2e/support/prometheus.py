"""A real Prometheus on loopback, which runs the shipped config and rules with shorter times."""

import json
import re
import socket
import subprocess
import urllib.parse
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .binary import REPOSITORY
from .wait import TIMEOUT_SECONDS, wait_until

DASHBOARDS = REPOSITORY / "dashboards"


@dataclass(frozen=True)
class Prometheus:
    address: str

    def _api(self, path: str) -> Any:
        with urllib.request.urlopen(f"http://{self.address}/api/v1/{path}", timeout=TIMEOUT_SECONDS) as response:
            return json.load(response)["data"]

    def query(self, expression: str) -> list[dict[str, Any]]:
        """The series of an instant query, each with its labels under `metric`."""
        return list(self._api(f"query?{urllib.parse.urlencode({'query': expression})}")["result"])

    def wait_for_evaluation(self) -> None:
        """Waits until the rules have run once more."""

        def latest() -> str:
            return str(self._api("rules")["groups"][0]["lastEvaluation"])

        before = latest()
        wait_until(lambda: latest() != before, "the rules have run again")

    def firing(self) -> set[str]:
        """The names of the alerts that fire; `Name:stage` for one that has a stage."""
        alerts = (series["metric"] for series in self.query('ALERTS{alertstate="firing"}'))
        return {alert["alertname"] + (f":{alert['stage']}" if "stage" in alert else "") for alert in alerts}


@contextmanager
def prometheus(directory: Path, *targets: str) -> Iterator[Prometheus]:
    """Scrapes `targets` twice a second. An alert fires once its condition has held for a second."""
    shipped = (DASHBOARDS / "prometheus.yml").read_text()
    config, replaced = re.subn(r"targets: .*", f"targets: {json.dumps(targets)}", shipped)
    assert replaced == 1
    (directory / "prometheus.yml").write_text(re.sub(r"_interval: \w+", "_interval: 500ms", config))
    (directory / "alerts.yml").write_text(re.sub(r"\bfor: \w+", "for: 1s", (DASHBOARDS / "alerts.yml").read_text()))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    log_file = directory / "prometheus.log"
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
    with (
        log_file.open("wb") as log,
        subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=directory, stderr=log) as process,
    ):
        try:
            wait_until(lambda: "Server is ready" in log_file.read_text(), "Prometheus is ready")
            yield Prometheus(address)
        finally:
            process.kill()
            print(log_file.read_text())
