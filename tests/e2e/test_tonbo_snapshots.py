"""`history_commits`: what Tonbo's `snapshot_at` reads after a merge."""

import random

import pytest

from support.binary import report, run
from support.tonbo import Table

COMMITS_PER_SST = 10
SSTS = 4
NEWEST = COMMITS_PER_SST * SSTS - 1


@pytest.fixture
def table(store):
    return Table(store, ["Int64"])


@pytest.fixture
def host(table):
    """With far more commits than versions, as under Tonbo's defaults, a snapshot reads the newest version."""
    with table.host(commits_per_sst=COMMITS_PER_SST) as host:
        yield host


@pytest.fixture
def past(table, host):
    """The rows after each commit."""
    rng, rows, states = random.Random(0), {}, []
    for _ in range(SSTS):
        batches = []
        for _ in range(COMMITS_PER_SST):
            batch = {(key,): rng.choice([None, 1, 2, 3, 4]) for key in rng.sample(range(20), 5)}
            rows = {key: value for key, value in (rows | batch).items() if value is not None}
            batches.append(batch)
            states.append(rows)
        table.flush(host, *batches)
    return states


def history(commits, **others):
    settings = {"history_commits": commits, **others}
    return {f"COMPACTD_DATASET_{name.upper()}": str(value) for name, value in settings.items()}


@pytest.mark.parametrize("margin", ["off", 0])
@pytest.mark.parametrize("limit", [[], ["--policy=max_merge_inputs=2"], ["--memory-budget=4MiB"]], ids=str)
def test_snapshots_within_the_history_read_the_same(table, host, past, margin, limit):
    stored = table.total("rows")

    run("compact", table.url, *limit, env=history(15, tombstone_margin=margin))

    assert table.total("rows") < stored
    for commit in range(NEWEST - 15, NEWEST + 1):
        assert host.scan("scan_at", commit=commit) == past[commit]
    run("verify", table.url)


def test_by_default_a_past_snapshot_lacks_the_rows_that_changed_since(table, host, past):
    commit = NEWEST - 5
    assert host.scan("scan_at", commit=commit) == past[commit]

    run("compact", table.url)

    assert table.total("rows") == len(past[-1])
    assert host.scan("scan_at", commit=commit).items() < past[commit].items()


def test_a_snapshot_that_was_open_before_a_merge_needs_no_history(table, host, past):
    host.call("hold")
    table.flush(host, *[{(key,): 9 for key in range(20)}] * COMMITS_PER_SST)

    run("compact", table.url)

    host.call("sweep")
    assert host.scan("scan_held") == past[-1]


def test_versions_go_at_the_first_merge_after_they_leave_the_history(table, host, past):
    run("compact", table.url, env=history(COMMITS_PER_SST))
    assert table.total("rows") > len(past[-1])
    table.flush(host, *[{(99,): value} for value in range(COMMITS_PER_SST)])

    run("compact", table.url, env=history(COMMITS_PER_SST))

    assert table.total("rows") == len(past[-1]) + COMMITS_PER_SST


@pytest.mark.parametrize(
    ("strategy", "settings"),
    [("full", {}), ("tiered", {}), ("leveled", {}), ("leveled", {"time_column": "time"})],
    ids=str,
)
def test_kept_versions_are_not_merged_again_and_again(table, strategy, settings):
    env, keys = history(100, max_sst_size="128KiB", **settings), 1500
    with table.host() as host:
        for _ in range(7):
            table.flush(host, {(key,): table.rng.randrange(10**9) for key in range(keys)})

    runs = [report("compact", table.url, "--strategy", strategy, env=env)["manifest"] for _ in range(4)]

    assert runs[-1] is None
    assert table.total("rows") == 7 * keys
    if strategy != "tiered":
        assert 1 < len(table.ssts()) < 7
