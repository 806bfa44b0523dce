"""The two copies of a history's database, each with its server."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from histories.engine import Difference
from support.rfdb import Database, Server

from .reads import read_everything


@dataclass
class Copy:
    database: Database
    backup: Database
    _running: ExitStack = field(default_factory=ExitStack)
    _server: Server | None = None

    @property
    def server(self) -> Server:
        """Starts it if need be."""
        if self._server is None:
            self._server = self._running.enter_context(self.database.server())
        return self._server

    def stop(self) -> None:
        self._server = None
        self._running.close()


@dataclass
class Copies:
    folder: Path
    plain: Copy
    # The one that compactd works on.
    tended: Copy
    effects: Counter[str] = field(default_factory=Counter)
    # By file, the nodes that were ever written to it.
    names_ever_in: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    # Sharded jobs that wait for their orchestrator.
    jobs: list[str] = field(default_factory=list)
    # Nothing has been written since a fold, so that the tended copy holds no replaced copy of a record.
    is_folded: bool = False

    @classmethod
    @contextmanager
    def create(cls, folder: Path, shards: int) -> Iterator["Copies"]:
        blank = Database.create(folder / "blank.rfdb", shards)
        plain, tended = (
            Copy(blank.copy(folder / f"{name}.rfdb"), blank.copy(folder / f"{name}-backup.rfdb"))
            for name in ("plain", "tended")
        )
        with ExitStack() as stack:
            stack.callback(plain.stop)
            stack.callback(tended.stop)
            yield cls(folder, plain, tended)

    @property
    def both(self) -> tuple[Copy, Copy]:
        return self.plain, self.tended

    def stop(self) -> None:
        """Always both, because a server that stops writes its buffers."""
        for copy in self.both:
            copy.stop()

    def write(self, command: str, **arguments: object) -> None:
        self.is_folded = False
        plain, tended = (copy.server.ask(command, **arguments).get("error") for copy in self.both)
        if plain != tended:
            raise Difference(command, f"the error is {plain!r} without compactd, and {tended!r} with it")
        self.effects[command if plain is None else f"refused {command} {plain}"] += 1

    def compare(self) -> None:
        expected = read_everything(self.plain.server, with_replaced_copies=False)
        assert_same(expected, read_everything(self.tended.server, with_replaced_copies=self.is_folded))


def assert_same(expected: dict[str, Any], found: dict[str, Any]) -> None:
    for question in expected | found:
        plain, tended = expected.get(question), found.get(question)
        if plain == tended:
            continue
        if isinstance(plain, list) and isinstance(tended, list):
            plain, tended = (list(Counter(one) - Counter(other)) for one, other in ((plain, tended), (tended, plain)))
        raise Difference(question.split()[0], f"{question} has {plain} without compactd, and {tended} with it")
