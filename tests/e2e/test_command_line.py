"""Help, URLs, mistakes and progress."""

import json
import re

import pytest

from support import datasets
from support.binary import EXIT_USAGE, report, run
from support.terminal import run_on_terminal

ERASE_LINE = "\x1b[2K"


def test_help_lists_and_explains_every_command():
    commands = re.findall(r"(?m)^  ([a-z][a-z-]+)  +[A-Z]", run("--help").stdout)

    assert {"run", "compact", "status", "plan", "verify", "gc", "restore", "check-config", "demo"} < set(commands)
    for command in set(commands) - {"help"}:
        assert f"compactd {command}" in run(command, "--help").stdout


@pytest.mark.parametrize("url", ["{root}", "{root}/", "file://{root}", "store", "./store"])
def test_a_local_url_may_be_a_path(fragmented, url):
    outcome = report("compact", url.format(root=fragmented.root), cwd=fragmented.root.parent)

    assert outcome["cells_compacted"] == 4
    assert fragmented.worst_cell() == 1


def test_a_missing_path_is_named_with_its_neighbours_and_not_created(fragmented):
    typo = fragmented.root.with_name("stoer")
    fragmented.copy("of-vectors")

    error = run("compact", typo, expect=EXIT_USAGE).error

    assert str(typo) in error
    assert "store-of-vectors" in error
    assert not typo.exists()


def test_the_parent_of_a_dataset_is_answered_with_the_datasets_in_it(fragmented):
    fragmented.copy("of-vectors")

    assert "store-of-vectors" in run("compact", fragmented.root.parent, expect=EXIT_USAGE).error


@pytest.mark.parametrize("command", ["compact", "status", "plan", "verify"])
def test_a_wrong_ref_is_answered_with_the_refs_that_exist(fragmented, command):
    fragmented.open().branch("team/experiment")

    error = run(command, fragmented.url, "--ref", "mian", expect=EXIT_USAGE).error

    assert [name for name in ("mian", "main", "team/experiment") if name not in error] == []


@pytest.mark.parametrize("command", ["compact", "plan"])
def test_a_wrong_modality_is_answered_with_the_modalities_that_exist(store, command):
    datasets.two_embeddings(store)

    error = run(command, store.url, "--modality", "embedding.f32.dim=9.bucketed", expect=EXIT_USAGE).error

    assert "dim=9" in error
    assert [node["modality"] for node in store.nodes().values() if node["modality"] not in error] == []


@pytest.mark.parametrize(("flag", "value"), [("--threshold", 0), ("--max-cells", "many"), ("--strategy", "fastest")])
def test_a_bad_flag_value_is_a_usage_error(fragmented, flag, value):
    tip = fragmented.tip()

    assert flag.lstrip("-") in run("compact", fragmented.url, flag, value, expect=EXIT_USAGE).error
    assert fragmented.tip() == tip


def test_json_logs_go_to_standard_error_and_leave_the_report_clean(fragmented):
    result = run("--log-format", "json", "--log-level", "debug", "compact", fragmented.url, "--json")

    assert result.json()["cells_compacted"] == 4
    records = [json.loads(line) for line in result.stderr.splitlines()]
    assert records
    assert all(record["message"] for record in records)


def test_a_terminal_gets_a_progress_bar(fragmented):
    result = run_on_terminal("compact", fragmented.url)

    assert ERASE_LINE in result.stderr
    assert fragmented.worst_cell() == 1


def test_a_pipe_gets_no_escape_codes(fragmented):
    result = run("compact", fragmented.url)

    assert "\x1b" not in result.stdout + result.stderr
