"""The SDK's own compaction as the standard that compactd must meet."""

from typing import Any

from .binary import report
from .store import DiskStore, Store

COUNTS = ("cells_examined", "cells_compacted", "fragments_collapsed")


def assert_same_result(ours: Store, theirs: Store) -> None:
    """The manifests agree but for their time and writer, and all other objects byte for byte."""
    assert ours.track_hashes() == theirs.track_hashes()
    unstamped = {"ts": None, "writer": None}
    assert ours.manifest() | unstamped == theirs.manifest() | unstamped
    assert _data_objects(ours) == _data_objects(theirs)


def _data_objects(store: Store) -> dict[str, str]:
    own = ("manifests/", "refs/", "compactd/")
    return {key: content for key, content in store.contents().items() if not key.startswith(own)}


def assert_compacts_like_sdk(store: DiskStore, **options: Any) -> Any:
    """Compacts `store` with compactd and a copy with the SDK, given the same options. Returns compactd's report."""
    copy = store.copy("sdk")
    expected = copy.open().compact(**options)
    assert expected["manifest"], "the dataset gave the SDK nothing to do"

    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    outcome = report("compact", store.url, "--ref", store.ref, *flags)

    assert_same_result(store, copy)
    assert {key: outcome[key] for key in COUNTS} == {key: expected[key] for key in COUNTS}
    return outcome
