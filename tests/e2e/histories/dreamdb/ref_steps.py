"""The SDK's operations on Refs: branches, merges, snapshots, tags and rollbacks."""

from collections.abc import Callable
from itertools import permutations
from random import Random

from support.edits import encode

from ..engine import Difference
from . import ancestry, excuses
from .compare import error_of, on_both_copies
from .world import TRUNK, World

MAX_BRANCHES = 3
MAX_PINS = 2


def _new_name(random: Random) -> str:
    return f"{random.getrandbits(24):06x}"


def branch(world: World, random: Random) -> None:
    if len(world.branches) == MAX_BRANCHES:
        return
    name = f"branch-{_new_name(random)}"
    if on_both_copies(world, "branch", world.choose_ref(random), lambda store: store.open().branch(name)):
        world.branches[name] = []


def delete_branch(world: World, random: Random) -> None:
    name = world.choose_ref(random)
    if name != TRUNK and on_both_copies(world, "delete_ref", TRUNK, lambda store: store.open().delete_ref(name)):
        del world.branches[name]
        (world.tended.store.root / f"refs/{name}-compacted").unlink(missing_ok=True)
        world.sharded_jobs = [job for job in world.sharded_jobs if job.ref != name]


def _has_news(world: World, target: str, source: str) -> bool:
    return world.tips(source).plain not in ancestry.ancestors(world.plain.store, world.tips(target).plain)


def merge(world: World, random: Random) -> None:
    pairs = list(permutations(world.branches, 2))
    if not pairs:
        return
    pending = [(target, source) for target, source in pairs if _has_news(world, target, source)]
    target, source = random.choice(pending if pending and random.random() < 0.9 else pairs)
    target_tips, source_tips = world.tips(target), world.tips(source)
    plain, tended = world.stores(target)

    strategy = random.choice(("fast-forward", "union-tracks"))
    error = error_of(lambda store: store.open().merge(source, strategy), plain)
    if error is not None and strategy == "fast-forward":
        strategy = "union-tracks"
        error = error_of(lambda store: store.open().merge(source, strategy), plain)
    if error is not None:
        return

    error = error_of(lambda store: store.open().merge(source, strategy), tended)
    if error is not None and strategy == "fast-forward":
        strategy = "union-tracks in place of fast-forward"
        error = error_of(lambda store: store.open().merge(source, "union-tracks"), tended)
    if error is None:
        world.effects[f"merge by {strategy}"] += plain.tip() != target_tips.plain
        return

    plain.move_ref(target_tips.plain)
    excuse = excuses.for_merge(world, target_tips, source_tips, error)
    if excuse is None:
        raise Difference("merge fails", f"{source} into {target} by {strategy}: {error}")
    world.effects[f"excused ({excuse})"] += 1


def snapshot(world: World, random: Random) -> None:
    if len(world.pins) == MAX_PINS:
        return
    ref = world.choose_ref(random)
    label = _new_name(random)
    if on_both_copies(world, "snapshot", ref, lambda store: store.open().snapshot(label)):
        world.pins.append(f"{ref}@{label}")


def tag(world: World, random: Random) -> None:
    """The SDK writes a tag only as part of an ingest checkpoint, which few schemas allow."""
    if len(world.pins) == MAX_PINS:
        return
    name = f"tags/{_new_name(random)}"
    for store in world.stores(world.choose_ref(random)):
        store.write(f"refs/{name}", encode({"kind": "dreamdb.snapshot-tag.v1", "manifest": store.tip()}))
    world.pins.append(name)
    world.effects["tag"] += 1


def set_back(world: World, random: Random) -> None:
    set_ref_back(world, world.choose_ref(random), random)


def set_ref_back(world: World, ref: str, random: Random) -> None:
    state = random.choice(world.branches[ref][-5:])
    world.effects["set_back"] += state != world.tips(ref)
    for copy, tip in zip((world.plain, world.tended), state, strict=True):
        copy.store.at(ref).move_ref(tip)
        # It describes a state that the Ref has left.
        copy.anchor_indexes.pop(ref, None)


STEPS: list[Callable[[World, Random], None]] = [branch, delete_branch, merge, snapshot, tag, set_back]
