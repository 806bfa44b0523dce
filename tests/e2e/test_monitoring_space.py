"""The metrics of a store's space, held against `gc` and the files themselves."""

import json

import pytest

from support import datasets
from support.ages import let_days_pass
from support.binary import KEEP_NOTHING, report, run
from support.daemon import daemon, dataset_config

SIZES = {"compactd_store_bytes", "compactd_live_bytes", "compactd_reclaimable_bytes", "compactd_trash_bytes"}
WITHOUT_A_SCAN = {"compactd_collected_bytes_total", "compactd_restored_objects_total", "compactd_collector_failing"}
FREE = "compactd_store_free_bytes"
# With nothing to merge and no lease to write, a daemon leaves the store as it is.
AT_REST = {"lease": "off", "health_interval": "off"}


def of_the_store(running):
    samples = [sample for sample in running.scrape().samples() if "store" in sample.labels]
    assert all(set(sample.labels) == {"store"} for sample in samples)
    assert len({sample.labels["store"] for sample in samples}) == 1
    return {sample.name: sample.value for sample in samples}


def size_of(store):
    return sum(len(store.read(key)) for key in store.list_keys())


def compact(store):
    run("compact", store.url, "--lineage-cut-share", 0)


@pytest.fixture
def wasteful(fragmented):
    """Compacted, and with garbage that is both older and more versions back than a default `gc` keeps."""
    compact(fragmented)
    datasets.append(fragmented, datasets.batches(12, rows=1, first=0))
    compact(fragmented)
    # This notes that the Ref has left the earlier versions, and keeps them all.
    assert report("gc", fragmented.url, "--delete")["objects"] == 0
    let_days_pass(fragmented.root)
    return fragmented


@pytest.mark.parametrize("has_trash", [False, True], ids=["garbage", "trash"])
def test_without_a_retention_the_sizes_are_those_of_a_default_gc(wasteful, tmp_path, has_trash):
    if has_trash:
        run("gc", wasteful.url, "--delete")
    found, contents = report("gc", wasteful.url), wasteful.contents()
    assert found["trash_bytes" if has_trash else "bytes"] > 0

    with daemon(tmp_path, dataset_config(wasteful) | AT_REST) as running:
        running.wait_for_at_least("compactd_store_bytes", 1)
        metrics = of_the_store(running)
        (status,) = json.loads(running.get("/status.json"))["stores"]

    assert metrics.pop(FREE) > 0
    assert metrics == dict.fromkeys(WITHOUT_A_SCAN, 0) | {
        "compactd_store_bytes": size_of(wasteful),
        "compactd_live_bytes": found["live_bytes"],
        "compactd_reclaimable_bytes": found["bytes"] + found["trash_bytes"],
        "compactd_trash_bytes": found["trash_bytes"],
    }
    assert {name: status[name.removeprefix("compactd_")] for name in SIZES} == {name: metrics[name] for name in SIZES}
    assert status["retention_seconds"] is None
    assert wasteful.contents() == contents


def test_a_bucket_has_sizes_but_no_free_bytes(s3_store, tmp_path):
    datasets.raw(s3_store)
    compact(s3_store)
    run("gc", s3_store.url, *KEEP_NOTHING, "--delete")
    found = report("gc", s3_store.url)
    assert found["trash_bytes"] > 0

    with daemon(tmp_path, dataset_config(s3_store) | AT_REST) as running:
        running.wait_for_at_least("compactd_store_bytes", 1)
        metrics = of_the_store(running)

    assert metrics == dict.fromkeys(WITHOUT_A_SCAN, 0) | {
        "compactd_store_bytes": size_of(s3_store),
        "compactd_live_bytes": found["live_bytes"],
        "compactd_reclaimable_bytes": found["bytes"] + found["trash_bytes"],
        "compactd_trash_bytes": found["trash_bytes"],
    }


def test_the_scan_is_repeated_after_a_commit(fragmented, tmp_path):
    compact(fragmented)
    config = dataset_config(fragmented, "tiered") | AT_REST

    with daemon(tmp_path, config, space_scan_interval="100ms") as running:
        before = report("gc", fragmented.url)["live_bytes"]
        running.wait_for_metric("compactd_live_bytes", before)

        datasets.append(fragmented, datasets.batches(1, first=0))

        after = report("gc", fragmented.url)["live_bytes"]
        assert after > before
        running.wait_for_metric("compactd_live_bytes", after)
        running.wait_for_metric("compactd_store_bytes", size_of(fragmented))


def test_the_scan_can_be_switched_off(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented), space_scan_interval="off") as running:
        # A scan would be due with the first look, which also measures the disk.
        running.wait_for_at_least(FREE, 1)
        running.wait_for_metric("compactd_fragments", 4)
        datasets.append(fragmented, datasets.batches(1, first=0))
        running.wait_for_at_least("compactd_publishes_total", 2)

        assert set(of_the_store(running)) == WITHOUT_A_SCAN | {FREE}
        (status,) = json.loads(running.get("/status.json"))["stores"]
        assert (status["last_scan"], status["pass_error"]) == (None, None)


def test_a_retention_has_the_store_measured_even_with_the_scan_off(wasteful, tmp_path):
    config = dataset_config(wasteful) | AT_REST | {"retention": "24h"}

    with daemon(tmp_path, config, space_scan_interval="off") as running:
        running.wait_for_at_least("compactd_trash_bytes", 1)
        metrics = of_the_store(running)

    found = report("gc", wasteful.url)
    assert set(metrics) == SIZES | WITHOUT_A_SCAN | {FREE}
    assert metrics["compactd_live_bytes"] == found["live_bytes"]
    assert metrics["compactd_trash_bytes"] == found["trash_bytes"]
