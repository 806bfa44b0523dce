"""A writer that commits during a compaction wins, and the operator is told what to do."""

from contextlib import ExitStack

import pytest

from support import datasets, reads
from support.binary import EXIT_LOST_CAS, finish, report, run, start
from support.proxy import Request
from support.wait import wait_until


def assert_writer_won(store, result, writer_tip):
    assert "retry" in result.error
    assert "branch" in result.error
    assert store.tip() == writer_tip

    report("compact", store.url)
    assert store.worst_cell() == 1
    assert len(reads.stored_anchors(store.open())) == 200


def test_on_disk_compactd_waits_for_the_sdks_lock_and_then_loses(fragmented):
    writer_tip = datasets.prepare_append(fragmented, datasets.batches(1, first=0))
    cells = tuple(f"{fragmented.directory('embedding')}/{cell}/" for cell in fragmented.cells())
    old_tip, old_keys = fragmented.tip(), fragmented.list_keys()

    def has_written_a_bucket():
        return any(key.startswith(cells) for key in fragmented.list_keys() - old_keys)

    with ExitStack() as lock:
        lock.enter_context(fragmented.ref_locked())
        with start("compact", fragmented.url) as process:
            wait_until(has_written_a_bucket, "compactd has written a bucket")
            assert fragmented.tip() == old_tip
            fragmented.move_ref(writer_tip)
            lock.close()
            result = finish(process, EXIT_LOST_CAS)

    assert_writer_won(fragmented, result, writer_tip)


@pytest.mark.also_on_seaweedfs
def test_on_s3_the_conditional_put_loses(s3_store, proxy):
    datasets.raw(s3_store)
    writer_tip = datasets.prepare_append(s3_store, datasets.batches(1, first=0))
    proxy.before_first(Request.moves_ref, lambda: s3_store.move_ref(writer_tip))

    result = run("compact", s3_store.via(proxy.endpoint).url, expect=EXIT_LOST_CAS)

    assert_writer_won(s3_store, result, writer_tip)
