"""A DreamDB dataset's objects, read and written without the SDK or compactd."""

import fcntl
import os
import shutil
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import cbor2
import dreamdb

from .hashes import hash_of, hash_text

Cbor = dict[str, Any]

_LOCKS = ".dreamdb-cas-locks"


class Bucket(NamedTuple):
    cell: str
    start: int
    end: int
    size: int
    address: bytes
    rerank_address: bytes | None


@dataclass(frozen=True, kw_only=True)
class Store(ABC):
    """One Ref under a backend root."""

    ref: str = "main"

    @property
    @abstractmethod
    def url(self) -> str:
        """The root, in a form that both the SDK and compactd take."""

    @abstractmethod
    def read(self, key: str) -> bytes: ...

    @abstractmethod
    def write(self, key: str, data: bytes) -> None: ...

    @abstractmethod
    def list_keys(self) -> set[str]: ...

    def at(self, ref: str) -> Self:
        return replace(self, ref=ref)

    def open(self) -> Any:
        """A fresh SDK handle; one opened earlier stays on its old manifest."""
        return dreamdb.Dataset.open(self.ref, backend=self.url)

    def contents(self) -> dict[str, str]:
        """The hash of every object by key, for showing that nothing changed."""
        return {key: hash_text(hash_of(self.read(key))) for key in self.list_keys()}

    def tip(self) -> bytes:
        return self.read(f"refs/{self.ref}")

    def move_ref(self, manifest: bytes) -> None:
        self.write(f"refs/{self.ref}", manifest)

    def put(self, directory: str, data: bytes) -> bytes:
        address = hash_of(data)
        self.write(f"{directory}/{hash_text(address)}", data)
        return address

    def load(self, directory: str, address: bytes) -> Cbor:
        document: Cbor = cbor2.loads(self.read(f"{directory}/{hash_text(address)}"))
        return document

    def manifest(self) -> Cbor:
        return self.load("manifests", self.tip())

    def nodes(self) -> dict[str, Cbor]:
        """The active node of each field."""
        return {node["field"]: node for node in active_nodes(self.manifest())}

    def directory(self, field: str) -> str:
        node = self.nodes()[field]
        return f"{hash_text(node['timeline'])}/{node['modality']}"

    def track(self, field: str = "embedding") -> Cbor:
        return self.load(f"{self.directory(field)}/track", self.nodes()[field]["address"])

    def track_hashes(self) -> dict[str, str]:
        return {field: hash_text(node["address"]) for field, node in self.nodes().items()}

    def buckets(self, field: str = "embedding") -> list[Bucket]:
        """An embedding field's index entries in stored order, whether inline or paged."""
        index = self.track(field)["object_index"]
        entries = index if isinstance(index, list) else self._leaf_entries(self.directory(field), index["root"])
        return [Bucket(e[0], e[1], e[2], e[3], e[4], e[6] if len(e) > 6 else None) for e in entries]

    def _leaf_entries(self, directory: str, address: bytes) -> list[list[Any]]:
        page = self.load(f"{directory}/index", address)
        if page["type"] == "internal":
            return [entry for child in page["entries"] for entry in self._leaf_entries(directory, child[2])]
        base = page["t_min"]
        return [[key, base + offset, base + offset + span, *rest] for key, offset, span, *rest in page["entries"]]

    def bucket_key(self, bucket: Bucket, field: str = "embedding") -> str:
        return f"{self.directory(field)}/{bucket.cell}/{hash_text(bucket.address)}"

    def cells(self, field: str = "embedding") -> Counter[str]:
        """The number of fragments in each cell."""
        return Counter(bucket.cell for bucket in self.buckets(field))

    def worst_cell(self, field: str = "embedding") -> int:
        return max(self.cells(field).values())


def active_nodes(manifest: Cbor) -> list[Cbor]:
    tracks = manifest["tracks"]
    nodes: list[Cbor] = tracks if isinstance(tracks, list) else tracks["active"]
    return nodes


@dataclass(frozen=True)
class DiskStore(Store):
    root: Path

    @property
    def url(self) -> str:
        return f"file://{self.root}"

    def read(self, key: str) -> bytes:
        return (self.root / key).read_bytes()

    def write(self, key: str, data: bytes) -> None:
        # A running daemon must never see half an object.
        target = self.root / key
        target.parent.mkdir(parents=True, exist_ok=True)
        staged = target.with_name(f"{target.name}.tmp-test")
        staged.write_bytes(data)
        staged.replace(target)

    def list_keys(self) -> set[str]:
        files = (path for path in self.root.rglob("*") if path.is_file() and path.parent.name != _LOCKS)
        files = (path for path in files if not path.match("compactd/tmp/*.lock"))
        return {path.relative_to(self.root).as_posix() for path in files}

    def copy(self, name: str = "copy", linked: bool = False) -> Self:
        """A copy of the whole root, in a sibling directory. A linked one is quicker, and shares the Ref's lock."""
        root = self.root.with_name(f"{self.root.name}-{name}")
        shutil.copytree(self.root, root, copy_function=os.link if linked else shutil.copy2)
        return replace(self, root=root)

    @contextmanager
    def ref_locked(self) -> Iterator[None]:
        """Holds the lock that an SDK writer takes to move the Ref."""
        path = self.root / _LOCKS / f"{hash_text(hash_of(f'refs/{self.ref}'.encode()))}.lock"
        path.parent.mkdir(exist_ok=True)
        with path.open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
