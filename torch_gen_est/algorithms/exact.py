"""Step 4 of Algorithm 1 exactly, by back substitution.

The paper defines tau by the inverse of a block-triangular matrix for each row. Only the last block
row of that inverse is needed, so all that is kept of a row is its curvature at each step.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.recursion import Recursion
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base.devices import add_rows

_PANEL = 10  # So many steps share one large product, which is faster than one for each.


def last_block_row(curvatures: Sequence[Tensor], response: Tensor) -> Tensor:
    """Solve for each row's Z, from the last step t down to the first, and return their sum.

    ``Z[s] = ([s = t] I - sum over r > s of Z[r] @ R[r, s]) @ L[s]``

    Args:
        curvatures: L, (m, q, q) for each step.
        response: R, (t q, t q). Block row r is the total response just before step r.

    Returns:
        The sum of Z over the rows, (q, t q).
    """
    steps, (m, q, _) = len(curvatures), curvatures[0].shape
    # Z is held transposed, with all rows side by side, so that each step's part is contiguous.
    z = response.new_zeros(steps * q, m * q)
    z[-q:] = torch.eye(q).to(z).repeat(1, m)
    for end in range(steps, 0, -_PANEL):
        start = max(0, end - _PANEL)
        panel, solved = slice(start * q, end * q), slice(end * q, None)
        z[panel].addmm_(response[solved, panel].T, z[solved], alpha=-1)
        for step in reversed(range(start, end)):
            own, later = slice(step * q, (step + 1) * q), slice((step + 1) * q, end * q)
            z[own].addmm_(response[later, own].T, z[later], alpha=-1)
            by_row = z[own].view(q, m, q).transpose(0, 1)
            by_row.copy_(torch.bmm(curvatures[step].mT, by_row))
    return (z.new_ones(m) @ z.view(-1, m, q)).T


class ExactRecursion(Recursion):
    """The recursion with a slot for every step, for rows that all have the scale 1.

    It keeps no Y, so the memory for the rows grows with the steps, and not with their square.
    """

    def __init__(self, spectrum: Spectrum, width: int, like: Tensor) -> None:
        super().__init__(spectrum, width, like)
        self._curvatures: list[Tensor] = []  # Each past step's L, times its unit.
        self._newest = like.new_zeros(0, width, width)

    def resize(self, rows: int, tracked: int, slots: int) -> None:
        super().resize(rows, 0, slots)

    def set_curvature(self, tracked: Tensor, curvature: Tensor, scales: Tensor) -> None:
        zeros = curvature.new_zeros(len(scales), self.width, self.width)
        self._newest = add_rows(zeros, tracked, curvature)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "curvatures": list(self._curvatures)}

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        super().load_state_dict(state, same_optimizer)
        self._curvatures = [own.to(self._newest) for own in state["curvatures"]]

    def _feedback(self, index: int, unit: float) -> Tensor:
        newest, used = self._newest, (index + 1) * self.width
        if self._curvatures and (joined := len(newest) - len(self._curvatures[0])):
            self._curvatures = [F.pad(own, (0, 0, 0, 0, 0, joined)) for own in self._curvatures]
        response = torch.tensordot(self._variances, self.past_response[:, :used, :used], 1)
        response[-self.width :] = self._total_response()[:, :used]
        summed = last_block_row([*self._curvatures, newest], response)
        self._curvatures.append(unit * newest)
        rows_per_tracked = len(self.pull) / len(newest)
        return F.pad(rows_per_tracked * summed, (0, self.pull.shape[1] - used))


def exact_footprint(rows: int, tracked: int, slots: int, width: int, itemsize: int) -> int:
    """Estimate the bytes in use at the peak: the pulls, L and Z, and the responses as they grow."""
    columns = slots * width
    return itemsize * (2 * (rows + tracked * width) * columns + 4 * columns**2)
