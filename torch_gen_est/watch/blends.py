"""Explaining a change of the weights as blends, which can be repeated on a copy.

Weight averaging, wherever its code is, shows as one tensor moving towards another.
"""

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.tape import Blend

_ROUNDING = 16  # The error that a blend may leave, in units of the last place.


class BlendFinder:
    """Finds blends in samples of the tensors, taken before and after a change.

    The tensors are the model's parameters, then its buffers, then those of its running average.

    Args:
        parameters: How many parameters the model has.
        model_tensors: How many parameters and buffers it has.
        average_tensors: How many tensors its running average has.
    """

    def __init__(self, parameters: int, model_tensors: int, average_tensors: int) -> None:
        self._buffers, self._average_tensors = range(parameters, model_tensors), average_tensors
        self._last_source: dict[int, int] = {}
        self._decay: float | None = None  # The amount of the first blend in the current change.

    def explain(
        self, tensors: list[Tensor], old: list[np.ndarray], new: list[np.ndarray]
    ) -> tuple[list[Blend], bool]:
        """The blends that turn the samples ``old`` into ``new``, and whether more has changed."""
        blends, unexplained, self._decay = [], False, None
        changed = [index for index in range(len(old)) if (old[index] != new[index]).any()]
        # The largest tensor comes first, as it shows an average's decay most precisely.
        for index in sorted(changed, key=lambda index: -len(old[index])):
            tensor, start, end = tensors[index], old[index], new[index]
            eps = torch.finfo(tensor.dtype).eps if tensor.is_floating_point() else 0.0
            slack = _ROUNDING * eps * max(np.abs(start).max(), np.abs(end).max())
            found = self._from_other(index, tensors, start, new, eps, slack) if eps else None
            found = found or self._set_outright(index, tensor, end)
            if found:
                blends.append(found)
            elif np.abs(end - start).max() > slack:
                unexplained = True
        return blends, unexplained

    def _from_other(
        self,
        index: int,
        tensors: list[Tensor],
        start: np.ndarray,
        new: list[np.ndarray],
        eps: float,
        slack: float,
    ) -> Blend | None:
        """The blend by which a tensor was copied from another, or moved towards it."""
        end = new[index]
        for source in self._candidates(index, tensors):
            goal = new[source]
            rounded_goal = goal.astype(np.float32) if eps > 1e-10 else goal
            # Two constant tensors, such as fresh statistics, can be equal by no one's design.
            copied = (rounded_goal == end).all() and (len(end) == 1 or end.std() > 0)
            amount = 1.0 if copied else self._amount_moved(start, end, goal, slack)
            if amount is not None:
                self._last_source[index] = source
                return Blend(index, source, amount)
        return None

    def _amount_moved(
        self, start: np.ndarray, end: np.ndarray, goal: np.ndarray, slack: float
    ) -> float | None:
        """The share of the way from ``start`` to ``goal`` at which ``end`` lies, if it does."""
        way = goal - start
        if len(end) > 2:
            amount = float((end - start) @ way / max(way @ way, 1e-300))
        elif self._decay is not None:  # So few numbers fit almost any amount, so it must be known.
            amount = self._decay
        else:
            return None
        if not (0 < amount < 1 and np.abs(start + amount * way - end).max() <= slack):
            return None
        if self._decay is None:
            self._decay = amount
        # One average has one decay, so a similar amount is taken to be that decay.
        return self._decay if abs(amount - self._decay) < 0.1 * self._decay else amount

    def _set_outright(self, index: int, tensor: Tensor, end: np.ndarray) -> Blend | None:
        """The blend that fills a tensor with a constant, or sets a buffer such as class weights."""
        if (end == end[0]).all():
            return Blend(index, None, float(end[0]))
        if index in self._buffers and tensor.numel() <= limits.LARGEST_SETTINGS:
            return Blend(index, None, tensor.detach().clone())
        return None

    def _candidates(self, index: int, tensors: list[Tensor]) -> list[int]:
        """The tensors of the same shape: first the last source, then the average's counterpart."""
        half = self._average_tensors
        counterpart = (index + half) % (2 * half) if half else None
        order = dict.fromkeys([self._last_source.get(index), counterpart, *range(len(tensors))])
        return [
            other
            for other in order
            if other is not None
            and other != index
            and tensors[other].shape == tensors[index].shape
            and tensors[other].is_floating_point()
        ]
