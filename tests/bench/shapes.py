"""The benchmark's datasets, written by the SDK from fixed seeds and kept for the next run."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import dreamdb
import numpy as np

from support import datasets
from support.store import DiskStore


@dataclass(frozen=True)
class Shape:
    name: str
    dim: int
    cell_bits: int
    appends: int
    rows: int
    """Per append."""
    target: int
    """How many times as fast as the SDK compactd must be."""
    interleaved: bool = False

    def scaled(self, scale: float) -> Self:
        if scale == 1:
            return self
        return replace(self, name=f"{self.name}-x{scale:g}", rows=max(1, round(self.rows * scale)))

    def cached(self, data: Path) -> DiskStore:
        """The dataset under `data`, generated if need be. Compact only copies of it."""
        store = DiskStore(data / self.name)
        # Written last, so that an interrupted generation is redone.
        done = data / f"{self.name}.done"
        if not done.exists():
            shutil.rmtree(store.root, ignore_errors=True)
            store.root.mkdir(parents=True)
            self._generate(store)
            done.touch()
        return store

    def _generate(self, store: DiskStore) -> None:
        random = np.random.default_rng(1)
        anchors = datasets.FIRST_ANCHOR + np.arange(self.appends * self.rows)
        if self.interleaved:
            random.shuffle(anchors)
        schema = datasets.embedding_schema(self.dim, lsh_bits=self.cell_bits, rerank=self.interleaved)
        dataset = dreamdb.Dataset.create(store.ref, schema, backend=store.url)
        for batch in anchors.reshape(self.appends, self.rows).tolist():
            vectors = random.standard_normal((self.rows, self.dim), dtype=np.float32).tolist()
            dataset.append_many([{"_anchor": a, "embedding": v} for a, v in zip(batch, vectors, strict=True)])


MANY_SMALL = Shape("many-small", dim=128, cell_bits=8, appends=40, rows=2_500, target=4)
LARGE = Shape("large", dim=768, cell_bits=4, appends=20, rows=10_000, target=5)
SHAPES = (
    MANY_SMALL,
    LARGE,
    Shape("hot-cells", dim=768, cell_bits=1, appends=20, rows=10_000, target=5),
    Shape("interleaved", dim=768, cell_bits=4, appends=20, rows=10_000, target=4, interleaved=True),
)
