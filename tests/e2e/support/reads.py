"""What an application sees through the SDK, in forms that do not depend on storage order."""

from typing import Any

import numpy as np

from .datasets import Row


def _rows(batches: Any) -> list[Row]:
    return [
        {"_anchor": anchor} | {field: column[n] for field, column in batch.items() if not field.startswith("_")}
        for batch in batches
        for n, anchor in enumerate(batch["_time_anchors"])
    ]


def rows(dataset: Any, fields: list[str] | None = None) -> list[Row]:
    """Every visible row, by anchor. The SDK's scans end at 2^63; only its queries reach further."""
    return sorted(_rows(dataset.iter_all_batches(fields=fields)), key=lambda row: row["_anchor"])


def stored_anchors(dataset: Any, field: str = "embedding") -> list[int]:
    """The anchor of every stored record, sorted. Unlike `rows`, this shows duplicates."""
    return sorted(row["_anchor"] for row in _rows(dataset.iter_stream(fields=[field])))


def nearest(dataset: Any, query: list[float], top_k: int = 10, field: str = "embedding", **options: Any) -> list[int]:
    """The anchors of a vector query, best first."""
    return [row["_anchor"] for row in _rows(dataset.iter_vector(field, query, top_k, **options))]


def brute_force_nearest(vectors: dict[int, list[float]], query: list[float], top_k: int = 10) -> list[int]:
    def cosine(anchor: int) -> float:
        return float(np.dot(vectors[anchor], query) / np.linalg.norm(vectors[anchor]))

    return sorted(vectors, key=cosine, reverse=True)[:top_k]
