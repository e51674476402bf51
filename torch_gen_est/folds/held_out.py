"""Scoring the copies on the rows that they hold out, never more at once than the user does."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.devices import select, to_host
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.folds.copies import Copies, Scored
from torch_gen_est.folds.looped import score_batch
from torch_gen_est.method import Predictions, concatenate
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext


class StepLosses(NamedTuple):
    """For each row, the loss of the batch that it was scored in. It is NaN if there was none.

    Attributes:
        batch: The number of the row's held-out batch. The rows of one batch are one draw.
    """

    test: Tensor
    train: Tensor
    batch: Tensor


class HeldOut:
    """Cuts the folds into batches, has the copies score them, and puts the results in row order.

    It is valid until rows are added or the profile changes.

    Args:
        fold_of: Each row's fold.
    """

    def __init__(
        self,
        copies: Copies,
        data: Intake,
        profile: StepProfile,
        ranks: Ranks,
        fold_of: list[int],
        folds: int,
    ) -> None:
        self.row_count = len(fold_of)
        self._copies, self._data, self._profile, self._ranks = copies, data, profile, ranks
        fold = as_ids(fold_of)
        self._folds = fold.argsort(stable=True).split(fold.bincount(minlength=folds).tolist())
        # For predictions, rows are repeated until all batches are equally long, so that they stack.
        longest = max(map(len, self._folds))
        size = math.ceil(longest / math.ceil(longest / data.rows.largest_batch))
        size = len(self.filled(torch.zeros(size, dtype=torch.int64)))
        self._even_held_out = {fold: _even(self._folds[fold], size) for fold in copies.members}
        own = ranks.share(self.row_count)
        lanes = max(len(copies.members), 1)
        self._even_in_sample = _even(torch.arange(own.start, own.stop), size, lanes)
        self._held_out_order = _RowOrder(self.row_count)
        self._in_sample_order = _RowOrder(self.row_count)

    def predictions(self, model: ModelCopy, context: StepContext) -> Predictions:
        """Each row's prediction by the copy that holds it out, and by ``model``."""
        scored = self._copies.score(
            self._even_held_out, model, self._even_in_sample, self._profile, context
        )
        by_rank = self._ranks.gather(scored, model.device)
        held_out = [batch for own, _ in by_rank for batch in own]
        in_sample = [batch for _, own in by_rank for batch in own]
        if len({prediction.shape[1:] for _, prediction, _ in held_out + in_sample}) > 1:
            raise LossLostError.here()  # A row's prediction is as long as its batch's padding.
        held_out_ids, out_of_sample, _ = concatenate(held_out)
        in_sample_ids, own, target = concatenate(in_sample)
        first = self._held_out_order.places_in(held_out_ids)
        second = self._in_sample_order.places_in(in_sample_ids)
        return Predictions(
            select(out_of_sample, first), select(own, second), select(target, second)
        )

    def step_losses(self, model: ModelCopy, context: StepContext, by_group: bool) -> StepLosses:
        """What a black box returns on held-out batches, and for ``model`` on the training rows.

        If the loss grows with the batch, ``model`` is scored on the held-out batches themselves.
        The gap would otherwise measure the difference between two batch sizes.
        """
        rows, ranks, batches = self._data.rows, self._ranks, self.batches(by_group)
        test_batches = train_batches = [ids for own in batches for ids in own]
        if not (by_group or self._profile.grows):
            every_row = torch.arange(len(rows)).repeat_interleave(self._data.counts.weights())
            train_batches = _cut(every_row, rows.largest_batch)
        held_out = {fold: list(map(self.filled, batches[fold])) for fold in self._copies.members}
        in_sample = list(map(self.filled, train_batches[ranks.rank :: ranks.size]))
        scored = self._copies.score(held_out, model, in_sample, self._profile, context)
        test_totals, train_totals = map(self._totals, scored)
        if test_totals[0].isnan().any():
            self._sort_out_nan(test_totals, held_out, model, context)
        train_totals[:, train_totals[0].isnan()] = 0
        by_rank = ranks.gather((test_totals, train_totals))
        test, train = (torch.div(*torch.stack(side).sum(0)) for side in zip(*by_rank, strict=True))
        if not self._profile.averaged:
            test = test * self._full_batch_factor(test_batches)
            train = train * self._full_batch_factor(train_batches)
        numbers = torch.zeros(len(rows), dtype=torch.int64)
        for number, ids in enumerate(test_batches):
            numbers[ids] = number
        return StepLosses(test, train, numbers)

    def batches(self, by_group: bool) -> list[list[Tensor]]:
        """Each fold's rows as a validation loader would give them, each as often as it counts.

        With ``by_group``, no batch holds rows of two groups.
        """
        weights, size = self._data.counts.weights(), self._data.rows.largest_batch
        folds = (ids.repeat_interleave(weights[ids]) for ids in self._folds)
        return [
            [batch for part in self._parts(ids, by_group) for batch in _cut(part, size)]
            for ids in folds
        ]

    def filled(self, ids: Tensor) -> Tensor:
        """The ids, repeated up to the batch size that the step needs."""
        required = self._profile.required_batch_size
        if len(ids) > max(1, required):
            return ids
        return as_ids(self._data.rows.filled(ids.tolist(), required))

    def _parts(self, ids: Tensor, by_group: bool) -> Iterator[Tensor]:
        if by_group and self._data.groups:
            labels = as_ids(self._data.groups.keys)[ids]
            yield from (ids[labels == label] for label in labels.unique())
        else:
            yield ids

    def _totals(self, scored: list[Scored]) -> Tensor:
        """(2, rows): the sum of the losses of the batches that a row is in, and their number."""
        totals = torch.zeros(2, self.row_count, dtype=torch.float64)
        if scored:
            ids, losses = to_host(concatenate(scored))
            totals.index_add_(1, ids, torch.stack([losses.double(), torch.ones_like(ids).double()]))
        return totals

    def _sort_out_nan(
        self,
        totals: Tensor,
        held_out: dict[int, list[Tensor]],
        model: ModelCopy,
        context: StepContext,
    ) -> None:
        """Tell a batch that gives 0/0 under any weights from one that a diverged copy scored.

        The first kind, such as a batch with no labelled row, is NaN for ``model`` too, and is
        dropped. The second kind counts as infinite.
        """
        spoiled = [ids for own in held_out.values() for ids in own if totals[0][ids].isnan().any()]
        rows = self._data.rows
        again = self._totals([score_batch(model, rows, i, self._profile, context) for i in spoiled])
        totals[:, again[0].isnan()] = 0
        totals[0].nan_to_num_(torch.inf, torch.inf, -torch.inf)

    def _full_batch_factor(self, batches: list[Tensor]) -> Tensor:
        """For each row, what puts a sum over its batch on the scale of the user's full batch."""
        factor = torch.ones(self.row_count, dtype=torch.float64)
        for ids in batches:
            factor[ids] = self._data.rows.largest_batch / len(self.filled(ids))
        return factor


class _RowOrder:
    """Finds each row among the scored ones, and keeps the answer while their order stays."""

    def __init__(self, rows: int) -> None:
        self._ids = torch.zeros(0, dtype=torch.int64)
        self._places = torch.zeros(rows, dtype=torch.int64)

    def places_in(self, ids: Tensor) -> Tensor:
        """Where in ``ids`` each row is first found."""
        ids = ids.cpu()
        if not ids.equal(self._ids):
            self._ids, self._places = ids, torch.full_like(self._places, len(ids))
            self._places.scatter_reduce_(0, ids, torch.arange(len(ids)), "amin")
        return self._places


def _cut(ids: Tensor, size: int) -> list[Tensor]:
    """Full batches and a shorter last one, which is not left with a single row."""
    parts = list(ids.split(size)) if len(ids) else []
    if len(parts) > 1 and len(parts[-1]) == 1 and size > 2:
        parts[-2:] = parts[-2][:-1], ids[-2:]
    return parts


def _even(ids: Tensor, size: int, lanes: int = 1) -> list[Tensor]:
    """Batches of exactly ``size`` that cover ``ids``, in whole rounds of ``lanes`` if many."""
    if not len(ids):
        return []
    count = math.ceil(len(ids) / size)
    if count > lanes:
        count = math.ceil(count / lanes) * lanes
    return list(ids[torch.arange(count * size) % len(ids)].view(count, size))
