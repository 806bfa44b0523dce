"""Index drift and recall, as `status` and the daemon report them."""

import struct
from itertools import pairwise

import dreamdb
import numpy as np
import pytest

from support import datasets, reads
from support.binary import report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_text

DIM = 16
ACTIONS = ["none", "schedule-retrain", "retrain-now", "rebuild-graph"]


def clustered(topic, rows, seed=0):
    """Vectors around the eight centres of `topic`. An index trained on one topic fits no other."""
    centres = np.random.default_rng(topic).standard_normal((8, DIM))
    noise = np.random.default_rng([topic, seed, 1]).standard_normal((rows, DIM))
    return (centres[np.arange(rows) % 8] + 0.45 * noise).astype(np.float32).tolist()


def add(store, first, vectors):
    store.open().append_many([{"_anchor": first + n, "embedding": vector} for n, vector in enumerate(vectors)])


def trained(store, algorithm="ivf", cells=16, **options):
    """1,000 rows of topic 0, under an index trained on them."""
    vectors = clustered(0, 1000)
    if algorithm == "ivf":
        index = dreamdb.train_and_publish_ivf_centroids(store.url, vectors, DIM, k=cells)
    else:
        index = dreamdb.train_and_publish_imi_centroids(store.url, vectors, DIM, k_sub=int(cells**0.5))
    schema = datasets.embedding_schema(DIM, algorithm=f"dreamdb.{algorithm}-cosine", spatial_index=index, **options)
    dreamdb.Dataset.create(store.ref, schema, backend=store.url)
    add(store, 0, vectors)


def health(store, *flags, field="embedding"):
    [entry] = [entry for entry in report("status", store.url, *flags)["fields"] if entry["field"] == field]
    return {reading["name"]: reading["value"] for reading in entry["readings"]} | {"advice": entry["advice"]}


def registry_entry(store, field="embedding"):
    return store.manifest()["registry"][store.nodes()[field]["modality"]]


def sdk_recall(store, queries):
    dataset = store.open()
    vectors = {row["_anchor"]: row["embedding"] for row in reads.rows(dataset)}
    found = [set(reads.nearest(dataset, query)) & set(reads.brute_force_nearest(vectors, query)) for query in queries]
    return np.mean([len(hits) for hits in found]) / 10


@pytest.mark.parametrize("algorithm", ["ivf", "imi"])
def test_drift_rises_with_a_shift_and_crosses_each_threshold(store, algorithm):
    trained(store, algorithm)
    steps = [health(store)]
    for step, rows in enumerate([4, 12, 24, 100, 400], start=1):
        add(store, 1000 * step, clustered(1, rows, step))
        steps.append(health(store))

    drifts = [step["index_drift_ratio"] for step in steps]
    advice = [step["advice"] for step in steps]
    assert drifts[0] == pytest.approx(0, abs=0.02)
    assert all(earlier < later for earlier, later in pairwise(drifts)), drifts
    assert advice == [ACTIONS[(drift > 0.05) + (drift > 0.15)] for drift in drifts]
    assert set(advice) == set(ACTIONS[:3]), drifts


def test_more_of_the_same_data_is_not_drift(store):
    trained(store)
    add(store, 1000, clustered(0, 1000, seed=1))

    assert health(store)["advice"] == "none"


def test_recall_is_what_the_sdk_achieves_and_a_low_one_asks_for_retraining(store):
    datasets.raw(store, datasets.batches(1, rows=600), lsh_bits=9)
    expected = sdk_recall(store, [datasets.vector(datasets.FIRST_ANCHOR + n) for n in range(40)])

    measured = health(store)

    assert expected < 0.85
    assert measured["index_recall_ratio"] == pytest.approx(expected, abs=0.12)
    assert measured["advice"] == "retrain-now"


def test_lsh_drifts_when_the_data_crowds_into_few_cells(store):
    crowded = store.at("crowded")
    datasets.raw(store)
    datasets.one_cell(crowded, appends=4)

    assert health(store)["index_drift_ratio"] < 0.05
    assert health(store, "--ref", "crowded")["index_drift_ratio"] > 0.15


def test_status_shows_the_advice_writes_nothing_and_can_skip_sampling(store):
    trained(store)
    add(store, 1000, clustered(1, 500))
    before = store.contents()

    assert "retrain-now" in run("status", store.url).stdout
    assert "index_drift_ratio" not in health(store, "--no-health")
    assert store.contents() == before


def test_fields_without_vectors_get_no_advice(store):
    datasets.create(store, datasets.embedding_schema().add_scalar_bool("flag"), [], datasets.embedding_row)

    assert health(store, field="flag")["advice"] is None
    assert health(store)["advice"] in (None, "none")


def test_the_daemon_records_a_baseline_and_exports_a_later_shift(store, tmp_path):
    trained(store)
    baseline = f"compactd/health/{hash_text(registry_entry(store)['spatial_index'][0])}.json"

    config = dataset_config(store) | {"health_interval": "100ms"}

    with daemon(tmp_path, config) as running:
        running.wait_for_metric("compactd_index_action", 1, field="embedding", action="none")
        running.wait_until(lambda: baseline in store.list_keys(), "the baseline is recorded")
        add(store, 1000, clustered(1, 500))
        running.wait_for_metric("compactd_index_action", 1, field="embedding", action="retrain-now")
        scrape, page = running.scrape(), running.get("/status.json")

    assert [scrape.total("compactd_index_action", action=action) for action in ACTIONS] == [0, 0, 1, 0]
    assert scrape.total("compactd_index_drift_ratio", field="embedding") > 0.15
    assert scrape.total("compactd_index_recall_ratio", field="embedding") == pytest.approx(1, abs=0.01)
    assert "retrain-now" in page
    assert "index_health" not in registry_entry(store)


def test_health_can_be_turned_off(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented) | {"health_interval": "off"}) as running:
        running.wait_for_metric("compactd_group_fragments_max", 1)

        assert running.scrape().total("compactd_index_drift_ratio") is None


def test_recorded_health_is_in_a_form_that_the_sdk_keeps(store, tmp_path):
    trained(store)

    with daemon(tmp_path, dataset_config(store) | {"record_health": True}) as running:
        recorded = running.wait_until(lambda: registry_entry(store).get("index_health"), "health is recorded")

    assert recorded["last_trained_at"] > 0
    assert (recorded["last_trained_doc_count"], recorded["current_doc_count"]) == (1000, 1000)
    assert recorded["recommended_action"] == "none"
    assert struct.unpack("<f", recorded["drift_metric"])[0] == pytest.approx(0, abs=0.02)
    assert struct.unpack("<f", recorded["estimated_recall_at_10"])[0] == pytest.approx(1, abs=0.01)
    add(store, 1000, clustered(0, 10, seed=1))
    assert reads.stored_anchors(store.open()) == list(range(1010))
    assert registry_entry(store)["index_health"] == recorded
