"""What each strategy does to SDK data, and how well `simulate` predicts it."""

import itertools
from xml.etree import ElementTree

import pytest

from support import datasets, reads
from support.binary import EXIT_USAGE, report, run
from support.daemon import daemon, dataset_config

HEADER_BYTES = 160
RECORD_BYTES = 8 + 4 * datasets.DIM


def flags(strategy, **policy):
    return ["--strategy", strategy, *(f"--policy={key}={value}" for key, value in policy.items())]


def planned_inputs(store, strategy, **policy):
    return sorted(merge["inputs"] for merge in report("plan", store.url, *flags(strategy, **policy))["merges"])


def simulate(*args):
    return {outcome["strategy"]: outcome for outcome in report("simulate", *args)["strategies"]}


@pytest.mark.parametrize(("strategy", "rows"), [("tiered", 2), ("tiered", 200), ("bounded", 200)])
def test_200_appends_are_rewritten_little_as_the_simulator_predicts(store, strategy, rows):
    datasets.raw(store, [], lsh_bits=1)
    appended = rewritten = worst = 0
    compacted = set()

    for batch in datasets.batches(200, rows):
        datasets.append(store, [batch])
        fresh = set(store.buckets())
        appended += sum(bucket.size for bucket in fresh - compacted)
        worst = max(worst, store.worst_cell())
        run("compact", store.url, "--strategy", strategy)
        compacted = set(store.buckets())
        rewritten += sum(bucket.size for bucket in compacted - fresh)

    assert rewritten / appended <= 4
    assert worst <= 20
    assert len(reads.stored_anchors(store.open())) == 200 * rows
    workload = ["--appends", 200, "--cells", 2, "--rows", rows, "--record-bytes", RECORD_BYTES]
    predicted = simulate(*workload, "--header-bytes", HEADER_BYTES, "--strategy", strategy)[strategy]
    assert predicted["write_amplification"] == pytest.approx(rewritten / appended, rel=0.15)


@pytest.mark.parametrize(("appends", "merges"), [(4, []), (5, [5]), (12, [8]), (13, [5, 8])])
def test_tiered_leftovers_wait_for_their_threshold(store, appends, merges):
    datasets.one_cell(store, appends)

    assert planned_inputs(store, "tiered") == merges


def test_leveled_waits_for_its_trigger_and_leaves_no_overlap_above_level_0(store):
    anchors = range(datasets.FIRST_ANCHOR, datasets.FIRST_ANCHOR + 120)
    interleaved = [anchors[n::12] for n in range(12)]
    datasets.create(store, datasets.embedding_schema(), interleaved[:3], datasets.one_cell_row)
    assert planned_inputs(store, "leveled") == []

    for batch in interleaved[3:]:
        datasets.append(store, [batch], datasets.one_cell_row)
        run("compact", store.url, *flags("leveled"))

    assert all(left.end <= right.start for left, right in itertools.pairwise(store.buckets()))
    assert reads.stored_anchors(store.open()) == list(anchors)


@pytest.mark.parametrize("first", [0, 4 * 10**18], ids=["counters", "future"])
def test_time_window_merges_closed_windows_once_and_a_late_row_reopens_only_its_own(store, first):
    windows = [datasets.batches(3, rows=10, first=first + 1000 * n) for n in range(3)]
    datasets.create(store, datasets.embedding_schema(), itertools.chain(*windows), datasets.one_cell_row)
    policy = flags("time-window", window="1s", anchor_unit="1ms")

    run("compact", store.url, *policy)
    before = store.buckets()
    assert [bucket.start - first for bucket in before] == [0, 1000, 2000, 2010, 2020]
    assert report("compact", store.url, *policy)["manifest"] is None

    datasets.append(store, [[first + 500]], datasets.one_cell_row)
    run("compact", store.url, *policy)

    assert store.buckets()[0].end == first + 501
    assert store.buckets()[1:] == before[1:]


def test_caps_bound_a_merge_and_the_ceiling_forces_one(store):
    datasets.one_cell(store, appends=4)
    two_fragments = 2 * store.buckets()[0].size

    assert planned_inputs(store, "full", max_merge_inputs=2) == [2, 2]
    assert planned_inputs(store, "full", max_merge_bytes=f"{two_fragments}B") == [2, 2]

    run("compact", store.url, *flags("tiered", max_fragments=3))
    assert store.worst_cell() <= 3


def test_output_size_cuts_a_merge(store):
    datasets.one_cell(store, appends=8, rows=100)

    run("compact", store.url, *flags("tiered", output_size="16KiB"))

    assert 1 < store.worst_cell() < 8
    assert max(bucket.size for bucket in store.buckets()) <= 16 * 1024 + HEADER_BYTES
    assert len(reads.stored_anchors(store.open())) == 800


def test_a_quiet_dataset_settles_fully(fragmented, tmp_path):
    assert planned_inputs(fragmented, "tiered") == []

    with daemon(tmp_path, dataset_config(fragmented, "tiered", settle_after="500ms")) as running:
        running.wait_for_metric("compactd_fragments", 4)


def test_a_field_can_have_its_own_policy(store, tmp_path):
    datasets.two_embeddings(store)

    with daemon(tmp_path, dataset_config(store, "tiered") | {"field": {"second": {"strategy": "full"}}}) as running:
        running.wait_for_metric("compactd_group_fragments_max", 1, field="second")

    assert store.worst_cell("embedding") == 4


def test_a_backlog_over_max_cycle_bytes_is_published_in_parts(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented) | {"max_cycle_bytes": "1KiB"}) as running:
        running.wait_for_metric("compactd_fragments", 4)
        running.wait_for_metric("compactd_publishes_total", 4)


@pytest.mark.parametrize("setting", ["segments_per_merge=1", "no_such_key=1", "window=soon"])
def test_a_bad_policy_setting_is_named(fragmented, setting):
    assert setting.split("=")[0] in run("plan", fragmented.url, "--policy", setting, expect=EXIT_USAGE).error


def test_simulate_compares_all_strategies_repeatably_and_draws_them(tmp_path):
    workload, chart = ["--appends", 100, "--cells", 4, "--rows", 100], tmp_path / "chart.svg"

    outcomes = simulate(*workload, "--svg", chart)

    assert list(outcomes) == ["full", "tiered", "leveled", "time-window", "bounded"]
    assert outcomes == simulate(*workload)
    assert outcomes["full"]["write_amplification"] > outcomes["tiered"]["write_amplification"]
    assert outcomes["full"]["mean_fragments"] < outcomes["tiered"]["mean_fragments"]
    labels, table = " ".join(ElementTree.parse(chart).getroot().itertext()), run("simulate", *workload).stdout
    assert all(strategy in labels and strategy in table for strategy in outcomes)


def test_simulate_shows_what_each_ceiling_costs_at_best():
    outcomes = simulate("--appends", 300, "--cells", 1, "--rows", 10, "--policy", "max_fragments=4")

    best = outcomes["bounded"]["optimal_write_amplification"]
    assert {(outcome["ceiling"], outcome["optimal_write_amplification"]) for outcome in outcomes.values()} == {
        (4, best)
    }
    assert best <= outcomes["bounded"]["write_amplification"] < outcomes["tiered"]["write_amplification"]
    # Nothing is cheaper than the only way to keep one fragment.
    full = simulate("--appends", 300, "--cells", 1, "--rows", 10)["full"]
    assert (full["ceiling"], full["optimal_write_amplification"]) == (1, pytest.approx(full["write_amplification"]))


def test_bounded_needs_its_ceiling(fragmented):
    error = run("compact", fragmented.url, *flags("bounded", max_fragments="off"), expect=EXIT_USAGE).error
    assert "max_fragments" in error


def test_simulate_takes_its_shape_from_a_dataset_without_writing_to_it(fragmented):
    before = fragmented.contents()
    common = ["--appends", 200, "--strategy", "tiered"]

    learned = simulate(*common, "--like", fragmented.url)["tiered"]

    described = simulate(*common, "--cells", 4, "--rows", 40, "--record-bytes", RECORD_BYTES)["tiered"]
    assert learned["write_amplification"] == pytest.approx(described["write_amplification"], rel=0.15)
    assert fragmented.contents() == before


@pytest.mark.parametrize("flag", ["--cells=0", "--appends-per-cycle=0", "--late-percent=101"])
def test_simulate_refuses_an_impossible_workload(flag):
    run("simulate", flag, expect=EXIT_USAGE)
