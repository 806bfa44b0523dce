"""What the host and its operator do, to both copies alike."""

import shutil
from random import Random

from support.tonbo import Key, restore

from . import schemas
from .twins import Twins

SECOND = 10**9
# The rows of one SST, with those that the WAL replays into it, have to fit an 8-bit dictionary.
MOST_ROWS = 8


def write(twins: Twins, random: Random) -> bool:
    """The commits of one SST. Tonbo's flush is awaited, because reads and commits that overlap it can go wrong."""
    deletes = random.choice([0, 0, 0.3, 0.3, 1])
    earliest = random.randrange(3) * 100 * SECOND
    # Some SSTs overlap all others, and some only a few.
    keys = random.choice([range(schemas.KEYS), range(schemas.KEYS), range(12)])

    def batch() -> dict[Key, int | None]:
        chosen = [twins.plain.table.key(n) for n in random.sample(keys, random.randint(3, MOST_ROWS))]
        return {key: None if random.random() < deletes else earliest + random.randrange(SECOND) for key in chosen}

    batches = [batch() for _ in range(twins.commits_per_sst)]
    twins.on_both("write", lambda copy: copy.table.flush(copy.host, *batches))
    return True


def hold_snapshot(twins: Twins, _: Random) -> bool:
    twins.on_both("snapshot", lambda copy: copy.host.call("hold"))
    twins.holds_snapshot = True
    twins.plain_answers.clear()
    return True


def restart(twins: Twins, _: Random) -> bool:
    twins.stop_hosts()
    twins.start_hosts()
    return True


def sweep(twins: Twins, _: Random) -> bool:
    deleted = []
    twins.on_both("sweep", lambda copy: deleted.append(copy.host.call("sweep")))
    return any(deleted)


def back_up(twins: Twins, _: Random) -> bool:
    for copy in twins.copies:
        shutil.rmtree(copy.backup, ignore_errors=True)
        shutil.copytree(copy.root, copy.backup, ignore=shutil.ignore_patterns("compactd", "lease-*"))
    twins.backup_types = list(twins.plain.table.key_types), list(twins.plain.table.value_types)
    return True


def set_back(twins: Twins, random: Random, *, from_backup: bool) -> None:
    twins.stop_hosts()
    keeps_files = random.random() < 0.6
    for copy in twins.copies:
        restore(copy.root, copy.backup if from_backup else None, keeps_files=keeps_files)
    if not keeps_files:
        twins.pending_job = None


def restore_backup(twins: Twins, random: Random) -> bool:
    if not twins.backup_types:
        return False
    set_back(twins, random, from_backup=True)
    twins.set_types(*twins.backup_types)
    twins.start_hosts()
    return True


def drop_and_create(twins: Twins, random: Random) -> bool:
    set_back(twins, random, from_backup=False)
    if random.random() < 0.5:
        twins.create(random)
    else:
        twins.start_hosts()
    return True
