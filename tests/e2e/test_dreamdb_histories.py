"""A quick set of generated DreamDB histories. `tests/histories` plays the full set."""

import pytest

from histories.dreamdb import SYSTEM
from histories.dreamdb.play import COMPACTD_STEPS, SDK_STEPS
from histories.engine import assert_no_difference

SEEDS = range(24)


@pytest.mark.parametrize("seed", SEEDS)
def test_compactd_makes_no_difference(seed):
    assert_no_difference(SYSTEM, seed)


def test_every_step_is_drawn_and_can_be_played():
    drawn = {step.name for seed in range(200) for step in SYSTEM.steps(seed)}

    assert drawn == {"create", *SDK_STEPS, *COMPACTD_STEPS}
