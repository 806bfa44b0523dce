"""`check-config`, and the daemon's refusal of a file that it rejects."""

import pytest

from support.binary import EXIT_USAGE, REPOSITORY, run
from support.daemon import dataset_config, write_config


def test_a_config_with_every_kind_of_setting_is_accepted_without_compacting(fragmented, tmp_path):
    config = tmp_path / "compactd.toml"
    config.write_text(f"""
        interval = "30s"
        max_shard_concurrency = 2
        memory_budget = "512MiB"

        [metrics]
        listen = "127.0.0.1:0"

        [[dataset]]
        url = "{fragmented.root}"
        ref = "main"
        min_publish_interval = "5m"

        [dataset.policy]
        strategy = "tiered"
        segments_per_merge = 8
    """)
    before = fragmented.contents()

    assert run("check-config", config).stdout.strip()
    assert fragmented.contents() == before


def test_only_the_url_is_required(fragmented, tmp_path):
    config = tmp_path / "compactd.toml"
    config.write_text(f'[[dataset]]\nurl = "{fragmented.root}"\n')

    assert isinstance(run("check-config", config, "--json").json(), dict)


@pytest.mark.parametrize("command", [["check-config"], ["run", "--config"]], ids=lambda command: command[0])
@pytest.mark.parametrize(
    ("settings", "policy", "named"),
    [
        ({"intervall": "1s"}, {}, "intervall"),
        ({"interval": "soon"}, {}, "interval"),
        ({}, {"strategy": "fastest"}, "fastest"),
        ({}, {"strategy": "tiered", "segments_per_merge": 1}, "segments_per_merge"),
    ],
    ids=["unknown_key", "bad_duration", "unknown_strategy", "merge_of_one"],
)
def test_a_bad_setting_is_named(store, tmp_path, command, settings, policy, named):
    config = write_config(tmp_path / "compactd.toml", dataset_config(store, **policy), **settings)

    assert named in run(*command, config, expect=EXIT_USAGE).error.replace(str(tmp_path), "")


def test_a_missing_file_is_named(tmp_path):
    assert "absent.toml" in run("check-config", tmp_path / "absent.toml", expect=EXIT_USAGE).error


def test_the_environment_overrides_the_file(fragmented, tmp_path):
    config = write_config(tmp_path / "compactd.toml", dataset_config(fragmented))

    result = run("check-config", config, env={"COMPACTD_INTERVAL": "soon"}, expect=EXIT_USAGE)

    assert "interval" in result.error.lower()
    assert "leveled" not in run("check-config", config).stdout
    assert "leveled" in run("check-config", config, env={"COMPACTD_DATASET_POLICY_STRATEGY": "leveled"}).stdout


def test_example_config_prints_the_annotated_example():
    assert run("example-config").stdout.strip() == (REPOSITORY / "config/compactd.example.toml").read_text().strip()
