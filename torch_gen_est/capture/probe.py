"""A few stored rows and a copy of the model, to experiment on."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.capture.objective import read
from torch_gen_est.capture.randomness import reseed
from torch_gen_est.capture.readouts import Readout, Survey
from torch_gen_est.capture.replica import Replica
from torch_gen_est.capture.routine import Moment
from torch_gen_est.capture.rows import RowStore

Edits = dict[int, Callable[[Tensor], Tensor]]


@dataclass(frozen=True)
class Trial:
    """A step's loss and its gradient at a prediction of our choosing."""

    prediction: Tensor
    target: Tensor
    total: float
    slope: Tensor


class Probe:
    """Every run starts from the same seed, so two runs differ only in what we changed."""

    def __init__(self, twin: Replica, store: RowStore, moment: Moment) -> None:
        self.twin, self.store, self.moment = twin, store, moment
        # A count that no other dimension has, so that a first dimension of this size means rows.
        ids = store.sample(64)
        tensors = [*store.fields(ids[:1]), *twin.parameters]
        self.rows = min(set(range(37, 1000)) - {n for tensor in tensors for n in tensor.shape})
        self.ids = ids[torch.arange(self.rows) % len(ids)]
        self.dtype = next(p.dtype for p in twin.parameters if p.is_floating_point())
        self.tolerance = max(1e-3, 8 * torch.finfo(self.dtype).eps)
        self.gentle = False

    def gently(self) -> "Probe":
        """A probe whose made-up errors stay small, for a step that skips or caps large losses."""
        probe = copy.copy(self)
        probe.gentle = True
        return probe

    def batch(self, edits: Edits | None = None, copies: int = 1, seed: int = 0) -> Any:
        """The rows, with ``edits`` applied to some fields, for a run that is about to start."""
        fields = self.store.fields(self.ids.repeat(copies))
        for index, edit in (edits or {}).items():
            fields[index] = edit(fields[index])
        reseed(seed, self.twin.routine.device)
        return self.store.layout.join(fields)

    def survey(self) -> Survey | None:
        """What the step calls, or None if it returns no loss."""
        batch = self.batch()
        survey = Survey(self.store.layout, batch, self.rows)
        with survey.watching(self.twin):
            loss = self.twin.loss(batch, self.moment, evaluate=True)
        return None if loss is None else survey

    def keeps_batch(self) -> bool:
        """Whether the step leaves its batch as it was."""
        fields = self.store.fields(self.ids)
        self.twin.loss(self.store.layout.join(fields), self.moment, evaluate=True)
        return all(map(torch.equal, fields, self.store.fields(self.ids)))

    def read(
        self, readout: Readout, edits: Edits | None = None, seed: int = 0, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        prediction, target = read(
            readout, self.twin, self.batch(edits, seed=seed), self.moment, evaluate
        )
        return prediction.detach(), target

    def trial(
        self,
        readout: Readout,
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
        with readout.tap(self.twin, batch, visit):
            total = self.twin.loss(batch, self.moment, evaluate=True)
        if total is None or not seen or not total.requires_grad:
            return None
        (slope,) = torch.autograd.grad(total.sum(), seen[0], allow_unused=True)
        if slope is None:
            return None
        return Trial(seen[0].detach(), seen[1], total.detach().sum().item(), slope)
