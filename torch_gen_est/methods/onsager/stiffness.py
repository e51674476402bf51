"""How large the optimizer's steps are, for the curvature that they meet."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.methods.onsager.curvature import Curvature
from torch_gen_est.methods.onsager.observer import Observation

_MOST = 0.8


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
        if not share > _MOST:
            return None
        return f"the learning rate is so high that one step removes {share:.0%} of a row's residual"
