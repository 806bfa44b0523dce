"""A fault that lasts fires a shipped alert. Once it is repaired, the same process goes on and the alert clears."""

import json
import os
import resource
import signal
import stat
import subprocess
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

import pytest

from support import datasets, edits, reads
from support.binary import BINARY, report
from support.daemon import Daemon, daemon, dataset_config, write_config
from support.prometheus import Prometheus, prometheus
from support.proxy import Proxy, Response, proxy_to
from support.s3 import DUMMY_CREDENTIALS
from support.store import Store
from support.wait import wait_until

FIRST, *LATER = datasets.batches()
# The drift of so small an index would fire an alert of its own.
OPTIONS = {"lease": "3s", "health_interval": "off"}
SURVEY, LEASE, MERGE, PUBLISH = (f"CompactdFailing:{stage}" for stage in ("survey", "lease", "merge", "publish"))
COLLECTOR = "CompactdCollectorFailing"
# Any fault may fire this too, since it says only that work is left undone.
NO_PROGRESS = "CompactdNoProgress"


@dataclass
class Monitor:
    """One Prometheus for all tests, since it takes five seconds to start scraping. Its targets are relays."""

    prometheus: Prometheus
    relays: list[Proxy]

    @contextmanager
    def watching(self, *daemons):
        def metrics_of(running, _request):
            return Response(200, body=running.get("/metrics").encode())

        wait_until(lambda: not self.prometheus.query("compactd_build_info or ALERTS"), "earlier daemons are forgotten")
        for relay, running in zip(self.relays, daemons, strict=False):
            relay.hook = partial(metrics_of, running)
        try:
            wait_until(lambda: len(self.prometheus.query("compactd_build_info")) == len(daemons), "all are scraped")
            yield self.prometheus
        finally:
            print("firing at the end:", self.prometheus.firing())
            for relay in self.relays:
                relay.hook = no_metrics


def no_metrics(_request):
    return Response(200)


@pytest.fixture(scope="module")
def monitor(tmp_path_factory):
    # The hooks answer every request, so the relays need no upstream.
    with proxy_to("") as first, proxy_to("") as second:
        first.hook = second.hook = no_metrics
        targets = [relay.endpoint.removeprefix("http://") for relay in (first, second)]
        with prometheus(tmp_path_factory.mktemp("prometheus"), *targets) as server:
            wait_until(lambda: len(server.query("up == 1")) == 2, "Prometheus scrapes")
            yield Monitor(server, [first, second])


@contextmanager
def confined_daemon(directory, dataset, **settings):
    """A daemon that file modes bind even as root, and to which a file-size limit is an error and no signal."""
    config = write_config(directory / "compactd.toml", dataset, **settings)
    confine = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    command = [*confine, BINARY, "--log-format", "json", "run", "--config", config]
    log_file = directory / "daemon.log"
    with (
        log_file.open("wb") as log,
        # The daemon inherits that Python ignores SIGXFSZ. It logs through a pipe, which has no size to limit.
        subprocess.Popen(command, stderr=subprocess.PIPE, restore_signals=False, text=True) as process,
        subprocess.Popen(["cat"], stdin=process.stderr, stdout=log),
    ):
        try:
            yield Daemon(process, log_file)
        finally:
            process.kill()
            print(log_file.read_text())


@contextmanager
def suspended(running):
    running.process.send_signal(signal.SIGSTOP)
    os.waitpid(running.process.pid, os.WUNTRACED)
    try:
        yield
    finally:
        running.process.send_signal(signal.SIGCONT)


@dataclass
class Site:
    """What a fault can act on. The test's own requests do not pass the proxy."""

    store: Store
    proxy: Proxy | None
    running: Daemon | None = None
    test_ended: threading.Event = field(default_factory=threading.Event)


@contextmanager
def read_only(site, under=""):
    top = site.store.root / under
    modes = {path: stat.S_IMODE(path.stat().st_mode) for path in [top, *top.rglob("*")]}
    for path, mode in modes.items():
        path.chmod(mode & ~0o222)
    try:
        yield
    finally:
        for path, mode in modes.items():
            if path.exists():
                path.chmod(mode)


@contextmanager
def full_disk(site, largest_file=0):
    pid = site.running.process.pid
    soft, hard = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (largest_file, hard))
    yield
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (soft, hard))


@contextmanager
def hooked(proxy, hook):
    proxy.hook = hook
    yield
    proxy.hook = lambda _: None


def wrong_keys(site):
    """moto takes any key, so the proxy refuses the daemon's until the store has been told of it."""

    def refuse_the_key(request):
        if DUMMY_CREDENTIALS["AWS_ACCESS_KEY_ID"] in request.headers["authorization"]:
            return Response(403, body=b"<Error><Code>InvalidAccessKeyId</Code></Error>")
        return None

    return hooked(site.proxy, refuse_the_key)


def if_match_ignored(site):
    def drop_the_header(request):
        request.headers.pop("if-match", None)

    return hooked(site.proxy, drop_the_header)


def hung_store(site):
    """The repair helps only new requests: those that hang are never answered."""

    def hang(_request):
        site.test_ended.wait()
        raise ConnectionError

    return hooked(site.proxy, hang)


@contextmanager
def vanished_root(site):
    root = site.store.root
    away = root.rename(root.with_name("away"))
    yield
    assert not root.exists(), "the daemon has made a new root"
    away.rename(root)


@contextmanager
def damaged_input(site):
    key = site.store.bucket_key(site.store.buckets()[5])
    intact = site.store.read(key)
    edits.flip_byte(site.store, key)
    yield
    site.store.write(key, intact)


@dataclass(frozen=True)
class Fault:
    lasts: Callable[[Site], AbstractContextManager[None]]
    """Leaving the block is the repair."""
    alerts: set[str]
    cause: str
    """What the status page has to say."""
    is_on_s3: bool = False
    is_there_at_start: bool = False
    retention: str = "off"
    """Without one, the collector looks at a store on S3 only every 30 seconds."""
    scan_interval: str = "6h"


FAULTS = {
    "no_write_permission": Fault(read_only, {LEASE}, "Permission denied", is_there_at_start=True),
    "no_write_permission_on_refs": Fault(partial(read_only, under="refs"), {PUBLISH}, "Permission denied"),
    "full_disk": Fault(full_disk, {LEASE}, "File too large"),
    "full_disk_with_room_for_the_lease": Fault(partial(full_disk, largest_file=512), {MERGE}, "File too large"),
    "wrong_keys": Fault(wrong_keys, {SURVEY, COLLECTOR}, "403", is_on_s3=True, is_there_at_start=True),
    "if_match_ignored": Fault(if_match_ignored, {LEASE}, "If-Match", is_on_s3=True, is_there_at_start=True),
    "hung_store": Fault(hung_store, {SURVEY, LEASE, COLLECTOR}, "stall_timeout", is_on_s3=True, retention="24h"),
    "vanished_root": Fault(vanished_root, {SURVEY, COLLECTOR}, "/store"),
    "vanished_root_with_a_scan_due": Fault(vanished_root, {SURVEY, COLLECTOR}, "/store", scan_interval="100ms"),
    "damaged_input": Fault(damaged_input, {"CompactdQuarantine"}, "hash"),
}


def status(running):
    (dataset,) = json.loads(running.get("/status.json"))["datasets"]
    return dataset


def causes(running):
    shown = status(running)
    return " ".join([shown["error"] or "", *(entry["cause"] for entry in shown["quarantined"])])


@pytest.mark.parametrize("fault", FAULTS.values(), ids=list(FAULTS))
def test_a_fault_fires_its_alert_until_it_is_repaired(fault, monitor, request, tmp_path):
    store = request.getfixturevalue("s3_store" if fault.is_on_s3 else "store")
    site = Site(store, request.getfixturevalue("proxy") if fault.is_on_s3 else None)
    request.addfinalizer(site.test_ended.set)
    datasets.raw(store, [FIRST])
    compact = store.tip()
    datasets.append(store, LATER)
    fragmented, rows = store.tip(), reads.rows(store.open())
    config = dataset_config(store.via(site.proxy.endpoint) if site.proxy else store) | OPTIONS
    config["retention"] = fault.retention

    with ExitStack() as stack, ExitStack() as broken:
        if fault.is_there_at_start:
            broken.enter_context(fault.lasts(site))
        else:
            store.move_ref(compact)
        settings = {"stall_timeout": "2s", "space_scan_interval": fault.scan_interval}
        running = site.running = stack.enter_context(confined_daemon(tmp_path, config, **settings))
        if not fault.is_there_at_start:
            running.wait_for_at_least("compactd_last_success_timestamp_seconds", 1)
            running.wait_for_at_least("compactd_store_bytes", 1)
            # So that the work and the fault come at the same moment.
            with suspended(running):
                store.move_ref(fragmented)
                broken.enter_context(fault.lasts(site))
        server = stack.enter_context(monitor.watching(running))

        running.wait_until(lambda: fault.alerts <= server.firing(), f"{fault.alerts} fire")
        for _ in range(3):
            server.wait_for_evaluation()
            assert fault.alerts <= server.firing(), "an alert flaps"
        # Which other stages meet the fault is a matter of chance.
        others = server.firing() - fault.alerts - {NO_PROGRESS}
        assert others <= ({SURVEY, LEASE, MERGE, PUBLISH} if LEASE in fault.alerts else set())
        assert fault.cause in causes(running)

        broken.close()

        # The metric alone may still be that of the last survey before the fault.
        running.wait_until(lambda: store.worst_cell() == 1, "the work is published")
        running.wait_for_metric("compactd_fragments", 4)
        running.wait_until(lambda: not server.query("ALERTS"), "all alerts have cleared")
        running.wait_until(lambda: not causes(running), "the status shows no fault")
        assert running.stop() == 0

    assert store.worst_cell() == 1
    assert reads.rows(store.open()) == rows
    assert reads.stored_anchors(store.open()) == [row["_anchor"] for row in rows]
    assert report("verify", store.url)["ok"]


def test_a_healthy_standby_fires_no_alert(fragmented, monitor, tmp_path):
    config = dataset_config(fragmented) | OPTIONS | {"lease": "10m", "min_publish_interval": "1h"}
    for name in ("holder", "standby"):
        (tmp_path / name).mkdir()

    with daemon(tmp_path / "holder", config) as holder:
        holder.wait_for_metric("compactd_publishes_total", 1)
        # The hardest case: the standby sees a backlog that stays, and has never had a success.
        datasets.append(fragmented, datasets.batches(2, first=0))
        with daemon(tmp_path / "standby", config) as standby:
            standby.wait_for_metric("compactd_deferred", 1, reason="standby")
            standby.wait_for_at_least("compactd_backlog_merges", 1)

            with monitor.watching(holder, standby) as server:
                for _ in range(5):
                    server.wait_for_evaluation()
                    assert server.query("ALERTS") == []
                assert len(server.query("compactd_lease_held == 1")) == 1
                assert server.query("compactd_backlog_merges > 0 and compactd_last_success_timestamp_seconds == 0")


def test_a_pattern_fires_its_alert_until_a_ref_matches(fragmented, monitor, tmp_path):
    tenant = fragmented.at("tenant-a")
    config = dataset_config(fragmented) | OPTIONS | {"ref": "tenant-*"}

    with daemon(tmp_path, config) as running, monitor.watching(running) as server:
        running.wait_until(lambda: server.firing() == {"CompactdPatternUnmatched"}, "the alert fires")
        (warning,) = running.logs("a pattern matches no Ref")
        assert (warning["level"], warning["ref"]) == ("WARN", "tenant-*")
        assert json.loads(running.get("/status.json"))["unmatched_patterns"] == 1

        # Written aside, so that the daemon's first publish cannot get in the writer's way.
        datasets.raw(fragmented.at("staging"))
        tenant.move_ref(fragmented.at("staging").tip())

        running.wait_until(lambda: tenant.worst_cell() == 1, "the new Ref is compacted")
        running.wait_until(lambda: not server.query("ALERTS"), "the alert has cleared")
        assert json.loads(running.get("/status.json"))["unmatched_patterns"] == 0


def test_a_listing_that_begins_to_fail_is_not_taken_for_the_last_good_one(s3_store, tmp_path):
    datasets.raw(s3_store)
    with proxy_to(s3_store.endpoint) as proxy:
        config = dataset_config(s3_store.via(proxy.endpoint)) | {"ref": "*"}
        with daemon(tmp_path, config) as running:
            running.wait_for_metric("compactd_publishes_total", 1)
            assert running.scrape().total("compactd_patterns_unmatched") == 0
            passes = proxy.hook

            proxy.hook = lambda request: Response(403) if "list-type" in request.target else None
            running.wait_for_metric("compactd_patterns_unmatched", 1)

            proxy.hook = passes
            running.wait_for_metric("compactd_patterns_unmatched", 0)
