import numpy as np
import pytest

from jfbayes.binning import bins_of


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("edges", [0, 1, 13, 128, 129])
@pytest.mark.parametrize("shape", [(), (7,), (40_000,), (50, 60)])
def test_the_bins_are_those_of_searchsorted(rng, side, edges, shape):
    cuts = np.sort(rng.normal(size=edges).round(1))  # With ties, among themselves and with the values.
    values = rng.choice(np.r_[rng.normal(size=99).round(1), np.nan, np.inf, -np.inf], shape)
    np.testing.assert_array_equal(bins_of(cuts, values, side), np.searchsorted(cuts, values, side), strict=True)
