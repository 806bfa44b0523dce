"""`gc` on a Tonbo table or an RFDB database that was set back, replaced a moment ago, or damaged."""

import pytest

from support.ages import let_days_pass
from support.binary import DELETE, EXIT_REFUSED, EXIT_USAGE, report, run
from support.rfdb import Database
from support.tonbo import Table

BY_AGE_ALONE = ("--keep-manifests", 0)


def tonbo(store):
    table = Table(store)
    with table.host() as host:
        table.fragment(host, ssts=2, rows=20, keys=40)
    return store.root, "manifest/version/head.json", "manifest/version/segments", table.check_reopened


def rfdb(store):
    database = Database.create(store.root / "graph.rfdb")
    with database.server() as server:
        server.fill(commits=2)
    return database.root, "current.json", "manifests", database.graph


def collect(root):
    return report("gc", root, *BY_AGE_ALONE, *DELETE)["objects"]


@pytest.mark.parametrize("create", [tonbo, rfdb])
def test_the_files_of_a_version_that_a_restore_has_just_undone_stay(store, create):
    root, pointer, versions, read = create(store)
    expected, backup, kept = read(), (root / pointer).read_bytes(), set((root / versions).iterdir())
    run("compact", root)
    let_days_pass(root)
    (root / pointer).write_bytes(backup)
    for undone in set((root / versions).iterdir()) - kept:
        undone.unlink()

    assert collect(root) == 0

    let_days_pass(root)
    assert collect(root) > 0
    assert read() == expected


@pytest.mark.parametrize("create", [tonbo, rfdb])
def test_old_files_stay_until_their_replacement_is_old_too(store, create):
    root, _, _, read = create(store)
    let_days_pass(root)
    run("compact", root)
    assert not {"sst", "segment"} & report("gc", root, *BY_AGE_ALONE, *DELETE)["kinds"].keys()

    let_days_pass(root)
    # Opening the store again is no move of its pointer.
    expected = read()

    assert collect(root) > 0
    assert read() == expected
    assert "--trim-history" in run("gc", root, "--trim-history", expect=EXIT_USAGE).error


@pytest.mark.parametrize("create", [tonbo, rfdb])
def test_nothing_goes_when_a_retained_version_cannot_be_read(store, create):
    root, _, versions, _ = create(store)
    replaced = max((root / versions).iterdir())
    run("compact", root)
    let_days_pass(root)
    replaced.write_bytes(replaced.read_bytes()[:-7])
    before = store.list_keys()

    assert replaced.name in run("gc", root, *DELETE, expect=EXIT_REFUSED).error

    assert before <= store.list_keys()
