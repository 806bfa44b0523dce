"""The two copies of the store, and what a history remembers about them."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from support.datasets import Row
from support.store import DiskStore

from . import fields
from .profile import Profile

TRUNK = "main"


class Tips(NamedTuple):
    """The Manifests at which the two copies hold the same state."""

    plain: bytes
    tended: bytes


class AnchorIndex(NamedTuple):
    field: str
    root: Any


class ShardedJob(NamedTuple):
    ref: str
    flags: tuple[object, ...]


@dataclass
class Copy:
    store: DiskStore
    # By Ref. The application has to remember them, since no Manifest does.
    anchor_indexes: dict[str, AnchorIndex] = field(default_factory=dict)
    # Goes up whenever objects may have been deleted, which voids what has been read.
    num_collections: int = 0


@dataclass
class World:
    profile: Profile
    folder: Path
    plain: Copy
    tended: Copy
    next_anchor: int
    effects: Counter[str] = field(default_factory=Counter)

    # The Refs that take writes, each with the states that it can be set back to.
    branches: dict[str, list[Tips]] = field(default_factory=lambda: {TRUNK: []})
    # Snapshots and tags.
    pins: list[str] = field(default_factory=list)
    sharded_jobs: list[ShardedJob] = field(default_factory=list)
    has_lost_old_versions: bool = False
    has_trimmed_history: bool = False
    # The times of the tended copy's commits that sent rows again.
    resend_times: set[int] = field(default_factory=set)
    manifests_deleted_by_sdk: set[str] = field(default_factory=set)

    anchors: list[int] = field(default_factory=list)
    batches: list[list[Row]] = field(default_factory=list)
    # Every value that was written for a field and an anchor, on any Ref.
    written: defaultdict[tuple[str, int], list[str]] = field(default_factory=lambda: defaultdict(list))
    zero_vector_anchors: list[int] = field(default_factory=list)

    def stores(self, ref: str) -> tuple[DiskStore, DiskStore]:
        return self.plain.store.at(ref), self.tended.store.at(ref)

    def tips(self, ref: str) -> Tips:
        return Tips(*(store.tip() for store in self.stores(ref)))

    def choose_ref(self, random: Random) -> str:
        return random.choice(list(self.branches))

    def fields_of(self, ref: str) -> list[str]:
        return sorted(self.plain.store.at(ref).nodes())

    def new_anchors(self, random: Random) -> list[int]:
        anchors = list(range(self.next_anchor, self.next_anchor + random.randint(2, 6)))
        self.next_anchor = anchors[-1] + 1
        self.anchors += anchors
        return anchors

    def old_anchors(self, random: Random, at_most: int = 4) -> list[int]:
        return random.sample(self.anchors, min(len(self.anchors), random.randint(1, at_most)))

    def rows(self, ref: str, anchors: list[int], version: int = 0, *, leaves_out_fields: bool = True) -> list[Row]:
        names = [name for name in self.fields_of(ref) if fields.is_in_rows(name)]
        has_all_fields = self.profile.are_fields_required or not leaves_out_fields

        def is_present(name: str, anchor: int) -> bool:
            # The SDK wants an optional embedding in all rows of a batch, or in none.
            seed = sum(anchors) if name in fields.EMBEDDINGS else anchor
            return has_all_fields or Random(f"{name} {seed}").random() < 0.8

        return [
            {"_anchor": anchor}
            | {name: fields.value(name, anchor, version) for name in names if is_present(name, anchor)}
            for anchor in anchors
        ]

    def note_written(self, rows: list[Row]) -> None:
        for row in rows:
            for name in row.keys() - {"_anchor"}:
                self.written[name, row["_anchor"]].append(repr(row[name]))

    def is_repeated(self, name: str, anchor: int) -> bool:
        return len(self.written.get((name, anchor), [])) > 1

    def is_overwritten(self, name: str, anchor: int) -> bool:
        return len(set(self.written.get((name, anchor), []))) > 1

    def remember_states(self) -> None:
        for ref, states in self.branches.items():
            if self.tips(ref) not in states:
                states.append(self.tips(ref))

    def forget_old_versions(self) -> None:
        """After a collection that was told to drop them, no Ref may be set back to one."""
        self.has_lost_old_versions = True
        for states in self.branches.values():
            states.clear()
