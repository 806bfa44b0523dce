"""Damaged data is refused by name, and the Ref stays where it was."""

import pytest

from support import datasets, edits
from support.binary import EXIT_REFUSED, report, run
from support.hashes import hash_text

DAMAGE = {
    "flipped_byte": edits.flip_byte,
    "flipped_record_count": lambda store, key: edits.flip_byte(store, key, offset=12),
    "truncated": edits.truncate,
    "missing": lambda store, key: (store.root / key).unlink(),
}


def assert_refused_naming(store, key):
    name = key.rpartition("/")[2]
    tip = store.tip()

    assert name in run("compact", store.url, expect=EXIT_REFUSED).error
    assert store.tip() == tip

    verdict = report("verify", store.url, expect=EXIT_REFUSED)
    assert verdict["ok"] is False
    assert any(name in problem["object"] and problem["cause"] for problem in verdict["problems"])


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_bucket_is_refused(fragmented, damage):
    key = fragmented.bucket_key(fragmented.buckets()[-2])
    DAMAGE[damage](fragmented, key)

    assert_refused_naming(fragmented, key)


@pytest.mark.parametrize("damage", ["flipped_byte", "missing"])
def test_damaged_rerank_vectors_are_refused(store, damage):
    datasets.raw_rerank(store)
    key = f"{store.directory('embedding')}/vectors/{hash_text(store.buckets()[5].rerank_address)}"
    DAMAGE[damage](store, key)

    assert_refused_naming(store, key)


def test_a_damaged_scalar_pack_is_refused(store):
    datasets.scalars(store)
    key = f"{store.directory('label')}/bucket/{hash_text(store.track('label')['object_index'][0][3])}"
    edits.flip_byte(store, key)

    assert_refused_naming(store, key)


def test_a_damaged_track_is_refused(fragmented):
    key = f"{fragmented.directory('embedding')}/track/{fragmented.track_hashes()['embedding']}"
    edits.flip_byte(fragmented, key)

    assert_refused_naming(fragmented, key)


def test_equal_codes_with_different_rerank_vectors_are_a_conflict(store):
    datasets.pq_rerank(store)
    anchor = datasets.FIRST_ANCHOR + 17
    store.open().append_many([{"_anchor": anchor, "embedding": [1.0001 * x for x in datasets.vector(anchor)]}])
    with pytest.raises(RuntimeError, match="divergent exact"):
        store.copy().open().compact()
    tip = store.tip()

    assert str(anchor) in run("compact", store.url, expect=EXIT_REFUSED).error
    assert store.tip() == tip


def test_verify_lists_every_damaged_object(fragmented):
    damaged = [fragmented.buckets()[0], fragmented.buckets()[-1]]
    for bucket in damaged:
        edits.flip_byte(fragmented, fragmented.bucket_key(bucket))

    problems = report("verify", fragmented.url, expect=EXIT_REFUSED)["problems"]

    assert {problem["object"].rpartition("/")[2] for problem in problems} == {hash_text(b.address) for b in damaged}
