"""A DreamDB store that is restored or made anew is compacted as the dataset that it now is."""

import shutil

from support import datasets, reads
from support.binary import report
from support.daemon import daemon, dataset_config


def test_merges_of_an_earlier_dataset_are_dropped_although_its_buckets_had_the_same_bytes(store):
    datasets.imi(store)
    job = ("compact", store.url, "--of", 1, "--job-id", "job")
    report(*job, "--shard", 0)
    buckets = store.buckets()
    (store.root / "refs/main").unlink()
    datasets.imi(store)
    assert store.buckets() == buckets

    outcome = report(*job, "--orchestrate")

    assert (outcome["manifest"], outcome["merges"]) == (None, 0)
    assert len(reads.stored_anchors(store.open())) == 160


def test_the_daemon_follows_a_restore_and_a_new_dataset(fragmented, tmp_path):
    backup, other = fragmented.copy("backup"), fragmented.copy("other")
    (other.root / "refs/main").unlink()
    datasets.raw(other, datasets.batches(3, first=0))

    with daemon(tmp_path, dataset_config(fragmented)) as running:
        for publishes, replacement in enumerate([backup, other], start=1):
            running.wait_for_metric("compactd_publishes_total", publishes)
            rows = reads.rows(replacement.open())
            discarded = fragmented.root.rename(tmp_path / f"discarded-{publishes}")
            shutil.copytree(
                replacement.root, fragmented.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns("refs")
            )
            fragmented.move_ref(replacement.tip())
            shutil.rmtree(discarded)

            running.wait_for_metric("compactd_publishes_total", publishes + 1)
            assert fragmented.worst_cell() == 1
            assert reads.rows(fragmented.open()) == rows
