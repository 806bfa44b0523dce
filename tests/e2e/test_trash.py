"""`gc --delete` beside writers, the trash that it fills, and the ways back out of it."""

import re
import signal
import time
from contextlib import ExitStack
from itertools import count

import pytest

from support import datasets, reads
from support.ages import DAY_NANOS, let_days_pass
from support.binary import DELETE, EXIT_LOST_CAS, EXIT_REFUSED, KEEP_NOTHING, finish, report, run, start
from support.daemon import daemon, dataset_config
from support.proxy import proxy_to
from support.store import DiskStore
from test_pressure import pressure, stall

ENDING = ".compactd-trash"
BATCHES = datasets.batches(2)
ANCHORS = [anchor for batch in BATCHES for anchor in batch]
RESENT = BATCHES[0]
KEEP_A_DAY = ("--keep-manifests", 0, "--keep-since", "24h")


def trash(store):
    """The original names of what is in the trash."""
    entries = (key.removesuffix(ENDING) for key in store.list_keys() if key.endswith(ENDING))
    return {entry.removeprefix("compactd/trash/").rpartition(".")[0] for entry in entries}


def data(store):
    return {key for key in store.list_keys() if not key.startswith("compactd/")}


def bucket_keys(store):
    return {store.bucket_key(bucket) for bucket in store.buckets()}


def age_the_trash(store, days):
    """On a disk, an entry's name says when it came."""
    for path in list(store.root.rglob(f"*{ENDING}")):
        original, _, milliseconds = path.name.removesuffix(ENDING).rpartition(".")
        path.rename(path.with_name(f"{original}.{int(milliseconds) - days * DAY_NANOS // 10**6}{ENDING}"))


def litter(store):
    """Makes a dataset whose first buckets were replaced long ago, and returns their keys."""
    datasets.raw(store, BATCHES)
    replaced = bucket_keys(store)
    run("compact", store.url, "--lineage-cut-share", 0)
    if isinstance(store, DiskStore):
        let_days_pass(store.root)
    return replaced


def collect(store):
    """Objects on S3 cannot be made older, so there nothing counts as recent."""
    return report("gc", store.url, *(KEEP_A_DAY if isinstance(store, DiskStore) else KEEP_NOTHING), "--delete")


def stage_again(store):
    """A writer that has found the buckets of an old batch in place, and has yet to commit."""
    before, writer = data(store), store.open()
    writer.append_many([datasets.embedding_row(anchor) for anchor in RESENT], commit=False)
    assert all("/track/" in key for key in data(store) - before)
    return writer


def commit_what_is_in_the_trash(store):
    """Returns the buckets that the new version names and lacks."""
    before = data(store)
    writer = stage_again(store)
    staged = {key: store.read(key) for key in data(store) - before}
    collect(store)
    # On S3 the writer's new Track has gone too, which any retention would have prevented.
    for key, content in staged.items():
        store.write(key, content)
    writer.commit()
    revived = bucket_keys(store) - data(store)
    assert len(revived) == 4
    return revived


def assert_whole(store):
    assert reads.stored_anchors(store.open()) == sorted(ANCHORS + RESENT)
    assert report("verify", store.url)["ok"]


def idle_config(store, **keys):
    """The daemon finds nothing to merge, so the Ref moves only when the test moves it."""
    return dataset_config(store, threshold=1000) | {"lease": "10m"} | keys


@pytest.fixture(params=["store", "s3_store"])
def anywhere(request):
    return request.getfixturevalue(request.param)


def test_garbage_waits_in_the_trash_for_a_retention_however_old_it_is(store):
    replaced = litter(store)

    first = collect(store)
    assert replaced <= trash(store)
    assert (first["freed_bytes"], first["trash_bytes"]) == (0, first["bytes"])
    assert first["trashed"] == {"objects": len(trash(store)), "bytes": first["bytes"]}

    let_days_pass(store.root)
    assert (collect(store)["freed_bytes"], replaced <= trash(store)) == (0, True)

    age_the_trash(store, days=2)
    before = store.contents()
    assert report("gc", store.url, *KEEP_A_DAY)["trash_bytes"] == first["bytes"]
    assert store.contents() == before
    last = collect(store)

    assert (last["freed_bytes"], last["trash_bytes"], trash(store)) == (first["bytes"], 0, set())
    assert reads.stored_anchors(store.open()) == ANCHORS


def test_a_reader_of_a_version_that_was_just_replaced_finishes(store):
    datasets.raw(store, BATCHES)
    let_days_pass(store.root)
    reader = store.open()
    run("compact", store.url, "--lineage-cut-share", 0)

    collect(store)

    assert reads.stored_anchors(reader) == ANCHORS


@pytest.mark.also_on_seaweedfs
def test_the_second_run_puts_back_a_batch_that_was_staged_again(anywhere):
    replaced = litter(anywhere)
    revived = commit_what_is_in_the_trash(anywhere)
    if isinstance(anywhere, DiskStore):
        age_the_trash(anywhere, days=2)
    before = data(anywhere)

    second = collect(anywhere)

    assert second["restored"]["objects"] == len(data(anywhere) - before)
    assert replaced & (data(anywhere) | trash(anywhere)) == revived
    assert_whole(anywhere)


def test_a_batch_that_is_sent_after_its_buckets_went_to_the_trash_outlives_the_emptying(store):
    litter(store)
    collect(store)
    writer = store.open()
    writer.append_many([datasets.embedding_row(anchor) for anchor in RESENT], commit=False)
    age_the_trash(store, days=2)

    assert collect(store)["freed_bytes"] > 0
    writer.commit()

    assert trash(store) == set()
    assert_whole(store)


@pytest.mark.also_on_seaweedfs
def test_a_commit_just_before_the_delete_of_its_bucket_is_whole_when_gc_ends(s3_store, proxy):
    replaced = litter(s3_store)
    writer = stage_again(s3_store)
    proxy.before_first(
        lambda request: request.method == "DELETE" and request.path.endswith(tuple(replaced)), writer.commit
    )

    assert collect(s3_store.via(proxy.endpoint))["restored"]["objects"] > 0

    assert_whole(s3_store)


def test_the_daemon_puts_back_what_it_has_collected_under_a_staged_batch(store, tmp_path):
    replaced = litter(store)
    writer = stage_again(store)

    with daemon(tmp_path, idle_config(store, retention="24h")) as running:
        running.wait_until(lambda: replaced <= trash(store), "the old buckets are in the trash")
        writer.commit()
        running.wait_for_at_least("compactd_restored_objects_total", 4)
        assert_whole(store)


@pytest.mark.parametrize(("backend", "retention"), [("store", "off"), ("s3_store", "24h")])
def test_the_daemon_puts_back_what_gc_has_collected_beside_it(backend, retention, request, tmp_path):
    store = request.getfixturevalue(backend)
    replaced = litter(store)
    writer = stage_again(store)

    with daemon(tmp_path, idle_config(store, retention=retention)) as running:
        running.wait_for_metric("compactd_lease_held", 1)
        running.wait_for_at_least("compactd_store_bytes", 1)
        collect(store)
        assert replaced <= trash(store)
        writer.commit()
        running.wait_for_at_least("compactd_restored_objects_total", 4)
        assert_whole(store)


def test_a_closed_pressure_gate_holds_collecting_but_not_putting_back(store, tmp_path):
    replaced, psi = litter(store), tmp_path / "io.pressure"
    writer = stage_again(store)
    collect(store)
    age_the_trash(store, days=2)
    stall(psi, 90)

    with daemon(tmp_path, idle_config(store, retention="24h"), pressure=pressure(psi)) as running:
        running.wait_for_metric("compactd_pressure_io_stall_ratio", pytest.approx(0.9))
        writer.commit()
        running.wait_for_at_least("compactd_restored_objects_total", 4)
        assert_whole(store)
        assert replaced - bucket_keys(store) <= trash(store)

        stall(psi, 0)
        running.wait_until(lambda: not trash(store), "the trash is empty")
        assert_whole(store)


def test_a_standby_puts_back_while_the_lease_holder_hangs(store, tmp_path):
    replaced, config = litter(store), idle_config(store, retention="24h")
    writer = stage_again(store)
    (tmp_path / "standby").mkdir()

    with daemon(tmp_path, config) as holder:
        holder.wait_for_metric("compactd_lease_held", 1)
        holder.wait_for_at_least("compactd_trash_bytes", 1)
        assert replaced <= trash(store)
        holder.process.send_signal(signal.SIGSTOP)
        with daemon(tmp_path / "standby", config) as standby:
            standby.wait_for_at_least("compactd_trash_bytes", 1)
            writer.commit()
            standby.wait_for_at_least("compactd_restored_objects_total", 4)
            assert standby.scrape().total("compactd_lease_held") == 0
            assert_whole(store)


def test_a_daemon_that_starts_after_the_commit_mends_the_dataset_and_compacts_it(store, tmp_path):
    litter(store)
    commit_what_is_in_the_trash(store)

    with daemon(tmp_path, dataset_config(store) | {"retention": "24h"}) as running:
        running.wait_for_metric("compactd_fragments", 4)
        assert reads.stored_anchors(store.open()) == ANCHORS


def test_verify_names_the_remedy_and_restore_named_puts_back_no_more(anywhere):
    replaced = litter(anywhere)
    revived = commit_what_is_in_the_trash(anywhere)

    failed = run("verify", anywhere.url, "--json", expect=EXIT_REFUSED)
    assert "compactd restore --named" in failed.error

    assert report("restore", anywhere.url, "--named")["restored"]["objects"] == failed.json()["restorable"]

    assert replaced & data(anywhere) == revived
    assert_whole(anywhere)


@pytest.mark.also_on_seaweedfs
def test_restore_undoes_a_collection(anywhere):
    litter(anywhere)
    before = {key: anywhere.read(key) for key in data(anywhere)}
    trashed = collect(anywhere)["trashed"]

    assert report("restore", anywhere.url)["restored"] == trashed

    assert {key: anywhere.read(key) for key in data(anywhere)} == before
    assert report("restore", anywhere.url)["restored"]["objects"] == 0


def test_restore_named_mends_a_rollback_to_a_collected_version(store):
    datasets.mixed(store)
    earlier, rows = store.tip(), reads.rows(store.open())
    run("compact", store.url, "--lineage-cut-share", 0)
    let_days_pass(store.root)
    collect(store)
    store.move_ref(earlier)

    assert "compactd restore" in run("verify", store.url, expect=EXIT_REFUSED).error
    run("restore", store.url, "--named")

    assert reads.rows(store.open()) == rows
    assert report("verify", store.url)["ok"]


def test_verify_promises_no_remedy_for_what_is_not_in_the_trash(store):
    litter(store)
    collect(store)
    (store.root / min(bucket_keys(store))).unlink()

    failed = run("verify", store.url, "--json", expect=EXIT_REFUSED)

    assert failed.json()["restorable"] == 0
    assert "compactd restore" not in failed.error


def test_with_writers_paused_the_trash_goes_too_but_not_what_is_named(anywhere):
    replaced = litter(anywhere)
    revived = commit_what_is_in_the_trash(anywhere)

    outcome = report("gc", anywhere.url, *KEEP_NOTHING, *DELETE)

    assert (trash(anywhere), outcome["trash_bytes"]) == (set(), 0)
    assert replaced & data(anywhere) == revived
    assert_whole(anywhere)


def test_beside_a_lease_holder_only_writers_paused_is_refused(store, tmp_path):
    replaced = litter(store)

    with daemon(tmp_path, idle_config(store)) as running:
        running.wait_for_metric("compactd_lease_held", 1)
        collect(store)
        assert "lease" in run("gc", store.url, *KEEP_NOTHING, *DELETE, expect=EXIT_LOST_CAS).error

    assert replaced <= trash(store)


@pytest.mark.also_on_seaweedfs
@pytest.mark.parametrize("method", ["PUT", "DELETE"])
def test_a_run_that_is_killed_in_the_middle_of_a_move_loses_nothing(s3_store, proxy, method):
    replaced = litter(s3_store)
    writer = stage_again(s3_store)

    with start("gc", s3_store.via(proxy.endpoint).url, *KEEP_NOTHING, "--delete") as process:
        proxy.before_first(
            lambda request: request.method == method and any(key in request.path for key in replaced), process.kill
        )
        finish(process, expect=-signal.SIGKILL)
    writer.commit()
    collect(s3_store)

    assert_whole(s3_store)


def test_runs_side_by_side_lose_nothing(store):
    replaced = litter(store)
    writer = stage_again(store)

    def collect_side_by_side():
        with ExitStack() as stack:
            runs = [stack.enter_context(start("gc", store.url, *KEEP_A_DAY, "--delete")) for _ in range(3)]
            for process in runs:
                finish(process)

    collect_side_by_side()
    assert replaced <= trash(store)
    writer.commit()
    age_the_trash(store, days=2)
    collect_side_by_side()

    assert trash(store) == set()
    assert_whole(store)


def test_a_commit_that_a_listing_shows_only_in_part_is_checked(s3_store):
    litter(s3_store)
    s3_store.open().delete([ANCHORS[-2]])
    time.sleep(7)
    # After a long rest, the Ref's next move would look like a jump, and keep every version.
    s3_store.open().delete([ANCHORS[-1]])
    before, writer = data(s3_store), stage_again(s3_store)
    tracks, listings = data(s3_store) - before, count(1)

    def commit_during_the_inventory(request):
        if "list-type" not in request.target or re.search(r"prefix=[^&]", request.target):
            return None
        if next(listings) == 2:
            writer.commit()
        answer = proxy.forward(request)
        # The Tracks sort before the Manifests, so a listing can have passed their place when they are written.
        for track in tracks:
            answer.body = answer.body.replace(track.rpartition("/")[2].encode(), b"unseen")
        answer.headers.pop("content-length", None)
        return answer

    with proxy_to(s3_store.endpoint) as proxy:
        proxy.hook = commit_during_the_inventory
        result = report("gc", s3_store.via(proxy.endpoint).url, "--keep-manifests", 0, "--keep-since", "5s", "--delete")

    assert next(listings) > 2
    assert result["bytes"] > 0
    assert reads.stored_anchors(s3_store.open()) == sorted(ANCHORS[:-2] + RESENT)
    assert report("verify", s3_store.url)["ok"]


def test_a_daemon_finds_what_a_collector_moved_after_its_last_note(store, tmp_path):
    litter(store)
    writer = stage_again(store)
    revived = [key for key in data(store) - bucket_keys(store) if key.split("/")[-2].strip("01") == ""]
    assert revived
    (store.root / "compactd").mkdir(exist_ok=True)
    (store.root / "compactd" / "trash.json").write_text('{"version": 1, "generation": 7, "is_open": true}')

    with daemon(tmp_path, idle_config(store)) as running:
        running.wait_for_at_least("compactd_store_bytes", 1)
        for key in revived:
            (store.root / key).rename(store.root / f"{key}.{time.time_ns() // 10**6}{ENDING}")
        writer.commit()
        running.wait_for_metric("compactd_restored_objects_total", 4)

    assert_whole(store)
