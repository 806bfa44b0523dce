"""A setting that can have no effect draws a warning that names it, and is no error."""

import pytest

from support.binary import run
from support.daemon import daemon, dataset_config, write_config

WARNING = "a setting has no effect"


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"max_sst_size": "1MiB", "level0_threshold": 2}, {"max_sst_size", "level0_threshold"}),
        ({"policy": {"strategy": "full", "level0_trigger": 3}}, {"policy.level0_trigger"}),
        ({"field": {"embedding": {"window": "1h"}}}, {"field.embedding.window"}),
        ({"cut_source_lineage": True}, {"cut_source_lineage"}),
        ({"health_interval": "off", "field": {"embedding": {"threshold": 2}}}, set()),
    ],
)
def test_the_daemon_names_it_once_and_works(fragmented, tmp_path, keys, named):
    with daemon(tmp_path, dataset_config(fragmented) | keys) as running:
        running.wait_for_metric("compactd_fragments", 4)

    assert sorted(record["key"] for record in running.logs(WARNING)) == sorted(named)


def test_a_misspelt_field_is_named_once(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented) | {"field": {"embeding": {"strategy": "full"}}}) as running:
        running.wait_for_metric("compactd_fragments", 4)

    assert [record["field"] for record in running.logs() if "no such field" in record["message"]] == ["embeding"]


def test_check_config_names_what_it_can_know_without_the_store(fragmented, tmp_path):
    config = write_config(tmp_path / "compactd.toml", dataset_config(fragmented, "tiered", threshold=5))

    assert "policy.threshold" in run("check-config", config).stderr


def test_a_command_warns_of_the_operators_flags_and_not_of_its_own(fragmented):
    assert run("plan", fragmented.url, "--threshold", 2).stderr == ""
    assert "policy.threshold" in run("plan", fragmented.url, "--strategy", "tiered", "--threshold", 2).stderr
