"""Which form of the correction a run gets, where it can be trusted, and the sizes it needs."""

from torch_gen_est.methods.onsager.curvature import Curvature
from torch_gen_est.methods.onsager.features import Profile

_DIMENSIONS_PER_UNIT = 15  # For the Hessian to be stable in the recursion.
_DIMENSIONS_FOR_RECURSION = 20
_DIMENSIONS_FOR_TANGENTS = 3
_MOST_UNEVENNESS = 0.4
_MOST_RELATIVES = 0.05
_MOST_TWINS = 0.2
WIDEST_FOR_AUTO = 32  # The cost grows with the cube of the width; beyond this folds are cheaper.
MOST_OPERATIONS = 2 * 10**10  # In one stretch of the tangents: under a second on one core.
MOST_OPERATIONS_FOR_AUTO = 2 * 10**9  # Beyond this folds are cheaper.
LARGEST_GAIN = 10.0
FULL_BATCH_ROWS = 32  # Tracked rows that suffice if each is in every step.


def recursion_shortfall(profile: Profile, width: int) -> str | None:
    """Why the recursion's model of the features does not fit these, or None if it does."""
    if problem := _too_few_dimensions(profile, width, _DIMENSIONS_FOR_RECURSION):
        return problem
    if profile.unevenness > _MOST_UNEVENNESS:
        return f"the rows' squared lengths vary by {profile.unevenness:.0%} of their mean"
    if profile.relatives > _MOST_RELATIVES:
        return f"about {profile.relatives:.0%} of the rows are much like another row"
    return None


def tangents_shortfall(profile: Profile, width: int) -> str | None:
    """Why leaving a row out changes too much for a linear answer, or None."""
    if problem := _too_few_dimensions(profile, width, _DIMENSIONS_FOR_TANGENTS):
        return problem
    if profile.twins > _MOST_TWINS:
        return f"about {profile.twins:.0%} of the rows have a near-duplicate"
    return None


def curvature_for(profile: Profile, width: int) -> Curvature:
    """The Hessian is more accurate, but with few dimensions its negative part blows up."""
    few = _too_few_dimensions(profile, width, _DIMENSIONS_PER_UNIT)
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
