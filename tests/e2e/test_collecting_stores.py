"""Collecting in stores as they are: full, holding other people's things, versioned, and in every format."""

import errno
import os
import random
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from threading import Event

import boto3
import pytest

from support import datasets, reads
from support.ages import let_days_pass
from support.binary import BINARY, DELETE, EXIT_LOST_CAS, KEEP_NOTHING, finish, report, run, start
from support.daemon import Daemon, daemon, dataset_config, write_config
from support.rfdb import Database
from support.s3 import S3Store
from support.store import DiskStore
from support.tonbo import Table
from support.wait import TIMEOUT_SECONDS, wait_until

ONLINE = ("--delete",)
MODES = pytest.mark.parametrize("mode", [DELETE, ONLINE], ids=["paused", "online"])
SHORTAGES = pytest.mark.parametrize("shortage", ["blocks", "inodes"])
RETENTION = {"retention": "1s"}
CUT_LINEAGE = ("--lineage-cut-share", 0)


def size(paths):
    return sum(path.stat().st_size for path in paths if path.is_file())


def collect(url, mode, report=report):
    """Runs `gc` until the garbage is gone, and returns what the runs say that they have freed."""
    runs = [report("gc", url, *KEEP_NOTHING, *mode)]

    def is_done():
        runs.append(report("gc", url, *KEEP_NOTHING, *mode))
        return runs[-1]["objects"] == runs[-1]["trash_bytes"] == 0

    if mode == ONLINE:
        wait_until(is_done, "the trash is empty")
    return sum(each["freed_bytes"] for each in runs)


@dataclass(frozen=True)
class Sample:
    """A store that has been compacted, and still holds the inputs."""

    root: Path
    replaced: set[str]
    expected: object
    read: object

    def copy(self, root):
        return replace(self, root=shutil.copytree(self.root, root))

    def left(self):
        return {key for key in self.replaced if (self.root / key).exists()}

    def check(self):
        run("verify", self.root)
        assert self.read(self.root) == self.expected


def dreamdb_rows(root):
    return reads.rows(DiskStore(root).open())


def tonbo_rows(root):
    with Table(DiskStore(root)).host() as host:
        return host.scan()


def rfdb_graph(root):
    return Database(root).graph()


def wide_row(anchor, dim=256):
    return {"_anchor": anchor, "embedding": datasets.vector(anchor, dim)}


def bucket_keys(store):
    return {store.bucket_key(bucket) for bucket in store.buckets()}


@pytest.fixture(scope="module")
def dreamdb(tmp_path_factory):
    """With a little left to merge."""
    store = DiskStore(tmp_path_factory.mktemp("dreamdb").resolve())
    *earlier, last = datasets.batches(5)
    datasets.create(store, datasets.embedding_schema(256), earlier, wide_row)
    replaced = bucket_keys(store)
    run("compact", store.url, *CUT_LINEAGE)
    datasets.append(store, [last[:1]], wide_row)
    return Sample(store.root, replaced, dreamdb_rows(store.root), dreamdb_rows)


@pytest.fixture(scope="module")
def tonbo(tmp_path_factory):
    """With a little left to merge."""
    table = Table(DiskStore(tmp_path_factory.mktemp("tonbo").resolve()))
    with table.host() as host:
        table.fragment(host, ssts=10, rows=200, keys=300)
        replaced = table.live_files()
        run("compact", table.url)
        table.fragment(host, ssts=1, rows=10, keys=300)
    return Sample(table.store.root, replaced, table.model, tonbo_rows)


@pytest.fixture(scope="module")
def rfdb(tmp_path_factory):
    database = Database.create(tmp_path_factory.mktemp("rfdb") / "graph.rfdb")
    with database.server() as server:
        server.churn(random.Random(0), steps=6)
        graph = server.graph()
    replaced = {str(path.relative_to(database.root)) for path in database.segments()}
    run("compact", database.url)
    return Sample(database.root, replaced, graph, rfdb_graph)


@pytest.fixture(params=["dreamdb", "tonbo", "rfdb"])
def original(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def sample(original, tmp_path):
    return original.copy(tmp_path / "copy")


@contextmanager
def started_under(wrapper, *args, stderr=subprocess.PIPE):
    command = [*wrapper, BINARY, *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def report_under(wrapper, *args):
    with started_under(wrapper, *args, "--json") as process:
        return finish(process).json()


@contextmanager
def daemon_under(wrapper, directory, dataset, **settings):
    config, log_file = write_config(directory / "compactd.toml", dataset, **settings), directory / "daemon.log"
    with (
        log_file.open("wb") as log,
        started_under(wrapper, "--log-format", "json", "run", "--config", config, stderr=log) as process,
    ):
        try:
            yield Daemon(process, log_file)
        finally:
            print(log_file.read_text())


@dataclass(frozen=True)
class Disk:
    """A small tmpfs in a mount namespace of its own. A file-size limit would not do, since no delete lifts it."""

    holder: int
    mount_point: Path

    @property
    def wrapper(self):
        return ["nsenter", f"--target={self.holder}", "--user", "--mount", "--preserve-credentials"]

    @property
    def url(self):
        """The store, for a process under `wrapper`."""
        return str(self.mount_point / "store")

    @property
    def root(self):
        """The store, for the test."""
        return Path(f"/proc/{self.holder}/root{self.url}")

    def room(self, shortage):
        state = os.statvfs(self.root)
        return {"blocks": state.f_bavail, "inodes": state.f_favail}[shortage]

    def fill(self, shortage):
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):  # noqa: PT012
            for n in count():
                self.root.with_name(f"filler-{n}").write_bytes(bytes(2**20 if shortage == "blocks" else 0))
        assert self.room(shortage) == 0


@pytest.fixture
def disk(tmp_path):
    mount_point = tmp_path / "disk"
    mount_point.mkdir()
    script = 'mount -t tmpfs -o size=32m,nr_inodes=500 tmpfs "$0" && echo mounted && exec cat'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, mount_point]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "mounted\n", "this test needs user and mount namespaces"
        yield Disk(holder.pid, mount_point)


@SHORTAGES
@MODES
def test_gc_frees_a_full_disk(original, disk, mode, shortage, tmp_path):
    sample = original.copy(disk.root)
    replaced_bytes = size(sample.root / key for key in sample.replaced)
    disk.fill(shortage)

    freed = collect(disk.url, mode, partial(report_under, disk.wrapper))

    assert not sample.left()
    assert freed >= replaced_bytes > 0
    assert disk.room(shortage) > 0
    assert not list(sample.root.rglob("*.compactd-trash"))
    sample.copy(tmp_path / "after").check()


@SHORTAGES
def test_a_full_disk_does_not_shorten_the_time_in_the_trash(dreamdb, disk, shortage, tmp_path):
    sample = dreamdb.copy(disk.root)
    let_days_pass(sample.root)
    disk.fill(shortage)
    gc = partial(report_under, disk.wrapper, "gc", disk.url, "--keep-manifests", 0, "--keep-since", "1h", *ONLINE)

    first, second = gc(), gc()

    assert not sample.left()
    assert first["freed_bytes"] == second["freed_bytes"] == 0
    assert second["trash_bytes"] == first["trashed"]["bytes"] > 0
    report_under(disk.wrapper, "restore", disk.url)
    assert sample.left() == sample.replaced
    sample.copy(tmp_path / "after").check()


@SHORTAGES
@pytest.mark.parametrize("original", ["dreamdb", "tonbo"], indirect=True)
def test_the_daemon_gets_a_full_disk_going_again(original, disk, shortage, tmp_path):
    sample = original.copy(disk.root)
    assert report_under(disk.wrapper, "plan", disk.url)["merges"]
    disk.fill(shortage)
    config = dataset_config(DiskStore(Path(disk.url))) | RETENTION
    no_load = dict.fromkeys(["io_stall_percent", "disk_throughput", "min_free_memory"], "off")

    with daemon_under(disk.wrapper, tmp_path, config, pressure=no_load | {"min_free_disk": "16KiB"}) as running:
        running.wait_for_at_least("compactd_collected_bytes_total", 1)
        running.wait_until(lambda: not report_under(disk.wrapper, "plan", disk.url)["merges"], "all is merged")
        running.wait_until(lambda: not sample.left(), "the inputs are gone")
        assert running.stop() == 0

    sample.copy(tmp_path / "after").check()


@SHORTAGES
def test_inputs_that_the_lineage_names_go_once_a_full_disk_has_room_for_one_publish(store, disk, shortage, tmp_path):
    datasets.create(store, datasets.embedding_schema(256), datasets.batches(), wide_row)
    replaced = bucket_keys(store)
    run("compact", store.url)
    sample = Sample(store.root, replaced, dreamdb_rows(store.root), dreamdb_rows).copy(disk.root)
    spare = [disk.root.with_name(f"spare-{n}") for n in range(12)]
    for path in spare:
        path.write_bytes(bytes(4096))
    disk.fill(shortage)

    with daemon_under(disk.wrapper, tmp_path, dataset_config(DiskStore(Path(disk.url))) | RETENTION) as running:
        running.wait_for_metric("compactd_deferred", 1, reason="lease_unavailable")
        assert sample.left() == replaced
        for path in spare:
            path.unlink()
        running.wait_for_at_least("compactd_collected_bytes_total", size(store.root / key for key in replaced))
        assert running.stop() == 0

    assert not sample.left()
    assert disk.room(shortage) > 0
    sample.copy(tmp_path / "after").check()


# File modes bind such a process even as root.
BOUND_BY_MODES = (
    ["setpriv", "--bounding-set=-dac_override,-dac_read_search", "--inh-caps=-dac_override,-dac_read_search"]
    if os.geteuid() == 0
    else []
)
ODD_NAMES = [os.fsdecode(b"caf\xe9"), os.fsdecode(b"caf\xe9.parquet"), os.fsdecode(b"\xff.seg"), "Icon\r"]


@contextmanager
def strays_on_disk(root):
    """Puts old files of other people into every directory, and checks after the block that all are still there."""
    directories = [root, *(path for path in root.rglob("*") if path.is_dir())]
    strays = [directory / name for directory in directories for name in ODD_NAMES]
    strays += [root / "lost+found/#12", root / os.fsdecode(b"r\xe9sum\xe9s/one"), root / "notes/readme.txt"]
    for path in strays:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"not yours")
        os.utime(path, (0, 0))
    (root / "lost+found").chmod(0)
    try:
        yield
    finally:
        (root / "lost+found").chmod(0o700)
    assert [path for path in strays if not path.exists() or path.read_bytes() != b"not yours"] == []
    for path in strays:
        path.unlink()


@MODES
def test_strays_on_a_disk_stop_no_command_and_stay(sample, mode):
    confined = partial(report_under, BOUND_BY_MODES)

    with strays_on_disk(sample.root):
        assert confined("status", sample.root, "--reclaimable", *KEEP_NOTHING)["reclaimable_bytes"] > 0
        confined("compact", sample.root)
        collect(sample.root, mode, confined)
        confined("restore", sample.root)
        assert confined("verify", sample.root)["ok"]

    assert not sample.left()
    sample.check()


def test_strays_on_a_disk_do_not_stop_the_daemon(dreamdb, tmp_path):
    sample = dreamdb.copy(tmp_path / "copy")
    config = dataset_config(DiskStore(sample.root)) | RETENTION | {"ref": "*"}

    with strays_on_disk(sample.root), daemon_under(BOUND_BY_MODES, tmp_path, config) as running:
        running.wait_for_at_least("compactd_publishes_total", 1)
        running.wait_for_at_least("compactd_collected_bytes_total", 1)
        assert running.stop() == 0

    assert not sample.left()
    sample.check()


def test_the_trash_of_a_store_in_a_subdirectory_stays(dreamdb, tmp_path):
    sample = dreamdb.copy(tmp_path / "copy")
    other = dreamdb.copy(sample.root / "backup")
    let_days_pass(other.root)
    assert report("gc", other.root, "--keep-manifests", 0, *ONLINE)["trash_bytes"] > 0
    before = DiskStore(other.root).contents()

    collect(sample.root, DELETE)

    assert DiskStore(other.root).contents() == before


def test_an_unreadable_directory_of_the_dataset_is_not_taken_for_a_stray(dreamdb, tmp_path):
    store = DiskStore(dreamdb.copy(tmp_path / "copy").root)
    before = store.list_keys()
    (store.root / "refs/tags").mkdir(mode=0)

    with started_under(BOUND_BY_MODES, "gc", store.url, *KEEP_NOTHING, *DELETE) as process:
        result = finish(process, expect=None)

    (store.root / "refs/tags").rmdir()
    assert result.code != 0
    assert "Permission denied" in result.error
    assert store.list_keys() >= before


@pytest.fixture
def s3(s3_endpoint):
    return boto3.client("s3", endpoint_url=s3_endpoint)


def compacted_on_s3(store):
    """Returns the keys of the inputs."""
    datasets.one_cell(store, appends=2)
    replaced = bucket_keys(store)
    run("compact", store.url, *CUT_LINEAGE)
    return replaced


def wait_until_garbage(store, buckets):
    """S3 dates objects in whole seconds, so the latest may count as recent for a moment."""

    def num_found():
        return report("gc", store.url, *KEEP_NOTHING)["kinds"].get("bucket", {"objects": 0})["objects"]

    wait_until(lambda: num_found() >= len(buckets), "the inputs are garbage")


# Not on SeaweedFS, which stores `a//b` as `a/b`: the strays would overwrite the real objects.
@MODES
def test_folder_markers_and_odd_keys_stop_no_command_and_stay(s3_endpoint, mode):
    store = S3Store.in_new_bucket(s3_endpoint, "data/")
    replaced = compacted_on_s3(store)
    datasets.append(store, [[1]], datasets.one_cell_row)
    rows = reads.rows(store.open())
    folders = {f"{folder}/" for key in store.list_keys() for folder in Path(key).parents[:-1]}
    strays = {"", "refs/tags/", "compactd/trash/", "a//b", "refs//main", "manifests//x", *folders}
    strays |= {"//".join(key.rsplit("/", 1)) for key in replaced}
    for key in strays:
        store.write(key, b"")

    assert report("status", store.url, "--reclaimable")["live_bytes"] > 0
    run("compact", store.url)
    wait_until_garbage(store, replaced)
    collect(store.url, mode)

    assert not replaced & store.list_keys()
    assert store.list_keys() >= strays
    assert store.worst_cell() == 1
    assert report("verify", store.url)["ok"]
    assert reads.rows(store.open()) == rows


def open_uploads(s3, store):
    return {upload["UploadId"] for upload in s3.list_multipart_uploads(Bucket=store.bucket).get("Uploads", [])}


@contextmanager
def compaction_stuck_in_an_upload(store, proxy):
    """The process is killed at the end of the block."""
    has_begun, has_ended = Event(), Event()

    def hold_parts(request):
        if "partNumber" in request.target:
            has_begun.set()
            has_ended.wait(TIMEOUT_SECONDS)
            raise ConnectionError

    proxy.hook = hold_parts
    try:
        with start("compact", store.via(proxy.endpoint).url, env={"COMPACTD_MEMORY_BUDGET": "16MiB"}):
            assert has_begun.wait(TIMEOUT_SECONDS), "the output is too small for a multipart upload"
            yield
    finally:
        has_ended.set()


@pytest.mark.also_on_seaweedfs
def test_our_dead_uploads_are_aborted_and_no_others(s3_store, s3, proxy, tmp_path):
    store, vector = s3_store, datasets.vector(0, 2048)
    datasets.create(
        store, datasets.embedding_schema(2048), datasets.batches(2, 550), lambda n: {"_anchor": n, "embedding": vector}
    )
    # Where ours go, so that the name tells nothing.
    strangers = {
        s3.create_multipart_upload(Bucket=store.bucket, Key=key)["UploadId"]
        for key in ("backup.tar", store.bucket_key(store.buckets()[0]))
    }

    with compaction_stuck_in_an_upload(store, proxy):
        assert report("gc", store.url, *ONLINE)["aborted_uploads"] == 0
        assert len(open_uploads(s3, store) - strangers) == 1
    run("gc", store.url)
    assert len(open_uploads(s3, store) - strangers) == 1
    assert report("gc", store.url, *ONLINE)["aborted_uploads"] == 1
    assert open_uploads(s3, store) == strangers

    with compaction_stuck_in_an_upload(store, proxy):
        assert open_uploads(s3, store) > strangers
    assert report("gc", store.url, *DELETE)["aborted_uploads"] == 1
    assert open_uploads(s3, store) == strangers

    with compaction_stuck_in_an_upload(store, proxy):
        assert open_uploads(s3, store) > strangers
    with daemon(tmp_path, dataset_config(store) | {"lease": "off", "health_interval": "off"}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        running.wait_until(lambda: open_uploads(s3, store) == strangers, "only the strangers' uploads are left")
        running.wait_until(lambda: not any("/uploads/" in key for key in store.list_keys()), "the notes are gone")


def keep_versions(s3, store):
    s3.put_bucket_versioning(Bucket=store.bucket, VersioningConfiguration={"Status": "Enabled"})


# SeaweedFS 4.18 goes on listing a deleted object that is older than the versioning of its bucket.
@pytest.mark.also_on_seaweedfs(except_for=["lately"])
@pytest.mark.parametrize("versioning", ["never", "from_the_start", "lately"])
def test_gc_says_what_a_bucket_has_really_freed(s3_store, s3, versioning):
    if versioning == "from_the_start":
        keep_versions(s3, s3_store)
    replaced = compacted_on_s3(s3_store)
    if versioning == "lately":
        keep_versions(s3, s3_store)
    wait_until_garbage(s3_store, replaced)

    result = report("gc", s3_store.url, *KEEP_NOTHING, *DELETE)

    is_versioned = versioning != "never"
    stored = {version["Key"] for version in s3.list_object_versions(Bucket=s3_store.bucket)["Versions"]}
    assert not replaced & s3_store.list_keys()
    assert replaced & stored == (replaced if is_versioned else set())
    assert result["bucket_keeps_versions"] == is_versioned
    assert result["freed_bytes"] == (0 if is_versioned else result["bytes"])
    assert ("NoncurrentVersionExpiration" in run("gc", s3_store.url, *DELETE).stdout) == is_versioned


def test_the_daemon_warns_once_of_a_versioned_bucket(s3_store, s3, tmp_path):
    keep_versions(s3, s3_store)
    compacted_on_s3(s3_store)

    with daemon(tmp_path, dataset_config(s3_store) | RETENTION) as running:
        running.wait_until(lambda: any(log["deleted_bytes"] for log in running.logs("collected")), "it has deleted")
        assert running.stop() == 0

    (warning,) = (log for log in running.logs() if "keeps old versions" in log["message"])
    assert warning["level"] == "WARN"
    assert "lifecycle rule" in warning["message"]


def test_a_tonbo_table_is_collected_beside_its_host(store, tmp_path):
    table = Table(store)

    def holds_only_live_files():
        trash = [key for key in store.list_keys() if key.endswith(".compactd-trash")]
        # A last flush that has lost a race leaves files under names that the host may write again.
        largest_id = max(sst["sst_id"] for sst in table.ssts())
        reusable = {path for path in table.stored_files() if int(Path(path).name[:20]) > largest_id}
        return len(table.ssts()) == 1 and table.stored_files() - reusable == table.live_files() and not trash

    with table.host() as host:
        table.fragment(host, ssts=2, rows=200, keys=400)
        with daemon(tmp_path, dataset_config(store) | {"retention": "2s"}) as running:

            def writes_and_reads_until_something_is_freed():
                # A flush that loses a race is redone only after another write, so this waits for none.
                table.write(host, rows=50, keys=400)
                host.call("await_idle")
                assert host.scan() == table.model
                return running.scrape().total("compactd_collected_bytes_total")

            running.wait_until(writes_and_reads_until_something_is_freed, "space comes back")
            running.wait_until(holds_only_live_files, "only the live files are left")
            table.check(host, lookups=2)
            assert running.stop() == 0
        # Its plan names files that have gone already.
        host.call("sweep")
        table.write(host, rows=50, keys=400)
        host.call("await_idle")
    run("verify", table.url)
    table.check_reopened()


def test_gc_collects_rfdb_only_at_rest(rfdb, tmp_path):
    sample = rfdb.copy(tmp_path / "graph.rfdb")
    database = Database(sample.root)

    with database.server() as server:
        before = database.segments()
        assert before > set(database.level1().values())
        assert "LOCK" in run("gc", database.url, *KEEP_NOTHING, *ONLINE, expect=EXIT_LOST_CAS).error
        assert database.segments() == before
        assert server.graph() == sample.expected

    assert collect(database.url, ONLINE) > 0
    assert not sample.left()
    sample.check()


def test_the_daemon_collects_rfdb_only_at_rest(rfdb, dreamdb, tmp_path):
    sample, other = rfdb.copy(tmp_path / "graph.rfdb"), dreamdb.copy(tmp_path / "other")
    database = Database(sample.root)
    let_days_pass(sample.root)
    configs = [{"url": str(root)} | RETENTION for root in (sample.root, other.root)]

    with ExitStack() as daemons, ExitStack() as servers:
        server = servers.enter_context(database.server())
        running = daemons.enter_context(daemon(tmp_path, *configs))
        # The other store's garbage takes a whole retention to go, so this one has had its turn by then.
        running.wait_for_at_least("compactd_collected_bytes_total", 1)
        assert sample.left() == sample.replaced
        assert server.graph() == sample.expected
        assert running.logs("a pass over the store failed") == []

        servers.close()

        running.wait_until(lambda: not sample.left(), "the replaced segments are gone")
        assert running.stop() == 0
    sample.check()


def test_status_shows_live_and_reclaimable_bytes(sample):
    status = partial(report, "status", sample.root, "--reclaimable", *KEEP_NOTHING)
    (sample.root / "notes.txt").write_bytes(bytes(100_000))
    contents = DiskStore(sample.root).contents()

    before = status()

    assert DiskStore(sample.root).contents() == contents
    assert before["store_bytes"] == size(sample.root.rglob("*"))
    assert before["reclaimable_bytes"] >= size(sample.root / key for key in sample.replaced)
    assert 0 < before["live_bytes"] <= before["store_bytes"] - before["reclaimable_bytes"] - 100_000
    assert report("status", sample.root, "--reclaimable")["reclaimable_bytes"] == 0
    assert "live_bytes" not in report("status", sample.root)
    (line,) = (
        line for line in run("status", sample.root, "--reclaimable").stdout.splitlines() if "reclaimable" in line
    )
    assert "live " in line

    assert collect(sample.root, DELETE) == before["reclaimable_bytes"]

    after = status()
    assert (after["live_bytes"], after["reclaimable_bytes"]) == (before["live_bytes"], 0)
    assert after["store_bytes"] == size(sample.root.rglob("*"))


@pytest.mark.parametrize("original", ["dreamdb", "tonbo"], indirect=True)
def test_status_counts_the_trash_as_reclaimable(sample):
    let_days_pass(sample.root)
    status = partial(report, "status", sample.root, "--reclaimable", "--keep-manifests", 0)
    before = status()

    run("gc", sample.root, "--keep-manifests", 0, *ONLINE)

    after = status()
    assert after["trash_bytes"] == size(sample.root.rglob("*.compactd-trash")) > 0
    assert (after["live_bytes"], after["reclaimable_bytes"]) == (before["live_bytes"], before["reclaimable_bytes"])


def test_a_name_that_a_tonbo_host_may_write_again_goes_only_while_it_is_paused(tonbo, tmp_path):
    sample = tonbo.copy(tmp_path / "store")
    orphan = sample.root / "sst" / "L0" / f"{9999:020}.parquet"
    orphan.write_bytes(b"written just before a crash")
    let_days_pass(sample.root)

    report("gc", sample.root, *KEEP_NOTHING, *ONLINE)
    assert orphan.exists()
    assert not sample.left()

    report("gc", sample.root, *KEEP_NOTHING, *DELETE)
    assert not orphan.exists()
