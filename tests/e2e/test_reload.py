"""SIGHUP."""

import signal

import pytest

from support import datasets
from support.daemon import daemon, dataset_config, write_config


def reload(running, outcome="reloaded"):
    before = len(running.logs(outcome))
    running.process.send_signal(signal.SIGHUP)
    running.wait_until(lambda: len(running.logs(outcome)) > before, f"it logs {outcome}")


def test_a_new_policy_applies(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented, threshold=100)) as running:
        running.wait_for_metric("compactd_fragments", 16)

        write_config(tmp_path / "compactd.toml", dataset_config(fragmented))
        reload(running)

        running.wait_for_metric("compactd_fragments", 4)
        running.wait_for_metric("compactd_config_reloads_total", 1, result="ok")
        running.wait_for_metric("compactd_config_reloads_total", 0, result="failed")


def test_a_lifted_rate_limit_applies(store, tmp_path):
    # Over 3 MB, which would take minutes at this rate.
    datasets.over_cap(store)
    with daemon(tmp_path, dataset_config(store), write_rate="16KiB/s") as running:
        running.wait_for_metric("compactd_fragments", 8)
        assert running.scrape().total("compactd_publishes_total") == 0

        write_config(tmp_path / "compactd.toml", dataset_config(store))
        reload(running)

        running.wait_for_at_least("compactd_publishes_total", 1)


def test_datasets_come_and_go_with_their_series(fragmented, tmp_path):
    other = fragmented.copy()
    with daemon(tmp_path, dataset_config(fragmented) | {"name": "old"}) as running:
        running.wait_for_metric("compactd_fragments", 4, dataset="old")

        write_config(tmp_path / "compactd.toml", dataset_config(other) | {"name": "new"})
        reload(running)

        running.wait_for_metric("compactd_fragments", 4, dataset="new")
        running.wait_until(lambda: 'dataset="old"' not in running.scrape().text, "the old series are gone")


@pytest.mark.parametrize("text", ["not TOML", 'intervall = "1s"', None], ids=["syntax", "unknown_key", "missing"])
def test_a_bad_file_keeps_the_old_settings(fragmented, tmp_path, text):
    config = tmp_path / "compactd.toml"
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        running.wait_for_metric("compactd_config_last_reload_successful", 1)
        good = config.read_text()

        config.unlink()
        if text:
            config.write_text(f"{text}\n{good}")
        reload(running, "reload failed")

        running.wait_for_metric("compactd_config_last_reload_successful", 0)
        running.wait_for_metric("compactd_config_reloads_total", 1, result="failed")
        datasets.append(fragmented, datasets.batches(1, first=0))
        running.wait_for_metric("compactd_publishes_total", 2)

        config.write_text(good)
        reload(running)
        running.wait_for_metric("compactd_config_last_reload_successful", 1)


def test_a_new_listen_address_needs_a_restart(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_fragments", 4)

        write_config(tmp_path / "compactd.toml", dataset_config(fragmented), metrics={"listen": "off"})
        reload(running)

        assert any("restart" in record["message"] for record in running.logs())
        running.wait_for_metric("compactd_fragments", 4)
