"""Which form of the correction a run gets, where it can be trusted, and what is said if not."""

from collections.abc import Iterable
from typing import Any

import torch

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices
from torch_gen_est.onsager.correction import Observation
from torch_gen_est.onsager.features import FeatureStatistics

# All warnings here are of one kind, so that only the first is given.
_KIND = "regime"


def recursion_shortfall(statistics: FeatureStatistics, width: int) -> str | None:
    """Say why the recursion's model of the features does not fit these, or return None."""
    problem = _too_few_dimensions(statistics, width, limits.DIMENSIONS_FOR_RECURSION)
    if problem:
        return problem
    if statistics.unevenness > limits.MOST_UNEVENNESS:
        return f"the rows' squared lengths vary by {statistics.unevenness:.0%} of their mean"
    if statistics.relatives > limits.MOST_RELATIVES:
        return f"about {statistics.relatives:.0%} of the rows are much like another row"
    return None


def tangents_shortfall(statistics: FeatureStatistics, width: int) -> str | None:
    """Say why leaving a row out changes too much for the tangents to follow, or return None."""
    problem = _too_few_dimensions(statistics, width, limits.DIMENSIONS_FOR_TANGENTS)
    if problem:
        return problem
    if statistics.twins > limits.MOST_TWINS:
        return f"about {statistics.twins:.0%} of the rows have a near-duplicate"
    return None


def curvature_for(statistics: FeatureStatistics, width: int) -> Curvature:
    """Choose the recursion's kind of curvature.

    The Hessian is more accurate, but with few dimensions its negative part blows up.
    """
    few = _too_few_dimensions(statistics, width, limits.DIMENSIONS_FOR_HESSIAN)
    return "gauss-newton" if few else "hessian"


def blocks_for(strides: int) -> int:
    """Return into how many blocks the recursion merges its strides. A longer past needs more."""
    if strides < 96:
        return 8
    if strides < 180:
        return 16
    return 24


def curvature_life(steps: int) -> int:
    """Return for how many steps a curvature serves. It changes fastest at the start."""
    return min(32, 1 + steps // 6)


def check_interval(steps: int) -> int:
    """Return after how many steps the features and the loss's gradient are checked again."""
    return min(8, 1 + steps // 4)


def tracked_rows_for(width: int) -> int:
    """Return how many rows to track for a first layer of this width.

    A wider layer gets fewer, since each row costs more and averages over more entries.
    """
    return max(16, min(128, 128 * 12**2 // width**2))


def spread_rows_for(steps_in_epoch: int) -> int:
    """Return how many tracked rows suffice inside the regime, if they span the residuals.

    Fewer are needed with full batches, as each row is then in every step.
    """
    return 32 if steps_in_epoch == 1 else 64


def _too_few_dimensions(statistics: FeatureStatistics, width: int, per_unit: int) -> str | None:
    """Return the problem, if the features have under ``per_unit`` dimensions for each unit."""
    found = statistics.spectrum.effective_dimension
    needed = per_unit * width
    if found >= needed:
        return None
    return (
        f"the features' effective dimension is {found:.0f}, and the Onsager correction needs "
        f"{needed} for a first layer of width {width}"
    )


class Stiffness:
    """Measures the share of its residual that a row's step removes: the mean of ``lr |x|^2 |L|``.

    Near 1, training is at the edge of stability, and the noise of sampled rows and merged blocks
    can tip the recursion over it.

    Args:
        kind: The kind of curvature L to read from the observations.
        observations: The steps to begin with.
    """

    def __init__(self, kind: Curvature, observations: Iterable[Observation] = ()) -> None:
        self._kind = kind
        self._rows = 0
        self._total: Any = 0.0  # It stays on the device, as a tensor, until a verdict is needed.
        for observation in observations:
            self.add(observation)

    def add(self, observation: Observation) -> None:
        """Count the tracked rows of one step."""
        curvature = observation.curvatures[self._kind]
        norms = torch.linalg.vector_norm(curvature, dim=(1, 2))
        self.add_rows(len(curvature), observation.rule.lr * norms.sum())

    def add_rows(self, rows: int, total: Any) -> None:
        """Count so many rows, whose ``lr |L|`` sum to ``total``, a number or a tensor."""
        self._total += total
        self._rows += rows

    def clear(self) -> None:
        """Forget the steps so far."""
        self._total = 0.0
        self._rows = 0

    def shortfall(self, mean_length: float) -> str | None:
        """Say why the steps are too large for the recursion, or return None if they are not."""
        share = mean_length * float(self._total) / max(self._rows, 1)
        if not share > limits.MOST_STIFFNESS:
            return None
        return f"the learning rate is so high that one step removes {share:.0%} of a row's residual"


def isotropy_shortfall(fitted: Spectrum, mean_length: float, assumed: float) -> str | None:
    """Return the problem, if the features are far from ``assumed`` independent ones of variance 1.

    It is worded to follow the name of the method.
    """
    found, variance = fitted.effective_dimension, mean_length / assumed
    has_unit_variance = limits.LEAST_PAPER_VARIANCE < variance < limits.MOST_PAPER_VARIANCE
    if has_unit_variance and found >= limits.LEAST_PAPER_DIMENSION_SHARE * assumed:
        return None
    return (
        f"assumes independent features of unit variance. These have mean square {variance:.2g} "
        f"and {found:.0f} effective dimensions of {assumed:.0f}, so the estimate can be several "
        "times too high."
    )


def check_isotropy(notices: Notices, statistics: FeatureStatistics, isotropic: Spectrum) -> None:
    """Warn if the features are far from the ``isotropic`` ones that the paper assumes."""
    shortfall = isotropy_shortfall(statistics.spectrum, statistics.mean_length, isotropic.counts[0])
    if shortfall:
        notices.warn(_KIND, f'method="paper" {shortfall} Use method="auto".')


def warn_of_features(notices: Notices, shortfall: str, tangents: bool) -> None:
    """Warn that the features do not suit the form in use: the tangents, or else the recursion."""
    expected = "5 to 50% off" if tangents else "20 to 50% off, mostly too low"
    notices.warn(
        _KIND,
        f"This run is outside the regime of the estimate: {shortfall}. Late in training, expect "
        f'it to be {expected}. method="folds" has no such limit.',
    )


def warn_of_steps(notices: Notices, shortfall: str, epoch: int) -> None:
    """Warn that the steps of an epoch, counted from one, were too large for the recursion."""
    notices.warn(
        _KIND,
        f"In epoch {epoch} this run is outside the regime of the estimate: {shortfall}. It can be "
        'several times too high. Lower the rate, or use method="folds".',
    )
