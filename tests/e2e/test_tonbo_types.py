"""Tonbo tables are merged whatever their column types. The host checks every cell that it reads."""

import pytest

from support.binary import run
from support.tonbo import (
    DICTIONARY_VALUE_TYPES,
    INNER_TYPES,
    INTEGER_TYPES,
    NESTINGS,
    SCALAR_TYPES,
    UNSCANNABLE_KEY_TYPES,
    Table,
)

LABEL = "Dictionary(Int8, Utf8)"
FAMILIES = {
    "scalars": SCALAR_TYPES,
    "dictionary keys": [f"Dictionary({key}, {value})" for key in INTEGER_TYPES for value in ("Utf8", "Int64")],
    "dictionary values": [f"Dictionary(Int16, {value})" for value in [*DICTIONARY_VALUE_TYPES, "FixedSizeBinary(5)"]],
    "nested once": [nesting.format(inner) for nesting in NESTINGS for inner in ("Float64", "Dictionary(Int32, Utf8)")],
    "inner types": [f"List({inner})" for inner in INNER_TYPES],
    "nested twice": [outer.format(inner.format("Utf8")) for outer in NESTINGS for inner in NESTINGS],
}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_type_of_value_is_merged(store, family):
    table = Table(store, value_types=FAMILIES[family])
    with table.host() as host:
        table.fragment(host, ssts=3, rows=40, keys=80)
        run("verify", table.url)

        run("compact", table.url)

        assert len(table.ssts()) == 1
        table.assert_fully_merged()
        table.check(host)


def test_values_that_tonbo_stores_but_cannot_return_are_merged(store):
    dictionaries = [f"Dictionary(Int8, {value})" for value in ("UInt32", "UInt64", "Date32", "Timestamp(ms)")]
    others = ['Timestamp(ms, "+02:00")', "Decimal128(20, 2)", "Float16", "Utf8View"]
    table = Table(store, value_types=[*INNER_TYPES, *dictionaries, *others])
    with table.host() as host:
        table.fragment(host, ssts=3, rows=40, keys=80)

    run("compact", table.url)

    table.assert_fully_merged()


@pytest.mark.parametrize("key_type", UNSCANNABLE_KEY_TYPES)
def test_keys_that_tonbo_stores_but_cannot_scan_are_merged(store, key_type):
    table = Table(store, [key_type])
    with table.host() as host:
        table.fragment(host, ssts=3, rows=40, keys=80)
    run("verify", table.url)

    run("compact", table.url)

    table.assert_fully_merged()


def check_in_ranges(table, host, keys, step):
    """Tonbo returns up to 1,024 rows with one dictionary, so it can read such a table only a few rows at a time."""
    found = {}
    for low in range(0, keys, step):
        found |= host.scan("scan_range", low=low, high=low + step - 1)
    assert found == table.model


@pytest.mark.parametrize(
    "value_type",
    [
        LABEL,
        "Dictionary(UInt8, LargeBinary)",
        "Dictionary(Int8, Int64)",
        "Dictionary(Int8, FixedSizeBinary(5))",
        *(nesting.format(LABEL) for nesting in NESTINGS),
    ],
)
def test_dictionaries_whose_union_outgrows_their_key_type_are_merged(store, value_type):
    table, ssts, keys = Table(store, ["Int64"], [value_type]), 8, 400
    with table.host() as host:
        for first in range(ssts):
            table.flush(host, {(key,): key + 1 for key in range(first, keys, ssts)})

        # So little memory takes rounds, whose scratch files have the same limit.
        run("compact", table.url, "--memory-budget", "8MiB")

        [merged] = table.ssts()
        assert merged["stats"]["bytes"] < 100_000
        table.assert_fully_merged()
        check_in_ranges(table, host, keys, step=50)


def test_a_table_whose_labels_change_over_time_is_scanned_whole_after_a_merge(store):
    table = Table(store, ["Int64"], [LABEL])
    with table.host() as host:
        for batch in range(4):
            table.flush(host, {(batch * 1100 + row,): batch * 100 + row % 45 for row in range(1100)})

        run("compact", table.url)

        assert host.call("sweep") == 4
        table.assert_fully_merged()
        table.check(host)


def test_a_column_of_nothing_but_nans_or_nulls_is_merged(store):
    table = Table(store, ["Int64"], ["Float64", LABEL, "List(Float32)"])
    nan, null = 1, 5
    with table.host() as host:
        for value in (nan, null):
            for _ in range(2):
                table.flush(host, {(key,): value for key in range(10)})

            run("compact", table.url)

            table.assert_fully_merged()
            table.check(host)
