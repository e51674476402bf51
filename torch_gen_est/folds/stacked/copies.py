"""Training and scoring the copies through their stacked weights."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.folds.dealer import Share
from torch_gen_est.folds.fold_copy import FoldCopy, set_groups
from torch_gen_est.folds.stacked.call import StackedCall, UnstackableError
from torch_gen_est.folds.stacked.joint import ELEMENTWISE, JointOptimizer, can_join
from torch_gen_est.folds.stacked.trace import Program
from torch_gen_est.method import Run
from torch_gen_est.replica.context import StepContext
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.scorer import Scorer
from torch_gen_est.tape import Update

Piece = tuple[Tensor, ...]  # Row ids, and what the scorer read for each.


def obstacle(run: Run, context: StepContext) -> str | None:
    """Why the copies cannot be stacked, as far as that shows without trying."""
    training, kind = run.training, type(run.training.optimizer)
    recurrent = any(isinstance(module, nn.RNNBase) for module in training.modules)
    reasons = {
        "the module optimizes manually": training.manual,
        f"{kind.__name__} may look across numbers, or keep its own counts": kind not in ELEMENTWISE,
        "recurrent layers do not run under torch.vmap": recurrent,
        f"the module overrides {training.hooked}": training.hooked,
        "the step writes to some weights": training.written,
        "a gradient scaler is in use": context.loss_scale is not None,
        "the batches are not plain tensors of rows": run.rows.layout is None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


class Stack:
    """The members' weights become views of stacked tensors, so the loop can take over any time."""

    def __init__(self, run: Run, members: Sequence[FoldCopy]) -> None:
        self._run, self._members, self.rows = run, members, run.rows
        self._tensors = []
        for alike in zip(*(member.model.tensors() for member in members), strict=True):
            self._tensors.append(stacked := torch.stack([tensor.detach() for tensor in alike]))
            for tensor, part in zip(alike, stacked, strict=True):
                tensor.data = part
        self._weights = self._tensors[: len(run.scratch.parameters)]
        self._buffers = self._tensors[len(self._weights) :]
        self._smallest = min(range(len(self._weights)), key=lambda i: self._weights[i].numel())
        self.training = StackedCall(run, self._loss, gradients=True)
        self._reading: tuple[Scorer, StackedCall] | None = None
        self._joint: JointOptimizer | None = None

    def plan(self, shares: Sequence[Sequence[Share]], context: StepContext) -> Program | None:
        """The trace that is all this step needs, if there is one. It stays true for that step."""
        self.training.refresh(context)
        first = shares[0][0]
        if (
            not self._joint
            or len(shares[0]) > 1
            or context.loss_weight != 1
            or not self.rows.stored
        ):
            return None
        alike = all(len(share.ids) == len(first.ids) and share.weight == 1 for [share] in shares)
        return self.training.program(len(shares), len(first.ids)) if alike else None

    @torch.no_grad()
    def gradients(
        self,
        shares: Sequence[Sequence[Share]],
        contexts: Sequence[StepContext],
        seed: int,
        program: Program | None,
    ) -> tuple[list[Tensor | None], list[bool]]:
        """Each parameter's stacked gradient, and whether each member can use its own.

        If this raises, nothing has changed.
        """
        kept = [buffer.clone() for buffer in self._buffers]
        try:
            if program:
                fields = self.rows.stacked(as_ids([share.ids for [share] in shares]))
                totals = self.training.replay(program, [*self._tensors, *fields], seed + 1)
            else:
                totals = self._in_parts(shares, contexts, seed)
        except BaseException:
            for buffer, before in zip(self._buffers, kept, strict=True):
                buffer.copy_(before)
            raise
        losses, *gradients = totals
        if losses is None:
            return gradients, [False] * len(shares)
        if (smallest := gradients[self._smallest]) is not None:
            losses = losses + smallest.view(len(losses), -1).sum(1)
        healthy = zip(losses.tolist(), shares, strict=True)
        return gradients, [loss - loss == 0 and any(s.ids for s in own) for loss, own in healthy]

    def _in_parts(
        self, shares: Sequence[Sequence[Share]], contexts: Sequence[StepContext], seed: int
    ) -> list[Any]:
        """Batch by batch, and together only neighbours that have equally many rows."""
        totals: list[Any] = [None] * (1 + len(self._weights))
        for place, context in enumerate(contexts):
            if self.training.context is not context:
                self.training.refresh(context)
            own = [member[place] for member in shares]
            for part in _runs([(len(share.ids), share.weight) for share in own]):
                if own[part.start].ids:
                    fields = self.rows.stacked(as_ids([share.ids for share in own[part]]))
                    found = self.training(self._part(part), fields, seed := seed + 1)
                    self._add(totals, found, part, own[part.start].weight * context.loss_weight)
        return totals

    def step(self, gradients: list[Tensor | None], usable: list[bool], update: Update) -> bool:
        """Step all members at once if they are alike. Else give each its gradients, and say no."""
        groups = len(update.settings)
        if self._joint and not (all(usable) and len(self._joint.optimizer.param_groups) == groups):
            if not any(usable):
                self.adopt(update)
                return True
            self.hand_back()
            self._joint = None
        first = self._members[0]
        if not (self._joint or first.apart or self._run.training.edits_gradients) and all(usable):
            for member in self._members:
                member.adopt(update)
            first.apart = not can_join(self._members)
            self._joint = None if first.apart else JointOptimizer(self._members, self._weights)
        if self._joint:
            self._joint.step(gradients, update)
            return True
        for place, member in enumerate(self._members):
            for parameter, gradient in zip(member.model.parameters, gradients, strict=True):
                parameter.grad = None if gradient is None else gradient[place]
        return False

    def adopt(self, update: Update) -> None:
        if self._joint:
            set_groups(self._joint.optimizer, update.changed)

    def hand_back(self) -> None:
        """Bring the members' own optimizers up to date."""
        if self._joint:
            self._joint.hand_back()

    @torch.no_grad()
    def read(
        self, held_out: Sequence[Sequence[Tensor]], own: Sequence[Tensor], context: StepContext
    ) -> tuple[list[Piece], list[Piece]]:
        """Score each member on its batches, and the scratch copy on ``own``."""
        run, lanes = self._run, len(self._members)
        if self._reading is None or self._reading[0] is not run.scorer:
            self._reading = run.scorer, StackedCall(run, self._read, gradients=False)
        call = self._reading[1]
        call.refresh(context)
        shared = [t.detach().expand(lanes, *t.shape) for t in run.scratch.tensors()]
        columns = [own[lane::lanes] for lane in range(lanes)]
        return list(self._map(call, self._tensors, held_out)), list(
            self._map(call, shared, columns)
        )

    def _map(
        self, call: StackedCall, tensors: list[Tensor], batches: Sequence[Sequence[Tensor]]
    ) -> Iterator[Piece]:
        for place in range(max(map(len, batches))):
            sizes = [len(own[place]) if place < len(own) else 0 for own in batches]
            for part in _runs(sizes):
                if sizes[part.start]:
                    ids = torch.stack([own[place] for own in batches[part]])
                    whole = len(ids) == len(batches)
                    chosen = tensors if whole else [tensor[part] for tensor in tensors]
                    found = call(chosen, self.rows.stacked(ids, evaluate=True), 0)
                    yield ids.flatten(), *(values.flatten(0, 1) for values in found)

    def _part(self, part: slice) -> list[Tensor]:
        whole = part.stop - part.start == len(self._members)
        return self._tensors if whole else [tensor[part] for tensor in self._tensors]

    def _add(self, totals: list[Any], found: list[Any], part: slice, weight: float) -> None:
        whole = part.stop - part.start == len(self._members)
        for index, value in enumerate(found):
            if value is None:
                continue
            if totals[index] is None and whole:
                totals[index] = value if weight == 1 else value.mul_(weight)
                continue
            if totals[index] is None:
                totals[index] = value.new_zeros(len(self._members), *value.shape[1:])
            totals[index][part].add_(value, alpha=weight)

    def _loss(self, batch: Any, rows: int, context: StepContext) -> list[Tensor]:
        loss = self._run.scratch.loss(batch, context)
        if loss is None:
            raise UnstackableError("the step returns no loss for some rows")
        return [loss.sum() if loss.ndim else loss]

    def _read(self, batch: Any, rows: int, context: StepContext) -> list[Tensor]:
        return self._run.scorer.read(self._run.scratch, batch, rows, context)


def _runs(kinds: Sequence[object]) -> Iterator[slice]:
    """The stretches of equal neighbours."""
    start = 0
    for _, alike in groupby(kinds):
        yield slice(start, start := start + len(list(alike)))
