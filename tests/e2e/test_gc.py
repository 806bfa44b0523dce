"""What `gc` marks, counts and refuses. `test_erasing` has the whole cycle."""

import os
import time

import dreamdb
import pytest

from support import datasets, edits, reads
from support.binary import DELETE, EXIT_LOST_CAS, EXIT_REFUSED, KEEP_NOTHING, report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_of, hash_text

ANCHORS = [anchor for batch in datasets.batches() for anchor in batch]


def supersede(store):
    """Compacts and cuts the lineage, so that only earlier manifests name the fragments."""
    run("compact", store.url, "--ref", store.ref, "--lineage-cut-share", 0)


def collect(store):
    return report("gc", store.url, *KEEP_NOTHING, *DELETE)


def sizes(store):
    return {key: len(store.read(key)) for key in store.list_keys() if not key.startswith("compactd/")}


def rows_at(store, manifest):
    return reads.rows(dreamdb.Dataset.open_by_manifest(hash_text(manifest), store.url))


def test_the_dry_run_counts_exactly_what_a_delete_removes(store):
    datasets.mixed(store)
    supersede(store)
    before, rows = sizes(store), reads.rows(store.open())

    dry = report("gc", store.url, *KEEP_NOTHING)
    assert sizes(store) == before
    done = collect(store)

    gone = before.keys() - sizes(store).keys()
    assert (dry["deleted"], done["deleted"], dry["kinds"]) == (False, True, done["kinds"])
    assert dry["bytes"] + dry["kept_bytes"] == sum(before.values())
    assert (done["objects"], done["bytes"]) == (len(gone), sum(before[key] for key in gone))
    assert done["kinds"].keys() == {"track", "index", "bucket", "vectors", "pack", "outboard"}
    for total in ("objects", "bytes"):
        assert sum(kind[total] for kind in done["kinds"].values()) == done[total]
    assert reads.rows(store.open()) == rows
    assert collect(store)["objects"] == 0


def test_flushed_shards_old_tombstones_and_old_graph_pages_go(fragmented):
    first, *rest = [(ANCHORS[n], [float(n == axis) for axis in range(datasets.DIM)]) for n in range(6)]
    dataset = fragmented.open()
    dataset.append_many([datasets.embedding_row(7)], hot=True)
    dataset.flush_hot()
    dataset.build_graph_index("graph", "embedding", datasets.DIM, rest, r=4)
    dataset.append_graph_nodes("graph", [first])
    for anchor in ANCHORS[-3:]:
        dataset.delete([anchor])
    stray = fragmented.put(f"{fragmented.directory('graph')}/graph-page", b"from a commit that never landed")

    assert collect(fragmented)["kinds"].keys() >= {"hot-shard", "tombstones", "graph-page"}

    assert not any(key.endswith(hash_text(stray)) for key in fragmented.list_keys())
    assert sorted(fragmented.open().tombstone_set()) == ANCHORS[-3:]
    assert fragmented.open().audit_graph_index("graph") == 6


@pytest.mark.parametrize("ref", ["feature", "team/feature", "main@v1", "tags/v1"])
def test_every_kind_of_ref_keeps_its_version(fragmented, ref):
    pinned, rows = fragmented.tip(), reads.rows(fragmented.open())
    tag = edits.encode({"kind": "dreamdb.snapshot-tag.v1", "manifest": pinned})
    fragmented.write(f"refs/{ref}", tag if ref.startswith("tags/") else pinned)
    supersede(fragmented)
    fragmented.put(f"{fragmented.directory('embedding')}/00", b"from a commit that never landed")

    assert collect(fragmented)["objects"] == 1

    assert rows_at(fragmented, pinned) == rows


def test_the_kept_ancestors_read_in_full_and_satisfy_the_sdks_gc(fragmented):
    versions = []
    for anchor in range(3):
        datasets.append(fragmented, [[anchor]])
        versions.append((fragmented.tip(), reads.rows(fragmented.open())))
        supersede(fragmented)
        versions.append((fragmented.tip(), reads.rows(fragmented.open())))

    run("gc", fragmented.url, "--keep-manifests", 3, "--keep-since", "0s", *DELETE)

    assert all(rows_at(fragmented, tip) == rows for tip, rows in versions[-4:])
    with pytest.raises(RuntimeError):
        rows_at(fragmented, versions[0][0])
    dreamdb.gc(fragmented.url, keep_manifests=3)


def test_a_longer_history_may_be_asked_for_than_an_earlier_run_left(fragmented):
    collect(fragmented)
    assert report("gc", fragmented.url, "--keep-manifests", 10, *DELETE)["objects"] == 0


def test_old_objects_stay_while_their_replacement_is_recent(fragmented):
    with edits.edit_manifest(fragmented) as manifest:
        manifest.update(ts=1, parents=[])
    replaced, rows = fragmented.tip(), reads.rows(fragmented.open())
    directory = f"{fragmented.directory('embedding')}/00"
    old_stray = f"{directory}/{hash_text(fragmented.put(directory, b'old'))}"
    last_week = time.time() - 7 * 86400
    for key in fragmented.list_keys():
        os.utime(fragmented.root / key, (last_week, last_week))
    new_stray = f"{directory}/{hash_text(fragmented.put(directory, b'new'))}"
    supersede(fragmented)

    run("gc", fragmented.url, "--keep-manifests", 0, *DELETE)

    assert {old_stray, new_stray} & fragmented.list_keys() == {new_stray}
    assert rows_at(fragmented, replaced) == rows


def test_pending_shards_are_kept(store):
    def row(anchor):
        return datasets.embedding_row(anchor) | datasets.scalar_row(anchor)

    datasets.create(store, datasets.with_scalars(datasets.embedding_schema()), datasets.batches(), row)
    supersede(store)
    for anchor in (2_000_000, 2_000_001):
        store.open().append_many([row(anchor)], hot=True)

    collect(store)
    store.open().flush_hot()

    assert reads.rows(store.open()) == [row(anchor) for anchor in [*ANCHORS, 2_000_000, 2_000_001]]


@pytest.mark.parametrize("build", [datasets.pq_rerank, datasets.layer, datasets.large_scalars, datasets.entity_keys])
def test_nothing_goes_that_the_sdks_gc_keeps(store, build):
    build(store)
    supersede(store)
    theirs = store.copy()
    dreamdb.gc(theirs.url, keep_manifests=0, dry_run=False, writers_paused=True)
    store.put("tombstones", b"from a commit that never landed")

    assert collect(store)["objects"] > 0

    assert sizes(theirs).keys() <= store.list_keys()


def test_geometry_video_items_and_array_constants_read_as_before(store):
    schema = datasets.embedding_schema().add_geometry("points").add_video_item("film")
    datasets.create(store, schema, datasets.batches(), datasets.embedding_row)
    dataset = store.open()
    dataset.publish_geometry_cells("points", ANCHORS[0], bytes(10))
    dataset.publish_prepared_video_item("film", b"first", 0, 10, datasets.h264_init(), [(b"fragment", 0, 10)])
    dataset.add_array_constant("origin", [1.0, 2.0], dtype="f32", shape=[2])

    def everything():
        dataset = store.open()
        return (
            dataset.open_geometry_item("points", ANCHORS[0]).extend_cell_prefix(0, 10),
            dataset.read_video_item_range("film", b"first", 0, 10),
            dataset.get_array_constant("origin").tolist(),
        )

    before = everything()
    supersede(store)

    assert collect(store)["objects"] > 0

    assert everything() == before


def test_unreferenced_objects_of_other_kinds_are_left(store):
    datasets.mixed(store, datasets.batches(1, 4))
    timeline = store.directory("photo").split("/")[0]
    directories = [
        f"{store.directory('photo')}/{0:016x}",
        f"{store.directory('embedding')}/novel",
        f"{timeline}/novel.kind/bucket",
        *("spatial-index", "vector-compressor", "scalar-index", "graph-index", "compactd/notes", "backup/manifests"),
        "pkindex",
    ]
    left = {f"{directory}/{hash_text(store.put(directory, directory.encode()))}" for directory in directories}
    store.write("manifests/README", b"not an object")

    collect(store)

    assert left | {"manifests/README"} <= store.list_keys()


def ref_to_nowhere(store):
    store.at("lost").move_ref(hash_of(b"no such manifest"))


def damaged_manifest(store):
    edits.flip_byte(store, f"manifests/{hash_text(store.tip())}")


def damaged_index_page(store):
    edits.truncate(store, f"{store.directory('count')}/index/{hash_text(store.track('count')['object_index']['root'])}")


def damaged_tombstones(store):
    store.open().delete(ANCHORS[:3])
    edits.flip_byte(store, f"tombstones/{hash_text(store.manifest()['registry']['dreamdb.tombstones']['head'])}")


def invalid_ref(store):
    store.write("refs/scribble", b"neither a hash nor a tag")


@pytest.mark.parametrize(
    "damage", [ref_to_nowhere, invalid_ref, damaged_manifest, damaged_index_page, damaged_tombstones]
)
def test_nothing_is_deleted_when_any_metadata_is_unreadable(store, damage):
    datasets.scalars(store)
    damage(store)
    before = sizes(store)

    run("gc", store.url, *KEEP_NOTHING, *DELETE, expect=EXIT_REFUSED)

    assert sizes(store) == before


@pytest.mark.also_on_seaweedfs
def test_on_s3_a_neighbouring_prefix_is_left(s3_store):
    ours, neighbour = (type(s3_store)(s3_store.endpoint, s3_store.bucket, prefix) for prefix in ("db/", "db2/"))
    for each in (ours, neighbour):
        datasets.raw(each, datasets.batches(2))
    supersede(ours)
    before = neighbour.list_keys()

    assert collect(ours)["kinds"]["bucket"]["objects"] == 8

    assert neighbour.list_keys() == before
    assert reads.stored_anchors(ours.open()) == ANCHORS[:80]


@pytest.fixture
def littered(fragmented):
    supersede(fragmented)
    return fragmented


def test_recent_and_earlier_versions_are_not_reclaimable(littered):
    before = littered.contents()

    dry = report("gc", littered.url, *KEEP_NOTHING)
    assert (dry["deleted"], dry["kinds"]["bucket"]["objects"]) == (False, 16)
    assert report("status", littered.url, "--reclaimable", *KEEP_NOTHING)["reclaimable_bytes"] == dry["bytes"]
    assert report("gc", littered.url, "--keep-manifests", 0)["objects"] == 0
    assert "bucket" not in report("gc", littered.url, "--keep-manifests", 1, "--keep-since", "0s")["kinds"]
    assert littered.contents() == before

    collected = report("gc", littered.url, "--delete")
    assert (collected["deleted"], collected["trashed"]["objects"], collected["freed_bytes"]) == (True, 0, 0)
    assert littered.contents().items() >= before.items()


def test_the_outputs_of_an_unfinished_job_are_left(fragmented):
    job = ("--of", 1, "--job-id", "night")
    run("compact", fragmented.url, "--shard", 0, *job)

    run("gc", fragmented.url, *KEEP_NOTHING, *DELETE)
    run("compact", fragmented.url, "--orchestrate", *job)

    assert (fragmented.worst_cell(), len(reads.rows(fragmented.open()))) == (1, 160)


@pytest.mark.parametrize("damage", [edits.flip_byte, lambda store, key: (store.root / key).unlink()])
def test_an_unreadable_track_is_named(littered, damage):
    track = f"{littered.directory('embedding')}/track/{littered.track_hashes()['embedding']}"
    damage(littered, track)
    keys = littered.list_keys()

    assert track in run("gc", littered.url, *KEEP_NOTHING, *DELETE, expect=EXIT_REFUSED).error
    assert keys <= littered.list_keys()


def test_gc_does_not_delete_beside_a_daemon(littered, tmp_path):
    with daemon(tmp_path, dataset_config(littered)) as running:
        running.wait_for_metric("compactd_lease_held", 1)
        assert "lease" in run("gc", littered.url, *KEEP_NOTHING, *DELETE, expect=EXIT_LOST_CAS).error
        assert running.stop() == 0
    assert report("gc", littered.url, *KEEP_NOTHING, *DELETE)["objects"] > 0


@pytest.mark.also_on_seaweedfs
def test_gc_on_s3_stops_when_a_ref_moves(s3_store, proxy):
    datasets.raw(s3_store)
    run("compact", s3_store.url, "--lineage-cut-share", 0)
    url = s3_store.url.replace(proxy.upstream, proxy.endpoint.removeprefix("http://"))
    proxy.before_first(
        lambda request: request.method == "DELETE" and "/track/" in request.path,
        lambda: datasets.append(s3_store, [[7]]),
    )
    assert "moved" in run("gc", url, *KEEP_NOTHING, *DELETE, expect=EXIT_LOST_CAS).error

    assert report("gc", url, *KEEP_NOTHING, *DELETE)["kinds"]["bucket"]["objects"] == 16
    assert len(reads.rows(s3_store.open())) == 161
