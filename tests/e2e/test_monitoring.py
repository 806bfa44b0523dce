"""The shipped alerts, dashboard and metrics reference, held against promtool, Prometheus and a live daemon."""

import json
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from support import datasets
from support.daemon import daemon, dataset_config
from support.prometheus import DASHBOARDS, prometheus
from support.wait import TIMEOUT_SECONDS

ROOT = Path(__file__).parents[2]
RULES = (DASHBOARDS / "alerts.yml").read_text()
ALERTS = re.findall(r"- alert: (\w+)", RULES)


def promtool(*args):
    # The cases evaluate every rule for each minute of several days, which is slow on a busy machine.
    timeout = 5 * TIMEOUT_SECONDS
    result = subprocess.run(["promtool", *args], capture_output=True, text=True, timeout=timeout, check=False)
    assert result.returncode == 0, result.stdout + result.stderr


def metrics_named_in(path):
    return set(re.findall(r"\bcompactd_\w+", path.read_text()))


def panel_queries():
    panels = json.loads((DASHBOARDS / "grafana.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    return [query.replace("$dataset", ".*").replace("$__rate_interval", "1m") for query in queries]


def stall(psi, percent):
    staged = psi.with_suffix(".new")
    staged.write_text(f"some avg10={percent:.2f} avg60=0.00 avg300=0.00 total=1\n")
    staged.replace(psi)


@pytest.fixture
def psi(tmp_path):
    path = tmp_path / "io.pressure"
    stall(path, 90)
    return path


@contextmanager
def held_back(directory, store, psi, **options):
    # The real signals are measured, so that they are exported, but never reach these thresholds.
    real_signals = {"disk_throughput": "1000TiB/s", "min_free_memory": 1, "min_free_disk": "off"}
    pressure = {"enabled": True, "psi_file": str(psi), **real_signals}
    with daemon(directory, dataset_config(store) | options, pressure=pressure) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="io_stall")
        yield running


def add_graph_and_hot_shard(store):
    """Some series exist only while a field has these."""
    first, *rest = [(anchor, [float(n == anchor) for n in range(datasets.DIM)]) for anchor in range(4)]
    dataset = store.open()
    dataset.build_graph_index("graph", "embedding", datasets.DIM, rest, r=4)
    dataset.append_graph_nodes("graph", [first])
    dataset.configure_hot_shard(ttl_seconds=3600)
    dataset.append_many([datasets.one_cell_row(0)], hot=True)


def test_promtool_accepts_the_config_and_passes_the_cases():
    promtool("check", "config", DASHBOARDS / "prometheus.yml")
    promtool("check", "rules", DASHBOARDS / "alerts.yml")
    promtool("test", "rules", DASHBOARDS / "alerts_test.yml")


@pytest.mark.parametrize("alert", ALERTS)
def test_an_alert_has_a_runbook_entry_a_firing_case_and_a_quiet_one(alert):
    cases = (DASHBOARDS / "alerts_test.yml").read_text()

    assert f"runbook: docs/runbook.md#{alert.lower()}\n" in RULES
    assert f"\n## {alert}\n" in (ROOT / "docs/runbook.md").read_text()
    assert set(re.findall(rf"alertname: {alert}\n.*\n *exp_alerts:(.*)", cases)) == {"", " []"}


def test_what_is_named_is_exported_and_what_is_exported_is_documented(fragmented, tmp_path, psi):
    add_graph_and_hot_shard(fragmented)

    with held_back(tmp_path, fragmented, psi) as running:
        running.wait_for_at_least("compactd_index_action", 1, field="embedding")
        # The scan of the store yields to pressure.
        stall(psi, 0)
        running.wait_for_at_least("compactd_store_bytes", 1)
        scrape = running.scrape()

    families = set(re.findall(r"^# TYPE (\w+)", scrape.text, re.MULTILINE))
    # A store on tmpfs or overlayfs has no disk to measure.
    families.add("compactd_pressure_disk_bytes_per_second")
    # These exist only under a CPU quota, and while a signal is missing.
    families |= {"compactd_pressure_cpu_quota_ratio", "compactd_pressure_signal_missing"}
    of_other_formats = {"compactd_stored_rows", "compactd_stored_tombstones"}
    assert metrics_named_in(ROOT / "docs/metrics.md") == families | of_other_formats
    for path in [DASHBOARDS / "alerts.yml", DASHBOARDS / "grafana.json", ROOT / "docs/runbook.md"]:
        assert metrics_named_in(path) <= {sample.name for sample in scrape.samples()}, path

    page, manual = (ROOT / "daemon/src/page/page.js").read_text(), (ROOT / "docs/runbook.md").read_text()
    for label in ("reason", "stage"):
        for value in {sample.labels[label] for sample in scrape.samples() if label in sample.labels}:
            assert f"`{value}`" in manual
            assert f"\n  {value}: " in page or f'=== "{value}"' in page


def test_series_start_at_zero_and_do_not_grow_with_cells(store, tmp_path, psi):
    def series(scrape):
        return {(s.name, *sorted(s.labels.items())) for s in scrape.samples() if "dataset" in s.labels}

    datasets.one_cell(store, appends=3)

    # Health series appear with the first sample, which need not precede the first scrape.
    with held_back(tmp_path, store, psi, health_interval="off") as running:
        before = running.scrape()
        datasets.append(store, datasets.batches(2, first=0))
        stall(psi, 0)
        running.wait_for_at_least("compactd_publishes_total", 1)
        running.wait_for_metric("compactd_groups", 4)
        after = running.scrape()

    counted = {s.name for s in before.samples() if s.name.endswith(("_total", "_count")) and s.value}
    assert counted <= {"compactd_deferrals_total", "compactd_store_requests_total"}
    assert before.total("compactd_groups") == 1
    assert series(before) == series(after)


def test_prometheus_fires_the_fragment_alert_until_compaction_has_run(store, tmp_path, psi):
    datasets.one_cell(store, appends=65, rows=1)
    add_graph_and_hot_shard(store)
    alert = 'ALERTS{alertname="CompactdFragmentCountHigh",alertstate="firing"}'

    with held_back(tmp_path, store, psi) as running, prometheus(tmp_path, running.address) as server:
        query = server.query
        running.wait_until(lambda: query(alert), "the alert fires")
        assert store.worst_cell() == 65

        stall(psi, 0)
        # Compaction does not cure the drift of an index whose data is all in one cell.
        running.wait_until(lambda: not query('ALERTS{alertname!="CompactdIndexUnhealthy"}'), "the alerts have cleared")
        running.wait_until(lambda: query('ALERTS{alertname="CompactdIndexUnhealthy"}'), "the drift is noticed")
        assert store.worst_cell() == 1
        assert query("compactd_group_fragments_max == 1")

        running.wait_until(lambda: query("compactd_store_bytes"), "the scan of the store has been scraped")
        # Prometheus answers 400 to a query that does not parse.
        empty = [panel for panel in panel_queries() if not query(panel)]
        assert [panel for panel in empty if "compactd_deferred" not in panel] == []
