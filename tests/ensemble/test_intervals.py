import math

import numpy as np
import pytest
from scipy import stats

from torch_gen_est.algorithms.intervals import error_interval


def test_the_bounds_are_normal_or_log_normal_quantiles():
    spread = 0.2 * math.sqrt(1 + 5 / 4)
    assert error_interval(-3, 0.2, 5, 0.9, False) == pytest.approx(
        stats.norm.interval(0.9, -3, spread)
    )
    expected = stats.lognorm.interval(0.9, spread / 3, scale=3)
    assert error_interval(3, 0.2, 5, 0.9, True) == pytest.approx(expected)


@pytest.mark.parametrize("folds", [5, None])
def test_the_mean_of_skewed_losses_is_covered(folds):
    samples = np.random.default_rng(0).chisquare(1, (300, 50))
    bounds = [error_interval(s.mean(), stats.sem(s), folds, 0.95, True) for s in samples]
    assert np.mean([low <= 1 <= high for low, high in bounds]) >= 0.95


@pytest.mark.parametrize("positive", [False, True])
def test_edges(positive):
    assert np.isnan(error_interval(math.nan, 1, 5, 0.95, positive)).all()
    assert np.isnan(error_interval(0, math.nan, None, 0.95, positive)).all()
    assert error_interval(0, 0, 5, 0.95, positive) == (0, 0)
    assert error_interval(1e-9, 1, 5, 0.95, positive)[1] > 1
    with pytest.raises(ValueError, match="between 0 and 1"):
        error_interval(1, 1, 5, 95, positive)


def test_the_lower_bound_allows_for_the_rows_that_the_copies_lack():
    """Least squares with 40 features and unit noise has the errors 1 + 40 / n and 1 - 40 / n."""
    rows, copy_rows = 1000, 800
    estimate = 1 + 40 / copy_rows
    low, high = error_interval(estimate, 0.0, 5, 0.95, True, gap=estimate - (1 - 40 / rows))
    assert low == pytest.approx(1 + 40 / rows, abs=2e-3)
    assert high - estimate == pytest.approx(estimate - low)
