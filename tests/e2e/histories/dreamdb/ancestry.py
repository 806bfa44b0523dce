"""How the Manifests of one store are related."""

from support.edits import encode
from support.hashes import hash_text
from support.store import Cbor, DiskStore


def ancestors(store: DiskStore, tip: bytes) -> dict[bytes, Cbor]:
    """The Manifest `tip` and all before it, as far as they still exist."""
    found: dict[bytes, Cbor] = {}
    waiting = [tip]
    while waiting:
        address = waiting.pop()
        if address not in found and (store.root / "manifests" / hash_text(address)).exists():
            found[address] = store.load("manifests", address)
            waiting += found[address]["parents"]
    return found


def is_ahead(store: DiskStore, tip: bytes, of: bytes) -> bool:
    return tip != of and of in ancestors(store, tip)


def commits_missing_from(store: DiskStore, tip: bytes, other: bytes) -> list[Cbor]:
    """The Manifests that lead to `tip` and not to `other`."""
    shared = ancestors(store, other)
    return [manifest for address, manifest in ancestors(store, tip).items() if address not in shared]


def needs_fast_forward(store: DiskStore, target: bytes, source: bytes) -> bool:
    """Whether `source` is ahead, and the SDK would refuse its union merge after even an empty commit on `target`."""
    if not is_ahead(store, source, of=target):
        return False
    empty_commit = store.load("manifests", target) | {"parents": [target]}
    store.at("probe-target").move_ref(store.put("manifests", encode(empty_commit)))
    store.at("probe-source").move_ref(source)
    try:
        store.at("probe-target").open().merge("probe-source", "union-tracks")
    except RuntimeError:
        return True
    finally:
        (store.root / "refs/probe-target").unlink()
        (store.root / "refs/probe-source").unlink()
    return False
