"""`compactd run`."""

import signal
import subprocess

import pytest

from support import datasets, reads
from support.daemon import ANY_PORT, daemon, daemon_with_args, dataset_config
from support.oracle import assert_same_result


def test_the_daemon_brings_a_fragmented_dataset_down(fragmented, tmp_path):
    rows = reads.rows(fragmented.open())
    copy = fragmented.copy()
    copy.open().compact()

    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_fragments", 4, ref="main", field="embedding")
        running.wait_for_metric("compactd_group_fragments_max", 1, ref="main", field="embedding")
        running.wait_for_metric("compactd_publishes_total", 1, ref="main")

    assert_same_result(fragmented, copy)
    assert reads.rows(fragmented.open()) == rows


def test_promtool_accepts_the_scrape(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        scrape = running.scrape()

    check = subprocess.run(["promtool", "check", "metrics"], input=scrape.text, capture_output=True, text=True)

    assert check.returncode == 0, check.stdout + check.stderr
    assert [sample.name for sample in scrape.samples() if not sample.name.startswith("compactd_")] == []
    assert scrape.total("compactd_publish_conflicts_total") == 0


@pytest.mark.parametrize("stop_signal", [signal.SIGTERM, signal.SIGINT], ids=["sigterm", "ctrl_c"])
def test_a_signal_stops_the_daemon_cleanly(fragmented, tmp_path, stop_signal):
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_fragments", 4)

        assert running.stop(stop_signal) == 0

    assert [record for record in running.logs() if record["level"].lower() == "error"] == []


def test_later_appends_are_compacted_too(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)

        datasets.append(fragmented, datasets.batches(1, first=0))

        running.wait_for_metric("compactd_publishes_total", 2)

    assert fragmented.worst_cell() == 1
    assert len(reads.stored_anchors(fragmented.open())) == 200


def test_the_tiered_strategy_waits_for_enough_similar_fragments(store, tmp_path):
    anchors = datasets.batches(6, rows=10)
    datasets.one_cell(store, appends=2)
    first_tip = store.tip()
    six_fragments = datasets.prepare_append(store, anchors[2:], datasets.one_cell_row)

    with daemon(tmp_path, dataset_config(store, "tiered", segments_per_merge=6)) as running:
        running.wait_for_metric("compactd_fragments", 2)
        assert store.tip() == first_tip

        store.move_ref(six_fragments)

        running.wait_for_metric("compactd_fragments", 1)
        running.wait_for_metric("compactd_publishes_total", 1)

    assert store.manifest()["parents"] == [six_fragments]
    assert reads.stored_anchors(store.open()) == [anchor for batch in anchors for anchor in batch]


def test_one_daemon_serves_several_datasets(fragmented, tmp_path):
    elsewhere, same_root = fragmented.copy(), fragmented.at("second")
    datasets.ivf_rabitq(same_root)
    stores = [fragmented, elsewhere, same_root]

    with daemon(tmp_path, *map(dataset_config, stores)) as running:
        running.wait_for_metric("compactd_publishes_total", 3)
        running.wait_for_metric("compactd_fragments", 12)
        series = [sample for sample in running.scrape().samples() if sample.name == "compactd_fragments"]

    assert len({(sample.labels["dataset"], sample.labels["ref"]) for sample in series}) == 3
    assert [store.worst_cell() for store in stores] == [1, 1, 1]


def test_a_url_is_enough_to_run(store, tmp_path):
    store = store.at("vectors")
    datasets.one_cell(store, appends=8)

    with daemon_with_args(tmp_path, store.root, "--ref", "vectors", "--listen", ANY_PORT) as running:
        running.wait_for_metric("compactd_publishes_total", 1, ref="vectors")
        assert running.stop() == 0

    assert store.worst_cell() == 1
