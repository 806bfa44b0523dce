"""A merge that would work without compactd works with it, if need be as a union merge."""

import dreamdb
import pytest

from support import datasets, reads
from support.binary import report, run
from support.daemon import daemon, dataset_config
from test_consolidate import samples

KEEP_FAST_FORWARD = {"COMPACTD_DATASET_KEEP_FAST_FORWARD": "true"}
FIELDS = ["embedding", "count", "note"]


def row(anchor):
    return datasets.embedding_row(anchor) | {"count": anchor, "note": f"word{anchor}"}


@pytest.fixture
def trunk(store):
    schema = datasets.embedding_schema(required=False)
    schema.add_scalar_int("count", required=False).add_scalar_string("note", required=False)
    datasets.create(store, schema, datasets.batches(3, 10, first=0), row)
    return store


def merge(store, source="work"):
    try:
        store.open().merge(source)
    except RuntimeError:
        store.open().merge(source, "union-tracks")


def assert_names_branch_and_remedy(text):
    assert "`work`" in text
    assert "delete it" in text


def with_graph(store):
    store.open().build_graph_index("graph", "embedding", datasets.DIM, samples(range(20)), r=8)


def without_old_manifests(store):
    dreamdb.gc(store.url, keep_manifests=1, dry_run=False, writers_paused=True)


# What the trunk has beforehand, and what the branch then does.
ONLY_FAST_FORWARD = {
    "layer": (None, lambda work: work.add_scalar_layer("score", "embedding", "int", [(1, 2)])),
    "field": (None, lambda work: work.add_scalar_int("extra")),
    "description": (None, lambda work: work.set_description("second draft")),
    "text index": (None, lambda work: work.add_text_index("note", [(1, "word1")])),
    "hot append": (None, lambda work: work.append_many([datasets.embedding_row(99)], hot=True)),
    "graph nodes": (with_graph, lambda work: work.append_graph_nodes("graph", samples([25]))),
    "entity": (
        lambda store: store.open().enable_entity_keys("string"),
        lambda work: work.create_entity("a", {"count": 1}),
    ),
    "collected history": (without_old_manifests, lambda work: work.append_many([row(99)])),
    "hot scalars": (
        lambda store: datasets.append_hot(store, [99], lambda anchor: {"_anchor": anchor, "count": 1}),
        lambda work: work.delete([1]),
    ),
}


@pytest.mark.parametrize("change", ONLY_FAST_FORWARD)
def test_the_trunk_waits_for_a_branch_that_only_a_fast_forward_can_merge(trunk, change):
    prepare, on_branch = ONLY_FAST_FORWARD[change]
    if prepare:
        prepare(trunk)
    on_branch(trunk.open().branch("work"))

    for command in ("compact", "retrain", "status"):
        assert_names_branch_and_remedy(run(command, trunk.url).stdout)

    trunk.open().merge("work")
    trunk.open().delete_ref("work")
    assert report("compact", trunk.url)["manifest"]


def test_a_branch_waits_for_the_trunk_in_the_same_way(trunk):
    trunk.open().branch("work")
    trunk.open().set_description("second draft")

    assert report("compact", trunk.url, "--ref", "work")["manifest"] is None

    trunk.at("work").open().merge("main")


def test_a_branch_that_appears_during_the_merges_is_waited_for(trunk):
    job = ("compact", trunk.url, "--of", 1, "--job-id", "job")
    report(*job, "--shard", 0)
    trunk.open().branch("work").set_description("second draft")

    outcome = report(*job, "--orchestrate")

    assert (outcome["manifest"], outcome["merges_dropped"]) == (None, 0)
    assert_names_branch_and_remedy(outcome["held"][0])
    trunk.open().merge("work")


def test_keep_fast_forward_waits_for_a_branch_that_has_done_nothing_yet(trunk, tmp_path):
    work = trunk.open().branch("work")
    assert_names_branch_and_remedy(run("compact", trunk.url, env=KEEP_FAST_FORWARD).stdout)

    with daemon(tmp_path, dataset_config(trunk) | {"keep_fast_forward": True}) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="branch")
        work.set_description("second draft")
        trunk.open().merge("work")
        # The trunk is ahead now, so nothing can be fast-forwarded into it.
        datasets.append(trunk, [[99]], row)
        running.wait_for_metric("compactd_group_fragments_max", 1, field="embedding")


def test_ignore_branches_overrides_keep_fast_forward(trunk):
    trunk.open().branch("work")

    assert report("compact", trunk.url, "--ignore-branches", env=KEEP_FAST_FORWARD)["manifest"]


def append(ref, anchors, make_row=row):
    return lambda store: datasets.append(store.at(ref), [anchors], make_row)


def vectors(ref, anchors):
    return append(ref, anchors, datasets.embedding_row)


def scores(ref, anchors):
    return append(ref, anchors, lambda anchor: {"_anchor": anchor, "score": 1})


def with_scalar_layer(store):
    store.open().add_scalar_layer("score", "embedding", "int", [(1, 2)])
    scores("main", [50])(store)


def with_fresh_graph(store):
    with_graph(store)
    store.open().append_graph_nodes("graph", samples(range(20, 30)))


def thumbnail(ref, anchor):
    return lambda store: store.at(ref).open().add_image_layer("thumb", "embedding", [(anchor, b"small")], "png")


def delete(anchors):
    return lambda store: store.open().delete(anchors)


def branch(store):
    store.open().branch("work")


COMPACT, COMPACT_BRANCH, CUT = ("compact",), ("compact", "--ref", "work"), ("compact", "--lineage-cut-share", 0)
# Tuples are compactd's commands.
HISTORIES = {
    "text index": [
        lambda store: store.open().add_text_index("note", [(1, "word1")]),
        *(branch, vectors("work", [98]), vectors("main", [99]), COMPACT),
    ],
    "text index, idle branch": [
        lambda store: store.open().add_text_index("note", [(1, "word1")]),
        *(branch, COMPACT, vectors("work", [98])),
    ],
    "scalar layer": [with_scalar_layer, branch, scores("work", [98]), scores("work", [99]), COMPACT],
    "image layer": [thumbnail("main", 1), branch, COMPACT, thumbnail("main", 2), thumbnail("work", 3)],
    "both sides": [branch, COMPACT, COMPACT_BRANCH, append("work", [99])],
    "both sides, branch first": [branch, COMPACT_BRANCH, COMPACT, append("main", [99])],
    "both sides, one with a cut": [branch, vectors("work", [99]), CUT, COMPACT_BRANCH],
    "a whole pack is purged": [branch, append("work", [99]), delete(range(20, 30)), ("purge",)],
    "everything is purged": [branch, delete(range(30)), ("purge",), append("work", [99])],
    "the branch resends a batch": [branch, append("work", range(20, 30)), COMPACT],
    "both append one batch": [branch, append("work", [99]), append("main", [99]), COMPACT],
    "back to an earlier Track": [COMPACT, branch, vectors("main", range(30)), CUT, append("work", [99])],
    "retrain": [branch, ("retrain",), append("work", [99])],
    "consolidate": [with_fresh_graph, branch, ("consolidate",), vectors("work", [99])],
    "flush": [lambda store: datasets.append_hot(store, [98]), branch, ("flush",), vectors("work", [99])],
}


@pytest.mark.parametrize("target", ["main", "work"])
@pytest.mark.parametrize("history", HISTORIES)
def test_the_merge_gives_the_rows_that_it_would_without_compactd(trunk, history, target):
    plain = trunk.copy("plain")
    for step in HISTORIES[history]:
        if isinstance(step, tuple):
            run(step[0], trunk.url, *step[1:])
        else:
            step(trunk)
            step(plain)

    for store in (plain, trunk):
        merge(store.at(target), "work" if target == "main" else "main")

    for field in FIELDS:
        assert reads.rows(trunk.at(target).open(), [field]) == reads.rows(plain.at(target).open(), [field])
