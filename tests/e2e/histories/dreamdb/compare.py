"""Holds the tended copy to what the plain copy does."""

from collections.abc import Callable

from support.store import DiskStore

from ..engine import Difference
from . import excuses
from .reads import Answers, Failure
from .world import World

Operation = Callable[[DiskStore], object]


def error_of(operation: Operation, store: DiskStore) -> str | None:
    try:
        operation(store)
    except (RuntimeError, ValueError) as error:
        return str(error)
    return None


def on_both_copies(world: World, name: str, ref: str, operation: Operation) -> bool:
    """Whether the operation worked. One that the plain copy refuses is left out on both."""
    plain, tended = world.stores(ref)
    tip = plain.tip()
    if error_of(operation, plain) is not None:
        plain.move_ref(tip)
        return False
    if (error := error_of(operation, tended)) is not None:
        raise Difference(f"{name} fails", f"on {ref}: {error}")
    world.effects[name] += 1
    return True


def compare_answers(world: World, ref: str, plain: Answers, tended: Answers) -> None:
    """A read that fails on the plain copy proves nothing."""
    for read, expected in plain.items():
        if isinstance(expected, Failure):
            continue
        call = read.call.split()[0]
        found = tended[read]
        if isinstance(found, Failure):
            raise Difference(f"{call} fails", f"{read.field} on {ref}: {found.message}")
        if expected:
            world.effects[f"read {call}"] += 1
        if found == expected:
            continue
        excuse = excuses.for_answer(world, read, expected, found)
        if excuse is None:
            raise Difference(
                f"{call} differs",
                f"{read.call} of {read.field or 'the dataset'} on {ref}: {len(expected)} and {len(found)} results, "
                f"only without compactd {[item for item in expected if item not in found][:4]}, "
                f"only with it {[item for item in found if item not in expected][:4]}",
            )
        world.effects[f"excused ({excuse})"] += 1
