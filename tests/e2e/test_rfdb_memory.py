"""An RFDB database that is larger than the memory budget."""

import random

import pytest

from support.binary import EXIT_REFUSED, report, run
from support.rfdb import IN_SHARD, SHARDS, Database, edge, node

SMALLEST_BUDGET = {"COMPACTD_MEMORY_BUDGET": "4MiB"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Each key is written once. Most strings come twice, in different commits, so spilled ones have to be matched."""
    database = Database.create(tmp_path_factory.mktemp("rfdb") / "original.rfdb")
    with database.server() as server:
        for commit in range(4):
            names = [f"n{commit}-{i}" for i in range(1000)]
            texts = [f"{commit % 2}é{i} " * 250 for i in range(1000)]
            server.commit(
                (node(name, f"{IN_SHARD[i % 2]}/f{i % 50}.js", text=texts[i]) for i, name in enumerate(names)),
                (edge(names[i // 3], name, text=texts[i]) for i, name in enumerate(names)),
            )
    assert sum(path.stat().st_size for path in database.segments()) > 16 << 20
    return database


@pytest.fixture
def database(original, tmp_path):
    return original.copy(tmp_path / "graph.rfdb")


def test_segments_that_were_spilled_equal_the_servers_own_byte_for_byte(database, tmp_path):
    theirs = database.copy(tmp_path / "theirs.rfdb")
    theirs.own_compaction()

    run("compact", database.url, env=SMALLEST_BUDGET)

    assert len(database.level1()) == 2 * SHARDS
    for key, path in theirs.level1().items():
        assert database.level1()[key].read_bytes() == path.read_bytes(), key
    assert not database.leftovers()


def test_changes_are_folded_into_a_level_one_that_does_not_fit(database):
    database.own_compaction()
    with database.server() as server:
        server.churn(random.Random(0), steps=5)
        server.commit([node("n0-0", f"{IN_SHARD[1]}/moved.js")], replacing=[f"{IN_SHARD[0]}/f2.js"])
        graph = server.graph()

    result = report("compact", database.url, env=SMALLEST_BUDGET)

    assert result["tombstones_removed"] > 0
    assert database.graph() == graph


def test_verify_reads_a_large_segment_to_its_end_and_writes_nothing(database):
    database.own_compaction()
    run("verify", database.url, env=SMALLEST_BUDGET)
    path = database.level1()[0, "node"]
    content = bytearray(path.read_bytes())
    # The last byte before the footer.
    content[-49] = 0xFF
    path.write_bytes(content)

    [problem] = report("verify", database.url, env=SMALLEST_BUDGET, expect=EXIT_REFUSED)["problems"]

    assert problem["object"].endswith(path.name)
    assert "string table" in problem["cause"]
    assert not (database.root / "compactd").exists()


def test_a_record_beyond_the_budget_is_refused_with_the_remedy(tmp_path):
    database = Database.create(tmp_path / "graph.rfdb")
    with database.server() as server:
        server.commit([node("huge", "a/huge.js", text="x" * (5 << 20))])
    [segment], graph = database.segments(), database.graph()

    error = run("compact", database.url, env=SMALLEST_BUDGET, expect=EXIT_REFUSED).error

    assert segment.name in error
    assert "raise `memory_budget`" in error
    assert not database.leftovers()
    run("compact", database.url, env={"COMPACTD_MEMORY_BUDGET": "64MiB", "COMPACTD_MAX_SHARD_CONCURRENCY": "1"})
    assert database.graph() == graph
