"""Objects beyond the limits, and names that lead out of the root, are refused before they do harm."""

import os

import pytest

from support import edits
from support.binary import EXIT_REFUSED, EXIT_USAGE, run
from support.hashes import hash_text
from support.store import active_nodes

HUGE = (2**62).to_bytes(8, "big")
ESCAPES = ["..", "../../outside", "a/../../../../outside", "{parent}/outside"]


def outside(store):
    return {path for path in store.root.parent.rglob("*") if not path.is_relative_to(store.root)}


def assert_refused(store, *named):
    tip, around = store.tip(), outside(store)

    result = run("compact", store.url, expect=EXIT_REFUSED)
    verdict = run("verify", store.url, expect=EXIT_REFUSED)

    assert [word for word in named if word not in result.error] == [], result.error
    assert "panicked" not in result.stderr + verdict.stderr
    assert store.tip() == tip
    assert outside(store) == around


def replace_manifest(store, data):
    store.move_ref(store.put("manifests", data))
    return hash_text(store.tip())


def test_an_oversized_manifest_is_refused(fragmented):
    name = hash_text(fragmented.tip())
    os.truncate(fragmented.root / "manifests" / name, 2**36)

    assert_refused(fragmented, name, f"limit of {16 << 20}")


@pytest.mark.parametrize("opener", [b"\x81", b"\x9f", b"\xa1\x00", b"\xc6"], ids=["array", "indefinite", "map", "tag"])
def test_deeply_nested_cbor_is_refused(fragmented, opener):
    assert_refused(fragmented, replace_manifest(fragmented, opener * 100_000 + b"\x00"), "limit of 64")


@pytest.mark.parametrize("header", [b"\x5b", b"\x7b", b"\x9b", b"\xbb"], ids=["bytes", "text", "array", "map"])
def test_a_cbor_header_that_claims_a_huge_length_is_refused(fragmented, header):
    assert_refused(fragmented, replace_manifest(fragmented, b"\xa1\x66tracks" + header + HUGE), "ends early")


def test_too_many_cbor_items_are_refused(fragmented):
    data = b"\xa1\x66tracks\x9a" + (9_000_000).to_bytes(4, "big") + bytes(9_000_000)

    assert_refused(fragmented, replace_manifest(fragmented, data), f"limit of {1_000_000 + len(data) // 4}")


@pytest.mark.parametrize("offset", [8, 12, 16], ids=["record_size", "record_count", "header_size"])
def test_a_huge_number_in_a_bucket_header_is_refused(fragmented, offset):
    bucket = fragmented.buckets()[0]
    data = bytearray(fragmented.read(fragmented.bucket_key(bucket)))
    data[offset : offset + 4] = b"\xff" * 4
    address = fragmented.put(f"{fragmented.directory('embedding')}/{bucket.cell}", bytes(data))
    with edits.edit_track(fragmented) as track:
        track["object_index"][0][4] = address

    assert_refused(fragmented, hash_text(address))


def stack_pages(store, height, fanout):
    """Replaces the index with one whose pages each name the page below `fanout` times. Returns the root's name."""
    cell, start, end, size, address, _ = store.buckets()[0]
    directory = f"{store.directory('embedding')}/index"

    def put(kind, entries):
        return store.put(directory, edits.encode({"type": kind, "t_min": start, "t_max": end, "entries": entries}))

    root = put("leaf", [[cell, 0, end - start, size, address]])
    for _ in range(height - 1):
        root = put("internal", [[start, end, root, 1, cell, cell]] * fanout)
    with edits.edit_track(store) as track:
        counts = {"fanout": 256, "page_count": height, "total_items": 1, "tree_height": height}
        track["object_index"] = {"form": "paged", "root": root, **counts}
    return hash_text(root)


def test_an_index_that_is_too_deep_is_refused(fragmented):
    assert_refused(fragmented, stack_pages(fragmented, height=129, fanout=1), "limit of 128")


def test_an_index_that_names_one_page_exponentially_often_is_refused(fragmented):
    assert_refused(fragmented, stack_pages(fragmented, height=100, fanout=2), "limit of 100000000")


def rename_modality(store, modality):
    with edits.edit_manifest(store) as manifest:
        (node,) = active_nodes(manifest)
        manifest["registry"][modality] = manifest["registry"].pop(node["modality"])
        manifest["tracks"] = [node | {"modality": modality}]


@pytest.mark.parametrize("suffix", [".spec=/outside", ".version=a/b"])
def test_a_modality_cannot_lead_out_of_the_root(fragmented, suffix):
    modality = fragmented.nodes()["embedding"]["modality"] + suffix
    rename_modality(fragmented, modality)

    assert_refused(fragmented, modality)


@pytest.mark.parametrize("escape", [*ESCAPES, "embedding.f32.dim=8.bucketed/../../../outside"])
def test_a_modality_of_no_known_kind_is_never_followed(fragmented, escape):
    modality = escape.format(parent=fragmented.root.parent)
    rename_modality(fragmented, modality)
    before = fragmented.contents()

    # Compaction leaves such a field alone, so only `verify` has a use for its directory.
    run("compact", fragmented.url)
    verdict = run("verify", fragmented.url, expect=EXIT_REFUSED)

    assert modality in verdict.stdout + verdict.stderr
    assert fragmented.contents() == before
    assert outside(fragmented) == set()


@pytest.mark.parametrize("escape", [*ESCAPES, "0/0"])
def test_a_spatial_key_cannot_lead_out_of_the_root(fragmented, escape):
    key = escape.format(parent=fragmented.root.parent)
    with edits.edit_track(fragmented) as track:
        for entry in track["object_index"]:
            entry[0] = key

    assert_refused(fragmented, key)


@pytest.mark.parametrize("flag", ["--ref", "--publish-to"])
@pytest.mark.parametrize("escape", ["../x", *ESCAPES])
def test_a_ref_name_cannot_lead_out_of_the_root(fragmented, flag, escape):
    name = escape.format(parent=fragmented.root.parent)
    before = fragmented.contents()

    assert name in run("compact", fragmented.url, flag, name, expect=EXIT_USAGE).error
    assert fragmented.contents() == before
    assert outside(fragmented) == set()
