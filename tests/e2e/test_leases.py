"""Two daemons on one dataset."""

import json
import signal
import time
from contextlib import contextmanager

import pytest

from support import datasets, reads
from support.binary import run
from support.daemon import daemon, dataset_config

KEY = "compactd/leases/main.json"
LEASE_SECONDS = 2
# For the standby's next poll, on a busy machine.
SLACK_SECONDS = 2
# Longer than any wait, so that expiry cannot explain a takeover.
LONG = "10m"
LATER = datasets.batches(1, first=2 * datasets.FIRST_ANCHOR)


@pytest.fixture(params=["store", "s3_store"])
def shared(request):
    store = request.getfixturevalue(request.param)
    datasets.raw(store)
    return store


def lease(store):
    return json.loads(store.read(KEY))


@contextmanager
def holder_and_standby(directory, store, duration=f"{LEASE_SECONDS}s"):
    config = dataset_config(store) | {"lease": duration}
    for name in ("holder", "standby"):
        (directory / name).mkdir()
    with daemon(directory / "holder", config) as holder:
        holder.wait_for_metric("compactd_publishes_total", 1)
        with daemon(directory / "standby", config) as standby:
            standby.wait_for_metric("compactd_fragments", 4)
            assert holder.scrape().total("compactd_lease_held") == 1
            assert standby.scrape().total("compactd_lease_held") == 0
            yield holder, standby


def append_and_wait(store, running, publishes):
    datasets.append(store, LATER)
    running.wait_for_metric("compactd_publishes_total", publishes)
    assert store.worst_cell() == 1
    assert reads.stored_anchors(store.open()) == [a for batch in datasets.batches() + LATER for a in batch]


@pytest.mark.also_on_seaweedfs
def test_one_daemon_works_and_the_other_takes_over_when_it_is_killed(shared, tmp_path):
    with holder_and_standby(tmp_path, shared) as (holder, standby):
        first = lease(shared)
        assert first["version"] == 1
        append_and_wait(shared, holder, publishes=2)
        holder.wait_until(lambda: time.time() * 1000 > first["expires_at_ms"] + 300, "the first term is over")
        assert lease(shared)["owner"] == first["owner"]
        assert standby.scrape().total("compactd_merges_total") == 0

        holder.stop(signal.SIGKILL)
        killed = time.monotonic()
        standby.wait_for_metric("compactd_lease_held", 1)
        assert time.monotonic() - killed < LEASE_SECONDS
        datasets.append(shared, datasets.batches(1, first=3 * datasets.FIRST_ANCHOR))
        standby.wait_for_metric("compactd_publishes_total", 1)
        assert shared.worst_cell() == 1


@pytest.mark.also_on_seaweedfs
def test_a_frozen_holder_loses_the_lease_at_expiry_and_then_stands_by(shared, tmp_path):
    with holder_and_standby(tmp_path, shared) as (holder, standby):
        holder.process.send_signal(signal.SIGSTOP)
        frozen, last = time.monotonic(), lease(shared)
        standby.wait_for_metric("compactd_lease_held", 1)
        assert time.time() * 1000 >= last["expires_at_ms"]
        assert time.monotonic() - frozen < LEASE_SECONDS + SLACK_SECONDS

        holder.process.send_signal(signal.SIGCONT)
        holder.wait_for_metric("compactd_lease_held", 0)
        append_and_wait(shared, standby, publishes=1)
        assert holder.scrape().total("compactd_publishes_total") == 1
        assert lease(shared)["owner"] != last["owner"]


@pytest.mark.also_on_seaweedfs
def test_a_clean_stop_releases_the_lease(shared, tmp_path):
    with daemon(tmp_path, dataset_config(shared) | {"lease": LONG}) as running:
        running.wait_for_metric("compactd_lease_held", 1)
        assert running.stop() == 0
    assert KEY not in shared.list_keys() or lease(shared)["expires_at_ms"] <= time.time() * 1000


def test_a_restart_does_not_wait_for_the_lease_of_a_dead_process(fragmented, tmp_path):
    for _ in range(2):
        with daemon(tmp_path, dataset_config(fragmented) | {"lease": LONG}) as running:
            running.wait_for_metric("compactd_lease_held", 1)
            running.stop(signal.SIGKILL)


@pytest.fixture
def leased(fragmented):
    """A dataset whose lease belongs to a daemon on another machine."""
    record = {"version": 1, "owner": "elsewhere", "expires_at_ms": int(time.time() + 25) * 1000}
    fragmented.write(KEY, json.dumps(record).encode())
    return fragmented


def test_a_standby_surveys_and_says_why_it_waits(leased, tmp_path):
    with daemon(tmp_path, dataset_config(leased)) as standby:
        standby.wait_for_metric("compactd_deferred", 1, reason="standby")
        datasets.append(leased, LATER)
        standby.wait_for_metric("compactd_fragments", 20)
        assert standby.scrape().total("compactd_merges_total") == 0
        assert standby.stop() == 0
    assert lease(leased)["owner"] == "elsewhere"


def test_a_one_shot_command_ignores_the_lease(leased):
    before = lease(leased)
    run("compact", leased.url)
    assert (leased.worst_cell(), lease(leased)) == (1, before)


def test_a_daemon_with_the_lease_off_ignores_it(leased, tmp_path):
    before = lease(leased)
    with daemon(tmp_path, dataset_config(leased) | {"lease": "off"}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
    assert lease(leased) == before


def test_a_damaged_lease_does_not_stop_compaction(fragmented, tmp_path):
    fragmented.write(KEY, b"{not json")
    with daemon(tmp_path, dataset_config(fragmented) | {"lease": f"{LEASE_SECONDS}s"}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
