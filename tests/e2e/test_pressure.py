"""The daemon yields to foreground load, but not for ever."""

import pytest

from support import datasets
from support.binary import EXIT_USAGE, run
from support.daemon import daemon, dataset_config
from support.oracle import assert_same_result

MORE_THAN_ANY_MACHINE_HAS = "1000TiB"


@pytest.fixture
def psi(tmp_path):
    return tmp_path / "io.pressure"


def stall(psi, percent):
    staged = psi.with_suffix(".new")
    staged.write_text(
        f"some avg10={percent:.2f} avg60=0.00 avg300=0.00 total=1\nfull avg10=0.00 avg60=0.00 avg300=0.00 total=0\n"
    )
    staged.replace(psi)


def pressure(psi, **settings):
    """Only the signals that the test controls."""
    real_signals = {"disk_throughput": "off", "min_free_memory": "off", "min_free_disk": "off"}
    return {"enabled": True, "psi_file": str(psi), **real_signals, **settings}


def assert_still_held(running, store, reason, batch):
    """Appends, so that the fragment count proves that the daemon has surveyed and decided once more."""
    datasets.append(store, datasets.batches(1, first=40 * batch))
    running.wait_for_metric("compactd_fragments", len(store.buckets()))
    scrape = running.scrape()
    assert scrape.total("compactd_deferred", reason=reason) == 1
    assert scrape.total("compactd_deferrals_total", reason=reason) >= 1
    assert scrape.total("compactd_merges_total") == scrape.total("compactd_read_bytes_total") == 0


def test_no_merge_starts_until_the_pressure_has_fallen_well_below_the_threshold(fragmented, tmp_path, psi):
    stall(psi, 90)

    with daemon(tmp_path, dataset_config(fragmented), pressure=pressure(psi)) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="io_stall")
        assert_still_held(running, fragmented, "io_stall", batch=0)

        stall(psi, 45)
        running.wait_for_metric("compactd_pressure_io_stall_ratio", pytest.approx(0.45))
        assert_still_held(running, fragmented, "io_stall", batch=1)

        stall(psi, 10)
        running.wait_for_metric("compactd_fragments", 4)
        running.wait_for_metric("compactd_deferred", 0, reason="io_stall")


def test_the_threshold_and_the_resume_ratio_can_be_set(fragmented, tmp_path, psi):
    stall(psi, 20)
    settings = pressure(psi, io_stall_percent=10, resume_ratio=0.2)

    with daemon(tmp_path, dataset_config(fragmented), pressure=settings) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="io_stall")
        stall(psi, 3)
        running.wait_for_metric("compactd_pressure_io_stall_ratio", pytest.approx(0.03))
        assert_still_held(running, fragmented, "io_stall", batch=0)

        stall(psi, 1)
        running.wait_for_metric("compactd_fragments", 4)


def test_steady_pressure_gives_way_at_the_longest_deferral(fragmented, tmp_path, psi):
    stall(psi, 90)

    with daemon(tmp_path, dataset_config(fragmented), pressure=pressure(psi, max_deferral="1s")) as running:
        running.wait_for_metric("compactd_fragments", 4)
        assert running.scrape().total("compactd_deferrals_total", reason="io_stall") >= 1


@pytest.mark.parametrize(
    ("key", "reason", "max_deferral"), [("min_free_memory", "memory", "1h"), ("min_free_disk", "disk_space", "1ms")]
)
def test_a_shortage_holds_merges_and_no_deadline_fills_a_disk(fragmented, tmp_path, psi, key, reason, max_deferral):
    stall(psi, 0)
    settings = pressure(psi, max_deferral=max_deferral, **{key: MORE_THAN_ANY_MACHINE_HAS})

    with daemon(tmp_path, dataset_config(fragmented), pressure=settings) as running:
        running.wait_for_metric("compactd_deferred", 1, reason=reason)
        for batch in range(3):
            assert_still_held(running, fragmented, reason, batch)


def test_a_missing_signal_is_reported_once_and_holds_nothing_back(fragmented, tmp_path, psi):
    with daemon(tmp_path, dataset_config(fragmented), pressure=pressure(psi)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        datasets.append(fragmented, datasets.batches(1, first=0))
        running.wait_for_metric("compactd_publishes_total", 2)

    assert [record["signal"] for record in running.logs("a pressure signal is missing")].count("psi") == 1


def test_compact_does_not_yield(fragmented, psi):
    stall(psi, 90)

    run("compact", fragmented.url, env={"COMPACTD_PRESSURE_PSI_FILE": str(psi)})

    assert fragmented.worst_cell() == 1


def test_rate_limits_do_not_change_the_result(fragmented):
    copy = fragmented.copy()
    copy.open().compact()

    run("compact", fragmented.url, "--read-rate", "50KiB/s", "--write-rate", "50KiB/s")

    assert_same_result(fragmented, copy)


def test_a_rate_that_is_not_one_is_a_usage_error(fragmented):
    assert "rate" in run("compact", fragmented.url, "--read-rate", "fast", expect=EXIT_USAGE).error
