"""Where the correction can be trusted, and the sizes that it needs."""

from torch_gen_est.capture.curvature import Curvature
from torch_gen_est.estimators.onsager.spectrum import Spectrum

_DIMENSIONS_PER_UNIT = 15
WIDEST_FOR_AUTO = 32  # The cost grows with the cube of the width; beyond this folds are cheaper.
LARGEST_GAIN = 10.0


def shortfall(spectrum: Spectrum, width: int) -> str | None:
    """Why these features are outside the regime, or None if they are inside."""
    needed = _DIMENSIONS_PER_UNIT * width
    if spectrum.effective_dimension >= needed:
        return None
    return (
        f"the features' effective dimension is {spectrum.effective_dimension:.0f}, and the "
        f"Onsager correction needs {needed} for a first layer of width {width}"
    )


def curvature_for(spectrum: Spectrum, width: int) -> Curvature:
    """The Hessian is more accurate inside the regime; outside, its negative part blows up."""
    return "gauss-newton" if shortfall(spectrum, width) else "hessian"


def blocks_for(steps: int) -> int:
    """A longer past needs more blocks. The count is final before step 200."""
    return 12 if steps < 96 else 18 if steps < 180 else 24


def tracked_rows_for(width: int) -> int:
    """Wider layers cost more per tracked row, and average over more entries."""
    return max(16, min(128, 128 * 12**2 // width**2))
