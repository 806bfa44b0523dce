"""Plays the steps of a history, and compares the copies after each."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import dreamdb

from support import binary
from support.store import DiskStore

from ..engine import Difference, Step
from . import command_steps, daemon_steps, fields, ref_steps, write_steps
from .compare import compare_answers
from .profile import draw_profile
from .reads import Answers, is_readable, manifest_of, read_everything
from .world import TRUNK, Copy, World

SDK_STEPS = {step.__name__: step for step in write_steps.STEPS + ref_steps.STEPS}
COMPACTD_STEPS = {step.__name__: step for step in command_steps.STEPS + daemon_steps.STEPS}


def _create(step: Step, folder: Path) -> World:
    random = step.random()
    profile = draw_profile(random)
    plain = DiskStore(folder / "store")
    plain.root.mkdir()
    schema = fields.schema(profile.fields, profile.are_fields_required, plain.url, random)
    dreamdb.Dataset.create(TRUNK, schema, backend=plain.url)
    return World(profile, folder, Copy(plain), Copy(plain.copy("tended")), profile.first_anchor)


class Judge:
    """Compares and verifies the Refs. It reads a version again only if objects may have been deleted since."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.answers: dict[object, Answers] = {}
        self.compared: set[object] = set()
        self.verified: set[object] = set()

    def _version(self, copy: Copy, ref: str) -> object:
        index = repr(copy.anchor_indexes.get(ref))
        return copy.store.root, manifest_of(copy, ref), index, copy.num_collections

    def _read(self, copy: Copy, ref: str) -> Answers:
        version = self._version(copy, ref)
        if version not in self.answers:
            self.answers[version] = read_everything(copy, ref)
        return self.answers[version]

    def compare(self) -> None:
        world = self.world
        for ref in [*world.branches, *world.pins]:
            versions = (self._version(world.plain, ref), self._version(world.tended, ref))
            if versions not in self.compared:
                self.compared.add(versions)
                compare_answers(world, ref, self._read(world.plain, ref), self._read(world.tended, ref))

    def verify(self, copy: Copy) -> None:
        for ref in self.world.branches:
            version = self._version(copy, ref)
            if version not in self.verified and is_readable(self._read(copy, ref)):
                self.verified.add(version)
                result = binary.run("verify", copy.store.url, "--ref", ref, expect=None)
                if result.code != 0:
                    raise Difference("verify fails", f"{ref} of {copy.store.root.name}: {result.stdout}{result.stderr}")


def play(seed: int, steps: Sequence[Step], folder: Path) -> Counter[str]:
    if not steps or steps[0].name != "create":
        return Counter()
    world = _create(steps[0], folder)
    judge = Judge(world)
    has_been_tended = False
    for step in steps[1:]:
        world.remember_states()
        (SDK_STEPS | COMPACTD_STEPS)[step.name](world, step.random())
        # Until compactd has run, the SDK would only be compared with itself.
        has_been_tended |= step.name in COMPACTD_STEPS
        if has_been_tended:
            judge.compare()
        if step.name in COMPACTD_STEPS:
            judge.verify(world.tended)
    judge.verify(world.plain)
    judge.verify(world.tended)
    world.effects.update(f"field {field}" for field in world.profile.fields)
    return world.effects
