"""An interval for the test error, from its estimate and the standard error over rows."""

import math
from numbers import Real
from statistics import NormalDist

_SHARE_OF_GAP = 1 / 8  # As much as five folds can be too high.
ONSAGER_WIDENING = 1.5  # On real data, its errors spread over about that many standard errors.


def check_coverage(coverage: float) -> None:
    if not isinstance(coverage, Real) or not 0 < float(coverage) < 1:
        raise ValueError(
            f"coverage must be a number strictly between 0 and 1, such as 0.9; got {coverage!r}."
        )


def error_interval(
    error: float,
    standard_error: float,
    folds: int | None,
    coverage: float,
    positive: bool,
    gap: float = 0.0,
) -> tuple[float, float]:
    """A normal interval, widened because the rows' losses are not independent.

    Every row helps to train the models that score the others. For ``K`` folds the widening is
    ``sqrt(1 + K / (K - 1))``, as in Nadeau and Bengio's corrected t. ``folds=None`` stands for the
    Onsager method. If the loss is never negative (``positive``), the interval is symmetric on the
    log scale: a sample that misses the rare large losses has both a low mean and a low spread.

    Two biases grow with the ``gap``. The copies lack rows: if the test and the training error lie
    ``c / n`` on either side of their limit, the estimate is ``gap / (2 (K - 1))`` too high. And
    features that were scaled on all rows make it too low, for which the allowance is empirical.

    >>> [round(bound, 2) for bound in error_interval(1.0, 0.1, 5, 0.95, positive=True)]
    [0.75, 1.34]
    """
    check_coverage(coverage)
    widening = ONSAGER_WIDENING if folds is None else math.sqrt(1 + folds / (folds - 1))
    margin = -NormalDist().inv_cdf((1 - coverage) / 2) * widening * standard_error
    if math.isnan(error + margin):
        return math.nan, math.nan
    gap = gap if folds and gap > 0 else 0.0
    low, high = error - gap / (2 * ((folds or 2) - 1)), error + _SHARE_OF_GAP * gap
    if not positive:
        return low - margin, high + margin
    if error <= 0:
        return 0.0, margin
    factor = math.exp(min(margin / error, 700))  # Beyond that, exp overflows.
    return low / factor, high * factor
