"""`compactd demo` writes a real DreamDB dataset."""

import pytest

from support import datasets, reads
from support.binary import EXIT_USAGE, report, run
from support.store import DiskStore


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    directory = tmp_path_factory.mktemp("demo") / "dataset"
    return report("demo", directory), DiskStore(directory)


def test_the_demo_reports_fewer_fragments_and_reads(demo):
    outcome, store = demo

    assert outcome["directory"] == str(store.root)
    assert outcome["after"]["fragments"] == len(store.buckets(outcome["field"])) < outcome["before"]["fragments"]
    assert outcome["after"]["reads_per_query"] < outcome["before"]["reads_per_query"]
    assert report("verify", store.url)["ok"]


def test_the_sdk_finds_the_demos_vectors_by_querying_for_them(demo):
    outcome, store = demo
    field = outcome["field"]
    dataset = store.at(outcome["ref"]).open()

    rows = reads.rows(dataset)

    assert dataset.count() == len(rows) == outcome["rows"]
    for row in rows[:: len(rows) // 10]:
        assert len(row[field]) == outcome["dim"]
        assert reads.nearest(dataset, row[field], top_k=1, field=field) == [row["_anchor"]]


def test_the_sdk_appends_to_the_demo_dataset_in_the_same_cells(demo):
    outcome, original = demo
    store = original.copy()
    buckets = store.buckets()
    rows = reads.rows(store.open())
    anchor = rows[-1]["_anchor"] + 1

    store.open().append_many([{"_anchor": anchor, "embedding": rows[0]["embedding"]}])

    [added] = set(store.buckets()) - set(buckets)
    first_record = rows[0]["_anchor"].to_bytes(8, "big")
    assert any(first_record in store.read(store.bucket_key(bucket)) for bucket in buckets if bucket.cell == added.cell)
    assert store.open().compact()["manifest"]
    assert store.open().count() == outcome["rows"] + 1


def test_the_demo_needs_no_arguments_and_can_be_repeated(tmp_path):
    env = {"TMPDIR": str(tmp_path)}

    assert "fragments" in run("demo", cwd=tmp_path, env=env).stdout.lower()

    outcome = report("demo", cwd=tmp_path, env=env)
    assert DiskStore(tmp_path / outcome["directory"]).open().count() == outcome["rows"]


def test_the_demo_refuses_a_directory_that_holds_something(store):
    datasets.raw(store, datasets.batches(1))
    before = store.contents()

    assert str(store.root) in run("demo", store.root, expect=EXIT_USAGE).error
    assert store.contents() == before
