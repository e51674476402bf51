"""Running the copies on the rows that they hold out, never more at once than the user does."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import select, to_host
from torch_gen_est.folds.copies import Copies
from torch_gen_est.method import Predictions, Run, concatenate
from torch_gen_est.replica.context import StepContext
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.objective import LossLostError


class StepLosses(NamedTuple):
    """For each row, the loss of the batch that it was scored in. NaN where there was none.

    Attributes:
        batch: The number of its held-out batch. Rows of one batch are one draw.
    """

    test: Tensor
    train: Tensor
    batch: Tensor


class Schedule:
    """The batches in which all rows are predicted. Some repeat, to make them equally long."""

    def __init__(self, run: Run, copies: Copies, folds: list[Tensor]) -> None:
        rows, lanes = run.rows, max(len(copies.members), 1)
        longest, share = max(map(len, folds)), run.ranks.share(len(rows))
        size = len(rows.filled([0] * -(-longest // -(-longest // rows.largest_batch))))
        self.rows = len(rows)
        self._held = {fold: _even(folds[fold], size) for fold in copies.members}
        self._own = _even(torch.arange(share.start, share.stop), size, lanes)

    def predictions(self, run: Run, copies: Copies, context: StepContext) -> Predictions:
        gathered = run.ranks.gather(
            copies.read(self._held, self._own, context), run.training.device
        )
        shapes = {piece[1].shape[1:] for sides in gathered for side in sides for piece in side}
        if len(shapes) > 1:  # A row's prediction is as long as its batch's padding.
            raise LossLostError.here()
        (held_ids, held_out, _), (own_ids, in_sample, target) = (
            concatenate([piece for pieces in side for piece in pieces])
            for side in zip(*gathered, strict=True)
        )
        first, second = (_places(ids.cpu(), self.rows) for ids in (held_ids, own_ids))
        return Predictions(
            select(held_out, first), select(in_sample, second), select(target, second)
        )


def step_losses(
    run: Run, copies: Copies, batches: list[list[Tensor]], by_group: bool, context: StepContext
) -> StepLosses:
    rows, weights = run.rows, run.intake.counts.weights()
    every = [ids for own in batches for ids in own]
    own = (
        every
        if by_group
        else cut(torch.arange(len(rows)).repeat_interleave(weights), rows.largest_batch)
    )
    held = {fold: [filled(run, ids) for ids in batches[fold]] for fold in copies.members}
    mine = [filled(run, ids) for ids in own[run.ranks.rank :: run.ranks.size]]
    sides = [_per_row(run, pieces) for pieces in copies.read(held, mine, context)]
    if sides[0][0].isnan().any():  # A batch with no labelled row gives 0/0, whoever predicts it.
        lost = [ids for own in held.values() for ids in own if sides[0][0][ids].isnan().any()]
        again = _per_row(run, [copies.read_one(run.scratch, ids, context) for ids in lost])
        sides[0][:, again[0].isnan()] = 0
        sides[0][0].nan_to_num_(torch.inf, torch.inf, -torch.inf)
    sides[1][:, sides[1][0].isnan()] = 0
    gathered = run.ranks.gather(sides)
    test, train = (torch.div(*torch.stack(side).sum(0)) for side in zip(*gathered, strict=True))
    numbers = torch.zeros(len(rows), dtype=torch.int64)
    for number, ids in enumerate(every):
        numbers[ids] = number
    if not run.scorer.averaged:  # A sum is put on the scale of the user's full batch.
        test, train = test * _scale(run, every), train * _scale(run, own)
    return StepLosses(test, train, numbers)


def classes(
    run: Run, new: range, target: int | str | None, context: StepContext
) -> list[int] | None:
    """The class of each of these rows, if the target is known and is one label for each."""
    rows, objective, labels = run.rows, run.scorer.objective, []
    if not new or (target is None if objective is None else objective.loss.scale == "value"):
        return None
    for part in rows.chunks(torch.arange(new.start, new.stop)):
        ids = filled(run, part)
        batch = rows.batch(ids, evaluate=True)
        if objective:
            found = run.scorer.read(run.scratch, batch, len(ids), context)[1]
        else:
            layout = Layout(batch, len(ids))
            found = layout.field(batch, layout.find(target or 0, "target"))
        labels.append(found[: len(part)].reshape(len(part), -1))
    if len({found.shape[1] for found in labels}) > 1:
        return None
    table = torch.cat(labels).cpu().double().nan_to_num(-1.0)
    if table.shape[1] > 1:
        one_hot = objective and objective.loss.scale.endswith("s") and labels[0].is_floating_point()
        table = table.argmax(1, keepdim=True).double() if one_hot else table[:, :0]
    whole = (
        table.shape[1] == 1 and (table == table.round()).all() and table.max() < limits.MOST_CLASSES
    )
    return run.ranks.gather(table[:, 0].long().tolist() if whole else None)[0]


def cut(ids: Tensor, size: int) -> list[Tensor]:
    """Full batches and a shorter last one, which is not left with a single row."""
    parts = list(ids.split(size)) if len(ids) else []
    if len(parts) > 1 and len(parts[-1]) == 1 and size > 2:
        parts[-2:] = parts[-2][:-1], ids[-2:]
    return parts


def filled(run: Run, ids: Tensor) -> Tensor:
    return ids if len(ids) > max(1, run.rows.fixed) else as_ids(run.rows.filled(ids.tolist()))


def _even(ids: Tensor, size: int, lanes: int = 1) -> list[Tensor]:
    if not len(ids):
        return []
    count = -(-len(ids) // size)
    count = -(-count // lanes) * lanes if count > lanes else count
    return list(ids[torch.arange(count * size) % len(ids)].view(count, size))


def _places(ids: Tensor, rows: int) -> Tensor:
    """Where each row is first found."""
    places = torch.full((rows,), len(ids))
    return places.scatter_reduce_(0, ids, torch.arange(len(ids)), "amin")


def _per_row(run: Run, pieces: list[tuple[Tensor, ...]]) -> Tensor:
    """(2, rows): the sum of the losses of the batches that a row is in, and their number."""
    totals = torch.zeros(2, len(run.rows), dtype=torch.float64)
    if pieces:
        ids, losses = to_host(concatenate(pieces))
        totals.index_add_(1, ids, torch.stack([losses.double(), torch.ones_like(ids).double()]))
    return totals


def _scale(run: Run, batches: list[Tensor]) -> Tensor:
    scale = torch.ones(len(run.rows), dtype=torch.float64)
    for ids in batches:
        scale[ids] = run.rows.largest_batch / len(filled(run, ids))
    return scale
