"""The order statistics of CV+ (Barber, Candès, Ramdas and Tibshirani, 2021).

Row ``i`` has the score ``s_i`` under the copy ``k(i)`` that held it out. Each of the ``n`` rows is
one draw. With groups each group is one, and its rows share its weight equally.
"""

import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

_EXACT = 1 - 1e-12  # So that 0.9 * 10 is not more than 9.


def draws_needed(coverage: float) -> int:
    """The least ``n`` with ``coverage * (n + 1) <= n``."""
    return math.ceil(coverage * _EXACT / (1 - coverage * _EXACT))


class Scores:
    """Held-out scores of shape ``(m, columns)``, sorted within each fold and column.

    A new row then costs ``O(log m)``. Everything is float64, on the CPU.
    """

    def __init__(self, scores: Tensor, fold: Tensor, folds: int, groups: Tensor | None) -> None:
        self.draws, self._even = len(scores), groups is None
        weights = scores.new_ones(len(scores))
        if groups is not None:
            _, group, sizes = groups.unique(return_inverse=True, return_counts=True)
            self.draws, weights = len(sizes), weights / sizes[group]
        ordered = [scores[fold == k].sort(0, descending=True) for k in range(folds)]
        shares = [weights[fold == k][part.indices] for k, part in enumerate(ordered)]

        def table(parts: list[Tensor], fill: float) -> Tensor:
            """(columns, folds, rows), with ``fill`` at least once after each fold's last row."""
            return F.pad(
                pad_sequence(parts, padding_value=fill).permute(2, 1, 0), (0, 1), value=fill
            )

        self._scores = table([part.values for part in ordered], -math.inf).contiguous()
        # The weight of a fold's rows up to and including each.
        self._weights = table(shares, 0.0).cumsum(2).contiguous()

    def upper(self, centres: Tensor, coverage: float) -> Tensor:
        """The ``ceil(coverage * (n + 1))``-th smallest of ``centres[k(i)] + s_i``.

        ``centres`` is ``(folds, new rows, columns)``. The folds are merged from the top, in
        strides. Each offers the score that lies a K-th of the spare weight further down. The
        highest offer has at most the spare weight above it, so it is not below the answer, and its
        fold moves past it. Once no weight is spare, the lowest offer taken is the answer.
        """
        centres = centres.permute(2, 0, 1).contiguous()
        known = centres.isfinite().all(1, keepdim=True)
        spare = torch.where(known, centres.new_tensor(self._spare(coverage)), -1.0)
        bound = torch.where(known, centres.new_tensor(math.inf), math.nan)
        passed, last = torch.zeros_like(centres), self._scores.shape[2] - 1
        while (unsettled := spare >= 0).any():
            reach = passed + spare.clamp(min=0) / centres.shape[1]
            places = reach.long() if self._even else self._place(reach)
            places.clamp_(max=last)
            offer, fold = (centres + self._scores.gather(2, places)).max(1, keepdim=True)
            weight = self._weights.gather(2, places).gather(1, fold)
            bound = torch.where(unsettled, bound.minimum(offer), bound)
            stride = weight - passed.gather(1, fold)
            spare = torch.where(stride > 0, spare - stride, -1.0)
            passed.scatter_(1, fold, weight)
        return bound[:, 0].T

    def admits(self, scores: Tensor, coverage: float) -> Tensor:
        """Whether fewer than ``coverage * (n + 1)`` rows have ``s_i < scores[k(i)]``.

        ``scores`` is ``(folds, new rows, candidates)``. NaN rules nothing out.
        """
        flipped = -scores.flatten(1)
        reached = torch.searchsorted(self._ascending, flipped, right=True)
        above = self._from_zero.gather(1, reached).sum(0)
        admitted = (above > self._spare(coverage)) | flipped.isnan().any(0)
        return admitted.reshape(scores.shape[1:])

    @cached_property
    def _ascending(self) -> Tensor:
        return -self._scores[0, :, :-1].contiguous()

    @cached_property
    def _from_zero(self) -> Tensor:
        return F.pad(self._weights[0], (1, 0))

    def _place(self, weight: Tensor) -> Tensor:
        return torch.searchsorted(self._weights, weight, right=True)

    def _spare(self, coverage: float) -> float:
        """The weight that may lie above the quantile. It is negative if the draws are too few."""
        return self.draws - coverage * (self.draws + 1) * _EXACT
