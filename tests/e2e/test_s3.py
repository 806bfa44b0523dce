"""The same job on an S3-compatible store."""

import pytest

from support import datasets, edits, reads
from support.binary import EXIT_REFUSED, EXIT_USAGE, report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_text
from support.oracle import assert_same_result
from support.s3 import S3Store


@pytest.mark.also_on_seaweedfs
@pytest.mark.parametrize("prefix", ["", "team/vectors/"], ids=["bucket_root", "under_a_prefix"])
@pytest.mark.parametrize("scheme", ["http", "s3"])
def test_compaction_writes_what_the_sdk_writes(s3_endpoint, store, prefix, scheme):
    remote = S3Store.in_new_bucket(s3_endpoint, prefix)
    schema = datasets.embedding_schema(lsh_bits=1, rerank=True).add_scalar_int("count")
    datasets.create(remote, schema, datasets.batches(2), lambda a: datasets.embedding_row(a) | {"count": a % 3})
    for key in remote.list_keys():
        store.write(key, remote.read(key))
    store.open().compact()
    url, env = (remote.s3_url, remote.s3_env) if scheme == "s3" else (remote.url, None)

    outcome = report("compact", url, env=env)

    assert outcome["manifest"] == hash_text(remote.tip())
    assert_same_result(remote, store)
    assert reads.rows(remote.open()) == reads.rows(store.open())
    assert report("verify", url, env=env)["ok"]


@pytest.mark.also_on_seaweedfs
def test_every_write_is_conditional_and_the_ref_moves_last(s3_store, proxy):
    datasets.raw(s3_store)

    report("compact", s3_store.via(proxy.endpoint).url)

    *objects, ref = (r for r in proxy.requests if r.method == "PUT" and "/compactd/" not in r.path)
    assert {request.headers.get("if-none-match") for request in objects} == {"*"}
    assert ref.moves_ref()
    assert ref.headers["if-match"]


def test_nothing_to_do_means_no_write_requests(s3_store, proxy):
    datasets.raw(s3_store, datasets.batches(1))

    assert report("compact", s3_store.via(proxy.endpoint).url)["manifest"] is None

    assert {request.method for request in proxy.requests} <= {"GET", "HEAD"}


@pytest.mark.also_on_seaweedfs
def test_a_damaged_bucket_is_refused(s3_store):
    datasets.raw(s3_store, datasets.batches(2))
    bucket, tip = s3_store.buckets()[0], s3_store.tip()
    edits.flip_byte(s3_store, s3_store.bucket_key(bucket))

    assert hash_text(bucket.address) in run("compact", s3_store.url, expect=EXIT_REFUSED).error
    assert s3_store.tip() == tip


@pytest.mark.also_on_seaweedfs
def test_a_wrong_ref_under_a_prefix_lists_the_refs(s3_endpoint):
    store = S3Store.in_new_bucket(s3_endpoint, "team/").at("production")
    datasets.raw(store, datasets.batches(1))

    assert "production" in run("status", store.url, expect=EXIT_USAGE).error


@pytest.mark.also_on_seaweedfs
def test_the_daemon_compacts_a_bucket(s3_store, tmp_path):
    datasets.raw(s3_store)

    with daemon(tmp_path, dataset_config(s3_store)) as running:
        running.wait_for_metric("compactd_fragments", 4)
        assert running.stop() == 0

    assert s3_store.worst_cell() == 1
    assert len(reads.stored_anchors(s3_store.open())) == 160
