"""Of several stored copies of an RFDB record, a fold keeps the one that the server reads."""

import json

import pytest

from support.binary import run
from support.rfdb import IN_SHARD, Database, edge, node

LOW, HIGH = (f"{directory}/file.js" for directory in IN_SHARD)


def commit(server, *copies):
    """Each copy is a file and a line, which go to the node `x` and to an edge from it."""
    nodes = [node("x", file, line=line) for file, line in copies]
    server.commit([node("y", LOW), *nodes], [edge("x", "y", line=line) for _, line in copies])


def lines(database):
    """Of the node and of its edge."""
    with database.server() as server:
        records = [server.call("getNode", id="x")["node"], *server.call("getAllEdges")["edges"]]
    return [json.loads(record["metadata"])["line"] for record in records]


def assert_fold_keeps(database, expected):
    graph = database.graph()
    assert lines(database) == expected

    run("compact", database.url)

    assert database.level1()
    assert lines(database) == expected
    assert database.graph() == graph


@pytest.fixture
def database(tmp_path):
    return Database.create(tmp_path / "graph.rfdb")


@pytest.mark.parametrize(
    ("commits", "expected"),
    [
        pytest.param([[(LOW, 1), (LOW, 2), (LOW, 3)]], [1, 1], id="in one segment"),
        pytest.param([[(LOW, 1)], [(LOW, 2), (LOW, 3)]], [2, 2], id="in the newer of two segments"),
        pytest.param([[(LOW, 1)], [(HIGH, 2), (HIGH, 3)]], [2, 2], id="after a move up"),
        pytest.param([[(HIGH, 1)], [(LOW, 2), (LOW, 3)]], [2, 2], id="after a move down"),
    ],
)
def test_a_key_that_was_written_several_times(database, commits, expected):
    with database.server() as server:
        for copies in commits:
            commit(server, *copies)

    assert_fold_keeps(database, expected)


def test_ids_that_one_commit_wrote_to_two_shards(database):
    """Chance decides which shard the server writes last, so there are enough commits for both orders."""
    with database.server() as server:
        for number in range(20):
            server.commit([node(f"n{number}", LOW), node(f"n{number}", HIGH)])
        commit(server, (LOW, 1), (HIGH, 2))

    assert_fold_keeps(database, lines(database))


def test_a_key_that_returns_twice_after_its_deletion(database):
    with database.server() as server:
        commit(server, (HIGH, 1))
        server.delete("x")
        commit(server, (LOW, 2), (LOW, 3))

    assert_fold_keeps(database, [2, 2])


def test_a_key_that_is_twice_in_a_segment_above_level_one(database):
    with database.server() as server:
        commit(server, (LOW, 1))
    run("compact", database.url)
    with database.server() as server:
        commit(server, (LOW, 2), (LOW, 3))

    assert_fold_keeps(database, [2, 2])


def test_a_key_that_the_servers_compaction_left_in_two_shards(database):
    with database.server() as server:
        commit(server, (LOW, 1))
        commit(server, (HIGH, 2))
    database.own_compaction()
    with database.server() as server:
        server.commit([node("other", HIGH)])

    assert_fold_keeps(database, [1, 1])
