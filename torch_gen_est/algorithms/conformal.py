"""The order statistics of CV+ (Barber, Candès, Ramdas and Tibshirani, 2021).

Training row ``i`` has the score ``s_i`` under the copy ``k(i)`` that held it out. The ranks count
``n`` independent *draws*, each of weight 1. Without groups each row is a draw. With groups each
group is one, and its rows share its weight equally. Each column of scores is ranked on its own, and
counts only the rows whose target is known in that column.
"""

import math
from functools import cached_property
from typing import NamedTuple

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


class Tail(NamedTuple):
    """The highest scores of each fold: all that can decide an upper bound at one coverage.

    Attributes:
        scores, weights: (columns, K, places).
        allowed: (columns, 1), the weight that may lie above the bound.
        depth: The bound is among this many of the highest sums.
    """

    scores: Tensor
    weights: Tensor
    allowed: Tensor
    depth: int


def upper_from_tail(centres: Tensor, tail: Tail) -> Tensor:
    """Return what :meth:`Scores.upper` does, by a fixed sequence of operations.

    It has no loop and no branch on a value, so it can be exported. The price is that each new row
    takes as much memory as the tail.
    """
    centres = centres.permute(1, 2, 0)  # (new rows, columns, K)
    sums, places = (centres.unsqueeze(3) + tail.scores).flatten(2).topk(tail.depth, dim=2)
    weights = tail.weights.flatten(1).expand(centres.shape[0], -1, -1).gather(2, places)
    passed = (weights.cumsum(2) <= tail.allowed).long().sum(2, keepdim=True)
    bound = sums.gather(2, passed.clamp(max=tail.depth - 1)).masked_fill(tail.allowed < 0, math.inf)
    return bound.squeeze(2).masked_fill(~centres.isfinite().all(2), math.nan)


class Scores:
    """The training rows' held-out scores, sorted so that a new row costs ``O(log m)``.

    Everything is on the CPU, and the scores are float64.

    Args:
        scores: (m, columns).
        fold: (m,) the fold of each row.
        folds: The number of folds, K.
        groups: (m,) each row's group, or None.
        known: (m, columns) whether each score counts.

    Attributes:
        draws: (columns,) n.
    """

    def __init__(
        self, scores: Tensor, fold: Tensor, folds: int, groups: Tensor | None, known: Tensor
    ) -> None:
        self._grouped = groups is not None
        self.draws = known.sum(0)
        weights = known.double()
        if groups is not None:
            names, group_of_row = groups.unique(return_inverse=True)
            sizes = weights.new_zeros(len(names), known.shape[1])
            sizes.index_add_(0, group_of_row, weights)
            self.draws = (sizes > 0).sum(0)
            weights = weights / sizes[group_of_row].clamp(min=1)

        scores = scores.masked_fill(~known, -math.inf)
        ordered = [scores[fold == k].sort(0, descending=True) for k in range(folds)]
        ordered_weights = [
            weights[fold == k].gather(0, part.indices) for k, part in enumerate(ordered)
        ]
        # The tables are (columns, K, places). They hold each fold's scores from the highest down,
        # their weights, and the weight of the fold's rows up to and including each place.
        self._descending = _table([part.values for part in ordered], -math.inf).contiguous()
        self._weights = _table(ordered_weights, 0.0)
        self._weight_through = self._weights.cumsum(2).contiguous()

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
        spare = self._weight_allowed_above(coverage)[:, :, None].expand_as(bound)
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

    def tail(self, coverage: float) -> Tail:
        """Return the part of the scores that :func:`upper_from_tail` needs at this coverage."""
        allowed = self._weight_allowed_above(coverage)
        counted = self._weights > 0
        within = counted & (self._weight_through <= allowed[:, :, None])
        places = int(within.sum(2).max()) + 1
        scores, weights = self._descending[:, :, :places], self._weights[:, :, :places]
        # The most rows fit within the allowed weight if the lightest come first.
        lightest_first = weights.masked_fill(weights == 0, math.inf).flatten(1).sort(1).values
        most_within = int((lightest_first.cumsum(1) <= allowed).sum(1).max())
        depth = min(most_within + 1, lightest_first.shape[1])
        return Tail(scores.contiguous(), weights.contiguous(), allowed, depth)

    def admits(self, scores: Tensor, coverage: float) -> Tensor:
        """Say of each candidate if fewer than ``coverage * (n + 1)`` draws score below it.

        ``scores`` is (K, new rows, columns, candidates), and the result lacks the first axis. Row
        ``i`` is compared with ``scores[k(i)]``. A candidate with a NaN is admitted.
        """
        _, rows, columns, candidates = scores.shape
        negated = -scores.permute(2, 0, 1, 3).flatten(2).contiguous()
        rows_at_least = torch.searchsorted(self._negated_ascending, negated, right=True)
        weight_at_least = self._weight_of_first.gather(2, rows_at_least).sum(1)
        admitted = weight_at_least > self._weight_allowed_above(coverage)
        admitted |= negated.isnan().any(1)
        return admitted.reshape(columns, rows, candidates).transpose(0, 1)

    @cached_property
    def _negated_ascending(self) -> Tensor:
        """The scores by column and fold, negated because ``searchsorted`` needs them rising."""
        return -self._descending

    @cached_property
    def _weight_of_first(self) -> Tensor:
        """Entry ``[column, k, j]`` is the weight of the ``j`` highest rows of fold ``k``."""
        return F.pad(self._weight_through, (1, 0))

    def _places_after(self, weight: Tensor) -> Tensor:
        """Return the place of the first row in each fold that does not fit within ``weight``."""
        if self._grouped:
            return torch.searchsorted(self._weight_through, weight, right=True)
        return weight.long()

    def _weight_allowed_above(self, coverage: float) -> Tensor:
        """Return (columns, 1): the weight allowed above the quantile, negative if n is too low."""
        draws = self.draws.double()[:, None]
        return draws - coverage * (draws + 1) * _JUST_UNDER_ONE


def _table(parts: list[Tensor], fill: float) -> Tensor:
    """Stack the folds' (rows, columns) into (columns, K, places), each ending in ``fill``."""
    padded = pad_sequence(parts, padding_value=fill).permute(2, 1, 0)
    return F.pad(padded, (0, 1), value=fill)
