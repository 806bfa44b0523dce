"""The SDK's operations on the data of one Ref."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from random import Random
from typing import Any

import dreamdb

from support.datasets import Row, h264_init
from support.store import DiskStore

from . import fields
from .compare import on_both_copies
from .reads import ENTITY_KEYS
from .world import AnchorIndex, World

# No history lasts this long, so the clock does not decide when a hot shard is flushed.
LONG_TTL_SECONDS = 3600


def _call(world: World, ref: str, method: str, *arguments: Any, **options: Any) -> bool:
    return on_both_copies(world, method, ref, lambda store: getattr(store.open(), method)(*arguments, **options))


def _append(world: World, name: str, ref: str, rows: list[Row]) -> None:
    if on_both_copies(world, name, ref, lambda store: store.open().append_many(rows)):
        world.note_written(rows)
        world.batches.append(rows)


def append(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    anchors = world.new_anchors(random)
    if random.random() < 0.4:
        # Anchors that are left out here come in a later batch, and make fragments overlap.
        anchors = anchors[::2] + [anchor for anchor in world.old_anchors(random) if _is_unused(world, anchor)]
        anchors = list(dict.fromkeys(anchors))
        random.shuffle(anchors)
    _append(world, "append", ref, world.rows(ref, anchors))


def _is_unused(world: World, anchor: int) -> bool:
    return all((field, anchor) not in world.written for field in world.profile.fields)


def _append_again(world: World, name: str, ref: str, rows: list[Row]) -> None:
    before = world.tips(ref)
    _append(world, name, ref, rows)
    if world.tips(ref) != before:
        world.resend_times.add(world.tended.store.at(ref).manifest()["ts"])


def resend(world: World, random: Random) -> None:
    if world.batches:
        _append_again(world, "resend", world.choose_ref(random), random.choice(world.batches[-3:]))


def append_repeated(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    anchors = world.new_anchors(random) if random.random() < 0.5 else []
    anchors += world.old_anchors(random) + world.old_anchors(random)
    _append_again(world, "append_repeated", ref, world.rows(ref, anchors))


def overwrite(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    _append(world, "overwrite", ref, world.rows(ref, world.old_anchors(random, 2), version=1))


def delete(world: World, random: Random) -> None:
    anchors = world.old_anchors(random)
    if world.batches and random.random() < 0.3:
        anchors = [row["_anchor"] for row in random.choice(world.batches[-2:])]
    if random.random() < 0.05:
        anchors = world.anchors
    _call(world, world.choose_ref(random), "delete", anchors)


def append_hot_rows(world: World, ref: str, rows: list[Row], threshold: int, ttl_seconds: int) -> bool:
    def operation(store: DiskStore) -> None:
        dataset = store.open()
        dataset.configure_hot_shard(threshold, ttl_seconds)
        dataset.append_many(rows, hot=True)

    has_worked = on_both_copies(world, "append_hot", ref, operation)
    if has_worked:
        world.note_written(rows)
    return has_worked


def hot_rows(world: World, ref: str, anchors: list[int], *, with_zero_vector: bool = False) -> list[Row]:
    """Rows of the fields that a hot shard can hold."""
    kinds = ("_anchor", *fields.SCALAR_VALUES, *fields.EMBEDDINGS)
    # The SDK flushes all hot rows as one batch, so they need the same fields.
    whole_rows = world.rows(ref, anchors, leaves_out_fields=False)
    rows = [{name: row[name] for name in row if fields.kind_of(name) in kinds} for row in whole_rows]
    if with_zero_vector:
        rows[0] |= {name: [0.0] * fields.DIM for name in rows[0] if name in fields.EMBEDDINGS}
        world.zero_vector_anchors.append(anchors[0])
    return rows


def append_hot(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    anchors = world.new_anchors(random)
    if random.random() < 0.2:
        anchors += world.old_anchors(random, 2)
    append_hot_rows(world, ref, hot_rows(world, ref, anchors), random.choice((8, 1000, 1000)), LONG_TTL_SECONDS)


def append_hot_zero(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    rows = hot_rows(world, ref, world.new_anchors(random), with_zero_vector=True)
    append_hot_rows(world, ref, rows, 1000, LONG_TTL_SECONDS)


def repair_hot_zero(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    if world.zero_vector_anchors:
        append_hot_rows(world, ref, hot_rows(world, ref, world.zero_vector_anchors), 1000, LONG_TTL_SECONDS)


def flush_hot(world: World, random: Random) -> None:
    _call(world, world.choose_ref(random), "flush_hot")


def _samples(world: World, random: Random, field: str) -> list[tuple[int, Any]]:
    anchors = world.old_anchors(random, 8)
    world.note_written([{"_anchor": anchor, field: fields.value(field, anchor)} for anchor in anchors])
    return [(anchor, fields.value(field, anchor)) for anchor in anchors]


def _parent(world: World, random: Random) -> str:
    return random.choice(world.profile.fields[:2])


def embedding_layer(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    has_rerank = world.profile.are_fields_required
    field = "rabitq_rerank__layer" if has_rerank else "rabitq__layer"
    parent = _parent(world, random)
    samples = _samples(world, random, field)

    def add(store: DiskStore) -> None:
        index, compressor = fields.publish_ivf(store.url), fields.publish_rabitq(store.url)
        algorithm = "dreamdb.ivf-cosine"
        store.open().add_embedding_layer(field, parent, fields.DIM, algorithm, index, compressor, has_rerank, samples)

    if field in world.fields_of(ref):
        _call(world, ref, "append_embedding_layer", field, samples)
    else:
        on_both_copies(world, "add_embedding_layer", ref, add)


def scalar_layer(world: World, random: Random) -> None:
    kind = random.choice(list(fields.SCALAR_VALUES))
    field = f"{kind}__layer"
    samples = _samples(world, random, field)
    _call(world, world.choose_ref(random), "add_scalar_layer", field, _parent(world, random), kind, samples)


def image_layer(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    field = "image__layer"
    samples = _samples(world, random, field)
    if field in world.fields_of(ref) and random.random() < 0.4:
        _call(world, ref, "append_image_layer", field, samples)
    else:
        _call(world, ref, "add_image_layer", field, world.profile.fields[0], samples, "png")


def text_index(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    documents = [(anchor, fields.value("string", anchor)) for anchor in world.anchors]
    if random.random() < 0.7:
        _call(world, ref, "add_text_index", "string", documents, positions=random.random() < 0.5)
    else:
        sparse = [(anchor, [(len(text) % 3, 1.0 + len(text))]) for anchor, text in documents]
        _call(world, ref, "add_splade_index", "string", sparse)


def anchor_index(world: World, random: Random) -> None:
    ref = world.choose_ref(random)

    def build(store: DiskStore) -> None:
        copy = world.plain if store.root == world.plain.store.root else world.tended
        copy.anchor_indexes[ref] = AnchorIndex("lsh_rerank", store.open().build_anchor_index("lsh_rerank"))

    on_both_copies(world, "build_anchor_index", ref, build)


def multi_vector_index(world: World, random: Random) -> None:
    parent = _parent(world, random)
    documents = [(anchor, [fields.vector(random), fields.vector(random)]) for anchor in world.old_anchors(random)]

    def add(store: DiskStore) -> None:
        index, compressor = fields.publish_ivf(store.url), fields.publish_rabitq(store.url)
        store.open().add_multi_vector_index("tokens", parent, fields.DIM, 2, documents, index, compressor)

    on_both_copies(world, "add_multi_vector_index", world.choose_ref(random), add)


def graph(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    nodes = [(anchor, fields.value("graph", anchor)) for anchor in world.new_anchors(random)]
    if "graph" in world.fields_of(ref):
        _call(world, ref, "append_graph_nodes", "graph", nodes)
    else:
        _call(
            world, ref, "build_graph_index", "graph", _parent(world, random), fields.DIM, nodes, r=8, seed=fields.SEED
        )


def consolidate_graph(world: World, random: Random) -> None:
    _call(world, world.choose_ref(random), "consolidate_graph", "graph")


def entity(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    if "dreamdb.entity_keys" not in world.plain.store.at(ref).manifest()["registry"]:
        _call(world, ref, "enable_entity_keys", "string")
        return
    key = random.choice(ENTITY_KEYS)
    [sample] = world.rows(ref, [random.getrandbits(32)])
    del sample["_anchor"]
    deletes = random.random() < 0.4

    def change(store: DiskStore) -> None:
        dataset = store.open()
        current = dataset.get_entity(key)
        if current is None:
            dataset.create_entity(key, sample)
        elif deletes:
            dataset.delete_entity(key, expected=current["revision"])
        else:
            dataset.upsert_entity(key, sample, expected=current["revision"])

    on_both_copies(world, "change_entity", ref, change)


def item(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    anchor = world.new_anchors(random)[0]
    content = random.randbytes(30)
    if "geometry" in world.profile.fields:
        _call(world, ref, "publish_geometry_cells", "geometry", anchor, content)
    else:
        key = random.choice(ENTITY_KEYS).encode()
        _call(world, ref, "publish_prepared_video_item", "film", key, anchor, 1, h264_init(), [(content, 0, 1)])


def add_field(world: World, random: Random) -> None:
    kind = random.choice([*fields.SCALAR_VALUES, "image"])
    _call(world, world.choose_ref(random), "add_image" if kind == "image" else f"add_scalar_{kind}", f"{kind}__added")


def describe(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    if random.random() < 0.5:
        _call(world, ref, "set_description", random.choice(fields.WORDS))
    else:
        _call(world, ref, "set_meta", "dreamdb.title", random.choice(fields.WORDS))


def constant(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    if random.random() < 0.5:
        _call(world, ref, "add_constant", "title", "title.text", "a title")
    else:
        _call(world, ref, "add_array_constant", "origin", fields.vector(random), dtype="f32", shape=[fields.DIM])


def sdk_compact(world: World, random: Random) -> None:
    _call(world, world.choose_ref(random), "compact")


@contextmanager
def _without_output() -> Iterator[None]:
    """The SDK prints from Rust, past `sys.stdout`."""
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with open(os.devnull, "wb") as nowhere:
            for descriptor in originals:
                os.dup2(nowhere.fileno(), descriptor)
        yield
    finally:
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)


def sdk_gc(world: World, random: Random) -> None:
    # The SDK's gc stops if it is to keep versions that an earlier collection has dropped.
    keeps_nothing = world.has_lost_old_versions or random.random() < 0.5

    def collect(store: DiskStore) -> None:
        with _without_output():
            dreamdb.gc(store.url, keep_manifests=0 if keeps_nothing else 1000, dry_run=False, writers_paused=True)

    manifests = list((world.tended.store.root / "manifests").iterdir())
    if on_both_copies(world, "sdk_gc", world.choose_ref(random), collect):
        world.plain.num_collections += 1
        world.tended.num_collections += 1
        world.forget_old_versions()
        world.manifests_deleted_by_sdk.update(path.name for path in manifests if not path.exists())
        # It does not know that a job's outputs are needed.
        world.sharded_jobs.clear()


STEPS: list[Callable[[World, Random], None]] = [
    append,
    resend,
    append_repeated,
    overwrite,
    delete,
    append_hot,
    append_hot_zero,
    repair_hot_zero,
    flush_hot,
    embedding_layer,
    scalar_layer,
    image_layer,
    text_index,
    anchor_index,
    multi_vector_index,
    graph,
    consolidate_graph,
    entity,
    item,
    add_field,
    describe,
    constant,
    sdk_compact,
    sdk_gc,
]
