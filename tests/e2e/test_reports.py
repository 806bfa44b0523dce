"""What `status`, `plan`, `verify` and `compact` tell the operator."""

import pytest

from support import datasets
from support.binary import report, run
from support.hashes import hash_text


def total_bytes(store):
    return sum(bucket.size for bucket in store.buckets())


def test_status_counts_cells_fragments_and_bytes(fragmented):
    datasets.append(fragmented, datasets.batches(3, rows=1, first=0), datasets.one_cell_row)
    [(worst, _)] = fragmented.cells().most_common(1)

    status = report("status", fragmented.url)

    assert (status["format"], status["ref"], status["version"]) == ("dreamdb", "main", hash_text(fragmented.tip()))
    [field] = status["fields"]
    histogram = field.pop("histogram")
    expected = {
        "field": "embedding",
        "modality": "embedding.f32.dim=8.bucketed",
        "kind": "embedding",
        "cells": 4,
        "fragments": 19,
        "bytes": total_bytes(fragmented),
        "worst_cell": {"key": worst, "fragments": 7},
        "skipped": None,
    }
    assert {key: field[key] for key in expected} == expected
    assert sum(step["cells"] for step in histogram) == 4


def test_status_lists_every_field_with_its_kind(store):
    datasets.mixed(store)

    fields = {field["field"]: field for field in report("status", store.url)["fields"]}

    kinds = {"embedding": "embedding", "photo": "other"} | dict.fromkeys(datasets.SCALAR_FIELDS, "scalar")
    assert {name: field["kind"] for name, field in fields.items()} == kinds
    assert fields["label"]["fragments"] == 4


def test_an_empty_dataset_has_nothing_to_report_or_do(store):
    datasets.raw(store, anchors=[])

    [field] = report("status", store.url)["fields"]

    assert (field["cells"], field["fragments"], field["worst_cell"]) == (0, 0, None)
    assert report("plan", store.url)["merges"] == []
    assert report("compact", store.url)["manifest"] is None


def test_plan_predicts_what_compact_does(fragmented):
    size = total_bytes(fragmented)

    plan = report("plan", fragmented.url, "--strategy", "full")
    outcome = report("compact", fragmented.url)

    merges = sorted((merge["field"], merge["group"], merge["inputs"], merge["outputs"]) for merge in plan["merges"])
    assert merges == [("embedding", cell, 4, 1) for cell in ("00", "01", "10", "11")]
    assert (plan["fragments_before"], plan["fragments_after"]) == (16, len(fragmented.buckets()))
    assert plan["bytes"] == sum(merge["bytes"] for merge in plan["merges"]) == size
    assert outcome["merges"] == 4


@pytest.mark.parametrize(
    ("flags", "merges"),
    [([], 8), (["--threshold", 3], 8), (["--threshold", 4], 0), (["--max-cells", 3], 3), (["--modality", "second"], 4)],
    ids=str,
)
def test_plan_honours_the_selection_flags(store, flags, merges):
    datasets.two_embeddings(store)

    assert len(report("plan", store.url, "--strategy", "full", *flags)["merges"]) == merges


@pytest.mark.parametrize(("appends", "inputs"), [(3, []), (8, [8]), (16, [8, 8])])
def test_a_tiered_plan_merges_eight_similar_fragments_at_a_time(store, appends, inputs):
    datasets.one_cell(store, appends)

    assert [merge["inputs"] for merge in report("plan", store.url, "--strategy", "tiered")["merges"]] == inputs


def test_verify_reads_every_bucket(fragmented):
    verdict = report("verify", fragmented.url)

    assert (verdict["ok"], verdict["problems"]) == (True, [])
    assert verdict["objects"] >= 16
    assert verdict["bytes"] >= total_bytes(fragmented)


def test_compact_reports_the_new_manifest_and_the_work_done(fragmented):
    size_before = total_bytes(fragmented)

    outcome = report("compact", fragmented.url)

    assert outcome["manifest"] == hash_text(fragmented.tip())
    assert (outcome["conflicts"], outcome["refused"]) == (0, [])
    assert outcome["bytes_read"] >= size_before
    assert outcome["bytes_written"] >= total_bytes(fragmented)


@pytest.mark.parametrize("command", ["status", "plan", "verify"])
def test_a_reporting_command_prints_text_and_writes_nothing(fragmented, command):
    before = fragmented.contents()

    text = run(command, fragmented.url).stdout

    assert text.strip()
    assert not text.startswith("{")
    assert fragmented.contents() == before
