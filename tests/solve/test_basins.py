"""A start inside the right basin stays in it."""

import pytest

from experiments.benchmarks import basins


@pytest.mark.parametrize("family", basins.FAMILIES)
def test_no_more_are_lost_than_by_scipy(family):
    seeds = range(1000, 1034)
    peer = basins.lost(family, basins.scipy_lbfgsb, seeds)
    assert basins.lost(family, basins.ours, seeds) <= peer + 1


def test_a_line_that_starts_on_its_flank_does_not_leap():
    assert basins.lost(basins.spectrum, basins.ours, [0, 33, 43, 82]) == 0
