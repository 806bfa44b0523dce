"""compactd's one-shot commands."""

from collections.abc import Callable
from random import Random

from support.binary import DELETE, KEEP_NOTHING

from ..collecting import TRASH_ALL, check_all_are_back, own_files
from ..engine import Difference
from . import ancestry, fields
from .compare import compare_answers
from .reads import read_everything
from .ref_steps import set_ref_back
from .tending import publishing, run
from .world import TRUNK, Copy, ShardedJob, World

# Settings under which a few small fragments are enough for a merge.
EAGER_POLICIES: dict[str, dict[str, object]] = {
    "full": {},
    "tiered": {"segments_per_merge": 2},
    "leveled": {"level0_trigger": 2, "level_size_ratio": 2},
    "time-window": {"window": "10s", "anchor_unit": "1s", "segments_per_merge": 2},
}


def _strategy_flags(random: Random) -> list[object]:
    strategy = random.choice(["full", *EAGER_POLICIES])
    flags: list[object] = ["--strategy", strategy]
    for key, value in EAGER_POLICIES[strategy].items():
        flags += ["--policy", f"{key}={value}"]
    return flags


def _cut_flags(random: Random) -> list[object]:
    return ["--lineage-cut-share", 0] if random.random() < 0.35 else []


def _partial_flags(world: World, ref: str, random: Random) -> list[object]:
    choices: list[list[object]] = [["--max-cells", 1], ["--policy", "max_merge_inputs=2"], ["--threshold", 2]]
    mergeable = (*fields.EMBEDDINGS, *fields.SCALAR_VALUES)
    field = random.choice([name for name in world.fields_of(ref) if fields.kind_of(name) in mergeable])
    return random.choice([*choices, ["--modality", field]])


def compact(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    flags = _strategy_flags(random)
    with publishing(world, f"compact {flags[1]}"):
        skips = ["--skip-refused"] if random.random() < 0.3 else []
        run(world, "compact", "--ref", ref, *flags, *_cut_flags(random), *skips)


def compact_in_part(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    flags = _partial_flags(world, ref, random)
    with publishing(world, f"compact {flags[0]}"):
        run(world, "compact", "--ref", ref, *flags, *_cut_flags(random))


def publish_to(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    target = f"{ref}-compacted"
    flags = _strategy_flags(random) if random.random() < 0.6 else _partial_flags(world, ref, random)
    before = world.tips(ref)
    result = run(world, "compact", "--ref", ref, "--publish-to", target, *flags)
    if world.tips(ref) != before:
        raise Difference("--publish-to moves its source", ref)
    if result.code == 0:
        expected = read_everything(Copy(world.plain.store), ref)
        compare_answers(world, target, expected, read_everything(world.tended, target))
        run(world, "verify", "--ref", target)
        world.effects["compactd compact --publish-to"] += 1


def shard_workers(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    num_shards = random.randint(1, 3)
    flags = ("--ref", ref, "--of", num_shards, "--job-id", f"job-{random.getrandbits(32)}")
    codes = [run(world, "compact", *flags, "--shard", shard).code for shard in range(num_shards)]
    if not any(codes):
        world.sharded_jobs.append(ShardedJob(ref, flags))


def orchestrate(world: World, random: Random) -> None:
    if world.sharded_jobs:
        with publishing(world, "compact --orchestrate"):
            run(world, "compact", *world.sharded_jobs.pop(0).flags, "--orchestrate", *_cut_flags(random))


def flush(world: World, random: Random) -> None:
    with publishing(world, "flush"):
        run(world, "flush", "--ref", world.choose_ref(random))


def purge(world: World, random: Random) -> None:
    with publishing(world, "purge"):
        run(world, "purge", "--ref", world.choose_ref(random))


def _has_few_vectors(world: World, ref: str, field: str) -> bool:
    """Fewer than it takes to train three centroids."""
    store = world.tended.store.at(ref)
    return len({anchor for bucket in store.buckets(field) for anchor in (bucket.start, bucket.end - 1)}) < 3


def retrain(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    # Retraining needs exact vectors and the cosine metric.
    retrainable = set(fields.EMBEDDINGS) - {*fields.CODES_ONLY, "l2"}
    embeddings = [name for name in world.fields_of(ref) if fields.kind_of(name) in retrainable]
    if not embeddings:
        return
    field = random.choice(embeddings)
    flags = random.choice((("--algorithm", "ivf", "--cells", 3), ("--algorithm", "imi", "--cells", 4)))
    with publishing(world, "retrain"):
        run(world, "retrain", "--ref", ref, "--field", field, *flags, may_not_apply=_has_few_vectors(world, ref, field))


def consolidate(world: World, random: Random) -> None:
    with publishing(world, "consolidate"):
        run(world, "consolidate", "--ref", world.choose_ref(random), may_not_apply=True)


def _collect(world: World, *flags: object) -> None:
    outcome = run(world, "gc", *flags, *DELETE, "--json")
    world.tended.num_collections += 1
    world.effects["compactd gc"] += outcome.json()["objects"] > 0


def gc(world: World, random: Random) -> None:
    flags = random.choice(((), KEEP_NOTHING, KEEP_NOTHING, ("--keep-manifests", 2, "--keep-since", "0s")))
    _collect(world, *flags)
    if flags:
        world.forget_old_versions()


def _collect_online(world: World, *flags: object) -> None:
    outcome = run(world, "gc", *flags, "--json").json()
    world.tended.num_collections += 1
    world.effects["compactd gc into the trash"] += outcome["trashed"]["objects"] > 0
    world.effects["compactd gc out of the trash"] += outcome["restored"]["objects"] > 0
    world.effects["compactd gc deletes online"] += outcome["freed_bytes"] > 0


def gc_online(world: World, random: Random) -> None:
    """A second run empties what the first has put into the trash."""
    flags = random.choice(
        (("--delete",), TRASH_ALL, TRASH_ALL, ("--keep-manifests", 2, "--keep-since", "0s", "--delete"))
    )
    for _ in range(random.randint(1, 2)):
        _collect_online(world, *flags)
    if "--keep-since" in flags:
        world.forget_old_versions()


def _restore(world: World, *flags: object) -> None:
    outcome = run(world, "restore", *flags, "--json").json()
    world.effects[" ".join(map(str, ("compactd restore", *flags)))] += outcome["restored"]["objects"] > 0


def restore(world: World, random: Random) -> None:
    """Undoes a collection, so the old versions stay fit for later steps."""
    before = own_files(world.tended.store.root)
    _collect_online(world, *TRASH_ALL)
    _restore(world)
    check_all_are_back(world.tended.store.root, before)


def set_back_into_trash(world: World, random: Random) -> None:
    """A Ref comes to name objects in the trash, and the next command has to put them back."""
    ref = world.choose_ref(random)
    # Without a cut, the lineage would keep the earlier states out of the trash.
    with publishing(world, "compact full"):
        run(world, "compact", "--ref", ref, "--lineage-cut-share", 0)
    _collect_online(world, *TRASH_ALL)
    set_ref_back(world, ref, random)
    if random.random() < 0.5:
        _restore(world, "--named")
    else:
        _collect_online(world, *TRASH_ALL)
    world.forget_old_versions()


def trim_history(world: World, random: Random) -> None:
    store = world.tended.store
    before = {ref: world.tips(ref) for ref in world.branches}
    trunk_history = ancestry.ancestors(store, before[TRUNK].tended)
    pending = []
    for ref, tips in before.items():
        is_related = not trunk_history.keys().isdisjoint(ancestry.ancestors(store, tips.tended))
        is_merged = tips.plain in ancestry.ancestors(world.plain.store, before[TRUNK].plain)
        if is_related and not is_merged and tips.tended not in trunk_history:
            pending.append(ref)
    with publishing(world, "gc --trim-history"):
        _collect(world, *KEEP_NOTHING, "--trim-history")
    world.forget_old_versions()
    world.has_trimmed_history |= any(world.tips(ref) != tips for ref, tips in before.items())
    if pending and world.tips(TRUNK) != before[TRUNK]:
        raise Difference("--trim-history does not wait", f"for {pending}")


def inspect(world: World, random: Random) -> None:
    ref = world.choose_ref(random)
    before = world.tips(ref)
    run(world, "status", "--ref", ref, *random.choice(((), ("--json",), ("--reclaimable",))))
    run(world, "plan", "--ref", ref, *_strategy_flags(random))
    if world.tips(ref) != before:
        raise Difference("a report moves the Ref", ref)
    world.effects["compactd status and plan"] += 1


STEPS: list[Callable[[World, Random], None]] = [
    compact,
    compact_in_part,
    publish_to,
    shard_workers,
    orchestrate,
    flush,
    purge,
    retrain,
    consolidate,
    gc,
    gc_online,
    restore,
    set_back_into_trash,
    trim_history,
    inspect,
]
