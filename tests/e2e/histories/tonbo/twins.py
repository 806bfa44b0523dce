"""Two copies of a table, each with its host, and the comparison of all that can be read from them."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from typing import Any

from support.binary import Result, run
from support.daemon import Daemon
from support.store import DiskStore
from support.tonbo import Host, HostError, Table

from ..engine import Difference
from . import schemas


@dataclass
class Copy:
    root: Path
    table: Table
    running_host: Host | None = None

    @property
    def host(self) -> Host:
        assert self.running_host
        return self.running_host

    @property
    def backup(self) -> Path:
        return self.root.with_name(f"{self.root.name}-backup")

    def state(self) -> object:
        """Changes whenever a read might: with the host's process, the version and the files."""
        return self.host.process.pid, self.table.head(), sorted(self.root.glob("sst/*/*"))


def new_copy(root: Path) -> Copy:
    root.mkdir()
    return Copy(root, Table(DiskStore(root)))


class Twins:
    """compactd tends one copy, and never touches the plain one."""

    def __init__(self, random: Random, folder: Path) -> None:
        self.folder = folder
        self.plain = new_copy(folder / "plain")
        self.tended = new_copy(folder / "tended")
        self.effects: Counter[str] = Counter()
        # Chooses what is read, apart from the scan.
        self.random = random
        self.commits_per_sst = random.choice([1, 2, 4, 4])
        self.history_commits = random.choice([0, 0, 3, 8, 1000, 1000])
        self.env = {
            "COMPACTD_DATASET_HISTORY_COMMITS": str(self.history_commits),
            "COMPACTD_DATASET_TOMBSTONE_MARGIN": random.choice(["off", "0", "2"]),
        }
        self.holds_snapshot = False
        # Until compactd has run, the copies are the same.
        self.has_been_tended = False
        self.compared_state: object = None
        self.plain_answers: dict[str, list[Any]] = {}
        # The key and value types that the table had at the backup.
        self.backup_types: tuple[list[str], list[str]] | None = None
        # The arguments of a sharded job whose workers have run.
        self.pending_job: list[object] | None = None
        self.daemon: Daemon | None = None
        self.hosts = ExitStack()
        self.processes = ExitStack()

    def close(self) -> None:
        with self.processes:
            self.stop_hosts()

    @property
    def copies(self) -> tuple[Copy, Copy]:
        return self.plain, self.tended

    def create(self, random: Random) -> None:
        self.set_types(schemas.key_types(random), schemas.value_types(random))
        self.start_hosts()

    def set_types(self, key_types: list[str], value_types: list[str]) -> None:
        for copy in self.copies:
            copy.table = replace(copy.table, key_types=key_types, value_types=value_types)

    def start_hosts(self) -> None:
        def start(copy: Copy) -> None:
            copy.running_host = self.hosts.enter_context(copy.table.host(commits_per_sst=self.commits_per_sst))

        self.on_both("open", start)

    def stop_hosts(self) -> None:
        self.hosts.close()
        self.holds_snapshot = False

    def on_both(self, name: str, operation: Callable[[Copy], object]) -> None:
        """An operation that has to work on the plain copy; if it does not, the fault is the test's or Tonbo's."""
        operation(self.plain)
        try:
            operation(self.tended)
        except (HostError, AssertionError) as error:
            raise Difference(f"{name} fails", error) from error

    def compactd(self, command: str, *arguments: object, env: dict[str, str] | None = None) -> Result:
        self.has_been_tended = True
        result = run(command, self.tended.table.url, *arguments, "--json", expect=None, env=self.env | (env or {}))
        if result.code != 0:
            raise Difference(f"{command} exits with {result.code}", result.stdout + result.stderr)
        return result

    def past_commits(self) -> range:
        """The commits whose snapshots `history_commits` promises, and for which Tonbo reads the newest version."""
        newest = self.plain.table.newest_commit()
        version = self.tended.table.latest("version", "TableVersion").get("commit_timestamp", 0)
        return range(max(newest - self.history_commits, version), newest)

    def compare(self, *, is_thorough: bool) -> None:
        """Reads take most of a history's time, so none is repeated on files and a host that have not changed."""
        if not self.has_been_tended or self.tended.state() == self.compared_state:
            return
        self.compared_state = self.tended.state()
        rows = self.compare_read("scan")
        if not is_thorough:
            return
        any_key = self.plain.table.key(self.random.randrange(schemas.KEYS))
        self.compare_read("lookup", key=self.random.choice([any_key, *(key for key, _ in rows[:1] + rows[-1:])]))
        if self.holds_snapshot:
            self.compare_read("scan_held")
        if past := self.past_commits():
            self.compare_read("scan_at", commit=self.random.choice([past[0], self.random.choice(past)]))

    def compare_read(self, op: str, **arguments: object) -> list[Any]:
        question = repr((self.plain.state(), op, arguments))
        if question not in self.plain_answers:
            self.plain_answers[question] = self.plain.host.call(op, **arguments)
        expected = self.plain_answers[question]
        try:
            found = self.tended.host.call(op, **arguments)
        except HostError as error:
            raise Difference(f"{op} fails", error) from error
        if found != expected:
            lost = [row for row in expected if row not in found]
            extra = [row for row in found if row not in expected]
            raise Difference(f"{op} differs", f"{arguments}: it lacks {lost} and has {extra}")
        self.effects[f"{op} with rows"] += bool(expected)
        return expected
