"""A few stored rows and a copy of the model, to experiment on."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.devices import COARSE_EPS, is_low_precision
from torch_gen_est.base.randomness import reseed
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout, clone, repacked
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.scoring.objective import read
from torch_gen_est.scoring.taps import Survey, Tap

Edits = dict[int, Callable[[Tensor], Tensor]]
_REPEATS, _MARGIN = 6, 4
_MOST_JITTER = 0.05  # Of the largest entry. More is no kernel's doing.


@dataclass(frozen=True)
class Trial:
    """A step's loss and its gradient at a prediction of our choosing."""

    prediction: Tensor
    target: Tensor
    total: float
    slope: Tensor


class Experiment:
    """Every run starts from the same seed, so two runs differ only in what we changed.

    Args:
        ids: The rows to use. By default a sample, of a size that no other dimension has, so that a
            first dimension of that size means rows.
    """

    def __init__(
        self, scratch: ModelCopy, known: Rows, context: StepContext, ids: Tensor | None = None
    ) -> None:
        self.model, self.rows, self.context = scratch, known, context
        if ids is None:
            sample = known.sample(64)
            fields = known.fields(sample[:1]) if isinstance(known, RowTable) else []
            taken = {size for tensor in (*fields, *scratch.parameters) for size in tensor.shape}
            count = min(set(range(known.trial_rows, 1000)) - taken)
            count = 1 if known.one_row_batches else known.fixed or count
            ids = sample[torch.arange(count) % len(sample)]
        self.ids, self.size = ids, len(ids)
        if isinstance(known, RowTable):
            self.layout, self._fields = known.layout, known.fields(ids)
        else:
            reseed(0, scratch.training.device)
            batch = known.batch(ids, evaluate=True)
            self.layout = Layout(batch, self.size)
            self._fields = self.layout.split(batch)
        self.dtype = next(p.dtype for p in scratch.parameters if p.is_floating_point())
        self.tolerance = max(1e-3, 8 * torch.finfo(self.dtype).eps)
        self.gentle = False

    def on(self, ids: Tensor) -> "Experiment":
        """The like on other rows."""
        return Experiment(self.model, self.rows, self.context, ids)

    def gently(self) -> "Experiment":
        """With made-up errors that stay small, for a step that skips or caps large losses."""
        experiment = copy.copy(self)
        experiment.gentle = True
        return experiment

    def batch(self, edits: Edits | None = None, seed: int = 0) -> Any:
        """The rows, with ``edits`` applied to some fields, for a run that is about to start."""
        fields = list(self._fields)
        for index, edit in (edits or {}).items():
            fields[index] = edit(fields[index])
        reseed(seed, self.model.training.device, self.model.training.generators)
        return clone(self.layout.join(fields))

    def loss(self, seed: int = 0) -> Tensor | None:
        """What the step returns, as on held-out rows."""
        return self.model.loss(self.batch(seed=seed), self.context, evaluate=True)

    def survey(self) -> Survey | None:
        """What the step calls, or None if it returns no loss."""
        batch = self.batch()
        survey = Survey(self.layout, repacked(batch), self.size)  # The step may pop from its own.
        with survey.watching(self.model):
            loss = self.model.loss(batch, self.context, evaluate=True)
        return None if loss is None else survey

    def keeps_batch(self) -> bool:
        """Whether the step leaves its batch as it was."""
        fields = [field.clone() for field in self._fields]
        self.model.loss(self.layout.join(fields), self.context, evaluate=True)
        return all(map(torch.equal, fields, self._fields))

    def read(
        self, tap: Tap, edits: Edits | None = None, seed: int = 0, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        prediction, target = read(
            tap, self.model, self.batch(edits, seed=seed), self.context, evaluate
        )
        return prediction.detach(), target

    def trial(
        self,
        tap: Tap,
        draw: Callable[[Tensor, Tensor], Tensor],
        edits: Edits | None = None,
    ) -> Trial | None:
        """Run the step on ``draw(prediction, target)``. None if the loss does not depend on it."""
        seen: list[Tensor] = []

        def visit(prediction: Tensor, target: Tensor) -> Tensor:
            leaf = draw(prediction.detach().to(self.dtype), target).requires_grad_()
            seen[:] = leaf, target.detach().clone()
            return leaf.clone()

        batch = self.batch(edits)
        with tap.open(self.model, batch, visit):
            total = self.model.loss(batch, self.context, evaluate=True)
        if total is None or not seen or not total.requires_grad:
            return None
        (slope,) = torch.autograd.grad(total.sum(), seen[0], allow_unused=True)
        if slope is None:
            return None
        return Trial(seen[0].detach(), seen[1], total.detach().sum().item(), slope)


def close(
    first: Tensor,
    second: Tensor,
    same_shapes: bool = False,
    again: Callable[[], Tensor | None] | None = None,
) -> bool:
    """Equal but for rounding, which on a GPU depends on the shapes and may differ between runs.

    ``again`` repeats the very run that gave ``first``, to show how much it differs by itself.
    """
    if first.shape != second.shape or not first.is_floating_point() or not first.numel():
        return first.shape == second.shape and first.equal(second)
    share = 5 * COARSE_EPS if is_low_precision(first) else 1e-4
    share = max(share / 50 if same_shapes else share, 2 * torch.finfo(first.dtype).eps)
    first, second = first.detach(), second.detach().to(first.dtype)
    scale = float(first.nan_to_num(0.0, 0.0, 0.0).abs().max())
    if torch.allclose(first, second, rtol=share, atol=share * scale, equal_nan=True):
        return True
    if again is None or first.is_cpu:
        return False
    gap, jitter = float((first - second).abs().max()), 0.0
    for _ in range(_REPEATS if gap <= _MOST_JITTER * scale else 0):
        if (repeat := again()) is None or repeat.shape != first.shape:
            return False
        jitter = max(jitter, float((first - repeat.detach()).abs().max()))
        if not 0 < _MARGIN * jitter < gap:
            return jitter > 0
    return False
