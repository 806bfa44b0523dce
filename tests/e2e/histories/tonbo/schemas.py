"""Random column types."""

from random import Random

from support.tonbo import DICTIONARY_VALUE_TYPES, INNER_TYPES, INTEGER_TYPES, KEY_TYPES, NESTINGS, SCALAR_TYPES

# Tonbo returns a scan's rows with one dictionary, which has to fit an 8-bit key with two values for each row.
KEYS = 60
# With an 8-bit dictionary in a fixed-size list or a map, Tonbo panics when it seals rows that its WAL has replayed.
NESTINGS_OF_NARROW_DICTIONARIES = [nesting for nesting in NESTINGS if not nesting.startswith(("Fixed", "Map"))]


def key_types(random: Random) -> list[str]:
    return random.choices(KEY_TYPES, k=random.choice([1, 1, 2, 3]))


def value_type(random: Random, depth: int = 0) -> str:
    kind = random.choice(["scalar", "dictionary", "nested"] if depth < 2 else ["scalar", "dictionary"])
    if kind == "nested":
        return random.choice(NESTINGS).format(value_type(random, depth + 1))
    if kind == "dictionary":
        key = random.choice([key for key in INTEGER_TYPES if not key.endswith("Int8")])
        return f"Dictionary({key}, {random.choice(DICTIONARY_VALUE_TYPES)})"
    return random.choice([*SCALAR_TYPES, *(f"List({inner})" for inner in INNER_TYPES)])


def value_types(random: Random) -> list[str]:
    types = [value_type(random) for _ in range(random.randint(1, 4))]
    if random.random() < 0.5:
        narrow = f"Dictionary({random.choice(['Int8', 'Int8', 'UInt8'])}, {random.choice(DICTIONARY_VALUE_TYPES)})"
        types.append(random.choice(["{}", "{}", *NESTINGS_OF_NARROW_DICTIONARIES]).format(narrow))
    return types
