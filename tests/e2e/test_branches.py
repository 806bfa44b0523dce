"""Ref patterns, and branches that are still to be merged."""

import pytest

from support import datasets, edits, reads
from support.binary import report
from support.daemon import daemon, dataset_config


@pytest.fixture
def branch(fragmented):
    """A branch of `fragmented` with two appends of its own."""
    fragmented.open().branch("feature")
    datasets.append(fragmented.at("feature"), datasets.batches(2, first=0))
    return fragmented.at("feature")


def held(store, field="embedding"):
    return next(entry["held"] for entry in report("status", store.url)["fields"] if entry["field"] == field)


def watched_refs(running):
    return {sample.labels["ref"] for sample in running.scrape().samples() if sample.name == "compactd_fragments"}


def test_a_pattern_skips_snapshots_and_tags_and_finds_new_refs(fragmented, tmp_path):
    tip = fragmented.tip()
    fragmented.open().snapshot("v1")
    fragmented.write("refs/tags/v1", edits.encode({"kind": "dreamdb.snapshot-tag.v1", "manifest": tip}))

    with daemon(tmp_path, dataset_config(fragmented.at("*"))) as running:
        running.wait_for_metric("compactd_fragments", 4, ref="main")
        # Written under a name that patterns skip, so that the daemon does not race this writer.
        datasets.raw(fragmented.at("staging@1"))
        fragmented.at("later").move_ref(fragmented.at("staging@1").tip())
        running.wait_for_metric("compactd_fragments", 4, ref="later")
        assert watched_refs(running) == {"main", "later"}

    assert fragmented.at("main@v1").tip() == tip
    assert [record for record in running.logs() if record["level"].lower() == "error"] == []


def test_a_pattern_publishes_each_match_to_its_own_copy_and_copies_no_copy(store, tmp_path):
    for name in ("tenant-a", "tenant-b", "other"):
        datasets.raw(store.at(name))

    with daemon(tmp_path, dataset_config(store.at("tenant-*")) | {"publish_to": "{ref}-compacted"}) as running:
        running.wait_for_metric("compactd_publishes_total", 2)
        datasets.append(store.at("tenant-a"), [[1]])
        running.wait_for_metric("compactd_publishes_total", 3)
        assert watched_refs(running) == {"tenant-a", "tenant-b"}

    refs = {key.removeprefix("refs/") for key in store.list_keys() if key.startswith("refs/")}
    assert refs == {"other", "tenant-a", "tenant-b", "tenant-a-compacted", "tenant-b-compacted"}


def test_a_branch_merges_after_the_daemon_has_compacted_both_sides(fragmented, branch, tmp_path):
    datasets.append(fragmented, datasets.batches(1, first=500))

    with daemon(tmp_path, dataset_config(fragmented.at("*"))) as running:
        running.wait_for_metric("compactd_group_fragments_max", 1, ref="main")
        running.wait_for_metric("compactd_group_fragments_max", 5, ref="feature")

    fragmented.open().merge("feature", "union-tracks")
    assert len(reads.stored_anchors(fragmented.open())) == 280


def test_what_a_branch_has_rewritten_is_held_until_it_is_merged(fragmented, branch):
    branch.open().compact()
    datasets.append(fragmented, datasets.batches(2, first=500))
    assert "feature" in held(fragmented)

    report("compact", fragmented.url)

    assert fragmented.worst_cell() == 5
    fragmented.open().merge("feature", "union-tracks")
    assert held(fragmented) is None
    report("compact", fragmented.url)
    assert fragmented.worst_cell() == 1
    assert len(reads.stored_anchors(fragmented.open())) == 320


def test_ignore_branches_compacts_at_the_price_of_the_merge(fragmented, branch):
    branch.open().compact()

    report("compact", fragmented.url, "--ignore-branches")

    assert fragmented.worst_cell() == 1
    with pytest.raises(Exception, match=r"(?i)merge|conflict"):
        fragmented.open().merge("feature", "union-tracks")


def test_a_layer_that_a_branch_appended_to_is_held(store):
    datasets.layer(store)
    feature = store.open().branch("feature")
    for anchor in (1, 2):
        feature.append_embedding_layer("layer", [(anchor, datasets.vector(anchor))])
    layer = store.track_hashes()["layer"]

    report("compact", store.url)

    assert "feature" in held(store, "layer")
    assert store.track_hashes()["layer"] == layer
    assert store.worst_cell() == 1
    store.open().merge("feature", "union-tracks")


def test_compacting_the_trunk_turns_a_fast_forward_into_a_union_merge(fragmented, branch):
    report("compact", fragmented.url)

    with pytest.raises(Exception, match=r"(?i)fast.?forward"):
        fragmented.open().merge("feature")
    fragmented.open().merge("feature", "union-tracks")

    assert len(reads.stored_anchors(fragmented.open())) == 240


def test_publish_to_keeps_a_fast_forward_possible(fragmented, branch):
    report("compact", fragmented.url, "--publish-to", "compacted")

    fragmented.open().merge("feature")

    assert fragmented.tip() == branch.tip()
