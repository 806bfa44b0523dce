"""The fields that a history can have, and their values. A field's name tells its kind."""

import math
from collections.abc import Sequence
from random import Random
from typing import Any

import dreamdb
import numpy as np

DIM = 4
SEED = bytes(32)
WORDS = ("red fox", "blue fox", "a slow green turtle", "émeu", "", "fox")

# Few values, so that they tie. Their order as CBOR differs from their sort order.
SCALAR_VALUES: dict[str, Sequence[Any]] = {
    "bool": (False, True),
    "categorical": ("cat", "dog", "axolotl"),
    "string": WORDS,
    "int": (0, -1, 23, 24, -300, 2**40, -(2**63)),
    "timestamp": (0, 5, 1_700_000_000_000_000_000, 1_700_000_000_000_000_001),
    "float": (0.0, -0.0, -1.5, 0.1, 100000.0, -1e300),
}
EMBEDDINGS = ("lsh", "lsh_rerank", "l2", "ivf", "ivf_rerank", "imi", "pq", "pq_rerank", "rabitq", "rabitq_rerank")
CODES_ONLY = ("pq", "rabitq")
BLOBS = ("image", "image_packed", "image_chunked", "audio", "video")
ARRAYS = ("array", "ragged")
# These are written one item at a time, and not as part of a row.
ITEMS = ("geometry", "film")


def kind_of(field: str) -> str:
    """`int`, `int__layer` and `int__added` are all of the kind `int`."""
    return field.partition("__")[0]


def is_in_rows(field: str) -> bool:
    """Whether `append_many` writes the field."""
    return kind_of(field) in (*SCALAR_VALUES, *EMBEDDINGS, *BLOBS, *ARRAYS) and not field.endswith("__layer")


def vector(random: Random) -> list[float]:
    raw = [random.gauss(0, 1) for _ in range(DIM)]
    length = math.hypot(*raw)
    return [component / length for component in raw]


def value(field: str, anchor: int, version: int = 0) -> Any:
    """The same value for the same arguments, so that a repeated row is a true duplicate."""
    kind = kind_of(field)
    random = Random(f"{field} {anchor} {version}")
    if kind in SCALAR_VALUES:
        return random.choice(SCALAR_VALUES[kind])
    if kind in BLOBS:
        return random.randbytes(random.randint(1, 9))
    if kind == "array":
        return np.array(vector(random), "f4")
    if kind == "ragged":
        return {"row_offsets": [0, 1, DIM], "values": np.array(vector(random), "f4")}
    return vector(random)


def _training_sample() -> list[list[float]]:
    random = Random(0)
    return [vector(random) for _ in range(24)]


def publish_ivf(url: str) -> Any:
    return dreamdb.train_and_publish_ivf_centroids(url, _training_sample(), DIM, k=2, seed=SEED)


def publish_rabitq(url: str, bits: int = 1) -> Any:
    return dreamdb.publish_rabitq_compressor(url, DIM, seed=SEED, bits_per_dim=bits, with_correction_factors=bits == 1)


def _embedding_options(kind: str, url: str, random: Random) -> dict[str, Any]:
    """Every index has so few cells that a query probes them all, which makes it exact."""
    family, _, rerank = kind.partition("_")
    options: dict[str, Any] = {"rerank": bool(rerank)}
    if family in ("lsh", "pq"):
        options["lsh_bits"] = random.choice((1, 2))
    if family in ("ivf", "rabitq"):
        options |= {"algorithm": "dreamdb.ivf-cosine", "spatial_index": publish_ivf(url)}
    if family == "l2":
        options["algorithm"] = "dreamdb.lsh-l2"
    if family == "imi":
        index = dreamdb.train_and_publish_imi_centroids(url, _training_sample(), DIM, k_sub=2, seed=SEED)
        options |= {"algorithm": "dreamdb.imi-cosine", "spatial_index": index}
    if family == "pq":
        options["compressor"] = dreamdb.train_and_publish_pq_compressor(url, _training_sample(), DIM, 2, 4, seed=SEED)
    if family == "rabitq":
        options["compressor"] = publish_rabitq(url, random.choice((1, 2, 4, 8)))
    return options


def schema(fields: Sequence[str], required: bool, url: str, random: Random) -> Any:
    """Also publishes the indexes and compressors that the schema names."""
    declared = dreamdb.Schema()
    for field in fields:
        if field in EMBEDDINGS:
            declared.add_embedding(field, DIM, required=required, **_embedding_options(field, url, random))
        elif field in SCALAR_VALUES:
            getattr(declared, f"add_scalar_{field}")(field, required=required)
        elif field in BLOBS:
            medium, _, layout = field.partition("_")
            options = {"packed": {"pack_items": 3}, "chunked": {"chunk_size": 4}}.get(layout, {})
            getattr(declared, f"add_{medium}")(field, required=required, **options)
        elif field == "array":
            declared.add_array(field, "f32", [DIM], required=required)
        elif field == "ragged":
            declared.add_ragged_array(field, "f32", required=required)
        elif field == "geometry":
            declared.add_geometry(field)
        else:
            declared.add_video_item(field)
    return declared
