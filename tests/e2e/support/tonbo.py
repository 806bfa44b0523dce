"""A Tonbo table, the real Tonbo as its host (`tests/tonbo-host`), and a map of what the table should hold."""

import json
import random
import select
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .binary import REPOSITORY, run
from .s3 import S3Store
from .store import DiskStore
from .wait import TIMEOUT_SECONDS, wait_until

HOST_TARGET = REPOSITORY / "target/tonbo-host"
DEBUG_HOST = HOST_TARGET / "debug/tonbo-host"

Key = tuple[object, ...]
Json = dict[str, Any]

# Arrow types, as Arrow prints them. Tonbo takes no others as keys.
KEY_TYPES = ["Boolean", "Int32", "Int64", "UInt32", "UInt64", "Float32", "Float64", "Utf8", "Binary"]
# It writes tables with these keys, but cannot scan them.
UNSCANNABLE_KEY_TYPES = ["LargeUtf8", "LargeBinary", "FixedSizeBinary"]
INTEGER_TYPES = ["Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64"]
# Tonbo cannot flush a dictionary of floats, and turns large unsigned values in one into zeros.
DICTIONARY_VALUE_TYPES = ["Utf8", "LargeUtf8", "Binary", "LargeBinary", *INTEGER_TYPES[:-2]]
SCALAR_TYPES = [
    *INTEGER_TYPES,
    *("Null", "Boolean", "Float32", "Float64", "Utf8", "Binary", "Date32", "Date64"),
    *("Time32(s)", "Time32(ms)", "Time64(µs)", "Time64(ns)"),
    *(f"{kind}({unit})" for kind in ("Timestamp", "Duration") for unit in ("s", "ms", "µs", "ns")),
]
# Tonbo returns these only from within a list.
INNER_TYPES = ["LargeUtf8", "LargeBinary", "FixedSizeBinary(5)"]
# Each has a place for another type.
NESTINGS = [
    "List({})",
    "LargeList({})",
    "FixedSizeList(2 x {})",
    'Struct("number": Int32, "inner": {})',
    'Map("entries": non-null Struct("keys": non-null Utf8, "values": {}), unsorted)',
]


class HostError(Exception):
    """Tonbo returned an error."""


@dataclass
class Host:
    process: subprocess.Popen[str]
    timeout: float

    def call(self, op: str, **arguments: object) -> Any:
        assert self.process.stdin
        assert self.process.stdout
        print(json.dumps({"op": op, **arguments}), file=self.process.stdin, flush=True)
        assert select.select([self.process.stdout], [], [], self.timeout)[0], f"the host hangs in {op}"
        answer = json.loads(self.process.stdout.readline() or '{"error": "the host has exited"}')
        if "error" in answer:
            raise HostError(answer["error"])
        return answer["ok"]

    def scan(self, op: str = "scan", **arguments: object) -> dict[Key, int]:
        rows = self.call(op, **arguments)
        found = {tuple(key): value for key, value in rows}
        assert len(found) == len(rows), "the scan repeats a key"
        return found


def key_cell(key_type: str, n: int) -> object:
    """Spreads numbers over the places where orders differ: the sign bit, lengths, and bytes above 127."""
    signed = n // 2 if n % 2 else -(n // 2) - 1
    return {
        "Boolean": n % 2 == 1,
        "Int32": signed,
        "Int64": signed * 2**33,
        "UInt32": n + n % 2 * 2**31,
        "UInt64": n + n % 2 * 2**63,
        "Float32": signed / 4,
        "Float64": signed / 10,
        "FixedSizeBinary": f"{n:08}",
    }.get(key_type, f"{'aZé'[n % 3]}{n}")


@dataclass
class Table:
    store: DiskStore | S3Store
    key_types: Sequence[str] = ("Utf8",)
    value_types: Sequence[str] = ()
    """Further columns. The host derives their cells from each row's value, and checks them in every read."""
    model: dict[Key, int] = field(default_factory=dict)
    deleted: set[Key] = field(default_factory=set)
    rng: random.Random = field(default_factory=lambda: random.Random(0))

    @property
    def url(self) -> str:
        return self.store.url

    @contextmanager
    def host(self, binary: Path = DEBUG_HOST, timeout: float = TIMEOUT_SECONDS, **options: object) -> Iterator[Host]:
        store = self.store
        if isinstance(store, DiskStore):
            place = {"root": str(store.root)}
        else:
            place = {"endpoint": store.endpoint, "bucket": store.bucket, "prefix": store.prefix.rstrip("/")}
        with subprocess.Popen([binary], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            try:
                host = Host(process, timeout)
                host.call("open", keys=list(self.key_types), values=list(self.value_types), **place, **options)
                yield host
                process.communicate(timeout=timeout)
            finally:
                process.kill()

    def key(self, n: int) -> Key:
        """Leading columns repeat, so that the later ones decide the order."""
        *leading, last = self.key_types
        return (*(key_cell(kind, n % 7) for kind in leading), key_cell(last, n))

    def write(
        self, host: Host, rows: int, keys: int = 6000, deletes: float = 0.15, base: int = 0, op: str = "ingest"
    ) -> None:
        """One batch of random upserts and deletes. Values, and so times, are up to 10**9 above `base`."""
        batch = {
            self.key(n): None if self.rng.random() < deletes else base + self.rng.randrange(10**9)
            for n in self.rng.sample(range(keys), rows)
        }
        self.commit(host, batch, op)

    def commit(self, host: Host, batch: Mapping[Key, int | None], op: str = "ingest") -> None:
        """None deletes a key."""
        host.call(op, rows=list(batch.items()))
        for key, value in batch.items():
            if value is None:
                self.model.pop(key, None)
                self.deleted.add(key)
            else:
                self.model[key] = value
                self.deleted.discard(key)

    @contextmanager
    def flushed(self) -> Iterator[None]:
        """Waits until the batch written in the block is in an SST; Tonbo flushes in the background."""
        before = self.newest_commit()
        yield
        wait_until(lambda: self.newest_commit() > before and not self.uncommitted(), "the host has flushed")

    def fragment(self, host: Host, ssts: int, rows: int, **options: Any) -> None:
        for _ in range(ssts):
            with self.flushed():
                self.write(host, rows, **options)

    def flush(self, host: Host, *batches: Mapping[Key, int | None], op: str = "ingest") -> None:
        """Commits as many batches as the host puts into one SST, and waits until it has nothing left to do."""
        before = self.head()
        for batch in batches:
            self.commit(host, batch, op)
            # A commit that comes just as Tonbo's flush task ends is not flushed until the next one.
            host.call("await_idle")

        def is_flushed() -> bool:
            host.call("await_idle")
            return self.head() != before and not self.uncommitted()

        wait_until(is_flushed, "the host has flushed")

    def check(self, host: Host, lookups: int = 3) -> None:
        assert host.scan() == self.model
        for keys in (sorted(self.model), sorted(self.deleted)):
            # The first and the last key are the ones that wrong bounds would hide.
            for key in {*keys[:1], *keys[-1:], *self.rng.sample(keys, min(len(keys), max(0, lookups - 2)))}:
                expected = [[list(key), self.model[key]]] if key in self.model else []
                assert host.call("lookup", key=key) == expected

    def assert_fully_merged(self) -> None:
        # The WAL could hide lost rows from a scan.
        assert (self.total("rows"), self.total("tombstones")) == (len(self.model), len(self.deleted))
        run("verify", self.url)

    def check_reopened(self) -> None:
        with self.host() as host:
            self.check(host)

    def head(self, log: str = "version") -> Json:
        key = f"manifest/{log}/head.json"
        exists = (
            (self.store.root / key).exists() if isinstance(self.store, DiskStore) else key in self.store.list_keys()
        )
        return dict(json.loads(self.store.read(key))) if exists else {"last_segment_seq": 0}

    def segment_key(self, log: str = "version", ahead: int = 0) -> str:
        return f"manifest/{log}/segments/seg-{self.head(log)['last_segment_seq'] + ahead:020}.json"

    def latest(self, log: str, kind: str) -> Json:
        """The payload last put with this kind, or an empty one."""
        for seq in range(self.head(log)["last_segment_seq"], 0, -1):
            for record in json.loads(self.store.read(f"manifest/{log}/segments/seg-{seq:020}.json"))["records"]:
                if (record.get("value") or {}).get("kind") == kind:
                    return dict(record["value"]["payload"])
        return {}

    def ssts(self) -> list[Json]:
        return [sst for level in self.latest("version", "TableVersion").get("ssts", []) for sst in level]

    def total(self, statistic: str) -> int:
        return sum(sst["stats"][statistic] for sst in self.ssts())

    def newest_commit(self) -> int:
        return int(max((sst["stats"]["max_commit_ts"] for sst in self.ssts()), default=-1))

    def live_files(self) -> set[str]:
        return files_of(self.ssts())

    def obsolete_files(self) -> set[str]:
        return files_of(self.latest("gc", "Plan").get("obsolete_ssts", []))

    def stored_files(self) -> set[str]:
        return {key for key in self.store.list_keys() if key.startswith("sst/")}

    def uncommitted(self) -> set[str]:
        """Locks, and a segment beyond the head: either stops the host's commits."""
        beyond = {self.segment_key(log, ahead=1) for log in ("version", "gc")}
        # The host's leases have names of their own, so a lock left on one stops nothing.
        keys = (key for key in self.store.list_keys() if "/leases/lease-" not in key)
        return {key for key in keys if key in beyond or key.endswith(".json.lock")}


def restore(root: Path, backup: Path | None, *, keeps_files: bool = False) -> None:
    """Sets a table back to `backup`, or drops it. With `keeps_files`, SSTs and compactd's own files are not removed."""
    for entry in [root / "manifest", root / "wal"] if keeps_files else list(root.iterdir()):
        shutil.rmtree(entry)
    if backup:
        shutil.copytree(backup, root, dirs_exist_ok=True, ignore=shutil.ignore_patterns("compactd"))


def files_of(ssts: Sequence[Json]) -> set[str]:
    return {f"sst/{sst[name]}" for sst in ssts for name in ("data_path", "delete_path") if sst.get(name)}
