"""Where the SDK's `compact()` works, compactd writes the same bytes."""

import pytest

from support import datasets, reads
from support.binary import report
from support.oracle import assert_compacts_like_sdk, assert_same_result

SHAPES = [
    datasets.raw,
    datasets.raw_rerank,
    datasets.pq_rerank,
    datasets.ivf_rabitq,
    datasets.imi,
    datasets.l2,
    datasets.over_cap,
    datasets.two_embeddings,
    datasets.layer,
    datasets.scalars,
    datasets.large_scalars,
    datasets.shuffled_anchors,
    datasets.repeated_anchors,
    datasets.huge_anchors,
]


@pytest.mark.parametrize("build", SHAPES, ids=lambda build: build.__name__)
def test_full_compaction_writes_what_the_sdk_writes(store, build):
    build(store)
    rows = reads.rows(store.open())

    assert_compacts_like_sdk(store)

    assert reads.rows(store.open()) == rows
    assert report("compact", store.url)["manifest"] is None
    assert report("verify", store.url)["problems"] == []


def test_anchors_above_2_to_the_63_are_still_found(store):
    datasets.huge_anchors(store)
    anchor = 2**64 - 98

    report("compact", store.url)

    assert reads.nearest(store.open(), datasets.vector(anchor), top_k=1) == [anchor]
    assert anchor in store.open().query_scalar("flag", "==", True)


def test_all_fields_go_into_one_manifest_and_images_are_untouched(store):
    datasets.mixed(store)
    old_tip, old_tracks = store.tip(), store.track_hashes()

    assert_compacts_like_sdk(store)

    unchanged = [field for field, track in store.track_hashes().items() if track == old_tracks[field]]
    assert unchanged == ["photo"]
    assert store.manifest()["parents"] == [old_tip]


def test_the_sdk_appends_to_and_compacts_the_result(store):
    first, second, third = datasets.batches(3)
    datasets.mixed(store, [first, second])
    report("compact", store.url)

    datasets.append(store, [third], datasets.mixed_row)

    assert store.open().compact()["manifest"]
    assert reads.rows(store.open()) == [datasets.mixed_row(anchor) for anchor in first + second + third]


def test_a_second_round_after_more_appends_matches_too(fragmented):
    report("compact", fragmented.url)
    datasets.append(fragmented, datasets.batches(2, first=0))

    assert assert_compacts_like_sdk(fragmented)["fragments_collapsed"] == 12


def test_threshold_leaves_cells_with_few_fragments_alone(fragmented):
    datasets.append(fragmented, datasets.batches(2, rows=1, first=0), datasets.one_cell_row)

    assert_compacts_like_sdk(fragmented, threshold=4)

    assert sorted(fragmented.cells().values()) == [1, 4, 4, 4]


def test_max_cells_takes_cells_in_key_order(fragmented):
    assert_compacts_like_sdk(fragmented, max_cells=3)

    assert fragmented.cells() == {"00": 1, "01": 1, "10": 1, "11": 4}


@pytest.mark.parametrize("field", ["embedding", "second"])
def test_modality_selects_one_embedding_field(store, field):
    datasets.two_embeddings(store)

    assert_compacts_like_sdk(store, modality=store.nodes()[field]["modality"])

    assert [name for name in store.nodes() if store.worst_cell(name) == 1] == [field]


def test_modality_also_takes_a_field_name(store):
    datasets.scalars(store)
    copy = store.copy()
    copy.open().compact(modality="scalar.cat.field=label")

    report("compact", store.url, "--modality", "label")

    assert_same_result(store, copy)


def test_threshold_counts_the_packs_of_a_scalar_field(store):
    datasets.scalars(store)

    assert report("compact", store.url, "--threshold", 4)["manifest"] is None
    assert report("compact", store.url, "--threshold", 3)["manifest"] is not None


def test_max_cells_counts_a_scalar_field_as_one_cell(store):
    datasets.scalars(store)
    before = store.track_hashes()

    report("compact", store.url, "--max-cells", 2)

    assert len(store.track_hashes().items() - before.items()) == 2


def test_only_the_named_ref_moves(fragmented):
    fragmented.open().branch("team/experiment")
    main_tip = fragmented.tip()

    assert_compacts_like_sdk(fragmented.at("team/experiment"))

    assert fragmented.tip() == main_tip
