"""The order statistics of CV+ (Barber, Candès, Ramdas and Tibshirani, 2021).

Training row ``i`` has the score ``s_i`` under the copy ``k(i)`` that held it out. The ranks count
``n`` independent *draws*, each of weight 1. Without groups each row is a draw. With groups each
group is one, and its rows share its weight equally.
"""

import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

# The coverage is shrunk by this factor, so that rounding cannot lift a whole-numbered rank, such as
# 0.9 * 10, to the next one.
_JUST_UNDER_ONE = 1 - 1e-12


def draws_needed(coverage: float) -> int:
    """Return the fewest draws that give a finite bound: ``coverage * (n + 1) <= n``."""
    return math.ceil(coverage * _JUST_UNDER_ONE / (1 - coverage * _JUST_UNDER_ONE))


class Scores:
    """The training rows' held-out scores, sorted so that a new row costs ``O(log m)``.

    Everything is on the CPU, and the scores are float64.

    Args:
        scores: (m, columns). Each column is ranked on its own.
        fold: (m,) the fold of each row.
        folds: The number of folds, K.
        groups: (m,) each row's group, or None.

    Attributes:
        draws: n.
    """

    def __init__(self, scores: Tensor, fold: Tensor, folds: int, groups: Tensor | None) -> None:
        self._grouped = groups is not None
        self.draws = len(scores)
        weights = scores.new_ones(len(scores))
        if groups is not None:
            _, group_of_row, sizes = groups.unique(return_inverse=True, return_counts=True)
            self.draws = len(sizes)
            weights = weights / sizes[group_of_row]

        ordered = [scores[fold == k].sort(0, descending=True) for k in range(folds)]
        ordered_weights = [weights[fold == k][part.indices] for k, part in enumerate(ordered)]
        # Both tables are (columns, K, places). The first holds each fold's scores from the highest
        # down, and the second the weight of the fold's rows up to and including each place.
        self._descending = _table([part.values for part in ordered], -math.inf).contiguous()
        self._weight_through = _table(ordered_weights, 0.0).cumsum(2).contiguous()

    def upper(self, centres: Tensor, coverage: float) -> Tensor:
        """Return the ``ceil(coverage * (n + 1))``-th smallest of ``centres[k(i)] + s_i``.

        ``centres`` is (K, new rows, columns), and the result is (new rows, columns). It is infinite
        if the draws are too few, and NaN where a centre is not finite.

        To avoid sorting m sums for every new row, the folds are merged from the top, in strides.
        The *spare* weight is what may still be passed before the answer is reached. Each fold
        offers the sum that lies a K-th of the spare weight further down. The highest offer has at
        most the spare weight above it, so it is not below the answer, and its fold moves past it.
        Once more than the spare weight has been passed, the lowest offer taken is the answer.
        """
        centres = centres.permute(2, 0, 1).contiguous()  # (columns, K, new rows)
        folds = centres.shape[1]
        last_place = self._descending.shape[2] - 1
        finite = centres.isfinite().all(1, keepdim=True)
        bound = torch.where(finite, centres.new_tensor(math.inf), math.nan)
        spare = torch.full_like(bound, self._weight_allowed_above(coverage))
        passed = torch.zeros_like(centres)
        searching = finite & (spare >= 0)
        while searching.any():
            places = self._places_after(passed + spare.clamp(min=0) / folds).clamp_(max=last_place)
            offers = centres + self._descending.gather(2, places)
            offer, fold = offers.max(1, keepdim=True)
            bound = torch.where(searching, bound.minimum(offer), bound)

            weight = self._weight_through.gather(2, places).gather(1, fold)
            stride = weight - passed.gather(1, fold)
            passed.scatter_(1, fold, weight)
            spare = spare - stride
            # A stride of zero means that the folds have no rows left.
            searching = searching & (stride > 0) & (spare >= 0)
        return bound[:, 0].T

    def admits(self, scores: Tensor, coverage: float) -> Tensor:
        """Say of each candidate if fewer than ``coverage * (n + 1)`` draws score below it.

        ``scores`` is (K, new rows, candidates), and the result is (new rows, candidates). Row ``i``
        is compared with ``scores[k(i)]``, by its first column. A candidate with a NaN is admitted.
        """
        negated = -scores.flatten(1)
        rows_at_least = torch.searchsorted(self._negated_ascending, negated, right=True)
        weight_at_least = self._weight_of_first.gather(1, rows_at_least).sum(0)
        admitted = weight_at_least > self._weight_allowed_above(coverage)
        return (admitted | negated.isnan().any(0)).reshape(scores.shape[1:])

    @cached_property
    def _negated_ascending(self) -> Tensor:
        """The first column's scores by fold, negated because ``searchsorted`` needs them rising."""
        return -self._descending[0, :, :-1].contiguous()

    @cached_property
    def _weight_of_first(self) -> Tensor:
        """Entry ``[k, j]`` is the weight of the ``j`` highest rows of fold ``k``."""
        return F.pad(self._weight_through[0], (1, 0))

    def _places_after(self, weight: Tensor) -> Tensor:
        """Return the place of the first row in each fold that does not fit within ``weight``."""
        if self._grouped:
            return torch.searchsorted(self._weight_through, weight, right=True)
        return weight.long()

    def _weight_allowed_above(self, coverage: float) -> float:
        """Return the weight that may lie above the quantile: negative if the draws are too few."""
        return self.draws - coverage * (self.draws + 1) * _JUST_UNDER_ONE


def _table(parts: list[Tensor], fill: float) -> Tensor:
    """Stack the folds' (rows, columns) into (columns, K, places), each ending in ``fill``."""
    padded = pad_sequence(parts, padding_value=fill).permute(2, 1, 0)
    return F.pad(padded, (0, 1), value=fill)
