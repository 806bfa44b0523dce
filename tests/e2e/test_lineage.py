"""The lineage is cut before it fills up, but only where that is safe."""

import pytest

from support import datasets, edits, reads
from support.binary import EXIT_REFUSED, report, run
from support.daemon import daemon, dataset_config
from support.oracle import assert_compacts_like_sdk


def usage(store):
    used, limit = store.open().ingest_lineage_usage()
    return used / limit


def test_a_dataset_at_the_limit_takes_appends_again_after_one_compact(fragmented):
    edits.pad_lineage(fragmented, 1.0)
    rows = reads.rows(fragmented.open())
    with pytest.raises(Exception, match="lineage"):
        datasets.append(fragmented, [[1]])

    report("compact", fragmented.url)

    assert usage(fragmented) < 0.1
    datasets.append(fragmented, [[1]])
    assert reads.rows(fragmented.open()) == [datasets.embedding_row(1), *rows]


def test_below_the_share_the_usual_edge_is_added(fragmented):
    edits.pad_lineage(fragmented, 0.45)

    assert_compacts_like_sdk(fragmented)

    assert usage(fragmented) > 0.45


@pytest.mark.parametrize(("share", "flags"), [(0.55, []), (0.3, ["--lineage-cut-share", 0.2])])
def test_above_the_share_the_ancestry_is_cut(fragmented, share, flags):
    edits.pad_lineage(fragmented, share)

    report("compact", fragmented.url, *flags)

    assert usage(fragmented) < 0.1


def test_a_branch_still_merges_after_a_cut(fragmented):
    edits.pad_lineage(fragmented, 0.6)
    fragmented.open().branch("feature")
    datasets.append(fragmented.at("feature"), datasets.batches(2, first=0))

    report("compact", fragmented.url)

    assert usage(fragmented) < 0.1
    fragmented.open().merge("feature", "union-tracks")
    assert len(reads.stored_anchors(fragmented.open())) == 240


def test_the_daemon_exports_usage_and_cuts_even_when_its_policy_wants_no_merge(fragmented, tmp_path):
    padded = fragmented.copy()
    edits.pad_lineage(padded, 0.6)
    used, limit = fragmented.open().ingest_lineage_usage()
    assert report("status", fragmented.url)["lineage"] == {"used": used, "limit": limit}

    with daemon(tmp_path, dataset_config(padded, "tiered")) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        running.wait_for_metric("compactd_lineage_usage_ratio", pytest.approx(usage(padded)))

    assert usage(padded) < 0.1


def test_a_field_that_cannot_be_cut_is_reported_and_keeps_its_ancestry(store, tmp_path):
    field = "layer"
    datasets.layer(store)
    edits.pad_lineage(store, 0.6, field)
    rows = reads.rows(store.open())

    uncuttable = {entry["field"]: entry["uncuttable"] for entry in report("status", store.url)["fields"]}
    assert uncuttable[field]["bytes"] > edits.LINEAGE_LIMIT / 2
    assert uncuttable[field]["reason"] in run("status", store.url).stdout
    assert uncuttable["embedding"] is None

    with daemon(tmp_path, dataset_config(store)) as running:
        running.wait_for_at_least("compactd_publishes_total", 1)
        running.wait_for_at_least("compactd_lineage_uncuttable_ratio", 0.5, field=field)

    assert usage(store) > 0.5
    assert reads.rows(store.open()) == rows


def test_no_manifest_over_the_limit_is_published(store):
    datasets.layer(store)
    edits.pad_lineage(store, 1.0, "layer")
    tip = store.tip()

    assert "lineage" in run("compact", store.url, "--modality", "layer", expect=EXIT_REFUSED).error
    assert store.tip() == tip


@pytest.mark.parametrize("command", [("purge",), ("compact", "--lineage-cut-share", 0)])
def test_an_image_layer_can_be_computed_again_after_a_cut(fragmented, command):
    fragmented.open().add_image_layer("thumb", "embedding", [(datasets.FIRST_ANCHOR, b"small")], "png")
    datasets.append(fragmented, datasets.batches(2, first=0))
    edits.pad_lineage(fragmented, 0.1)
    fragmented.open().delete([5])

    run(command[0], fragmented.url, *command[1:])

    assert usage(fragmented) < 0.01
    fragmented.open().add_image_layer("thumb", "embedding", [(datasets.FIRST_ANCHOR, b"large")], "png")
