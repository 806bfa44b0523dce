"""Everything that an application can read from a Ref through the SDK."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, NamedTuple

import cbor2
import dreamdb
import numpy as np

from support.hashes import hash_text
from support.store import active_nodes

from . import fields
from .world import Copy

# More than any history writes.
ALL = 5000
ENTITY_KEYS = ("a", "b", "c")
QUERY = fields.vector(Random("query"))


class Read(NamedTuple):
    call: str
    field: str = ""


@dataclass(frozen=True)
class Failure:
    message: str


# Pairs of a key, which is an anchor where there is one, and a value as text. As text, -0.0 differs from 0.0.
Answer = list[tuple[Any, str]]
Answers = dict[Read, Answer | Failure]
Readers = Iterator[tuple[Read, Callable[[], Answer]]]

OPEN = Read("open")


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, dict):
        return repr({key: _text(item) for key, item in sorted(value.items())})
    return repr(value)


def _whole(value: Any) -> Answer:
    return [("", _text(value))]


def _anchors(anchors: Any) -> Answer:
    return [(anchor, "") for anchor in anchors]


def _scores(hits: Any) -> Answer:
    return sorted((anchor, repr(score)) for anchor, score in hits)


def _column(batches: Any, field: str) -> Answer:
    return [
        (anchor, _text(value))
        for batch in batches
        for anchor, value in zip(batch["_time_anchors"], batch[field], strict=True)
    ]


def _scalar_readers(dataset: Any, field: str) -> Readers:
    def query(operator: str, operand: Any) -> Answer:
        return _anchors(dataset.query_scalar(field, operator, operand))

    values = fields.SCALAR_VALUES[fields.kind_of(field)]
    predicates = [("==", value) for value in values] + [("!=", values[0]), ("<", values[0]), (">=", values[1])]
    for operator, operand in predicates:
        yield Read(f"query_scalar {operator} {operand!r}", field), partial(query, operator, operand)
    yield Read("distinct_values", field), lambda: sorted((repr(v), str(n)) for v, n in dataset.distinct_values(field))
    if field == "string":
        yield Read("query_text", field), lambda: _scores(dataset.query_text(field, "fox turtle", ALL))
        yield Read("query_phrase", field), lambda: _scores(dataset.query_phrase(field, "red fox", ALL))
        yield Read("query_splade", field), lambda: _scores(dataset.query_splade(field, [(1, 1.0), (2, 0.5)], ALL))


def _embedding_readers(dataset: Any, field: str) -> Readers:
    def nearest() -> Answer:
        hits = _column(dataset.iter_vector(field, QUERY, ALL, fields=[]), field)
        # Vectors that are known only by their codes tie, and ties have no order.
        return sorted(hits) if fields.kind_of(field) in fields.CODES_ONLY else hits

    yield Read("iter_vector", field), nearest
    yield Read("iter_stream", field), lambda: sorted(_column(dataset.iter_stream(fields=[field]), field))


def _geometry(dataset: Any, field: str) -> Answer:
    anchors = dataset.distinct_anchors(fields=[field])
    return [(anchor, _text(dataset.open_geometry_item(field, anchor).extend_cell_prefix(0, ALL))) for anchor in anchors]


def _films(dataset: Any, field: str) -> Answer:
    keys = [key.encode() for key in ENTITY_KEYS if dataset.video_item_by_key(field, key.encode())]
    return [(key, _text(dataset.read_video_item_range(field, key, 0, 1))) for key in keys]


def _entities(dataset: Any) -> Answer:
    # Identities and revisions are random, and so differ between the copies.
    random_parts = {"entity_id": None, "revision": None}
    return [(key, _text((dataset.get_entity(key) or {}) | random_parts)) for key in ENTITY_KEYS]


def _field_readers(dataset: Any, field: str) -> Readers:
    kind = fields.kind_of(field)
    if kind in (*fields.SCALAR_VALUES, *fields.EMBEDDINGS, *fields.BLOBS, *fields.ARRAYS):
        yield Read("scan", field), lambda: _column(dataset.iter_all_batches(fields=[field]), field)
    if kind in fields.SCALAR_VALUES:
        yield from _scalar_readers(dataset, field)
    elif kind in fields.EMBEDDINGS:
        yield from _embedding_readers(dataset, field)
    elif kind == "graph":
        yield Read("graph query", field), lambda: _column(dataset.iter_vector(field, QUERY, 100, fields=[]), field)
        yield Read("audit_graph_index", field), lambda: _whole(dataset.audit_graph_index(field))
    elif kind == "tokens":
        yield Read("query_multi_vector", field), lambda: _scores(dataset.query_multi_vector(field, [QUERY], ALL, ALL))
    elif kind == "geometry":
        yield Read("geometry", field), lambda: _geometry(dataset, field)
    elif kind == "film":
        yield Read("video items", field), lambda: _films(dataset, field)
    elif kind == "title":
        yield Read("get_constant", field), lambda: _whole(dataset.get_constant(field))
    elif kind == "origin":
        yield Read("get_array_constant", field), lambda: _whole(dataset.get_array_constant(field))


def _readers(copy: Copy, ref: str, dataset: Any) -> Readers:
    manifest = copy.store.load("manifests", manifest_of(copy, ref))
    names = sorted(node["field"] for node in active_nodes(manifest))
    yield Read("fields"), lambda: _whole(names)
    yield Read("count"), lambda: _whole(dataset.count())
    yield Read("list_anchors"), lambda: _anchors(dataset.list_anchors())
    # The SDK cannot count or list a dataset with a graph, unless it is told to leave the graph out.
    if "graph" in names:
        others = [name for name in names if name != "graph"]
        yield Read("distinct_anchors"), lambda: _anchors(dataset.distinct_anchors(fields=others))
    yield Read("tombstone_set"), lambda: _anchors(sorted(dataset.tombstone_set()))
    yield Read("meta"), lambda: _whole(dataset.meta())
    if "dreamdb.entity_keys" in manifest["registry"]:
        yield Read("get_entity"), lambda: _entities(dataset)
    for name in names:
        yield from _field_readers(dataset, name)
    if ref in copy.anchor_indexes:
        field, root = copy.anchor_indexes[ref]
        yield (
            Read("get_by_anchor", field),
            lambda: [(anchor, _text(dataset.get_by_anchor(field, root, anchor))) for anchor in dataset.list_anchors()],
        )


def manifest_of(copy: Copy, ref: str) -> bytes:
    content = copy.store.at(ref).tip()
    return bytes(cbor2.loads(content)["manifest"]) if ref.startswith("tags/") else content


def is_readable(answers: Answers) -> bool:
    basic = [answer for read, answer in answers.items() if read.call in (OPEN.call, "scan")]
    return not any(isinstance(answer, Failure) for answer in basic)


def read_everything(copy: Copy, ref: str) -> Answers:
    try:
        if ref.startswith("tags/"):
            dataset = dreamdb.Dataset.open_by_manifest(hash_text(manifest_of(copy, ref)), copy.store.url)
        else:
            dataset = copy.store.at(ref).open()
    except RuntimeError as error:
        return {OPEN: Failure(str(error))}
    answers: Answers = {OPEN: []}
    for read, reader in _readers(copy, ref, dataset):
        try:
            answers[read] = reader()
        except (RuntimeError, ValueError) as error:
            answers[read] = Failure(str(error))
    return answers
