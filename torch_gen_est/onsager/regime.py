"""Which form of the correction a run gets, where it can be trusted, and what is said if not."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices
from torch_gen_est.onsager.features import Profile
from torch_gen_est.onsager.observer import Observation

FULL_BATCH_ROWS = 32  # Tracked rows that suffice if each is in every step.
_KIND = "regime"  # Of all warnings here, so that only the first is given.


def recursion_shortfall(profile: Profile, width: int) -> str | None:
    """Why the recursion's model of the features does not fit these, or None if it does."""
    if problem := _too_few_dimensions(profile, width, limits.DIMENSIONS_FOR_RECURSION):
        return problem
    if profile.unevenness > limits.MOST_UNEVENNESS:
        return f"the rows' squared lengths vary by {profile.unevenness:.0%} of their mean"
    if profile.relatives > limits.MOST_RELATIVES:
        return f"about {profile.relatives:.0%} of the rows are much like another row"
    return None


def tangents_shortfall(profile: Profile, width: int) -> str | None:
    """Why leaving a row out changes too much for a linear answer, or None."""
    if problem := _too_few_dimensions(profile, width, limits.DIMENSIONS_FOR_TANGENTS):
        return problem
    if profile.twins > limits.MOST_TWINS:
        return f"about {profile.twins:.0%} of the rows have a near-duplicate"
    return None


def curvature_for(profile: Profile, width: int) -> Curvature:
    """The Hessian is more accurate, but with few dimensions its negative part blows up."""
    few = _too_few_dimensions(profile, width, limits.DIMENSIONS_FOR_HESSIAN)
    return "gauss-newton" if few else "hessian"


def blocks_for(steps: int) -> int:
    """A longer past needs more blocks. The count is final before step 200."""
    return 8 if steps < 96 else 16 if steps < 180 else 24


def curvature_life(steps: int) -> int:
    """For how many full-batch steps a curvature serves. It changes fastest at the start."""
    return min(8, 1 + steps // 4)


def tracked_rows_for(width: int) -> int:
    """Wider layers cost more per tracked row, and average over more entries."""
    return max(16, min(128, 128 * 12**2 // width**2))


def _too_few_dimensions(profile: Profile, width: int, per_unit: int) -> str | None:
    found, needed = profile.spectrum.effective_dimension, per_unit * width
    if found >= needed:
        return None
    return (
        f"the features' effective dimension is {found:.0f}, and the Onsager correction needs "
        f"{needed} for a first layer of width {width}"
    )


class Stiffness:
    """The mean over rows of ``lr |x|^2 |L|``: the share of its residual that a row's step removes.

    Near 1, training is at the edge of stability, and the noise of sampled rows and merged blocks
    can tip the recursion over it.
    """

    def __init__(self, kind: Curvature, observations: Iterable[Observation] = ()) -> None:
        self._kind, self._rows = kind, 0
        self._sum: Any = 0.0  # On the device until it is needed, like the last one's size.
        self._last: tuple[Tensor, Any] | None = None
        for observation in observations:
            self.add(observation)

    def add(self, observation: Observation) -> None:
        curvature = observation.curvatures[self._kind]
        if self._last is None or self._last[0] is not curvature:  # One may serve several steps.
            self._last = curvature, torch.linalg.vector_norm(curvature, dim=(1, 2)).sum()
        self._sum += observation.rule.lr * self._last[1]
        self._rows += len(curvature)

    def clear(self) -> None:
        self._sum, self._rows = 0.0, 0

    def shortfall(self, mean_length: float) -> str | None:
        """Why the steps are too large for the recursion, or None."""
        if self._last and isinstance(self._sum, Tensor):
            self._sum, size = torch.stack([self._sum, self._last[1]]).tolist()
            self._last = self._last[0], size
        share = mean_length * self._sum / max(self._rows, 1)
        if not share > limits.MOST_STIFFNESS:
            return None
        return f"the learning rate is so high that one step removes {share:.0%} of a row's residual"


def check_isotropy(notices: Notices, profile: Profile, isotropic: Spectrum) -> None:
    assumed = isotropic.counts[0]
    variance, found = profile.mean_length / assumed, profile.spectrum.effective_dimension
    if not 0.8 < variance < 1.25 or found < assumed / 2:
        notices.warn(
            _KIND,
            'method="paper" assumes independent features of unit variance. These have mean square '
            f"{variance:.2g} and {found:.0f} effective dimensions of {assumed:.0f}, so the "
            'estimate can be several times too high. Use method="auto".',
        )


def warn_of_features(notices: Notices, shortfall: str, tangents: bool) -> None:
    expected = "5 to 50% off" if tangents else "20 to 50% off, mostly too low"
    notices.warn(
        _KIND,
        f"This run is outside the regime of the estimate: {shortfall}. Late in training, expect "
        f'it to be {expected}. method="folds" has no such limit.',
    )


def warn_of_steps(notices: Notices, shortfall: str, epoch: int) -> None:
    notices.warn(
        _KIND,
        f"In epoch {epoch} this run is outside the regime of the estimate: {shortfall}. It can be "
        'several times too high. Lower the rate, or use method="folds".',
    )
