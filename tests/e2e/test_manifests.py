"""Every writable manifest form is compacted, and what compactd does not change is carried over."""

import pytest

from support import datasets, edits, reads
from support.binary import EXIT_REFUSED, report, run
from support.oracle import assert_compacts_like_sdk


@pytest.mark.parametrize(("form", "extra_key"), [("lineage-v2", "backfill_claims"), ("lineage-v5", "origins")])
def test_a_lineage_form_is_kept(fragmented, form, extra_key):
    with edits.edit_manifest(fragmented) as manifest:
        manifest["tracks"] |= {"form": form, extra_key: []}

    assert_compacts_like_sdk(fragmented)

    assert fragmented.manifest()["tracks"]["form"] == form


def test_entity_keys_survive_in_lineage_v4(store):
    datasets.entity_keys(store)
    entity = store.open().get_entity("key-1")
    assert entity

    assert_compacts_like_sdk(store)

    assert store.manifest()["tracks"]["form"] == "lineage-v4"
    assert store.open().get_entity("key-1") == entity


def test_unknown_manifest_keys_are_carried_over(fragmented):
    extension = {"nested": [1, -2, b"\x00\xff", None, True], "a": 2**63}
    with edits.edit_manifest(fragmented) as manifest:
        manifest["from_the_future"] = extension
        manifest["registry"]["acme.owner"] = extension

    assert_compacts_like_sdk(fragmented)

    manifest = fragmented.manifest()
    assert manifest["from_the_future"] == manifest["registry"]["acme.owner"] == extension


def test_a_legacy_manifest_is_compacted_in_its_own_form(fragmented):
    modern = fragmented.copy()
    modern.open().compact()
    edits.make_legacy(fragmented)
    rows = reads.rows(fragmented.open())

    report("compact", fragmented.url)

    assert isinstance(fragmented.manifest()["tracks"], list)
    assert fragmented.track_hashes() == modern.track_hashes()
    assert reads.rows(fragmented.open()) == rows


def test_an_unknown_form_is_refused_by_name_before_any_write(fragmented):
    with edits.edit_manifest(fragmented) as manifest:
        manifest["tracks"]["form"] = "lineage-v99"
    before = fragmented.contents()

    assert "lineage-v99" in run("compact", fragmented.url, expect=EXIT_REFUSED).error
    assert fragmented.contents() == before


def test_a_pending_embedding_hot_shard_is_left_intact(fragmented):
    hot = 2 * datasets.FIRST_ANCHOR
    fragmented.open().append_many([datasets.embedding_row(hot)], hot=True)
    registry = fragmented.manifest()["registry"]

    assert_compacts_like_sdk(fragmented)

    assert fragmented.manifest()["registry"] == registry
    assert reads.nearest(fragmented.open(), datasets.vector(hot), top_k=1) == [hot]
    fragmented.open().flush_hot()
    assert fragmented.open().count() == 161


def test_pending_scalar_hot_shards_are_left_intact_while_embeddings_are_compacted(store):
    def row(anchor):
        return datasets.embedding_row(anchor) | datasets.scalar_row(anchor)

    *cold, hot = datasets.batches(4)
    datasets.create(store, datasets.with_scalars(datasets.embedding_schema()), cold, row)
    store.open().append_many([row(anchor) for anchor in hot], hot=True)
    registry, tracks, rows = store.manifest()["registry"], store.track_hashes(), reads.rows(store.open())

    report("compact", store.url)

    assert [field for field, track in store.track_hashes().items() if track != tracks[field]] == ["embedding"]
    assert store.manifest()["registry"] == registry
    assert reads.rows(store.open()) == rows
    skipped = {field["field"] for field in report("status", store.url)["fields"] if field["skipped"]}
    assert skipped == set(datasets.SCALAR_FIELDS)

    store.open().flush_hot()
    assert reads.rows(store.open()) == [row(anchor) for batch in [*cold, hot] for anchor in batch]


def test_deleted_rows_stay_deleted(store):
    datasets.mixed(store)
    deleted = [datasets.FIRST_ANCHOR + n for n in (0, 41, 159)]
    store.open().delete(deleted)

    assert_compacts_like_sdk(store)

    assert sorted(store.open().tombstone_set()) == deleted
    anchors = {row["_anchor"] for row in reads.rows(store.open())}
    assert len(anchors) == 157
    assert anchors.isdisjoint(deleted)
