"""A quick set of the generated histories of RFDB. `tests/histories` plays them all."""

import pytest

from histories.engine import assert_no_difference
from histories.rfdb import SYSTEM


@pytest.mark.parametrize("seed", range(8))
def test_a_history_reads_the_same_with_and_without_compactd(seed):
    assert_no_difference(SYSTEM, seed)
