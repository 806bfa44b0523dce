"""`gc` counts a version's age from when a Ref left it, in whatever way."""

import pytest

from support import datasets, reads
from support.ages import let_days_pass
from support.binary import DELETE, KEEP_NOTHING, report, run

BY_AGE_ALONE = ("--keep-manifests", 0)


def supersede(store):
    """Compacts and cuts the lineage, so that only earlier manifests name the fragments."""
    run("compact", store.url, "--ref", store.ref, "--lineage-cut-share", 0, "--ignore-branches")


def collect(store):
    return report("gc", store.url, *BY_AGE_ALONE, *DELETE)


def branch_ahead(store):
    store.open().branch("next")
    supersede(store.at("next"))
    datasets.append(store.at("next"), [[1], [2]])


# Each prepares a store, and returns the Ref that a reader opens and the step that leaves its version.
def rollback(store):
    earlier = store.tip()
    datasets.append(store, [[1, 2]])
    return store, lambda: store.move_ref(earlier)


def fast_forward(store):
    branch_ahead(store)
    return store, lambda: store.open().merge("next")


def fast_forward_to_a_fresh_commit(store):
    branch_ahead(store)

    def leave():
        datasets.append(store.at("next"), [[3]])
        store.open().merge("next")

    return store, leave


def fast_forward_to_a_branch_that_goes(store):
    branch_ahead(store)

    def leave():
        store.open().merge("next")
        store.open().delete_ref("next")

    return store, leave


def deleted_branch(store):
    branch_ahead(store)
    return store.at("next"), lambda: store.open().delete_ref("next")


def repointed_branch(store):
    branch_ahead(store)
    return store.at("next"), lambda: store.at("next").move_ref(store.tip())


def next_copy(store):
    run("compact", store.url, "--publish-to", "copy")
    datasets.append(store, datasets.batches(1, first=0))
    return store.at("copy"), lambda: run("compact", store.url, "--publish-to", "copy")


def trim(store):
    def leave():
        supersede(store)
        run("gc", store.url, *BY_AGE_ALONE, *DELETE, "--trim-history")

    return store, leave


@pytest.mark.parametrize("commits_afterwards", [0, 1])
@pytest.mark.parametrize(
    "prepare",
    [
        rollback,
        fast_forward,
        fast_forward_to_a_fresh_commit,
        fast_forward_to_a_branch_that_goes,
        deleted_branch,
        repointed_branch,
        next_copy,
        trim,
    ],
)
def test_a_version_stays_for_the_retention_time_after_it_was_left(fragmented, prepare, commits_afterwards):
    opened, leave = prepare(fragmented)
    let_days_pass(fragmented.root)
    reader, rows = opened.open(), reads.rows(opened.open())
    leave()
    datasets.append(fragmented, [[9]] * commits_afterwards)

    collect(fragmented)
    assert reads.rows(reader) == rows

    # A store that is in use all the time has to be collected too.
    let_days_pass(fragmented.root)
    datasets.append(fragmented, [[10]])
    assert "bucket" in collect(fragmented)["kinds"]
    with pytest.raises(RuntimeError):
        reads.rows(reader)


@pytest.mark.parametrize("is_noted", [False, True])
def test_a_deleted_snapshot_is_dated_by_the_directory_or_by_an_earlier_run(fragmented, is_noted):
    fragmented.open().snapshot("v1")
    supersede(fragmented)
    datasets.append(fragmented, [[1]])
    if is_noted:
        collect(fragmented)
    let_days_pass(fragmented.root)
    reader, rows = fragmented.at("main@v1").open(), reads.rows(fragmented.at("main@v1").open())
    fragmented.open().delete_ref("main@v1")
    if is_noted:
        datasets.append(fragmented, [[2]])

    assert collect(fragmented)["undated_versions"] > 0

    assert reads.rows(reader) == rows


@pytest.mark.parametrize("is_in_use", [False, True])
def test_what_commits_replaced_long_ago_goes_in_the_first_run_with_default_flags(fragmented, is_in_use):
    supersede(fragmented)
    datasets.append(fragmented, [[anchor] for anchor in range(11)])
    let_days_pass(fragmented.root)
    if is_in_use:
        datasets.append(fragmented, [[20]])
        fragmented.open().snapshot("today")

    outcome = report("gc", fragmented.url, *DELETE)

    assert (outcome["kinds"]["bucket"]["objects"], outcome["undated_versions"]) == (16, 0)


def test_a_damaged_note_only_keeps_versions_longer(fragmented):
    _, leave = rollback(fragmented)
    let_days_pass(fragmented.root)
    leave()
    collect(fragmented)
    (note,) = (key for key in fragmented.list_keys() if key.startswith("compactd/gc/"))
    fragmented.write(note, b"{")
    let_days_pass(fragmented.root)
    datasets.append(fragmented, [[9]])

    assert collect(fragmented)["undated_versions"] == 1


def test_on_s3_a_version_without_a_ref_stays_until_a_run_has_dated_it(s3_store):
    datasets.raw(s3_store, datasets.batches(1))
    s3_store.open().branch("next")
    datasets.append(s3_store.at("next"), [[1]])
    reader = s3_store.at("next").open()
    s3_store.open().delete_ref("next")

    assert collect(s3_store)["objects"] == 0

    assert len(reads.rows(reader)) == 41
    assert report("gc", s3_store.url, *KEEP_NOTHING, *DELETE)["kinds"]["manifest"]["objects"] == 1
