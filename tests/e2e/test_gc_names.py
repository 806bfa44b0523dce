"""`gc` keeps whatever an object names or might name, and a guess never refuses a store."""

import zlib

import pytest

from support import datasets, edits, reads
from support.binary import DELETE, KEEP_NOTHING, report, run
from support.hashes import hash_of, hash_text


def supersede_and_collect(store):
    run("compact", store.url, "--lineage-cut-share", 0)
    return collect(store)


def collect(store):
    return report("gc", store.url, *KEEP_NOTHING, *DELETE)


def keys_in(store, directory):
    return {key for key in store.list_keys() if directory in key}


@pytest.mark.parametrize("rows", [10, 2100], ids=["one leaf", "two leaves"])
def test_an_anchor_index_keeps_the_rerank_vectors_that_it_names(store, rows):
    batches = datasets.batches(2, rows)
    datasets.raw(store, batches, rerank=True)
    index = store.open().build_anchor_index("embedding")
    anchors = [*batches[0][:5], *batches[1][-5:]]
    before = [store.open().get_by_anchor("embedding", index, anchor) for anchor in anchors]

    kinds = supersede_and_collect(store)["kinds"]

    assert "bucket" in kinds
    assert "vectors" not in kinds
    assert [store.open().get_by_anchor("embedding", index, anchor) for anchor in anchors] == before


def test_a_damaged_anchor_index_keeps_all_rerank_vectors(store):
    datasets.raw_rerank(store)
    store.open().build_anchor_index("embedding")
    for key in keys_in(store, "pkindex/"):
        store.write(key, b"")

    kinds = supersede_and_collect(store)["kinds"]

    assert "bucket" in kinds
    assert "vectors" not in kinds


def in_an_unknown_object(store, name):
    store.put("novel-index", b"\x00\x01" + name + b"\xff")


def across_blocks_of_a_large_object(store, name):
    store.put("novel-index", bytes(8 * 2**20 - 10) + name)


def below_a_federation_ref(store, name):
    store.write("federation-refs/all", store.put("federation-manifests", edits.encode({"members": [name]})))


def under_an_unknown_manifest_key(store, name):
    with edits.edit_manifest(store) as manifest:
        manifest["novel"] = {"pinned": name, "absent": hash_of(b"absent")}


@pytest.mark.parametrize("form", [bytes, lambda address: hash_text(address).encode()], ids=["raw", "text"])
@pytest.mark.parametrize(
    "write_name",
    [in_an_unknown_object, across_blocks_of_a_large_object, below_a_federation_ref, under_an_unknown_manifest_key],
)
def test_a_hash_in_an_unknown_layout_keeps_its_object(fragmented, write_name, form):
    named = fragmented.buckets()[0]
    write_name(fragmented, form(named.address))

    assert supersede_and_collect(fragmented)["kinds"]["bucket"]["objects"] == 15

    assert fragmented.bucket_key(named) in fragmented.list_keys()


def test_a_track_in_an_unknown_form_keeps_all_of_its_field(store):
    datasets.two_embeddings(store)
    run("compact", store.url, "--lineage-cut-share", 0)
    with edits.edit_track(store) as track:
        packed = zlib.compress(edits.encode({"entries": track["object_index"]}))
        track["object_index"] = {"form": "novel", "packed": packed, "salt": hash_of(b"absent")}
    before = keys_in(store, f"{store.directory('embedding')}/")

    assert collect(store)["kinds"]["bucket"]["objects"] == 16

    assert before <= store.list_keys()


def test_a_bucket_that_refers_to_its_records_keeps_them(fragmented):
    directory, bucket = fragmented.directory("embedding"), fragmented.buckets()[0]
    records = fragmented.put(f"{directory}/vectors", b"records")
    header = bytearray(fragmented.read(fragmented.bucket_key(bucket))[:160])
    header[85] = 1
    with edits.edit_track(fragmented) as track:
        track["object_index"][0][4] = fragmented.put(f"{directory}/{bucket.cell}", bytes(header) + records)

    collect(fragmented)

    assert f"{directory}/vectors/{hash_text(records)}" in fragmented.list_keys()


def test_values_that_look_like_hashes_neither_refuse_the_store_nor_keep_garbage(store):
    datasets.raw(store.at("other"))
    fragment = hash_text(store.at("other").buckets()[0].address)
    run("compact", store.url, "--ref", "other", "--lineage-cut-share", 0)

    def row(anchor):
        # As a sort key, each of these is 33 bytes that start with a hash's tag.
        return datasets.embedding_row(anchor) | {"note": f"\x1e{anchor:032}" if anchor % 9 else fragment}

    datasets.create(store, datasets.embedding_schema().add_scalar_string("note"), datasets.batches(1, 2000), row)
    assert store.track("note")["object_index"]["tree_height"] > 1
    rows = reads.rows(store.open())

    assert collect(store)["kinds"]["bucket"]["objects"] == 16

    assert reads.rows(store.open()) == rows


def test_a_hot_shard_whose_parent_track_is_gone_is_no_damage(fragmented):
    parent = f"{fragmented.directory('embedding')}/track/{fragmented.track_hashes()['embedding']}"
    datasets.append_hot(fragmented)
    supersede_and_collect(fragmented)
    assert parent in fragmented.list_keys()
    (fragmented.root / parent).unlink()

    collect(fragmented)

    fragmented.open().flush_hot()
    assert len(reads.rows(fragmented.open())) == 220


def test_a_recent_manifest_that_cannot_be_read_keeps_everything(fragmented):
    reader_tip = datasets.prepare_append(fragmented, [[1]])
    edits.truncate(fragmented, f"manifests/{hash_text(reader_tip)}")

    assert "keeping all" in run("gc", fragmented.url).stderr
    assert collect(fragmented)["kinds"]["manifest"]["objects"] == 1
