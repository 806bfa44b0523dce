"""A quick set of generated Tonbo histories. `tests/histories tonbo` plays the full one."""

import pytest

from histories.engine import assert_no_difference
from histories.tonbo import SYSTEM


@pytest.mark.parametrize("seed", range(10))
def test_a_history_reads_the_same_with_and_without_compactd(seed):
    assert_no_difference(SYSTEM, seed)
