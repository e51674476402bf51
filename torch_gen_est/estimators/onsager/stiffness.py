"""How large the optimizer's steps are, for the curvature that they meet."""

from collections.abc import Iterable

from torch_gen_est.capture.curvature import Curvature
from torch_gen_est.estimators.onsager.observer import Observation

_MOST = 0.8


class Stiffness:
    """The mean over rows of ``lr |x|^2 |L|``: the share of its residual that a row's step removes.

    Near 1, training is at the edge of stability, and the noise of sampled rows and merged blocks
    can tip the recursion over it.
    """

    def __init__(self, kind: Curvature, observations: Iterable[Observation] = ()) -> None:
        self._kind, self._sum, self._rows = kind, 0.0, 0
        for observation in observations:
            self.add(observation)

    def add(self, observation: Observation) -> None:
        curvature = observation.curvatures[self._kind]
        self._sum += observation.rule.lr * float(curvature.flatten(1).norm(dim=1).sum())
        self._rows += len(curvature)

    def shortfall(self, mean_length: float) -> str | None:
        """Why the steps are too large for the recursion, or None."""
        share = mean_length * self._sum / max(self._rows, 1)
        if not share > _MOST:
            return None
        return f"the learning rate is so high that one step removes {share:.0%} of a row's residual"
