"""Chooses the steps of a history. Each history has only a few features, so that those meet often."""

from dataclasses import dataclass
from random import Random

from ..engine import Step
from .fields import ARRAYS, BLOBS, EMBEDDINGS, ITEMS, SCALAR_VALUES

NUM_DRAWN_STEPS = 20
COMPACTD_SHARE = 0.35


@dataclass(frozen=True)
class Feature:
    # The share of histories that have the feature.
    share: float
    # A step that is named twice is drawn twice as often.
    sdk_steps: tuple[str, ...] = ()
    compactd_steps: tuple[str, ...] = ()
    # Comes early in the history, since the other steps need it.
    opening_step: str | None = None


FEATURES = {
    "appends": Feature(1, ("append", "append", "append"), ("compact", "compact", "compact_in_part")),
    "resent batches": Feature(0.35, ("resend", "append_repeated")),
    "overwrites": Feature(0.12, ("overwrite",)),
    "deletes": Feature(0.45, ("delete", "delete"), ("purge", "purge")),
    "hot appends": Feature(0.25, ("append_hot", "append_hot", "flush_hot"), ("flush", "flush", "daemon_after_ttl")),
    "zero vectors": Feature(0.05, ("append_hot_zero", "repair_hot_zero"), ("flush", "daemon_after_ttl")),
    "embedding layers": Feature(0.2, ("embedding_layer", "embedding_layer"), (), "embedding_layer"),
    "scalar layers": Feature(0.15, ("scalar_layer",)),
    "image layers": Feature(0.15, ("image_layer", "image_layer")),
    "text indexes": Feature(0.2, ("text_index",)),
    "anchor indexes": Feature(0.15, ("anchor_index",), ("gc", "gc_online")),
    "multi-vector indexes": Feature(0.05, ("multi_vector_index",)),
    "graphs": Feature(0.15, ("graph", "graph", "consolidate_graph"), ("consolidate", "consolidate"), "graph"),
    "entities": Feature(0.08, ("entity", "entity", "entity", "entity")),
    "items": Feature(0.12, ("item", "item")),
    "registry changes": Feature(0.25, ("add_field", "describe", "constant")),
    "snapshots": Feature(0.25, ("snapshot", "tag")),
    "branches": Feature(0.5, ("branch", "append", "merge", "merge", "merge"), (), "branch"),
    "deleted branches": Feature(0.15, ("branch", "delete_branch")),
    "rollbacks": Feature(0.2, ("set_back",)),
    "SDK compaction": Feature(0.25, ("sdk_compact",)),
    "SDK gc": Feature(0.15, ("sdk_gc",)),
    "copies": Feature(0.2, (), ("publish_to", "publish_to")),
    "sharding": Feature(0.2, (), ("shard_workers",)),
    "retraining": Feature(0.2, (), ("retrain",)),
    "gc": Feature(0.45, (), ("gc", "gc_online")),
    "the trash": Feature(0.25, (), ("restore", "set_back_into_trash")),
    "trimming": Feature(0.15, (), ("trim_history",)),
    "reports": Feature(0.2, (), ("inspect",)),
    "the daemon": Feature(0.25, (), ("daemon",)),
    "the collector": Feature(0.2, (), ("daemon_with_retention",)),
}


@dataclass(frozen=True)
class Profile:
    """What stays the same throughout a history."""

    features: tuple[str, ...]
    fields: tuple[str, ...]
    are_fields_required: bool
    first_anchor: int
    keeps_fast_forward: bool


def draw_profile(random: Random) -> Profile:
    features = tuple(name for name, feature in FEATURES.items() if random.random() < feature.share)
    fields = random.sample(EMBEDDINGS, random.choice((0, 1, 1, 1, 1, 1, 2)))
    fields += random.sample(list(SCALAR_VALUES), random.choice((0, 1, 1, 2, 3) if fields else (1, 2, 3)))
    if random.random() < 0.25:
        fields.append(random.choice(BLOBS + ARRAYS))
    if "text indexes" in features:
        fields.append("string")
    if "anchor indexes" in features:
        fields.append("lsh_rerank")
    if "items" in features:
        fields.append(random.choice(ITEMS))
    return Profile(
        features,
        fields=tuple(dict.fromkeys(fields)),
        are_fields_required=random.random() < 0.4,
        # An anchor set starts a new container at 2^16, and a new group at 2^32.
        first_anchor=random.choice((100, 2**16 - 20, 2**32 - 20, 1_700_000_000_000_000_000)),
        keeps_fast_forward=random.random() < 0.3,
    )


def generate(random: Random) -> list[Step]:
    """The first step creates the dataset, and its seed is that of the profile."""
    create = Step("create", random.getrandbits(32))
    features = [FEATURES[name] for name in draw_profile(create.random()).features]
    sdk_steps = [name for feature in features for name in feature.sdk_steps]
    compactd_steps = [name for feature in features for name in feature.compactd_steps]

    names: list[str] = []
    for _ in range(NUM_DRAWN_STEPS):
        names.append(random.choice(compactd_steps if random.random() < COMPACTD_SHARE else sdk_steps))
    for feature in features:
        if feature.opening_step is not None:
            names.insert(random.randrange(4), feature.opening_step)
    for position in reversed(range(len(names))):
        if names[position] == "shard_workers":
            names.insert(position + random.randint(1, 4), "orchestrate")
    if "branch" in names:
        names.append("merge")
    return [create, *(Step(name, random.getrandbits(32)) for name in ["append", "append", *names])]
