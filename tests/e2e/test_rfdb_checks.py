"""`verify` rejects what the RFDB server misreads, and the same checks keep compactd's own bugs from being published."""

import json
import struct

import pytest

from support.binary import EXIT_REFUSED, report, run
from support.daemon import daemon
from support.rfdb import IN_SHARD, Database, NotOpened, edge, node

# Each with a part of the message that stops it.
BUGS_IN_SEGMENTS = {
    "dropped-row": "do not add up",
    "lost-metadata": "are not the same rows",
    "swapped-rows": "out of order",
    "undecodable-segment": "it is not a segment",
    "filter-misses-key": "Bloom filter misses",
    "descriptor-misses-file": "misses the file",
}
BUGS_IN_DOCUMENTS = {
    "delta-drops-segment": "lists 2 segments, but 4 were written",
    "delta-keeps-level0": "keeps segments",
    "index-misses-segment": "would use again",
    "full-manifest-drops-segment": "full manifest differs",
}
BUGS = BUGS_IN_SEGMENTS | BUGS_IN_DOCUMENTS


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Version 6 is the server's own compaction, and version 7 a delta."""
    database = Database.create(tmp_path_factory.mktemp("rfdb") / "original.rfdb")
    with database.server() as server:
        server.fill(commits=4)
    database.own_compaction()
    with database.server() as server:
        server.commit([node("last", f"{IN_SHARD[0]}/last.js")], [edge("last", "last")])
    assert database.version() == 7
    return database


@pytest.fixture
def database(original, tmp_path):
    return original.copy(tmp_path / "graph.rfdb")


def answers(database):
    """By reads that use each filter and list; `None` if the server cannot open the database."""
    try:
        with database.server() as server:
            graph = server.graph()
            found = [server.call("findByType", nodeType="CLASS")["ids"]]
            for name, file in sorted(graph.files().items()):
                found.append(server.call("findByAttr", query={"file": file})["ids"])
                found.append(server.call("getIncomingEdges", id=name)["edges"])
                found.append(server.call("getOutgoingEdges", id=name, edgeTypes=["CALLS"])["edges"])
            return graph, [sorted(map(str, answer)) for answer in found]
    except NotOpened:
        return None


@pytest.fixture(scope="module")
def expected(original):
    return answers(original)


def assert_unharmed(database, original, expected):
    def stored(copy):
        files = {path.relative_to(copy.root): content for path, content in copy.contents().items()}
        return {path: content for path, content in files.items() if path.parts[0] != "compactd"}

    assert stored(database) == stored(original)
    assert not database.leftovers()
    assert answers(database) == expected


def assert_blames_compactd(message, bug):
    assert BUGS[bug] in message
    assert "bug in compactd" in message


def planted(bug):
    return {"TEST_PLANTED_BUG": f"rfdb-{bug}"}


@pytest.mark.parametrize("bug", BUGS)
def test_compact_stops_a_planted_bug(database, original, expected, bug):
    assert_blames_compactd(run("compact", database.url, env=planted(bug), expect=EXIT_REFUSED).error, bug)

    assert_unharmed(database, original, expected)


@pytest.mark.parametrize("bug", BUGS)
def test_the_daemon_stops_a_planted_bug(database, original, expected, tmp_path, bug):
    with daemon(tmp_path, {"url": database.url, "level0_threshold": 1}, env=planted(bug), interval="1h") as running:
        [record] = running.wait_until(lambda: running.logs("quarantined a group"), "it sets the fold aside")
        assert running.scrape().total("compactd_failures_total", kind="defect") == 1
        assert running.stop() == 0

    assert_blames_compactd(record["cause"], bug)
    assert_unharmed(database, original, expected)


@pytest.mark.parametrize("bug", BUGS)
def test_a_sharded_job_stops_a_planted_bug(database, original, expected, bug):
    job = ("compact", database.url, "--job-id", "j", "--of", 1)
    run(*job, "--shard", 0, env=planted(bug), expect=EXIT_REFUSED if bug in BUGS_IN_SEGMENTS else 0)

    assert_blames_compactd(run(*job, "--orchestrate", env=planted(bug), expect=EXIT_REFUSED).error, bug)

    assert_unharmed(database, original, expected)


def in_json(name, change):
    def damage(database):
        document = json.loads((database.root / name).read_text())
        change(document)
        (database.root / name).write_text(json.dumps(document))

    return damage


def in_descriptor(**fields):
    return in_json("manifests/000006.json", lambda manifest: manifest["l1_node_segments"][0].update(fields))


def in_delta(change):
    return in_json("manifests/000007.edit.json", change)


def in_segment(kind, find, replacement):
    """`find` gets the bytes of a level-1 segment and the offsets in its footer, and says where to write."""

    def damage(database):
        [descriptor, _] = json.loads((database.root / "manifests/000006.json").read_text())[f"l1_{kind}_segments"]
        [path] = database.root.glob(f"segments/*/seg_{descriptor['segment_id']:06}_*")
        content = path.read_bytes()
        start = find(content, struct.unpack("<5Q", content[-48:-8]))
        path.write_bytes(content[:start] + replacement + content[start + len(replacement) :])

    return damage


DAMAGE = {
    "id filter": (in_segment("node", lambda _, at: at[0] + 16, bytes(8)), "Bloom filter misses"),
    "source filter": (in_segment("edge", lambda _, at: at[0] + 16, bytes(16)), "Bloom filter misses"),
    "destination filter": (in_segment("edge", lambda _, at: at[1] + 16, bytes(32)), "Bloom filter misses"),
    "more probes": (in_segment("node", lambda _, at: at[0] + 8, b"\x09"), "Bloom filter misses"),
    "filter without bits": (in_segment("node", lambda _, at: at[0], bytes(8)), "Bloom filter of the segment"),
    "zone value": (in_segment("edge", lambda content, at: content.index(b"CALLS", at[2]), b"B"), "zone map misses"),
    "zone name": (in_segment("edge", lambda content, at: content.index(b"edge_", at[2]), b"x"), "zone map misses"),
    "zone count": (in_segment("node", lambda _, at: at[2], b"\x09"), "zone map is not valid"),
    "string table": (in_segment("node", lambda _, at: at[3] + 12, b"\xff\xff"), "string table"),
    "place of the footer": (in_segment("node", lambda *_: 16, b"\x01\x00"), "footer is not where"),
    "list of types": (in_descriptor(node_types=["FUNCTION"]), 'misses the node_type "CLASS"'),
    "list of files": (in_descriptor(file_paths=["other.js"]), "misses the file"),
    "parent of a delta": (in_delta(lambda delta: delta.update(parent_version=1)), "leads from version 1"),
    "delta without stats": (in_delta(lambda delta: delta.pop("stats")), "missing field `stats`"),
    "no shards": (in_json("db_config.json", lambda config: config.update(shard_count=0)), "db_config.json"),
    "index": (in_json("manifest_index.json", lambda index: index.pop("snapshots")), "manifest_index.json"),
}


@pytest.mark.parametrize("place", DAMAGE)
def test_what_the_server_misreads_is_refused(database, expected, place):
    damage, message = DAMAGE[place]
    damage(database)

    for command in ("verify", "compact"):
        result = run(command, database.url, expect=EXIT_REFUSED)
        assert message in result.stdout + result.error
        assert "bug in compactd" not in result.error

    assert database.version() == 7
    assert answers(database) != expected


def test_an_index_that_would_have_the_server_overwrite_a_segment_is_reported_and_mended(database, expected, tmp_path):
    in_json("manifest_index.json", lambda index: index.update(referenced_segments=[8]))(database)
    written = database.copy(tmp_path / "written.rfdb")
    before = {path: path.read_bytes() for path in written.segments()}
    with written.server() as server:
        server.fill(commits=4)
    assert any(path.read_bytes() != content for path, content in before.items())

    [problem] = report("verify", database.url, expect=EXIT_REFUSED)["problems"]
    assert problem["object"] == "manifest_index.json"

    run("compact", database.url)
    run("verify", database.url)
    assert answers(database) == expected


HARMLESS = {
    "empty lists": in_descriptor(node_types=[], file_paths=[]),
    "fewer probes": in_segment("node", lambda _, at: at[0] + 8, b"\x03"),
    "outdated index": in_json("manifest_index.json", lambda index: index.update(latest_version=1)),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_what_the_server_reads_correctly_is_accepted(database, expected, tmp_path, change):
    HARMLESS[change](database)
    assert answers(database.copy(tmp_path / "read.rfdb")) == expected

    run("verify", database.url)
    run("compact", database.url)

    assert answers(database) == expected
