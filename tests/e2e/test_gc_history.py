"""`gc` keeps what merges need, and `--trim-history` lets the history go."""

import dreamdb
import pytest

from support import datasets, reads
from support.ages import let_days_pass
from support.binary import DELETE, EXIT_LOST_CAS, EXIT_REFUSED, KEEP_NOTHING, report, run
from support.hashes import hash_text
from support.proxy import Request

TRIM = ("--trim-history", *KEEP_NOTHING)


def manifests(store):
    return {key for key in store.list_keys() if key.startswith("manifests/")}


def data(store):
    return {key: content for key, content in store.contents().items() if not key.startswith("compactd/leases/")}


def trim(store):
    return report("gc", store.url, *TRIM, *DELETE)["trim_history"]


def assert_branches_merge_both_ways(store, row=datasets.embedding_row):
    before, work = store.open().list_anchors(), store.at("later")
    store.open().branch(work.ref)
    datasets.append(work, [[501]], row)
    datasets.append(store, [[502]], row)
    work.open().merge(store.ref, "union-tracks")
    datasets.append(store, [[503]], row)
    store.open().merge(work.ref, "union-tracks")
    assert store.open().list_anchors() == sorted([501, 502, 503, *before])


def test_all_ancestors_stay_and_are_reported_and_their_lost_objects_are_no_damage(fragmented):
    assert_branches_merge_both_ways(fragmented)
    fragmented.open().delete_ref("later")
    run("compact", fragmented.url, "--lineage-cut-share", 0)
    ancestors = manifests(fragmented) - {f"manifests/{hash_text(fragmented.tip())}"}

    outcome = report("gc", fragmented.url, *KEEP_NOTHING, *DELETE)

    assert outcome["kinds"]["track"]["objects"] > 0
    assert outcome["history_manifests"] == len(ancestors)
    assert outcome["history_bytes"] == sum(len(fragmented.read(key)) for key in ancestors)
    assert "--trim-history" in run("gc", fragmented.url, *KEEP_NOTHING).stdout
    assert report("gc", fragmented.url, "--keep-manifests", 100, *DELETE)["objects"] == 0
    assert report("verify", fragmented.url)["ok"]
    fragmented.open().branch("work").append_many([datasets.embedding_row(7)])
    datasets.append(fragmented, [[8]])
    fragmented.open().merge("work", "union-tracks")
    assert fragmented.open().list_anchors()[:2] == [7, 8]


def test_the_merge_base_of_a_pending_branch_stays_whatever_the_flags(fragmented):
    work = fragmented.at("work")
    fragmented.open().branch(work.ref)
    datasets.append(work, datasets.batches(2, first=0))
    datasets.append(fragmented, datasets.batches(2, first=100))
    # Each side cuts its lineage, so neither names the base's Track any more.
    for side in (fragmented, work):
        run("compact", side.url, "--ref", side.ref, "--lineage-cut-share", 0)

    assert report("gc", fragmented.url, *KEEP_NOTHING, *DELETE)["objects"] > 0

    fragmented.open().merge(work.ref, "union-tracks")
    assert len(reads.rows(fragmented.open())) == 320


@pytest.mark.parametrize("backend", ["store", "s3_store"])
def test_the_sdk_does_everything_after_a_trim(backend, request):
    def row(anchor):
        return datasets.embedding_row(anchor) | datasets.scalar_row(anchor)

    store = request.getfixturevalue(backend)
    datasets.create(store, datasets.with_scalars(datasets.embedding_schema()), datasets.batches(2, 10), row)
    store.open().delete([datasets.FIRST_ANCHOR])
    previous, rows, before = store.tip(), reads.rows(store.open()), store.contents()

    dry = report("gc", store.url, *TRIM)
    assert store.contents() == before
    done = report("gc", store.url, *TRIM, *DELETE)

    assert dry["kinds"] == done["kinds"]
    assert dry["trim_history"] == done["trim_history"] == {"refs": ["main"], "detached": [], "waiting": []}
    assert store.manifest()["parents"] == []
    assert store.manifest()["compactd.trimmed"] == {"version": 1, "previous_tip": previous}
    assert manifests(store) == {f"manifests/{hash_text(store.tip())}"}
    assert reads.rows(store.open()) == rows
    trimmed = data(store)
    assert trim(store)["refs"] == []
    assert data(store) == trimmed

    assert_branches_merge_both_ways(store, row)
    store.open().compact()
    dreamdb.gc(store.url, dry_run=False, writers_paused=True)
    assert len(reads.rows(store.open())) == len(rows) + 3


def test_the_old_manifests_go_only_as_the_retention_allows(fragmented):
    let_days_pass(fragmented.root)
    previous = f"manifests/{hash_text(fragmented.tip())}"

    run("gc", fragmented.url, "--trim-history", "--keep-manifests", 2, *DELETE)
    assert len(manifests(fragmented)) == 3
    run("gc", fragmented.url, "--keep-manifests", 0, *DELETE)
    assert manifests(fragmented) == {previous, f"manifests/{hash_text(fragmented.tip())}"}

    let_days_pass(fragmented.root)
    # This commit inherits the mark of the trim, which must not keep the previous tip alive.
    datasets.append(fragmented, [[1]])
    run("gc", fragmented.url, "--keep-manifests", 0, *DELETE)
    assert previous not in manifests(fragmented)


@pytest.mark.parametrize("committed_to", [["work"], ["main"], ["work", "main"]], ids="+".join)
def test_a_trim_waits_for_a_pending_branch_of_its_own_dataset(fragmented, committed_to):
    other = fragmented.at("other")
    datasets.raw(other)
    fragmented.open().branch("work")
    for anchor, ref in enumerate(committed_to):
        datasets.append(fragmented.at(ref), [[anchor]])
    tip = fragmented.tip()

    assert trim(fragmented) == {"refs": ["other"], "detached": [], "waiting": [{"ref": "main", "branches": ["work"]}]}

    text = run("gc", fragmented.url, *TRIM, *DELETE).stdout
    assert "`work`" in text
    assert "Merge and delete" in text
    assert fragmented.tip() == tip
    datasets.append(fragmented.at("work"), [[7]])
    datasets.append(fragmented, [[8]])
    fragmented.open().merge("work", "union-tracks")
    assert trim(fragmented) == {"refs": ["main", "work"], "detached": ["work"], "waiting": []}
    assert len(manifests(fragmented)) == 3


def test_a_trunk_that_was_merged_into_a_branch_still_waits_for_it(fragmented):
    fragmented.open().branch("work").append_many([datasets.embedding_row(1)])
    datasets.append(fragmented, [[2]])
    fragmented.at("work").open().merge("main", "union-tracks")

    assert trim(fragmented)["waiting"] == [{"ref": "main", "branches": ["work"]}]


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_refs_at_the_same_version_stay_related(fragmented, is_interrupted):
    work, previous = fragmented.at("work"), fragmented.tip()
    fragmented.open().branch(work.ref)
    if is_interrupted:
        run("gc", fragmented.url, "--trim-history", *DELETE)
        work.move_ref(previous)

    assert "work" in trim(fragmented)["refs"]

    datasets.append(work, [[1]])
    fragmented.open().merge(work.ref)
    assert fragmented.open().count() == 161


def test_snapshots_and_copies_neither_hold_a_trim_nor_suffer_from_it(fragmented):
    snapshot, copy = fragmented.at("main@v1"), fragmented.at("copy")
    fragmented.open().snapshot("v1")
    datasets.append(fragmented, [[1], [2]])
    run("compact", fragmented.url, "--publish-to", copy.ref)
    tips = snapshot.tip(), copy.tip()

    assert trim(fragmented)["refs"] == ["main"]

    assert (snapshot.tip(), copy.tip()) == tips
    assert (len(reads.rows(snapshot.open())), len(reads.rows(copy.open()))) == (160, 162)
    fragmented.open().delete_ref(snapshot.ref)
    run("compact", fragmented.url, "--publish-to", copy.ref)
    run("gc", fragmented.url, *KEEP_NOTHING, *DELETE)
    assert (len(manifests(fragmented)), copy.worst_cell(), len(reads.rows(copy.open()))) == (2, 1, 162)


def test_a_trim_mends_a_history_that_the_sdks_gc_has_cut(fragmented):
    dreamdb.gc(fragmented.url, keep_manifests=1, dry_run=False, writers_paused=True)
    with pytest.raises(RuntimeError, match="merge base"):
        assert_branches_merge_both_ways(fragmented.copy())
    assert report("gc", fragmented.url)["history_is_cut"]

    assert not report("gc", fragmented.url, "--trim-history", *DELETE)["history_is_cut"]

    assert_branches_merge_both_ways(fragmented)


def test_a_wrong_manifest_is_stopped_before_the_ref_moves(fragmented):
    fragmented.open().delete([datasets.FIRST_ANCHOR])
    tip, keys = fragmented.tip(), fragmented.list_keys()
    bug = {"TEST_PLANTED_BUG": "trim_drops_tombstones"}

    assert "bug in compactd" in run("gc", fragmented.url, *TRIM, *DELETE, env=bug, expect=EXIT_REFUSED).error

    assert fragmented.tip() == tip
    assert keys <= fragmented.list_keys()


def test_a_commit_during_a_trim_is_not_lost(s3_store, proxy):
    datasets.raw(s3_store, datasets.batches(1))
    url = s3_store.url.replace(proxy.upstream, proxy.endpoint.removeprefix("http://"))
    proxy.before_first(Request.moves_ref, lambda: datasets.append(s3_store, [[7]]))

    assert "moved" in run("gc", url, *TRIM, *DELETE, expect=EXIT_LOST_CAS).error

    assert len(reads.rows(s3_store.open())) == 41
    assert len(s3_store.open().history()) == 3
