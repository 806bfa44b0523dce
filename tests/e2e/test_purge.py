"""`purge` on each kind of field, and what it says still holds deleted data. `test_erasing` has the whole cycle."""

import dreamdb
import pytest

from support import datasets, edits, reads
from support.binary import DELETE, EXIT_LOST_CAS, KEEP_NOTHING, report, run
from support.daemon import daemon, dataset_config
from support.oracle import assert_compacts_like_sdk
from support.proxy import Request

ANCHORS = [anchor for batch in datasets.batches() for anchor in batch]
DELETED, LIVE = ANCHORS[::2], ANCHORS[1::2]


def unmasked(store):
    """The dataset without its tombstones, through which the SDK shows what is physically there."""
    copy = store.copy(f"unmasked-{store.tip().hex()[:12]}")
    with edits.edit_manifest(copy) as manifest:
        del manifest["registry"]["dreamdb.tombstones"]
    return copy.open()


@pytest.mark.parametrize(
    "build",
    [
        datasets.raw_rerank,
        datasets.pq_rerank,
        datasets.ivf_rabitq,
        datasets.imi,
        datasets.l2,
    ],
)
def test_deleted_records_leave_buckets_and_answers_stay(store, build):
    def answers():
        return [reads.nearest(store.open(), datasets.vector(anchor), 5) for anchor in ANCHORS[:6]]

    build(store)
    store.open().delete(DELETED)
    before = answers()

    run("purge", store.url)
    run("gc", store.url, *KEEP_NOTHING, *DELETE)

    assert answers() == before
    assert sorted(store.open().tombstone_set()) == DELETED
    assert unmasked(store).list_anchors() == LIVE
    assert report("verify", store.url)["ok"]


@pytest.mark.parametrize("compacted", [False, True], ids=["four packs", "one pack"])
def test_deleted_anchors_and_emptied_values_leave_scalar_packs(store, compacted):
    datasets.scalars(store)
    if compacted:
        run("compact", store.url)
    deleted = {anchor for anchor in ANCHORS if datasets.scalar_row(anchor)["label"] == "axolotl"}
    store.open().delete(sorted(deleted))
    before = reads.rows(store.open())

    assert report("purge", store.url)["still_holding"] == []
    run("gc", store.url, *KEEP_NOTHING, *DELETE)

    assert reads.rows(store.open()) == reads.rows(unmasked(store)) == before
    assert not any(b"axolotl" in store.read(key) for key in store.list_keys())


def test_a_purge_of_every_scalar_leaves_a_dataset_that_takes_appends(store):
    datasets.scalars(store)
    store.open().delete(ANCHORS)

    run("purge", store.url)
    assert unmasked(store).count() == 0
    datasets.append(store, [[7]], datasets.scalar_row)

    assert reads.rows(store.open()) == [datasets.scalar_row(7)]


def test_text_search_keeps_working(store):
    datasets.scalars(store)
    store.open().add_text_index("note", [(anchor, datasets.scalar_row(anchor)["note"]) for anchor in ANCHORS])
    store.open().delete(DELETED)
    hits = sorted(store.open().query_text("note", "turtle", top_k=100))
    assert hits

    run("purge", store.url)

    assert sorted(store.open().query_text("note", "turtle", top_k=100)) == hits


def test_buckets_without_a_deleted_record_are_not_rewritten(fragmented):
    run("compact", fragmented.url)
    fragmented.open().delete([ANCHORS[80]])
    before = set(fragmented.buckets())

    run("purge", fragmented.url)

    assert len(before - set(fragmented.buckets())) == 1


@pytest.mark.parametrize("deleted", [[], [7]], ids=["no tombstones", "no such record"])
def test_nothing_is_published_when_no_record_is_deleted(fragmented, deleted):
    if deleted:
        fragmented.open().delete(deleted)
    tip = fragmented.tip()

    outcome = report("purge", fragmented.url)

    assert (outcome["manifest"], outcome["still_holding"], fragmented.tip()) == (None, [], tip)


def test_a_purge_of_one_modality_on_one_ref_leaves_the_rest(store):
    other = store.at("other")
    datasets.two_embeddings(other)
    other.open().delete(DELETED)

    run("purge", store.url, "--ref", "other", "--modality", other.nodes()["second"]["modality"])

    physical = unmasked(other)
    assert (reads.stored_anchors(physical), reads.stored_anchors(physical, "second")) == (ANCHORS, LIVE)


def test_ordinary_compaction_keeps_deleted_records_as_the_sdk_does(store):
    datasets.mixed(store)
    store.open().delete(DELETED)
    assert_compacts_like_sdk(store)


def tag(store):
    store.write("refs/tags/audit", edits.encode({"kind": "dreamdb.snapshot-tag.v1", "manifest": store.tip()}))


def image_layer(store):
    store.open().add_image_layer("thumbnail", "embedding", [(anchor, b"small %d" % anchor) for anchor in ANCHORS[:4]])


@pytest.mark.parametrize(
    ("hold", "name"),
    [
        (lambda store: store.open().branch("feature"), "feature"),
        (tag, "audit"),
        (lambda store: store.open().add_scalar_layer("extra", "embedding", "int", [(a, a) for a in ANCHORS]), "extra"),
        (image_layer, "thumbnail"),
        (lambda store: datasets.append_hot(store, [7]), "hot shard"),
    ],
    ids=["branch", "tag", "scalar layer", "image layer", "hot shard"],
)
def test_what_still_holds_deleted_data_is_named(fragmented, hold, name):
    hold(fragmented)
    fragmented.open().delete([7, *DELETED])
    before = reads.rows(fragmented.open())

    assert any(name in holder for holder in report("purge", fragmented.url)["still_holding"])
    assert name in run("purge", fragmented.url).stdout
    run("gc", fragmented.url, *KEEP_NOTHING, *DELETE)

    assert reads.rows(fragmented.open()) == before


def test_a_branch_from_before_the_purge_still_merges(fragmented):
    fragmented.open().branch("feature")
    datasets.append(fragmented.at("feature"), [[7]])
    fragmented.open().delete(DELETED)

    run("purge", fragmented.url)
    fragmented.open().merge_many(["feature"])

    assert fragmented.open().list_anchors() == [7, *LIVE]


def test_rows_under_a_pending_scalar_shard_stay_readable(store):
    def row(anchor):
        return {"_anchor": anchor, "count": anchor % 5}

    datasets.create(store, dreamdb.Schema().add_scalar_int("count"), datasets.batches(), row)
    store.open().append_many([row(2_000_000)], hot=True)
    store.open().delete(DELETED)
    before = reads.rows(store.open())

    holders = report("purge", store.url)["still_holding"]
    run("gc", store.url, *KEEP_NOTHING, *DELETE)

    assert any("count" in holder for holder in holders)
    assert reads.rows(store.open()) == before


@pytest.mark.parametrize(("retries", "code"), [(0, EXIT_LOST_CAS), (1, 0)])
def test_an_append_during_a_purge_is_never_lost(s3_store, proxy, retries, code):
    datasets.raw(s3_store, [ANCHORS])
    s3_store.open().delete(DELETED)
    proxy.before_first(Request.moves_ref, lambda: datasets.append(s3_store, [[7]]))

    run("purge", s3_store.via(proxy.endpoint).url, "--retries", retries, expect=code)

    assert reads.stored_anchors(s3_store.open()) == [7, *LIVE]


def test_the_daemon_does_not_purge_unless_told_to(fragmented, tmp_path):
    fragmented.open().delete(ANCHORS[1:])

    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_fragments", 4)

    assert reads.stored_anchors(unmasked(fragmented)) == ANCHORS


def test_a_purge_of_every_row_leaves_a_dataset_that_takes_appends(fragmented):
    fragmented.open().delete([anchor for batch in datasets.batches() for anchor in batch])

    run("purge", fragmented.url)
    datasets.append(fragmented, [[7]])

    assert reads.stored_anchors(fragmented.open()) == [7]
    assert len(fragmented.buckets()) == 1


def test_the_daemon_purges_only_past_its_share(fragmented, tmp_path):
    def stored_bytes():
        return sum(bucket.size - 160 for bucket in fragmented.buckets())

    fragmented.open().delete([datasets.FIRST_ANCHOR])
    with daemon(tmp_path, dataset_config(fragmented) | {"purge_deleted_share": 0.2}) as running:
        running.wait_for_metric("compactd_fragments", 4)
        assert stored_bytes() == 160 * 40
        fragmented.open().delete(ANCHORS[:120])
        running.wait_until(lambda: stored_bytes() == 40 * 40, "the deleted records are gone")
