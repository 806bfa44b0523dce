"""Consolidating Fresh Vamana graphs, on command and by the daemon."""

import struct
from typing import NamedTuple

import numpy as np
import pytest

from support import datasets, reads
from support.binary import report
from support.daemon import daemon, dataset_config
from support.edits import edit_manifest, encode
from support.hashes import hash_text
from test_health import health, registry_entry

DEGREE = 8


class Node(NamedTuple):
    anchor: int
    edges: tuple[int, ...]


def unit(anchor):
    vector = np.array(datasets.vector(anchor))
    return (vector / np.linalg.norm(vector)).tolist()


def samples(anchors):
    return [(anchor, unit(anchor)) for anchor in anchors]


def graph(store, built, appended=()):
    """A field `graph`, built in one batch and then appended to."""
    datasets.raw(store, [[*built, *appended]])
    dataset = store.open()
    dataset.build_graph_index("graph", "embedding", datasets.DIM, samples(built), r=DEGREE, l_build=32)
    if appended:
        dataset.append_graph_nodes("graph", samples(appended))


def graph_index(store):
    return store.load("graph-index", registry_entry(store, "graph")["graph_index"])


def pages(store):
    return [address for [address] in store.track("graph")["object_index"]]


def nodes(store):
    found = []
    for address in pages(store):
        page, at = store.read(f"{store.directory('graph')}/graph-page/{hash_text(address)}"), 192
        while at < len(page):
            anchor, degree = struct.unpack_from(f"<Q{4 * datasets.DIM}xI", page, at)
            at += 12 + 4 * datasets.DIM
            found.append(Node(anchor, struct.unpack_from(f"<{degree}Q", page, at)))
            at += 8 * degree
    return found


def edges_to_deleted(store):
    deleted, every = set(store.open().tombstone_set()), nodes(store)
    return sum(every[edge].anchor in deleted for node in every if node.anchor not in deleted for edge in node.edges)


def recall(store, live):
    dataset, vectors = store.open(), dict(samples(live))
    queries = [datasets.vector(n, seed=7) for n in range(40)]
    hits = [{*reads.nearest(dataset, q, field="graph")} & {*reads.brute_force_nearest(vectors, q)} for q in queries]
    return np.mean([len(found) for found in hits]) / 10


def set_thresholds(store, **thresholds):
    """The SDK has no call for this."""
    index, modality = graph_index(store), store.nodes()["graph"]["modality"]
    index["params"] |= {f"consolidation_threshold_{name}": value for name, value in thresholds.items()}
    with edit_manifest(store) as manifest:
        manifest["registry"][modality]["graph_index"] = store.put("graph-index", encode(index))


def test_after_appends_and_deletes_recall_is_close_to_a_rebuild(store):
    graph(store, range(200), range(200, 900))
    entry = nodes(store)[graph_index(store)["graph_layout"]["entry_point"]].anchor
    deleted = {entry, *range(0, 900, 3)}
    live = sorted(set(range(900)) - deleted)
    store.open().delete(sorted(deleted))
    assert edges_to_deleted(store)
    rebuilt = store.at("rebuilt")
    graph(rebuilt, live)

    outcome = report("consolidate", store.url)

    every = nodes(store)
    assert outcome["manifest"] == hash_text(store.tip())
    assert store.open().audit_graph_index("graph") == 900
    assert edges_to_deleted(store) == 0
    assert every[graph_index(store)["graph_layout"]["entry_point"]].anchor not in deleted
    # The audit lets self-loops and repeated edges pass.
    assert all(len({n, *node.edges}) == len(node.edges) + 1 for n, node in enumerate(every))
    assert recall(store, live) >= 0.95 * recall(rebuilt, live)

    store.open().append_graph_nodes("graph", samples([5000]))
    assert reads.nearest(store.open(), unit(5000), 1, field="graph") == [5000]
    store.open().consolidate_graph("graph")
    assert store.open().audit_graph_index("graph") == 901


def test_the_backlog_clears_and_a_second_run_changes_nothing(store):
    graph(store, range(100), range(100, 160))
    store.open().delete([3, 120])
    assert health(store, field="graph")["graph_backlog_nodes"] == 60

    report("consolidate", store.url)
    before = store.contents()

    assert health(store, field="graph")["graph_backlog_nodes"] == 0
    assert report("consolidate", store.url)["manifest"] is None
    assert store.contents() == before


def test_untouched_pages_are_reused(store):
    # The last page holds one node, so a single delete elsewhere is unlikely to touch it.
    graph(store, range(256), [256])
    report("consolidate", store.url)
    before, last = pages(store), nodes(store)[256]
    store.open().delete([next(node.anchor for n, node in enumerate(nodes(store)) if n not in last.edges)])

    report("consolidate", store.url)

    assert edges_to_deleted(store) == 0
    assert [old == new for old, new in zip(before, pages(store), strict=True)] == [False, True]


def test_a_batch_graph_is_left_alone(store):
    graph(store, range(100))
    tip = store.tip()

    assert report("consolidate", store.url)["manifest"] is None
    assert store.tip() == tip


@pytest.mark.parametrize("threshold", [{"appends": 50}, {"seconds": 1}], ids=["appends", "seconds"])
def test_the_daemon_consolidates_past_either_threshold(store, tmp_path, threshold):
    graph(store, range(100), range(100, 160))
    store.open().delete([3, 120])
    set_thresholds(store, **threshold)

    with daemon(tmp_path, dataset_config(store)) as running:
        running.wait_for_at_least("compactd_publishes_total", 1)
        running.wait_for_metric("compactd_graph_backlog_nodes", 0, field="graph")

    assert edges_to_deleted(store) == 0
    assert store.open().audit_graph_index("graph") == 160


@pytest.mark.parametrize(("appends", "enabled", "advice"), [(1000, True, "none"), (50, False, "rebuild-graph")])
def test_the_daemon_only_advises_below_the_threshold_or_when_told_to(store, tmp_path, appends, enabled, advice):
    graph(store, range(600), range(600, 660))
    set_thresholds(store, appends=appends)
    tip = store.tip()

    with daemon(tmp_path, dataset_config(store) | {"consolidate_graphs": enabled}) as running:
        running.wait_for_metric("compactd_index_action", 1, field="graph", action=advice)
        running.wait_for_at_least("compactd_last_success_timestamp_seconds", 1)

        assert running.scrape().total("compactd_graph_backlog_nodes", field="graph") == 60
    assert store.tip() == tip


def test_a_consolidation_that_changes_nothing_succeeds(store):
    graph(store, range(20), range(20, 25))
    report("consolidate", store.url)
    store.open().delete([999])

    outcome = report("consolidate", store.url)

    assert (outcome["manifest"], outcome["merges_dropped"]) == (None, 0)


def test_the_track_before_a_consolidation_leaves_the_lineage_so_that_the_sdk_may_return_to_it(store):
    graph(store, range(20), range(20, 30))
    before = store.nodes()["graph"]

    report("consolidate", store.url)

    assert before not in [store.nodes()["graph"], *store.manifest()["tracks"]["lineage"]]
    store.open().consolidate_graph("graph")
