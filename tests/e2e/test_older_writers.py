"""A dataset that an older SDK writes stays writable by that SDK."""

import os
import subprocess
import sys

import pytest

from support import datasets
from support.binary import DELETE, KEEP_NOTHING, REPOSITORY, report

pytestmark = pytest.mark.parametrize("version", ["0.0.11", "0.0.14"])


def with_sdk(version, store, code):
    """Runs `code`, which has `store` and `datasets`, in a process that imports that release."""
    folder = REPOSITORY / "target/older-sdks" / version
    prelude = (
        "import pathlib, dreamdb; from support import datasets, store;"
        f"assert dreamdb.__file__.startswith({str(folder)!r}), 'tests/run installs this release';"
        f"store = store.DiskStore(pathlib.Path({str(store.root)!r}));"
    )
    env = os.environ | {"PYTHONPATH": f"{folder}:{REPOSITORY / 'tests/e2e'}"}
    subprocess.run([sys.executable, "-c", prelude + code], env=env, check=True)


def test_an_index_over_the_inline_limit_stays_inline(store, version):
    # A resent batch adds entries and no objects.
    create = "datasets.create(store, datasets.embedding_schema(lsh_bits=20), [range(600)] * 30, datasets.embedding_row)"
    with_sdk(version, store, create)
    assert len(store.read(f"{store.directory('embedding')}/track/{store.track_hashes()['embedding']}")) > 2**20

    assert report("compact", store.url, "--max-cells", 1)["manifest"]

    with_sdk(version, store, "datasets.append(store, [[600]])")
    datasets.append(store, [[601]])
    assert store.open().list_anchors() == list(range(602))


def test_the_writer_goes_on_after_every_command(store, version):
    row = "(lambda anchor: datasets.embedding_row(anchor) | datasets.scalar_row(anchor))"
    schema = "datasets.with_scalars(datasets.embedding_schema(rerank=True))"
    with_sdk(version, store, f"datasets.create(store, {schema}, datasets.batches(2, first=0), {row})")
    steps = [
        ("pass", "compact", "--lineage-cut-share", 0),
        (f"datasets.append_hot(store, range(1000, 1005), {row})", "flush"),
        ("store.open().delete(list(range(40)))", "purge"),
        ("pass", "retrain", "--cells", 2),
    ]
    for anchor, (prepare, command, *flags) in enumerate(steps, start=100):
        with_sdk(version, store, f"datasets.append(store, [[{anchor}]], {row}); {prepare}")
        assert report(command, store.url, *flags)["manifest"]
    report("gc", store.url, *KEEP_NOTHING, *DELETE, "--trim-history")

    with_sdk(version, store, f"datasets.append(store, [[2000]], {row}); store.open().compact()")
    assert store.open().list_anchors() == [*range(40, 80), *range(100, 104), *range(1000, 1005), 2000]
    assert report("verify", store.url)["ok"]
