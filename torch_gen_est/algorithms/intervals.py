"""Intervals for a test error, and for the difference of two, from standard errors over rows."""

import math
from numbers import Real
from statistics import NormalDist

from scipy.special import stdtrit

# The upper bound allows for an estimate that is too low by this share of the gap. That is as much
# as an estimate from five folds can be too high.
_SHARE_OF_GAP = 1 / 8
# On real data, the Onsager estimate's errors spread over about this many standard errors.
ONSAGER_WIDENING = 1.5
# The true difference of two models' errors lies this many times as far from its estimate as the
# rows' paired differences suggest, because the copies are not the models. It was measured.
_DIFFERENCE_WIDENING = 2.0
# ``math.exp`` overflows a little beyond this.
_LARGEST_EXPONENT = 700


def check_coverage(coverage: float) -> None:
    """Raise ``ValueError`` unless ``coverage`` is a number strictly between 0 and 1."""
    if not isinstance(coverage, Real) or not 0 < float(coverage) < 1:
        raise ValueError(
            f"coverage must be a number strictly between 0 and 1, such as 0.9; got {coverage!r}."
        )


def widening(folds: int | None) -> float:
    """How many times the standard error over rows an estimate's own error is taken to be."""
    return ONSAGER_WIDENING if folds is None else math.sqrt(1 + folds / (folds - 1))


def quantile(coverage: float, draws: int | None = None) -> float:
    """Return how many standard errors an interval spans to each side, with so many draws."""
    if draws is None:
        return -NormalDist().inv_cdf((1 - coverage) / 2)
    return float(stdtrit(draws - 1, (1 + coverage) / 2))  # Student's t, or NaN for a single draw.


def error_interval(
    error: float,
    standard_error: float,
    folds: int | None,
    coverage: float,
    positive: bool,
    gap: float = 0.0,
    draws: int | None = None,
) -> tuple[float, float]:
    """Return ``(low, high)`` for the test error, around its estimate ``error``.

    The interval is a normal one, widened because the rows' losses are not independent: every row
    helps to train the models that score the others. For ``K`` folds the widening is
    ``sqrt(1 + K / (K - 1))``, as in Nadeau and Bengio's corrected t.

    Args:
        folds: K, or None for the Onsager method.
        positive: Whether the loss is never negative. The interval is then symmetric on the log
            scale, as a sample that misses the rare large losses has a low mean and a low spread.
        gap: The estimate less the training error. Under folds, two biases grow with it. The copies
            lack rows: if the test and the training error lie ``c / n`` on either side of their
            limit, the estimate is ``gap / (2 (K - 1))`` too high. And features that were scaled on
            all rows make it too low, for which the allowance is empirical.
        draws: How many groups the standard error is taken over. The interval is then Student's.

    >>> [round(bound, 2) for bound in error_interval(1.0, 0.1, 5, 0.95, positive=True)]
    [0.75, 1.34]
    """
    check_coverage(coverage)
    margin = quantile(coverage, draws) * widening(folds) * standard_error
    if math.isnan(error + margin):
        return math.nan, math.nan
    low = high = error
    if folds and gap > 0:
        low = error - gap / (2 * (folds - 1))
        high = error + _SHARE_OF_GAP * gap
    if not positive:
        return low - margin, high + margin
    if error <= 0:
        return 0.0, margin
    factor = math.exp(min(margin / error, _LARGEST_EXPONENT))
    return low / factor, high * factor


def difference_margin(standard_error: float, draws: int, gaps: float, coverage: float) -> float:
    """Return half the width of an interval for the difference of two test errors.

    Args:
        standard_error: That of the mean of the paired differences, over so many ``draws``.
        gaps: The difference of the two runs' gaps. Each estimate's bias grows with its gap, so
            only that part of the biases does not cancel.

    >>> round(difference_margin(0.01, 400, 0.0, 0.95), 3)
    0.039
    """
    t = quantile(coverage, draws)
    return t * _DIFFERENCE_WIDENING * standard_error + _SHARE_OF_GAP * abs(gaps)
