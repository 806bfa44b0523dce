"""`publish_to`: a compacted second Ref, while the writer's Ref never moves."""

import pytest

from support import datasets, reads
from support.binary import EXIT_REFUSED, EXIT_USAGE, report, run
from support.daemon import daemon, dataset_config, write_config
from support.writer import live_writer

TARGET = "compacted"


def config(store):
    return dataset_config(store) | {"publish_to": TARGET}


def publish(store):
    tip = store.tip()
    outcome = report("compact", store.url, "--publish-to", TARGET)
    assert store.tip() == tip
    assert reads.rows(store.at(TARGET).open()) == reads.rows(store.open())
    return outcome


@pytest.mark.parametrize("backend", ["store", "s3_store"])
def test_a_writer_that_never_reopens_sees_no_conflict_and_the_copy_converges(backend, request, tmp_path):
    store = request.getfixturevalue(backend)
    datasets.raw(store)
    earlier, target = reads.stored_anchors(store.open()), store.at(TARGET)

    with daemon(tmp_path, config(store)) as running:
        with live_writer(store, period=0.05, attempts=1) as writer:
            running.wait_for_at_least("compactd_publishes_total", 3)
            writer.wait_for_commits(3)
        tip, rows = store.tip(), reads.rows(store.open())
        running.wait_until(lambda: target.worst_cell() == 1 and reads.rows(target.open()) == rows, "it converges")

    assert store.tip() == tip
    writer.assert_nothing_lost(target, earlier)


def test_appends_deletes_and_new_fields_all_reach_the_copy(store):
    datasets.mixed(store)
    target = store.at(TARGET)
    publish(store)

    datasets.append(store, datasets.batches(2, first=0), datasets.mixed_row)
    publish(store)
    assert target.worst_cell() == 1

    store.open().delete([0, datasets.FIRST_ANCHOR])
    assert publish(store)["cells_compacted"] == 0
    assert sorted(target.open().tombstone_set()) == [0, datasets.FIRST_ANCHOR]

    store.open().add_scalar_layer("grade", "embedding", "int", [(1, 7), (2, 9)])
    publish(store)
    assert "grade" in target.nodes()
    assert target.worst_cell() == 1
    assert publish(store)["manifest"] is None
    run("verify", store.url, "--ref", TARGET)


def test_a_source_with_nothing_to_merge_is_copied_too(store):
    datasets.raw(store, datasets.batches(1))

    assert publish(store)["cells_compacted"] == 0


def test_the_copy_follows_a_source_that_someone_else_compacts(fragmented):
    publish(fragmented)
    datasets.append(fragmented, datasets.batches(1, first=0))
    fragmented.open().compact(max_cells=2)

    publish(fragmented)

    assert reads.stored_anchors(fragmented.at(TARGET).open()) == reads.stored_anchors(fragmented.open())


def test_a_restart_redoes_no_merge(fragmented, tmp_path):
    with daemon(tmp_path, config(fragmented)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
    datasets.append(fragmented, [[1]])

    with daemon(tmp_path, config(fragmented)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        assert running.scrape().total("compactd_merges_total") == 1

    assert fragmented.at(TARGET).worst_cell() == 1
    assert reads.rows(fragmented.at(TARGET).open()) == reads.rows(fragmented.open())


def a_branch(store):
    store.open().branch(TARGET)


def our_copy_with_a_foreign_commit(store):
    publish(store)
    datasets.append(store.at(TARGET), [[1]])


def the_copy_of_another_ref(store):
    store.open().branch("other")
    run("compact", store.url, "--ref", "other", "--publish-to", TARGET)


@pytest.mark.parametrize("occupy", [a_branch, our_copy_with_a_foreign_commit, the_copy_of_another_ref])
def test_a_ref_that_is_not_ours_is_refused_before_any_write(fragmented, occupy):
    occupy(fragmented)
    before = fragmented.contents()

    assert TARGET in run("compact", fragmented.url, "--publish-to", TARGET, expect=EXIT_REFUSED).error
    assert fragmented.contents() == before


def test_the_daemon_logs_a_ref_that_is_not_ours_and_leaves_it(fragmented, tmp_path):
    a_branch(fragmented)
    before = fragmented.contents()

    with daemon(tmp_path, config(fragmented)) as running:
        errors = running.wait_until(lambda: [r for r in running.logs() if r["level"].lower() == "error"], "it objects")

    assert TARGET in str(errors[0])
    assert fragmented.contents() == before


@pytest.mark.parametrize(("ref", "target"), [("main", "main"), ("*", TARGET)], ids=["itself", "shared_by_a_pattern"])
def test_an_impossible_target_is_a_configuration_error(store, tmp_path, ref, target):
    path = write_config(tmp_path / "compactd.toml", dataset_config(store.at(ref)) | {"publish_to": target})

    assert "publish_to" in run("check-config", path, expect=EXIT_USAGE).error
