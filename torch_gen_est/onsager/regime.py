"""Which form of the correction a run gets, where it can be trusted, and what is said if not."""

from collections.abc import Iterable
from typing import Any

import torch

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base.errors import EARLY_EPOCHS, Notices
from torch_gen_est.onsager.assumptions import unsupported
from torch_gen_est.onsager.correction import Observation
from torch_gen_est.onsager.features import FeatureStatistics
from torch_gen_est.step.record import Clock

# These limits were measured; see docs/how-it-works.md.
# The features' effective dimension that is needed for each unit of the first layer: for the
# Hessian to be stable in the recursion, for the recursion to be accurate, and for tangents to be.
_DIMENSIONS_FOR_HESSIAN, _DIMENSIONS_FOR_RECURSION, _DIMENSIONS_FOR_TANGENTS = 15, 20, 3
# The recursion models rows as alike: their squared lengths may vary by this share of their mean.
_MOST_UNEVENNESS = 0.4
# It ignores what a row learns from its relatives, so only this share of the rows may have one.
_MOST_RELATIVES = 0.05
# Leaving out a row with a near-duplicate changes too much for tangents, if this share has one.
_MOST_TWINS = 0.2
# A step may remove this share of a row's residual. Nearer to 1, the recursion can become unstable.
_MOST_STIFFNESS = 0.8
# Curvature only damps the recursion's response, so a gain above this means that it has blown up.
LARGEST_GAIN = 10.0


def recursion_shortfall(statistics: FeatureStatistics, width: int) -> str | None:
    """Say why the recursion's model of the features does not fit these, or return None."""
    problem = _too_few_dimensions(statistics, width, _DIMENSIONS_FOR_RECURSION)
    if problem:
        return problem
    if statistics.unevenness > _MOST_UNEVENNESS:
        return f"the rows' squared lengths vary by {statistics.unevenness:.0%} of their mean"
    if statistics.relatives > _MOST_RELATIVES:
        return f"about {statistics.relatives:.0%} of the rows are much like another row"
    return None


def tangents_shortfall(statistics: FeatureStatistics, width: int) -> str | None:
    """Say why leaving a row out changes too much for the tangents to follow, or return None."""
    problem = _too_few_dimensions(statistics, width, _DIMENSIONS_FOR_TANGENTS)
    if problem:
        return problem
    if statistics.twins > _MOST_TWINS:
        return f"about {statistics.twins:.0%} of the rows have a near-duplicate"
    return None


def curvature_for(statistics: FeatureStatistics, width: int) -> Curvature:
    """Choose the recursion's kind of curvature.

    The Hessian is more accurate, but with few dimensions its negative part blows up.
    """
    few = _too_few_dimensions(statistics, width, _DIMENSIONS_FOR_HESSIAN)
    return "gauss-newton" if few else "hessian"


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

    def shortfall(self, mean_length: float) -> str | None:
        """Say why the steps are too large for the recursion, or return None if they are not."""
        return steps_shortfall(mean_length * float(self._total) / max(self._rows, 1))


def steps_shortfall(share: float) -> str | None:
    """Return the problem, if a step that removes this share of a row's residual is too large."""
    if not share > _MOST_STIFFNESS:
        return None
    return f"the learning rate is so high that one step removes {share:.0%} of a row's residual"


def isotropy_shortfall(fitted: Spectrum, mean_length: float, assumed: float) -> str | None:
    """Return the problem, if the features are far from ``assumed`` independent ones of variance 1.

    It is worded to follow the name of the method.
    """
    found, variance = fitted.effective_dimension, mean_length / assumed
    # Real features pass with a mean square near 1, and half of their dimensions effective.
    if 0.8 < variance < 1.25 and found >= assumed / 2:
        return None
    return (
        f"assumes independent features of unit variance. These have mean square {variance:.2g} "
        f"and {found:.0f} effective dimensions of {assumed:.0f}, so the estimate can be several "
        "times too high."
    )


class Verdicts:
    """Says that a run has left the regime: by a refusal if it is ``optional``, else by a warning.

    All warnings of the regime are of one kind, so that only the first is given.
    """

    def __init__(self, optional: bool, clock: Clock, notices: Notices) -> None:
        self._optional, self._clock, self._notices = optional, clock, notices

    def of_features(self, shortfall: str, tangents: bool) -> None:
        """The features do not suit the form in use: the tangents, or else the recursion."""
        if self._optional:
            raise unsupported(shortfall)
        expected = "5 to 50% off" if tangents else "20 to 50% off, mostly too low"
        self._notices.warn(
            "regime",
            f"This run is outside the regime of the estimate: {shortfall}. Late in training, "
            f'expect it to be {expected}. method="folds" has no such limit.',
        )

    def of_steps(self, shortfall: str) -> None:
        """The steps of the epoch that is ending were too large for the recursion."""
        if self._optional:
            raise unsupported(shortfall)
        self._notices.warn(
            "regime",
            f"In epoch {self._clock.epochs + 1} this run is outside the regime of the estimate: "
            f"{shortfall}. It can be several times too high. Lower the rate, or use "
            'method="folds".',
        )

    def deviates(self, problem: str, consequence: str) -> None:
        """Training departs from plain SGD. That is refused while little training would be lost."""
        if self._optional or self._clock.epochs < EARLY_EPOCHS:
            raise unsupported(problem)
        self._notices.warn(
            consequence,
            f"The Onsager correction assumes plain SGD, but {problem}. {consequence}. "
            'method="folds" covers it exactly.',
        )
