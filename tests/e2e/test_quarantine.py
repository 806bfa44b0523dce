"""A damaged input, or a conflicting group, is set aside by name, and stops nothing else."""

import json

import pytest

from support import datasets, edits, reads
from support.binary import EXIT_FAILURE, EXIT_REFUSED, report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_text


def damaged_cell(store):
    """Returns the cell, and what the cause must name."""
    datasets.raw(store)
    bucket = store.buckets()[5]
    edits.flip_byte(store, store.bucket_key(bucket))
    return bucket.cell, hash_text(bucket.address)


def conflicting_cell(store):
    anchor = datasets.conflicting_anchor(store)
    ((cell, _),) = store.cells().most_common(1)
    return cell, str(anchor)


def status(running, ref="main"):
    (found,) = (entry for entry in json.loads(running.get("/status.json"))["datasets"] if entry["ref"] == ref)
    return found


def fragmented_cells(store):
    return [cell for cell, fragments in store.cells().items() if fragments > 1]


@pytest.mark.parametrize(("spoil", "merged_neighbours"), [(damaged_cell, 1), (conflicting_cell, 0)])
def test_the_daemon_names_a_bad_cell_and_compacts_the_rest(store, tmp_path, spoil, merged_neighbours):
    cell, culprit = spoil(store)
    untouched = [bucket for bucket in store.buckets() if bucket.cell == cell]
    if merged_neighbours:
        untouched = [bucket for bucket in untouched if hash_text(bucket.address) == culprit]

    with daemon(tmp_path, dataset_config(store) | {"name": "products"}) as running:
        running.wait_for_metric("compactd_fragments", 3 + len(untouched) + merged_neighbours)
        running.wait_for_metric("compactd_quarantined_groups", 1, dataset="products", ref="main")
        shown = status(running)
        assert running.stop() == 0

    (entry,) = shown["quarantined"]
    for named in (entry, running.logs("quarantined a group")[0]):
        assert (named["field"], named["group"]) == ("embedding", cell)
        assert culprit in named["cause"]
    assert shown["dataset"] == "products"
    assert shown["totals"]["failures"]["refused"] >= 1
    assert fragmented_cells(store) == [cell]
    assert set(untouched) <= set(store.buckets())


def test_a_repair_clears_the_quarantine(fragmented, tmp_path):
    rows = reads.rows(fragmented.open())
    key = fragmented.bucket_key(fragmented.buckets()[5])
    intact = fragmented.read(key)
    edits.truncate(fragmented, key)

    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_fragments", 5)
        running.wait_for_metric("compactd_quarantined_groups", 1)

        fragmented.write(key, intact)

        running.wait_for_metric("compactd_fragments", 4)
        running.wait_for_metric("compactd_quarantined_groups", 0)
        running.wait_until(lambda: status(running)["error"] is None, "the error is gone")
        assert status(running)["quarantined"] == []

    assert reads.rows(fragmented.open()) == rows
    assert report("verify", fragmented.url)["ok"]


def test_appends_are_compacted_beside_a_quarantined_cell(store, tmp_path):
    cell, _ = conflicting_cell(store)
    (late,) = datasets.batches(1, first=0)
    anchors = {*reads.stored_anchors(store.open()), *late}

    with daemon(tmp_path, dataset_config(store)) as running:
        running.wait_for_metric("compactd_fragments", 8)

        datasets.append(store, [late])

        running.wait_until(lambda: fragmented_cells(store) == [cell], "the healthy cells are compacted again")
        running.wait_for_metric("compactd_quarantined_groups", 1)

    assert set(reads.stored_anchors(store.open())) == anchors


@pytest.mark.parametrize("spoil", [damaged_cell, conflicting_cell])
def test_skip_refused_publishes_the_rest_and_still_fails(store, spoil):
    cell, culprit = spoil(store)

    result = run("compact", store.url, "--skip-refused", "--json", expect=EXIT_REFUSED)

    assert culprit in result.error
    assert result.json()["manifest"] == hash_text(store.tip())
    assert [(entry["field"], entry["group"]) for entry in result.json()["refused"]] == [("embedding", cell)]
    assert fragmented_cells(store) == [cell]

    tip = store.tip()
    run("compact", store.url, "--skip-refused", expect=EXIT_REFUSED)
    assert store.tip() == tip


def make_unreadable(path):
    """A link to itself cannot be opened, not even by root."""
    path.unlink()
    path.symlink_to(path.name)


def test_an_unreadable_input_stops_a_command_unless_it_may_be_skipped(fragmented):
    bucket, tip = fragmented.buckets()[5], fragmented.tip()
    make_unreadable(fragmented.root / fragmented.bucket_key(bucket))

    assert hash_text(bucket.address) in run("compact", fragmented.url, expect=EXIT_FAILURE).error
    assert fragmented.tip() == tip

    assert hash_text(bucket.address) in run("compact", fragmented.url, "--skip-refused", expect=EXIT_FAILURE).error
    assert len(fragmented.buckets()) == 5


def test_the_daemon_sets_an_unreadable_input_aside_by_name(fragmented, tmp_path):
    bucket = fragmented.buckets()[5]
    make_unreadable(fragmented.root / fragmented.bucket_key(bucket))

    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_fragments", 5)
        running.wait_for_metric("compactd_backlog_merges", 1)
        assert hash_text(bucket.address) in status(running)["quarantined"][0]["cause"]


def test_an_unreadable_track_stops_only_its_field(store, tmp_path):
    datasets.mixed(store)
    track = hash_text(store.nodes()["label"]["address"])
    path = store.root / store.directory("label") / "track" / track
    content = path.read_bytes()
    make_unreadable(path)
    assert track in run("compact", store.url, expect=EXIT_FAILURE).error

    with daemon(tmp_path, dataset_config(store)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        running.wait_for_metric("compactd_backlog_merges", 1)
        assert track in status(running)["quarantined"][0]["cause"]
        path.unlink()
        path.write_bytes(content)
        running.wait_for_metric("compactd_backlog_merges", 0)
    assert store.worst_cell() == 1
    assert report("verify", store.url)["ok"]


def test_skip_refused_succeeds_on_a_healthy_dataset(fragmented):
    report("compact", fragmented.url, "--skip-refused")

    assert fragmented.worst_cell() == 1


def test_damage_stays_with_its_dataset_in_a_shared_root(store, tmp_path):
    cell, _ = damaged_cell(store)
    neighbours = [store.at("second"), store.at("third")]
    datasets.ivf_rabitq(neighbours[0])
    datasets.pq_rerank(neighbours[1])
    anchors = [reads.stored_anchors(neighbour.open()) for neighbour in neighbours]

    with daemon(tmp_path, *map(dataset_config, [store, *neighbours])) as running:
        running.wait_for_metric("compactd_fragments", 5, ref="main")
        running.wait_for_metric("compactd_quarantined_groups", 1, ref="main")
        for neighbour in neighbours:
            running.wait_for_metric("compactd_group_fragments_max", 1, ref=neighbour.ref)
            shown = status(running, neighbour.ref)
            assert (shown["quarantined"], shown["error"]) == ([], None)
            assert not any(shown["totals"]["failures"].values())

    assert fragmented_cells(store) == [cell]
    assert [reads.stored_anchors(neighbour.open()) for neighbour in neighbours] == anchors
