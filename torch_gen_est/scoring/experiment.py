"""A few stored rows and a copy of the model, to experiment on."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.randomness import reseed
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.scoring.objective import read
from torch_gen_est.scoring.taps import Survey, Tap
from torch_gen_est.training.model_copy import ModelCopy
from torch_gen_est.training.step import StepContext

Edits = dict[int, Callable[[Tensor], Tensor]]


@dataclass(frozen=True)
class Trial:
    """A step's loss and its gradient at a prediction of our choosing."""

    prediction: Tensor
    target: Tensor
    total: float
    slope: Tensor


class Experiment:
    """Every run starts from the same seed, so two runs differ only in what we changed."""

    def __init__(self, scratch: ModelCopy, store: RowTable, context: StepContext) -> None:
        self.scratch, self.store, self.context = scratch, store, context
        # A count that no other dimension has, so that a first dimension of this size means rows.
        ids = store.sample(64)
        tensors = [*store.fields(ids[:1]), *scratch.parameters]
        self.rows = min(set(range(37, 1000)) - {n for tensor in tensors for n in tensor.shape})
        self.ids = ids[torch.arange(self.rows) % len(ids)]
        self.dtype = next(p.dtype for p in scratch.parameters if p.is_floating_point())
        self.tolerance = max(1e-3, 8 * torch.finfo(self.dtype).eps)
        self.gentle = False

    def gently(self) -> "Experiment":
        """With made-up errors that stay small, for a step that skips or caps large losses."""
        experiment = copy.copy(self)
        experiment.gentle = True
        return experiment

    def batch(self, edits: Edits | None = None, copies: int = 1, seed: int = 0) -> Any:
        """The rows, with ``edits`` applied to some fields, for a run that is about to start."""
        fields = self.store.fields(self.ids.repeat(copies))
        for index, edit in (edits or {}).items():
            fields[index] = edit(fields[index])
        reseed(seed, self.scratch.training.device)
        return self.store.layout.join(fields)

    def survey(self) -> Survey | None:
        """What the step calls, or None if it returns no loss."""
        batch = self.batch()
        survey = Survey(self.store.layout, batch, self.rows)
        with survey.watching(self.scratch):
            loss = self.scratch.loss(batch, self.context, evaluate=True)
        return None if loss is None else survey

    def keeps_batch(self) -> bool:
        """Whether the step leaves its batch as it was."""
        fields = self.store.fields(self.ids)
        self.scratch.loss(self.store.layout.join(fields), self.context, evaluate=True)
        return all(map(torch.equal, fields, self.store.fields(self.ids)))

    def read(
        self, tap: Tap, edits: Edits | None = None, seed: int = 0, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        prediction, target = read(
            tap, self.scratch, self.batch(edits, seed=seed), self.context, evaluate
        )
        return prediction.detach(), target

    def trial(
        self,
        tap: Tap,
        draw: Callable[[Tensor, Tensor], Tensor],
        edits: Edits | None = None,
        copies: int = 1,
    ) -> Trial | None:
        """Run the step on ``draw(prediction, target)``. None if the loss does not depend on it."""
        seen: list[Tensor] = []

        def visit(prediction: Tensor, target: Tensor) -> Tensor:
            leaf = draw(prediction.detach().to(self.dtype), target).requires_grad_()
            seen[:] = leaf, target.detach().clone()
            return leaf.clone()

        batch = self.batch(edits, copies)
        with tap.open(self.scratch, batch, visit):
            total = self.scratch.loss(batch, self.context, evaluate=True)
        if total is None or not seen or not total.requires_grad:
            return None
        (slope,) = torch.autograd.grad(total.sum(), seen[0], allow_unused=True)
        if slope is None:
            return None
        return Trial(seen[0].detach(), seen[1], total.detach().sum().item(), slope)
