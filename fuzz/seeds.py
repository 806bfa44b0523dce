"""Fills the fuzzers' corpus with valid objects."""

import json
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import cbor2

from support import datasets
from support.binary import REPOSITORY
from support.hashes import hash_of, hash_text
from support.store import DiskStore


def dreamdb_seeds(directory: Path) -> Iterator[tuple[str, bytes]]:
    store = DiskStore(directory)
    datasets.create(
        store,
        datasets.with_scalars(datasets.embedding_schema(rerank=True)),
        datasets.batches(2, 4),
        lambda a: datasets.embedding_row(a) | datasets.scalar_row(a),
    )
    store.open().delete([datasets.FIRST_ANCHOR])
    datasets.raw(store.at("small"), datasets.batches(2, 4))
    for key in store.list_keys():
        kind, data = key.split("/")[-2], store.read(key)
        if kind == "track" and isinstance(index := cbor2.loads(data)["object_index"], list):
            yield from (("dreamdb-index", cbor2.dumps(entry)) for entry in index)
        targets = {"manifests": "manifest", "index": "index", "tombstones": "index", "spatial-index": "index"}
        yield f"dreamdb-{targets.get(kind, 'payload')}", data


def tonbo_seeds() -> Iterator[tuple[str, bytes]]:
    stats = {"rows": 1, "bytes": 9, "tombstones": 0, "min_key": [{"Str": "a"}], "max_key": [{"F64": 1.5}, {"Bin": [1]}]}
    ssts = [[{"data_path": "L0/1.parquet", "sst_id": 1, "stats": stats}]]
    version = {"table_id": "t", "commit_timestamp": 1, "ssts": ssts, "wal_floor": None, "tombstone_watermark": None}
    record = {"key": "Root", "op": "Put", "value": {"kind": "TableVersion", "payload": version}}
    yield "tonbo-manifest", json.dumps({"txn_id": 1, "records": [record]}).encode()


def rfdb_seeds() -> Iterator[tuple[str, bytes]]:
    """One edge, without the filters and zone map that a merge does not read."""
    body = bytes(40) + struct.pack("<4I", 1, 1, 0, 1) + b"x"
    header = struct.pack("<4sHBx3Q", b"SGV2", 2, 1, 1, 32 + len(body), 0)
    yield "rfdb", header + body + struct.pack("<5Q2I", 72, 72, 72, 72, 72, 48, 0x46545232)
    yield "rfdb", json.dumps({"version": 2, "added_tombstone_edges": [[1, 2, "t"]], "tags": {}}).encode()


def config_seeds() -> Iterator[tuple[str, bytes]]:
    lines = (REPOSITORY / "config/compactd.example.toml").read_text().splitlines()
    kept = [line.lstrip("#") for line in lines if not line.startswith(("# ", "[metrics]", "#listen"))]
    yield "config", "\n".join(kept).encode()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for target, data in [*dreamdb_seeds(Path(scratch)), *tonbo_seeds(), *rfdb_seeds(), *config_seeds()]:
            path = Path(sys.argv[1], target, hash_text(hash_of(data)))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
