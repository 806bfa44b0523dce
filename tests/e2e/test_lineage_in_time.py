"""The daemon cuts the lineage before a writer is refused, also in fields that it does not merge."""

import json

import dreamdb
import pytest

from support import datasets, edits, reads
from support.binary import report, run
from support.daemon import daemon, daemon_with_args, dataset_config

NEVER_AGAIN = {"min_publish_interval": "1h", "publish_after_quiet": "1h"}


def usage(store):
    used, limit = store.open().ingest_lineage_usage()
    return used / limit


def photo_row(anchor):
    return {"_anchor": anchor, "photo": f"picture {anchor}".encode()}


def array_row(anchor):
    return {"_anchor": anchor, "photo": [float(anchor % 100), 0.5]}


@pytest.fixture
def photos(store):
    datasets.create(store, dreamdb.Schema().add_image("photo"), datasets.batches(3, 4), photo_row)
    return store


def append_photos(store, first):
    datasets.append(store, datasets.batches(1, 8, first=first * datasets.FIRST_ANCHOR), photo_row)


def test_a_fast_writer_of_forty_fields_is_never_refused_and_seldom_reopens(store, tmp_path):
    schema = dreamdb.Schema()
    for n in range(10):
        schema.add_image(f"image{n}").add_image(f"thumb{n}").add_scalar_int(f"number{n}")
        schema.add_embedding(f"vector{n}", dim=8 + n, lsh_bits=1)

    def row(anchor):
        values = {"_anchor": anchor}
        for n in range(10):
            values |= {f"image{n}": b"i%d" % anchor, f"thumb{n}": b"t%d" % anchor, f"number{n}": anchor % 3}
            values[f"vector{n}"] = datasets.vector(anchor, 8 + n)
        return values

    datasets.create(store, schema, [[1]], row)
    reopens = 0
    with daemon_with_args(tmp_path, store.url, "--listen", "127.0.0.1:0") as running:
        running.wait_for_metric("compactd_lease_held", 1)
        writer = store.open()
        for anchor in range(2, 302):
            while True:
                try:
                    writer.append_many([row(anchor)])
                    break
                except Exception as error:
                    if "conflict" not in str(error).lower():
                        raise
                    reopens += 1
                    writer = store.open()

    print(f"{reopens} reopens")
    assert 0 < reopens <= 25
    assert store.open().count() == 301
    assert report("verify", store.url)["ok"]


@pytest.mark.parametrize(
    ("declare", "row"),
    [(lambda schema: schema.add_image("photo"), photo_row), (lambda s: s.add_array("photo", "f32", [2]), array_row)],
    ids=["image", "array"],
)
def test_compact_cuts_a_field_that_has_nothing_to_merge(store, declare, row):
    datasets.create(store, declare(dreamdb.Schema()), datasets.batches(3, 4), row)
    edits.pad_lineage(store, 1.0, "photo")
    tracks = store.track_hashes()

    assert report("compact", store.url)["manifest"]

    assert usage(store) < 0.01
    assert store.track_hashes() == tracks
    datasets.append(store, [[2 * datasets.FIRST_ANCHOR]], row)
    run("gc", store.url, "--keep-manifests", 0, "--keep-since", "0s", "--delete", "--writers-paused")
    assert store.open().count() == 13
    assert report("verify", store.url)["ok"]
    assert report("compact", store.url)["manifest"] is None


def test_pending_scalar_hot_items_keep_their_base_through_a_cut(store):
    datasets.scalars(store)
    field = next(iter(store.nodes()))
    edits.pad_lineage(store, 0.6, field)
    for anchor in range(3):
        datasets.append_hot(store, [2 * datasets.FIRST_ANCHOR + anchor], datasets.scalar_row)
    rows = reads.rows(store.open())

    run("compact", store.url)

    assert usage(store) < 0.02
    assert reads.rows(store.open()) == rows
    store.open().flush_hot()
    assert reads.rows(store.open()) == rows


def test_only_a_lineage_that_is_about_to_fill_goes_before_the_waits(photos, tmp_path):
    edits.pad_lineage(photos, 0.6, "photo")
    with daemon(tmp_path, dataset_config(photos) | NEVER_AGAIN) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="writer_active")
        assert usage(photos) > 0.59

        edits.pad_lineage(photos, 0.9, "photo", salt="more")

        running.wait_until(lambda: usage(photos) < 0.01, "the lineage is cut")
    assert photos.open().count() == 12


def test_on_s3_too(s3_store, tmp_path):
    datasets.create(s3_store, dreamdb.Schema().add_image("photo"), datasets.batches(3, 4), photo_row)
    edits.pad_lineage(s3_store, 0.9, "photo")
    with daemon(tmp_path, dataset_config(s3_store) | NEVER_AGAIN) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
    assert usage(s3_store) < 0.01


def test_a_branch_with_the_same_track_wins_until_the_trunk_moves_on(photos, tmp_path):
    edits.pad_lineage(photos, 0.9, "photo")
    photos.open().branch("feature")
    append_photos(photos.at("feature"), first=2)
    assert "`feature`" in report("status", photos.url)["fields"][0]["uncuttable"]["reason"]

    with daemon(tmp_path, dataset_config(photos)) as running:
        running.wait_for_at_least("compactd_lineage_branch_held_ratio", 0.8)
        assert "`feature`" in json.dumps(json.loads(running.get("/status.json"))["datasets"][0]["fields"])
        assert running.scrape().total("compactd_publishes_total") == 0
        photos.copy().open().merge("feature", "union-tracks")

        append_photos(photos, first=3)

        running.wait_until(lambda: usage(photos) < 0.01, "the lineage is cut")
        running.wait_for_metric("compactd_lineage_branch_held_ratio", 0)
    photos.open().merge("feature", "union-tracks")
    assert photos.open().count() == 28


@pytest.mark.parametrize("may_cut", [False, True])
def test_the_source_of_a_publish_to_ref_is_cut_only_if_that_is_allowed(fragmented, tmp_path, may_cut):
    edits.pad_lineage(fragmented, 0.9)
    tip, tracks, rows = fragmented.tip(), fragmented.track_hashes(), reads.rows(fragmented.open())
    config = dataset_config(fragmented) | {"publish_to": "copy", "cut_source_lineage": may_cut}

    with daemon(tmp_path, config) as running:
        running.wait_until(lambda: "refs/copy" in fragmented.list_keys(), "the copy is there")
        if may_cut:
            running.wait_until(lambda: usage(fragmented) < 0.01, "the source is cut")
        running.wait_until(lambda: fragmented.at("copy").manifest()["parents"] == [fragmented.tip()], "it follows")
        running.wait_until(lambda: fragmented.at("copy").worst_cell() == 1, "the copy is compacted")

    assert (fragmented.tip() != tip) == may_cut
    assert fragmented.track_hashes() == tracks
    assert reads.rows(fragmented.open()) == reads.rows(fragmented.at("copy").open()) == rows


@pytest.mark.parametrize("ref", ["main", "ma*"])
def test_a_dataset_that_appears_on_a_disk_is_found_before_the_next_interval(store, tmp_path, ref):
    store.root.mkdir(exist_ok=True)
    with daemon(tmp_path, dataset_config(store) | {"ref": ref}, interval="1h") as running:
        complaint = "a pattern matches no Ref" if "*" in ref else "a survey failed"
        running.wait_until(lambda: running.logs(complaint), "it misses the dataset")
        datasets.raw(store)
        running.wait_for_metric("compactd_lease_held", 1)


def test_work_that_a_branch_holds_back_is_backlog(store, tmp_path):
    datasets.one_cell(store, 10)
    store.open().branch("pending")
    datasets.append_hot(store.at("pending"))
    with daemon(tmp_path, dataset_config(store)) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="branch")
        running.wait_for_metric("compactd_backlog_merges", 1)
        (store.root / "refs" / "pending").unlink()
        running.wait_for_metric("compactd_backlog_merges", 0)
    assert store.worst_cell() == 1
