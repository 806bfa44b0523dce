"""The differences that remain by design. Each function returns the name of the one that applies, or None."""

import re

from support.store import Cbor

from . import ancestry, fields
from .reads import Answer, Read
from .world import Tips, World


def for_answer(world: World, read: Read, plain: Answer, tended: Answer) -> str | None:
    """Why a read may give another answer on the tended copy."""
    if read.call == "distinct_values" and _without_unused_values(plain) == _without_unused_values(tended):
        return "a purged value is not listed with a count of 0"
    if read.call in ("iter_stream", "iter_vector"):
        plain = _without_duplicates(world, read.field, plain)
        tended = _without_duplicates(world, read.field, tended)
        if plain == tended:
            return "a record that was written twice is read once"
    if read.call in ("scan", "get_by_anchor", "iter_vector") and fields.kind_of(read.field) in fields.EMBEDDINGS:
        has_same_anchors = sorted(anchor for anchor, _ in plain) == sorted(anchor for anchor, _ in tended)
        if has_same_anchors and _without_overwritten(world, read.field, plain) == _without_overwritten(
            world, read.field, tended
        ):
            return "storage order decides between two vectors at one anchor"
    return None


def _without_unused_values(answer: Answer) -> Answer:
    return [(value, count) for value, count in answer if count != "0"]


def _without_duplicates(world: World, field: str, answer: Answer) -> Answer:
    kept: Answer = []
    for anchor, value in answer:
        if not (world.is_repeated(field, anchor) and (anchor, value) in kept):
            kept.append((anchor, value))
    return kept


def _without_overwritten(world: World, field: str, answer: Answer) -> Answer:
    return [(anchor, value) for anchor, value in answer if not world.is_overwritten(field, anchor)]


def for_refusal(world: World, message: str) -> str | None:
    """Why compactd may refuse data."""
    named = {int(number) for number in re.findall(r"anchor (\d+)", message)}
    if "zero" in message and named.intersection(world.zero_vector_anchors):
        return "a zero vector cannot be flushed"
    for field, anchor in world.written:
        if anchor in named and fields.kind_of(field) in fields.EMBEDDINGS and world.is_overwritten(field, anchor):
            return "two vectors at one anchor are not merged"
    return None


def for_merge(world: World, target: Tips, source: Tips, message: str) -> str | None:
    """Why the SDK may refuse a merge on the tended copy only."""
    plain, tended = world.plain.store, world.tended.store
    if any(manifest in message for manifest in world.manifests_deleted_by_sdk):
        return "the SDK's gc has deleted a Manifest that the merge needs"
    target_history = ancestry.ancestors(tended, target.tended)
    is_unrelated = target_history.keys().isdisjoint(ancestry.ancestors(tended, source.tended))
    # A trim that does not wait for a pending branch is caught when it happens.
    if is_unrelated and world.has_trimmed_history:
        return "a branch from before --trim-history was written to afterwards"
    only_on_target = ancestry.commits_missing_from(tended, target.tended, source.tended)
    only_on_source = ancestry.commits_missing_from(tended, source.tended, target.tended)
    if world.profile.keeps_fast_forward and ancestry.is_ahead(plain, source.plain, of=target.plain):
        return None
    # A publish while such a branch was already pending is caught when it happens, so this branch changed later.
    if any(map(_is_by_compactd, only_on_target)) and ancestry.needs_fast_forward(plain, target.plain, source.plain):
        return "a branch came to need a fast-forward after compactd had published"
    has_published = any(map(_is_by_compactd, target_history.values()))
    if "incomparable merge bases" in message and has_published and len(world.branches) > 2:
        return "union merges in place of fast-forwards have crossed"
    is_about_rewrites = "both rewrote" in message or "one side's own binding" in message
    if is_about_rewrites and (
        _sdk_compacted_later(only_on_target, only_on_source) or _sdk_compacted_later(only_on_source, only_on_target)
    ):
        return "the SDK compacted one side after compactd had published on the other"
    publishes = [manifest["ts"] for manifest in target_history.values() if _is_by_compactd(manifest)]
    publishes += [manifest["ts"] for manifest in only_on_source if _is_by_compactd(manifest)]
    resends = world.resend_times.intersection(manifest["ts"] for manifest in only_on_target + only_on_source)
    if "one side's own binding" in message and publishes and resends and min(publishes) < max(resends):
        return "one side got only rows that it had, after compactd had published"
    return None


def _sdk_compacted_later(one_side: list[Cbor], other_side: list[Cbor]) -> bool:
    publishes = [manifest["ts"] for manifest in one_side if _is_by_compactd(manifest)]
    compactions = [manifest["ts"] for manifest in other_side if _is_sdk_compaction(manifest)]
    return any(published < compacted for published in publishes for compacted in compactions)


def _is_sdk_compaction(manifest: Cbor) -> bool:
    return "operation=compact" in manifest["writer"] and not _is_by_compactd(manifest)


def _is_by_compactd(manifest: Cbor) -> bool:
    return "compactd" in manifest["writer"]
