"""A config file means the same however it was saved or typed, and a mistake is named."""

import shutil

import pytest

from support import datasets
from support.binary import EXIT_USAGE, report, run
from support.store import DiskStore

FOLDER = "mes données"
PLAIN = """\
interval = "90s"
memory_budget = "536870912"

[log]
format = "json"
level = "warn"

[[dataset]]
url = "{root}"
min_publish_interval = "120s"

[dataset.policy]
strategy = "time-window"
segments_per_merge = 4
"""


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    store = DiskStore(tmp_path_factory.mktemp("forms") / "store")
    store.root.mkdir()
    datasets.raw(store)
    return shutil.move(store.root, store.root.with_name(FOLDER))


def save(root, text=PLAIN, encoding="utf-8"):
    path = root.with_name("ma configuration é.toml")
    path.write_bytes(text.format(root=root).encode(encoding))
    return path


def changed(old, new):
    assert old in PLAIN
    return PLAIN.replace(old, new)


@pytest.fixture(scope="module")
def plain(root):
    return report("check-config", save(root))


@pytest.mark.parametrize("newline", ["\n", "\r\n"], ids=["lf", "crlf"])
@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["bare", "bom"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_the_way_of_saving_makes_no_difference(root, plain, encoding, mark, newline):
    assert report("check-config", save(root, mark + PLAIN.replace("\n", newline), encoding)) == plain


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("time-window", "Time-Window"),
        ("time-window", "time_window"),
        ("time-window", "TIME_WINDOW"),
        ("json", "JSON"),
        ("warn", "Warn"),
        ("90s", "1m 30s"),
        ("90s", "90 Seconds"),
        ("120s", "2 minutes"),
        ("536870912", "512MiB"),
        ("536870912", "512 mib"),
        ("{root}", "{root}/"),
        ("{root}", "file://{root}"),
        ("{root}", "file://{root}/"),
        ("{root}", FOLDER),
        ("{root}", f"./{FOLDER}/"),
    ],
)
def test_the_way_of_typing_makes_no_difference(root, plain, tmp_path, old, new):
    assert report("check-config", save(root, changed(old, new)), cwd=tmp_path) == plain


def test_a_size_can_be_a_decimal_fraction(root):
    assert report("check-config", save(root, changed("536870912", "1.5 GB")))["memory_budget_bytes"] == 1_500_000_000


@pytest.mark.parametrize(
    ("old", "new"),
    [("time-window", "tiered"), ("90s", "91s"), ("120s", "3 minutes"), ("536870912", "512MB")],
)
def test_another_value_shows_in_the_report(root, plain, old, new):
    """Without this, equal reports would prove nothing."""
    assert report("check-config", save(root, changed(old, new))) != plain


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("memory_budget", "memory_budjet", ["`memory_budjet`", "`memory_budget`"]),
        ("segments_per_merge", "segment_per_merge", ["segment_per_merge`", "`segments_per_merge`"]),
        ("url", "uri", ["uri`", "`url`"]),
        ("merge = 4", "merge = 2.6", ["segments_per_merge", "2.6"]),
        ("merge = 4", "merge = 1", ["segments_per_merge"]),
        ("[[dataset]]", '[[dataset]]\nurl = "{root}"\n[[dataset]]', ["dataset[2]", "duplicate"]),
        ("[[dataset]]", f'[[dataset]]\nurl = "./{FOLDER}/"\n[[dataset]]', ["dataset[2]", "duplicate"]),
    ],
    ids=["unknown", "unknown_in_policy", "misspelt_url", "fraction", "merge_of_one", "duplicate", "respelt_duplicate"],
)
def test_a_mistake_is_named(root, old, new, named):
    error = run("check-config", save(root, changed(old, new)), expect=EXIT_USAGE).error

    assert [word for word in named if word not in error] == [], error


def test_a_latin_1_file_is_refused_by_line(root):
    error = run("check-config", save(root, encoding="latin-1"), expect=EXIT_USAGE).error

    assert "line 9 " in error
    assert "UTF-8" in error
