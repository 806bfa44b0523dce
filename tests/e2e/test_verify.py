"""`verify` rejects what the SDK rejects or would misread, and accepts what the SDK writes."""

import dreamdb
import pytest

from support import datasets, edits, reads
from support.binary import EXIT_REFUSED, report
from support.edits import edit_manifest, edit_track, encode
from support.store import DiskStore
from test_consolidate import graph


def row(anchor):
    return datasets.embedding_row(anchor) | {"count": anchor, "label": f"label {anchor % 3}"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Its field `count` has a B-tree of two leaves."""
    store = DiskStore(tmp_path_factory.mktemp("verify") / "store")
    store.root.mkdir()
    schema = datasets.embedding_schema().add_scalar_int("count").add_scalar_categorical("label")
    datasets.create(store, schema, datasets.batches(2, 1000, first=0), row)
    store.open().compact(modality=store.nodes()["count"]["modality"])
    return store


@pytest.fixture
def healthy(original, tmp_path):
    return original.copy(tmp_path.name, linked=True)


def in_manifest(change):
    def spoil(store):
        with edit_manifest(store) as manifest:
            change(manifest)

    return spoil


def in_track(field, change):
    def spoil(store):
        with edit_track(store, field) as track:
            change(track)

    return spoil


def in_btree(change, leaf):
    """Changes the root of `count`, or its first leaf."""

    def spoil(store):
        directory = f"{store.directory('count')}/index"
        with edit_track(store, "count") as track:
            root = store.load(directory, track["object_index"]["root"])
            page = store.load(directory, root["entries"][0][2]) if leaf else root
            change(page)
            if leaf:
                root["entries"][0][2] = store.put(directory, encode(page))
            track["object_index"]["root"] = store.put(directory, encode(root))

    return spoil


def put(container, key, value):
    container[key] = value


def btree_inline(store):
    directory = f"{store.directory('count')}/index"
    with edit_track(store, "count") as track:
        leaves = [
            store.load(directory, child[2]) for child in store.load(directory, track["object_index"]["root"])["entries"]
        ]
        track["object_index"] = [entry for leaf in leaves for entry in leaf["entries"]]


REJECTED_BY_THE_SDK = {
    "order in a leaf": (in_btree(lambda page: page["entries"].reverse(), leaf=True), "out of order"),
    "order across leaves": (in_btree(lambda page: page["entries"].reverse(), leaf=False), "out of order"),
    "level": (in_btree(lambda page: put(page, "level", 2), leaf=False), "level"),
    "algorithm": (in_btree(lambda page: put(page, "algorithm", "dreamdb.btree-string"), leaf=True), "algorithm"),
    "page count": (in_track("count", lambda track: put(track["object_index"], "page_count", 9)), "page_count"),
    "height": (in_track("count", lambda track: put(track["object_index"], "tree_height", 3)), "tree_height"),
    "inline B-tree": (btree_inline, "does not have the form"),
    "spatial index": (edits.swap_spatial_index, "spatial index"),
    "float": (in_manifest(lambda manifest: put(manifest, "extra", 1.5)), "floating-point"),
    "writer": (in_manifest(lambda manifest: manifest.pop("writer")), "`writer` is missing"),
    "edge order": (in_manifest(lambda manifest: manifest["tracks"]["edges"].reverse()), "out of order"),
    "stray Track": (in_manifest(lambda manifest: manifest["tracks"]["edges"].pop()), "no ancestor"),
    "coverage": (in_manifest(lambda manifest: put(manifest["tracks"]["active"][0], "coverage", [0, 5000])), "coverage"),
    "registry": (in_manifest(lambda manifest: manifest["registry"].pop("scalar.i64.field=count")), "names no index"),
}
# Reads by range or by value skip what these misdescribe, without an error.
MISDESCRIBED = {
    "keys of a child": (in_btree(lambda page: put(page["entries"][0], 1, page["entries"][0][0]), leaf=False), "keys"),
    "range of a bucket": (in_track("embedding", lambda track: put(track["object_index"][0], 2, 20)), "range"),
    "range of a set": (in_track("label", lambda track: put(track["object_index"][0], 2, 5)), "range"),
    "coverage of a Track": (in_track("embedding", lambda track: put(track, "coverage", [5, 9])), "coverage"),
}


def causes(store):
    return " ".join(problem["cause"] for problem in report("verify", store.url, expect=EXIT_REFUSED)["problems"])


@pytest.mark.parametrize("damage", REJECTED_BY_THE_SDK)
def test_what_the_sdk_rejects_is_damage(healthy, damage):
    spoil, cause = REJECTED_BY_THE_SDK[damage]
    spoil(healthy)

    with pytest.raises(RuntimeError):
        _ = reads.rows(healthy.open()), reads.nearest(healthy.open(), datasets.vector(1))
    assert cause in causes(healthy)


@pytest.mark.parametrize("damage", MISDESCRIBED)
def test_an_index_that_misdescribes_its_data_is_damage(healthy, damage):
    spoil, cause = MISDESCRIBED[damage]
    spoil(healthy)

    assert cause in causes(healthy)


def test_compacting_mends_a_btree_that_is_out_of_order(healthy):
    datasets.append(healthy, [[5000]], row)
    rows = reads.rows(healthy.open())
    with edit_track(healthy, "count") as track:
        directory = f"{healthy.directory('count')}/index"
        root = healthy.load(directory, track["object_index"]["root"])
        root["entries"].reverse()
        track["object_index"]["root"] = healthy.put(directory, encode(root))

    report("compact", healthy.url)

    assert reads.rows(healthy.open()) == rows


@pytest.mark.parametrize("policy", ["max_merge_inputs=2", "max_merge_inputs=3"])
def test_a_partial_merge_orders_entries_that_tie_as_the_sdk_does(store, policy):
    batches = datasets.batches(6, 10)
    datasets.create(store, datasets.with_scalars(dreamdb.Schema()), batches, datasets.scalar_row)
    report("compact", store.url)
    # Resent batches give each of their rows a second entry with the same value and start.
    datasets.append(store, [*batches, *batches[:2]], datasets.scalar_row)
    rows = reads.rows(store.open())

    assert report("compact", store.url, "--policy", policy)["refused"] == []

    assert reads.rows(store.open()) == rows
    datasets.append(store, [[1]], datasets.scalar_row)


def geometry(store):
    dataset = dreamdb.Dataset.create("main", dreamdb.Schema().add_geometry("cloud"), backend=store.url)
    dataset.publish_geometry_cells("cloud", 1, bytes(range(30)))


def video_item(store):
    dataset = dreamdb.Dataset.create("main", dreamdb.Schema().add_video_item("clip"), backend=store.url)
    dataset.publish_prepared_video_item("clip", b"key", 0, 10, datasets.h264_init(), [(b"frames", 0, 10)])


def compressed_graph(store):
    graph(store, range(30))
    dreamdb.publish_rabitq_compressor(store.url, datasets.DIM)
    [compressor] = (store.root / "vector-compressor").iterdir()
    store.open().compress_graph_index("graph", compressor.read_bytes(), rerank=True)


def indexed(store):
    datasets.mixed(store)
    dataset = store.open()
    dataset.add_text_index("note", [(datasets.FIRST_ANCHOR, "red fox")])
    dataset.add_splade_index("note", [(datasets.FIRST_ANCHOR, [(1, 1.0)])])
    dataset.add_constant("title", "title.text", "a title")
    dataset.delete([datasets.FIRST_ANCHOR])


def paged_with_earlier_anchors(store):
    datasets.paged(store)
    datasets.append(store, [[3, 2], [1]], lambda anchor: {"_anchor": anchor, "embedding": [float(anchor) * 3, 1.0]})


@pytest.mark.parametrize(
    "build",
    [
        geometry,
        video_item,
        compressed_graph,
        indexed,
        paged_with_earlier_anchors,
        datasets.entity_keys,
        datasets.huge_anchors,
        datasets.large_scalars,
        datasets.layer,
        datasets.repeated_anchors,
        lambda store: graph(store, range(20), range(20, 30)),
    ],
)
def test_what_the_sdk_writes_is_healthy(store, build):
    build(store)

    assert report("verify", store.url)["problems"] == []


@pytest.mark.parametrize(
    ("build", "directory"),
    [
        (geometry, "geometry-item/"),
        (geometry, "geometry-data/"),
        (video_item, "/init/"),
        (compressed_graph, "field=graph/graph-page/"),
        (indexed, "/text-index/"),
        (indexed, "tombstones/"),
        (datasets.entity_keys, "entity-key-index/"),
    ],
)
def test_objects_outside_the_tracks_are_missed(store, build, directory):
    build(store)
    for key in store.list_keys():
        if directory in key:
            (store.root / key).unlink()

    assert "missing" in causes(store)
