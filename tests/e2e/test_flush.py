"""Flushing hot shards, with the SDK's `flush_hot()` as the standard."""

import time

import dreamdb
import pytest

from support import datasets, reads
from support.binary import EXIT_LOST_CAS, EXIT_REFUSED, finish, report, run, start
from support.daemon import daemon, dataset_config
from support.datasets import HOT, append_hot
from support.edits import edit_manifest, edit_track, encode
from support.proxy import Request
from support.wait import wait_until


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


def pending(store):
    """The address of each field's shard."""
    entries = {field: store.manifest()["registry"].get(node["modality"], {}) for field, node in store.nodes().items()}
    return {field: entry["hot_shard"] for field, entry in entries.items() if entry.get("hot_shard")}


def restamp(store, **values):
    """Changes the stored policy, since the SDK would itself flush a shard that is due when it is written."""
    directory = f"{store.directory('embedding')}/hot-shard"
    address = store.put(directory, encode(store.load(directory, pending(store)["embedding"]) | values))
    with edit_manifest(store) as manifest:
        manifest["registry"][store.nodes()["embedding"]["modality"]]["hot_shard"] = address


def two_fields_row(anchor):
    return datasets.embedding_row(anchor) | {"second": datasets.vector(anchor, seed=1)}


def assert_flushes_like_sdk(store):
    theirs = store.copy()
    theirs.open().flush_hot()

    run("flush", store.url)

    assert sorted(store.buckets()) == sorted(theirs.buckets())
    assert store.manifest()["registry"] == theirs.manifest()["registry"]
    assert reads.rows(store.open()) == reads.rows(theirs.open())


def test_the_last_item_of_a_repeated_anchor_wins(fragmented):
    append_hot(fragmented)
    append_hot(fragmented, HOT[::-3], lambda a: {"_anchor": a, "embedding": datasets.vector(a, seed=1)})
    assert_flushes_like_sdk(fragmented)


def test_a_field_without_cold_records_is_flushed(store):
    datasets.raw(store, anchors=[], rerank=True)
    append_hot(store)
    assert_flushes_like_sdk(store)


def test_deleted_hot_items_are_written_and_stay_hidden(fragmented):
    append_hot(fragmented)
    fragmented.open().delete(list(HOT[:10]))
    assert_flushes_like_sdk(fragmented)


def test_a_shard_that_outlived_its_parent_track_is_flushed(fragmented):
    append_hot(fragmented)
    run("compact", fragmented.url, "--lineage-cut-share", 0)
    assert_flushes_like_sdk(fragmented)


def test_embeddings_and_scalars_are_flushed_in_one_publish(store):
    def row(anchor):
        return datasets.embedding_row(anchor) | datasets.scalar_row(anchor)

    datasets.create(store, datasets.with_scalars(datasets.embedding_schema(rerank=True)), datasets.batches(2), row)
    append_hot(store, HOT[:30], row)
    append_hot(store, HOT[30:], row)
    tip = store.tip()

    assert_flushes_like_sdk(store)

    assert store.manifest()["parents"] == [tip]


def test_a_flush_of_one_modality_leaves_the_other_shard(store):
    datasets.two_embeddings(store)
    append_hot(store, row=two_fields_row)
    before = pending(store)

    run("flush", store.url, "--modality", store.nodes()["second"]["modality"])

    assert pending(store) == {"embedding": before["embedding"]}
    assert reads.stored_anchors(store.open(), "second")[160:] == list(HOT)


def test_skipping_a_refused_field_keeps_its_shard_and_flushes_the_other(store):
    datasets.two_embeddings(store)
    append_hot(store, row=two_fields_row)
    append_hot(store, [3_000_000], lambda a: two_fields_row(a) | {"embedding": [0.0] * datasets.DIM})
    before, buckets = pending(store), store.buckets()

    run("flush", store.url, "--skip-refused", expect=None)

    assert (pending(store), store.buckets()) == ({"embedding": before["embedding"]}, buckets)
    assert reads.stored_anchors(store.open(), "second")[160:] == [*HOT, 3_000_000]


def test_a_flush_refuses_codes_that_it_would_not_have_derived(store):
    rabitq(1)(store)
    with edit_track(store) as track:
        for bucket, entry in zip(store.buckets(), track["object_index"], strict=True):
            data = bytearray(store.read(store.bucket_key(bucket)))
            # After the 200-byte header, a record ends in one byte of signs and a four-byte correction.
            stride = int.from_bytes(data[8:12], "big")
            for signs in range(200 + stride - 5, len(data), stride):
                data[signs] ^= 0xFF
            entry[4] = store.put(f"{store.directory('embedding')}/{bucket.cell}", bytes(data))
    append_hot(store)
    tip = store.tip()

    assert "code" in run("flush", store.url, expect=EXIT_REFUSED).error
    assert store.tip() == tip


def test_on_s3_a_hot_append_just_before_the_publish_is_flushed_by_the_retry(s3_store, proxy):
    datasets.raw(s3_store, datasets.batches(1))
    append_hot(s3_store)
    proxy.before_first(Request.moves_ref, lambda: append_hot(s3_store, [3_000_000]))

    run("flush", s3_store.via(proxy.endpoint).url, "--retries", 1)

    assert not has_shard(s3_store)
    assert reads.stored_anchors(s3_store.open())[40:] == [*HOT, 3_000_000]


def test_status_and_metrics_give_the_size_and_age_of_a_shard(fragmented, tmp_path):
    append_hot(fragmented)
    restamp(fragmented, published_at=time.time_ns() - 1000 * 10**9)

    [field] = report("status", fragmented.url)["fields"]
    shown = {reading["name"]: reading["value"] for reading in field["readings"]}
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_hot_shard_items", len(HOT), field="embedding")
        scrape = running.scrape()

    for read in (shown.get, lambda name: scrape.total(f"compactd_{name}", field="embedding")):
        assert read("hot_shard_items") == len(HOT)
        assert read("hot_shard_bytes") == len(HOT) * datasets.DIM * 4
        assert 1000 <= read("hot_shard_age_seconds") < 3600


@pytest.mark.parametrize("due", [{"flush_threshold": len(HOT)}, {"published_at": 1}], ids=["threshold", "ttl"])
def test_the_daemon_flushes_a_due_shard_without_waiting_for_another_interval(store, tmp_path, due):
    datasets.raw(store, datasets.batches(1))
    append_hot(store)
    restamp(store, **due)

    with daemon(tmp_path, dataset_config(store), interval="1h") as running:
        running.wait_until(lambda: not has_shard(store), "the shard is flushed")

    assert store.open().count() == 100


@pytest.mark.parametrize("setting", [{"flush_hot_shards": False}, {"publish_to": "copy"}], ids=["off", "publish_to"])
def test_the_daemon_compacts_but_leaves_a_due_shard(fragmented, tmp_path, setting):
    append_hot(fragmented)
    restamp(fragmented, published_at=1)
    shards, target = pending(fragmented), fragmented.at(setting.get("publish_to", "main"))

    with daemon(tmp_path, dataset_config(fragmented) | setting) as running:
        running.wait_for_at_least("compactd_publishes_total", 1)
        datasets.append(fragmented, [[7]])
        running.wait_for_at_least("compactd_publishes_total", 2)

    assert pending(fragmented) == pending(target) == shards


def test_the_daemon_leaves_a_shard_while_a_branch_carries_it_too(store, tmp_path):
    datasets.raw(store, datasets.batches(1))
    append_hot(store)
    restamp(store, published_at=1)
    store.open().branch("feature")
    datasets.append(store.at("feature"), [[5]])

    with daemon(tmp_path, dataset_config(store)) as running:
        running.wait_for_metric("compactd_hot_shard_items", len(HOT))
        datasets.append(store, [[7]])
        running.wait_for_at_least("compactd_publishes_total", 1)
        assert has_shard(store)

        store.open().delete_ref("feature")
        # A commit makes the daemon look at the branches again.
        datasets.append(store, [[8]])
        running.wait_until(lambda: not has_shard(store), "the shard is flushed")


def test_a_due_shard_waits_for_the_publish_interval(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented) | {"min_publish_interval": "1h"}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        append_hot(fragmented, ttl=1)
        running.wait_for_at_least("compactd_hot_shard_age_seconds", 2)

    assert has_shard(fragmented)


def test_the_daemon_flushes_no_scalar_of_a_row_whose_vector_it_refuses(store, tmp_path):
    def row(anchor):
        return datasets.embedding_row(anchor) | {"count": anchor}

    datasets.create(store, datasets.embedding_schema().add_scalar_int("count"), datasets.batches(1), row)
    append_hot(store, HOT[:5], lambda anchor: row(anchor) | ({"embedding": [0.0] * 8} if anchor == HOT[2] else {}))
    restamp(store, published_at=1)
    shards = pending(store)

    with daemon(tmp_path, dataset_config(store)) as running:
        running.wait_for_metric("compactd_quarantined_groups", 1)
        assert pending(store) == shards
    store.open().append_many([row(HOT[2])], hot=True)
    run("flush", store.url)

    assert reads.rows(store.open())[40:] == [row(anchor) for anchor in HOT[:5]]


def test_the_first_shard_that_is_due_takes_the_others_along(store, tmp_path):
    datasets.two_embeddings(store)
    append_hot(store, row=two_fields_row)
    restamp(store, published_at=1)

    with daemon(tmp_path, dataset_config(store, threshold=100)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)

    assert pending(store) == {}
