"""Hand edits, for states that the SDK does not write: other manifest forms, and damage."""

from collections.abc import Iterator
from contextlib import contextmanager

import cbor2

from .hashes import hash_of
from .store import Cbor, Store, active_nodes

LINEAGE_LIMIT = 2**20


def encode(document: Cbor) -> bytes:
    return cbor2.dumps(document, canonical=True)


@contextmanager
def edit_manifest(store: Store) -> Iterator[Cbor]:
    """Yields the tip's manifest, then points the Ref at the edited one."""
    manifest = store.manifest()
    yield manifest
    store.move_ref(store.put("manifests", encode(manifest)))


@contextmanager
def edit_track(store: Store, field: str = "embedding") -> Iterator[Cbor]:
    """Yields a base field's track, then puts the edited one in its place in the manifest."""
    track = store.track(field)
    yield track
    address = store.put(f"{store.directory(field)}/track", encode(track))
    with edit_manifest(store) as manifest:
        node = next(node for node in active_nodes(manifest) if node["field"] == field)
        edges = [] if isinstance(manifest["tracks"], list) else manifest["tracks"]["edges"]
        for edge in edges:
            if (edge["child"]["field"], edge["child"]["address"]) == (field, node["address"]):
                edge["child"]["address"] = address
        edges.sort(key=lambda edge: (edge["child"]["field"], edge["child"]["address"]))
        node.update(address=address, coverage=track["coverage"])


def make_legacy(store: Store) -> None:
    """Rewrites the manifest as releases up to 0.0.7 wrote it: a plain array of tracks."""
    with edit_manifest(store) as manifest:
        manifest["tracks"] = manifest["tracks"]["active"]


def pad_lineage(store: Store, share: float, field: str = "embedding", salt: str = "") -> None:
    """Lengthens a field's ancestry, as commits would, until one more node would pass `share` of the limit.

    A field that has been padded before needs another `salt`.
    """

    def key(node: Cbor) -> Cbor:
        return {name: node[name] for name in ("field", "address", "modality", "timeline")}

    newest = store.nodes()[field]
    with edit_manifest(store) as manifest:
        tracks = manifest["tracks"]
        # The padding goes in between the active node and its parent.
        first_edge = next((edge for edge in tracks["edges"] if edge["child"] == key(newest)), None)
        step = len(encode(newest)) + len(encode({"child": key(newest), "exact_parent": key(newest)}))
        child = newest
        # The margin is for the arrays' longer length prefixes.
        for n in range((int(share * LINEAGE_LIMIT) - len(encode(tracks)) - 4) // step):
            parent = newest | {"address": hash_of(f"padding {salt}{n}".encode())}
            tracks["lineage"].append(parent)
            tracks["edges"].append({"child": key(child), "exact_parent": key(parent)})
            child = parent
        if first_edge:
            first_edge["child"] = key(child)
        tracks["lineage"].sort(key=lambda node: (node["field"], node["address"]))
        tracks["edges"].sort(key=lambda edge: (edge["child"]["field"], edge["child"]["address"]))


def flip_byte(store: Store, key: str, offset: int = -1) -> None:
    data = bytearray(store.read(key))
    data[offset] ^= 1
    store.write(key, bytes(data))


def truncate(store: Store, key: str) -> None:
    store.write(key, store.read(key)[:-7])


def swap_spatial_index(store: Store, field: str = "embedding") -> str:
    """Makes one bucket, valid by its hash, name another spatial index in its header. Returns its cell."""
    bucket = store.buckets(field)[0]
    data = bytearray(store.read(store.bucket_key(bucket, field)))
    data[21:53] = bytes(range(32))
    address = store.put(f"{store.directory(field)}/{bucket.cell}", bytes(data))
    with edit_track(store, field) as track:
        track["object_index"][0][4] = address
    return bucket.cell
