"""An RFDB database, written and read by the real `rfdb-server`."""

import json
import random
import re
import shutil
import socket
import struct
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from .binary import REPOSITORY
from .wait import TIMEOUT_SECONDS, wait_until

SERVER = REPOSITORY / "target/rfdb/node_modules/@grafema/grafema-linux-x64/bin/rfdb-server"
ANALYSER = SERVER.with_name("grafema-orchestrator")
SHARDS = 2
# A node's shard follows from a hash of its file's directory.
IN_SHARD = ("b", "a")

Record = dict[str, Any]


def node(name: str, file: str, **metadata: object) -> Record:
    return {
        "id": name,
        "semanticId": name,
        "nodeType": "CLASS" if name.endswith("0") else "FUNCTION",
        "name": name,
        "file": file,
        "exported": name.endswith("1"),
        "metadata": json.dumps(metadata),
    }


def edge(src: str, dst: str, kind: str = "CALLS", **metadata: object) -> Record:
    return {"src": src, "dst": dst, "edgeType": kind, "metadata": json.dumps(metadata)}


def canonical(records: Iterable[Record]) -> list[str]:
    parsed = ({**record, "metadata": json.loads(record.get("metadata") or "{}")} for record in records)
    return sorted(json.dumps(record, sort_keys=True) for record in parsed)


class NotOpened(AssertionError):
    """The server has rejected the database."""


class Graph(NamedTuple):
    nodes: list[str]
    edges: list[str]

    def files(self) -> dict[str, str]:
        """The file of each node, by name."""
        return {record["name"]: record["file"] for record in map(json.loads, self.nodes)}


@dataclass
class Server:
    connection: socket.socket

    def ask(self, command: str, **arguments: object) -> Record:
        """The answer, which has the key `error` if the server refuses."""
        request = msgpack.packb({"cmd": command, **arguments})
        self.connection.sendall(struct.pack(">I", len(request)) + request)
        with self.connection.makefile("rb") as stream:
            [length] = struct.unpack(">I", stream.read(4))
            response: Record = msgpack.unpackb(stream.read(length))
        return response

    def call(self, command: str, **arguments: object) -> Record:
        response = self.ask(command, **arguments)
        assert "error" not in response, f"{command}: {response}"
        return response

    def commit(self, nodes: Iterable[Record], edges: Iterable[Record] = (), replacing: Iterable[str] = ()) -> None:
        self.call("commitBatch", changedFiles=list(replacing), nodes=list(nodes), edges=list(edges))

    def delete(self, name: str) -> None:
        self.call("deleteNode", id=name)
        self.call("flush")

    def analyse(self, project: Path) -> int:
        """Has Grafema's analyser bring the graph up to date with the Rust files below `project`.

        Returns how many files it has analysed: all the first time, and later those that have changed.
        """
        address, config = self.connection.getpeername(), project / ".grafema/config.yaml"
        # Only if this directory exists does the analyser remember what it has seen.
        config.parent.mkdir(exist_ok=True)
        config.write_text(json.dumps({"root": str(project), "include": ["**/*.rs"], "rfdb_socket": address}))
        # The analyser has no telemetry and downloads nothing itself. Without a PATH it starts no tool that could.
        environment = {"HOME": str(project), "PATH": str(project / "no-tools")}
        command = [str(ANALYSER), "analyze", "--config", str(config), "--socket", address, "--jobs", "1"]
        result = subprocess.run(
            command, env=environment, cwd=project, capture_output=True, text=True, timeout=TIMEOUT_SECONDS
        )
        assert result.returncode == 0, f"{result.stdout[-2000:]}\n{result.stderr}"
        [files] = re.findall(r"Analyzed (\d+) files", result.stdout + result.stderr)
        return int(files)

    def graph(self) -> Graph:
        """By the two reads that the server gets right on a fragmented database."""
        nodes, edges = self.call("queryNodes", query={})["nodes"], self.call("getAllEdges")["edges"]
        return Graph(canonical(nodes), canonical(edges))

    def fill(self, commits: int, directories: tuple[str, ...] = IN_SHARD) -> None:
        """Writes each key once, so that the server's own compaction is right."""
        for n in range(commits):
            file = f"{directories[n % len(directories)]}/filled{n}.js"
            names = [f"{file}->é{i}" for i in range(11)]
            edges = (edge(name, names[0], kind, line=n) for name in names[1:] for kind in ("READS", "CALLS"))
            self.commit((node(name, file, line=n) for name in names), edges, [file])

    def churn(self, rng: random.Random, steps: int) -> None:
        """Draws from few names, so that nodes are rewritten, move between shards and return after deletion."""
        names = [f"n{i}" for i in range(80)]
        for _ in range(steps):
            file = f"{rng.choice(IN_SHARD)}/f{rng.randrange(5)}.js"
            chosen, stamp = rng.sample(names, 8), rng.randrange(10**6)
            kinds = ("CALLS", "READS")
            edges = [edge(src, rng.choice(names[:4]), rng.choice(kinds), stamp=stamp) for src in chosen]
            self.commit((node(name, file, stamp=stamp) for name in chosen), edges, [file] * rng.randrange(2))
            if rng.random() < 0.3:
                self.delete(rng.choice(names))


@dataclass(frozen=True)
class Database:
    root: Path

    @classmethod
    def create(cls, root: Path, shards: int = SHARDS) -> "Database":
        database = cls(root.resolve())
        with database.server():
            pass
        # The server chooses by the size of the machine, which must not decide what a test covers.
        (root / "db_config.json").write_text(json.dumps({"shard_count": shards}))
        for shard in range(shards):
            (root / f"segments/{shard:02}").mkdir(exist_ok=True)
        return database

    @property
    def url(self) -> str:
        return str(self.root)

    def copy(self, root: Path) -> "Database":
        return Database(shutil.copytree(self.root, root.resolve()))

    def restore(self, backup: "Database") -> None:
        """Replaces the server's files, with their old times. What compactd keeps in the directory stays."""
        for name in ("manifests", "segments"):
            shutil.rmtree(self.root / name)
        shutil.copytree(backup.root, self.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns("compactd", "LOCK"))

    @contextmanager
    def server(self, timeout: float = TIMEOUT_SECONDS) -> Iterator[Server]:
        """Has the database open for the length of the block."""
        # A socket's path is limited to about 100 bytes, which a test's own directory may exceed.
        with tempfile.TemporaryDirectory(prefix="rfdb-") as directory:
            address, log_file = f"{directory}/socket", Path(directory, "log")
            command = [str(SERVER), self.url, "--socket", address, "--data-dir", directory]
            with (
                log_file.open("wb") as log,
                subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process,
                socket.socket(socket.AF_UNIX) as connection,
            ):

                def connect() -> bool:
                    assert process.poll() is None, f"the server exited with {process.returncode}"
                    # It listens before it has opened the database, and also if it could not.
                    logged = log_file.read_text()
                    if "failed to load default database" in logged or "panicked" in logged:
                        raise NotOpened
                    return "default database loaded" in logged and connection.connect_ex(address) == 0

                try:
                    wait_until(connect, "the server has opened the database", timeout)
                    connection.settimeout(timeout)
                    server = Server(connection)
                    server.call("nodeCount")
                    yield server
                    process.terminate()
                    process.wait(timeout)
                except Exception as error:
                    error.add_note(f"The server's log ends:\n{log_file.read_text()[-2000:]}")
                    raise
                finally:
                    process.kill()

    def graph(self) -> Graph:
        with self.server() as server:
            return server.graph()

    def own_compaction(self) -> None:
        """In a fresh server, because one that has just made the commits answers `ok` and writes no level 1."""
        with self.server() as server:
            server.call("compact")
        assert self.level1()

    def version(self) -> int:
        return int(json.loads((self.root / "current.json").read_text())["version"])

    def manifest_file(self) -> Path:
        """The current version, whether it is stored in full or as an edit."""
        full = self.root / f"manifests/{self.version():06}.json"
        return full if full.exists() else full.with_suffix(".edit.json")

    def manifest(self) -> Any:
        return json.loads(self.manifest_file().read_text())

    def level1(self) -> dict[tuple[int, str], Path]:
        """By shard and kind, right after a compaction."""
        return {
            (s["shard_id"], kind): self.root / f"segments/{s['shard_id']:02}/seg_{s['segment_id']:06}_{kind}s.seg"
            for kind in ("node", "edge")
            for s in self.manifest().get(f"l1_{kind}_segments", [])
        }

    def segments(self) -> set[Path]:
        return set(self.root.glob("segments/*/*"))

    def contents(self) -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in self.root.rglob("*") if path.is_file()}

    def leftovers(self) -> list[Path]:
        """Files that a finished compactd should have removed."""
        paths = (path for name in ("staged", "staging", "tmp") for path in self.root.glob(f"compactd/{name}/**/*"))
        return [path for path in paths if path.is_file()]
