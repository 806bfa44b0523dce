"""Flushing hot shards, with the SDK's `flush_hot()` as the standard."""

import dreamdb
import pytest

from support import datasets, reads
from support.binary import EXIT_LOST_CAS, EXIT_REFUSED, finish, report, run, start
from support.daemon import daemon, dataset_config
from support.edits import edit_track
from support.wait import wait_until

HOT = range(2_000_000, 2_000_060)


def append_hot(store, anchors=HOT, row=datasets.embedding_row, ttl=3600):
    dataset = store.open()
    dataset.configure_hot_shard(10_000, ttl)
    dataset.append_many([row(anchor) for anchor in anchors], hot=True)


def has_shard(store):
    return any(isinstance(entry, dict) and "hot_shard" in entry for entry in store.manifest()["registry"].values())


def rabitq(bits):
    def build(store):
        compressor = dreamdb.publish_rabitq_compressor(
            store.url, datasets.DIM, bits_per_dim=bits, with_correction_factors=bits == 1
        )
        datasets.raw(store, compressor=compressor, rerank=True)

    return build


EMBEDDINGS = {name: getattr(datasets, name) for name in ("raw", "raw_rerank", "pq_rerank", "ivf_rabitq", "imi", "l2")}
EMBEDDINGS |= {f"rabitq_{bits}": rabitq(bits) for bits in (1, 2, 4, 8)}


@pytest.mark.parametrize("kind", EMBEDDINGS)
def test_a_flush_gives_the_buckets_of_the_sdk(store, kind):
    EMBEDDINGS[kind](store)
    append_hot(store)
    theirs = store.copy()
    theirs.open().flush_hot()

    assert report("flush", store.url)["manifest"]

    assert sorted(store.buckets()) == sorted(theirs.buckets())
    assert store.manifest()["registry"] == theirs.manifest()["registry"]
    assert report("verify", store.url)["ok"]
    assert store.open().count() == 220


def test_a_flush_gives_the_packs_and_lineage_of_the_sdk_for_all_scalar_types(store):
    datasets.scalars(store)
    append_hot(store, row=datasets.scalar_row)
    theirs = store.copy()
    theirs.open().flush_hot()

    run("flush", store.url)

    for key in ("tracks", "registry"):
        assert store.manifest()[key] == theirs.manifest()[key]
    assert reads.rows(store.open()) == reads.rows(theirs.open())
    assert report("flush", store.url)["manifest"] is None


def test_the_daemon_flushes_an_idle_shard_only_past_its_ttl(store, tmp_path):
    patient, brief = store.at("patient"), store.at("brief")
    for each, ttl in ((patient, 3600), (brief, 1)):
        datasets.raw(each, datasets.batches(1))
        append_hot(each, ttl=ttl)

    with daemon(tmp_path, dataset_config(patient), dataset_config(brief)) as running:
        running.wait_until(lambda: not has_shard(brief), "the idle shard is flushed")
        running.wait_for_metric("compactd_hot_shard_items", len(HOT))
        assert running.scrape().total("compactd_hot_shard_age_seconds", ref="patient") > 0

    assert has_shard(patient)
    assert brief.open().count() == 100


@pytest.mark.parametrize(("retries", "code"), [(0, EXIT_LOST_CAS), (2, 0)])
def test_a_hot_append_during_a_flush_is_never_lost(fragmented, retries, code):
    append_hot(fragmented)
    surveyed = fragmented.tip()
    append_hot(fragmented, [3_000_000])
    later, keys = fragmented.tip(), fragmented.list_keys()
    fragmented.move_ref(surveyed)

    with start("flush", fragmented.url, "--retries", retries, "--write-rate", "8KiB/s") as process:
        with fragmented.ref_locked():
            wait_until(
                lambda: any(key.startswith("bao-") for key in fragmented.list_keys() - keys), "buckets are written"
            )
            fragmented.move_ref(later)
        finish(process, code)

    assert has_shard(fragmented) == (code != 0)
    fragmented.open().flush_hot()
    assert reads.stored_anchors(fragmented.open())[160:] == [*HOT, 3_000_000]


def misplace_a_cell(store):
    with edit_track(store) as track:
        for bucket, entry in zip(store.buckets(), track["object_index"], strict=True):
            entry[0] = (
                bucket.cell[::-1].translate(str.maketrans("01", "10")) if bucket.cell in ("00", "11") else bucket.cell
            )
            store.put(f"{store.directory('embedding')}/{entry[0]}", store.read(store.bucket_key(bucket)))
    append_hot(store)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (misplace_a_cell, "is not the stored one"),
        (
            lambda store: append_hot(store, [5], lambda a: {"_anchor": a, "embedding": [0.0] * datasets.DIM}),
            "anchor 5 is zero",
        ),
        (
            lambda store: append_hot(
                store,
                [datasets.FIRST_ANCHOR],
                lambda a: {"_anchor": a, "embedding": [2 * x for x in datasets.vector(a)]},
            ),
            "anchor conflict",
        ),
    ],
)
def test_a_flush_refuses_rather_than_guesses(fragmented, spoil, cause):
    spoil(fragmented)
    tip = fragmented.tip()

    assert cause in run("flush", fragmented.url, expect=EXIT_REFUSED).error
    assert fragmented.tip() == tip
