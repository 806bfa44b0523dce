"""Fills the fuzzers' corpus with objects that the real systems wrote."""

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
        target = {"manifests": "manifest", "index": "index", "tombstones": "index", "spatial-index": "index"}.get(kind, "payload")
        yield f"dreamdb-{target}", data


def config_seeds() -> Iterator[tuple[str, bytes]]:
    lines = (REPOSITORY / "config/compactd.example.toml").read_text().splitlines()
    kept = [line.lstrip("#") for line in lines if not line.startswith(("# ", "[metrics]", "#listen"))]
    yield "config", "\n".join(kept).encode()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for target, data in [*dreamdb_seeds(Path(scratch)), *config_seeds()]:
            path = Path(sys.argv[1], target, hash_text(hash_of(data)))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
