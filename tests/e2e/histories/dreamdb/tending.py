"""Runs compactd on the tended copy, and checks what must hold after any of its commands."""

from collections.abc import Iterator
from contextlib import contextmanager

from support import binary
from support.store import DiskStore

from ..engine import Difference
from . import ancestry, excuses
from .compare import error_of
from .world import Tips, World

OWN_FAULT = "bug in compactd"


def environment(world: World) -> dict[str, str]:
    return {"COMPACTD_DATASET_KEEP_FAST_FORWARD": "true"} if world.profile.keeps_fast_forward else {}


def accept_refusal(world: World, command: str, message: str) -> None:
    excuse = excuses.for_refusal(world, message)
    if excuse is None:
        raise Difference(f"{command} refuses", message)
    world.effects[f"excused ({excuse})"] += 1


def run(world: World, command: str, *flags: object, may_not_apply: bool = False) -> binary.Result:
    result = binary.run(command, world.tended.store.url, *flags, expect=None, env=environment(world))
    output = f"{' '.join(map(str, flags))}\n{result.stdout}{result.stderr}".strip()
    if OWN_FAULT in output:
        raise Difference(f"{command} reports a bug", output)
    if result.code == binary.EXIT_REFUSED:
        accept_refusal(world, command, output)
    elif result.code != 0 and not (result.code == binary.EXIT_USAGE and may_not_apply):
        raise Difference(f"{command} exits {result.code}", output)
    return result


def hot_fields(store: DiskStore) -> set[str]:
    registry = store.manifest()["registry"]
    return {field for field, node in store.nodes().items() if registry.get(node["modality"], {}).get("hot_shard")}


@contextmanager
def publishing(world: World, name: str) -> Iterator[None]:
    """Around anything that may move Refs of the tended copy."""
    tips = {ref: world.tips(ref) for ref in world.branches}
    hot = {ref: hot_fields(world.tended.store.at(ref)) for ref in world.branches}
    yield
    moved = [ref for ref in world.branches if world.tips(ref) != tips[ref]]
    for ref in moved:
        world.effects[f"compactd {name}"] += 1
        _follow_flush(world, name, ref, hot[ref])
    # After the flushes: a daemon that has flushed a branch may then move the trunk, since a union merge works again.
    for ref in moved:
        _check_no_branch_is_stranded(world, name, ref, tips)


def _check_no_branch_is_stranded(world: World, name: str, moved: str, before: dict[str, Tips]) -> None:
    for ref, tips in before.items():
        was_ahead = ancestry.is_ahead(world.tended.store, tips.tended, of=before[moved].tended)
        if was_ahead and ancestry.needs_fast_forward(world.plain.store, before[moved].plain, world.tips(ref).plain):
            raise Difference("a branch is stranded", f"{name} moved {moved}, and only a fast-forward can merge {ref}")


def _follow_flush(world: World, name: str, ref: str, hot_before: set[str]) -> None:
    """A flush makes hot vectors visible to counts and scans, so the SDK does the same on the plain copy."""
    plain, tended = world.stores(ref)
    still_hot = hot_fields(tended)
    if still_hot == hot_before:
        return
    if still_hot:
        raise Difference("a flush is partial", f"{name} on {ref} left {sorted(still_hot)} of {sorted(hot_before)}")
    if (error := error_of(lambda store: store.open().flush_hot(), plain)) is not None:
        raise Difference("a flush is one that the SDK refuses", f"{name} on {ref}: {error}")
    world.effects[f"flushed by {name}"] += 1
