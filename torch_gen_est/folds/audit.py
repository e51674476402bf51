"""Checking that a copy which holds out nothing takes the very step that the user's model took."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.randomness import RandomState
from torch_gen_est.folds.fold_copy import FoldCopy
from torch_gen_est.method import Run
from torch_gen_est.replica.optimizers import OptimizerAtEntry
from torch_gen_est.rows.batches import clone
from torch_gen_est.tape import StepRecord

_TOLERANCE = 0.05
_FAINT = 1e-2  # Of a typical gradient. Adam makes a full step of what is only rounding.
_UNSTEADY = 0.5, 0.2  # The same two, where the kernels do not repeat themselves.


def is_due(step: int) -> bool:
    """Often at first, when most surprises show, and then seldom enough to cost little."""
    return step & (step - 1) == 0 or step % (32 if step < 256 else 128) == 0


class Audit:
    """Starts before a step's first batch, from the user's weights and optimizer state."""

    def __init__(self, run: Run, opening: OptimizerAtEntry | None) -> None:
        self._run = run
        run.scratch.load_weights()
        self._control = FoldCopy(run.scratch, opening, fuse=False)
        self._before = [parameter.detach().clone() for parameter in run.scratch.parameters]
        self._buffers = [buffer.clone() for buffer in run.scratch.tensors()[len(self._before) :]]
        self._batches: list[tuple[Any, RandomState]] = []
        self._random = False
        manual = run.training.manual  # Such a step may add to the gradients of earlier ones.
        self._gradients = [
            p.grad.clone() if manual and p.grad is not None else None
            for p in run.training.parameters
        ]

    def expect(self, batch: Any) -> None:
        """The user's step is about to run on this batch, and to draw its dropout masks."""
        training = self._run.training
        self._batches.append((clone(batch), RandomState(training.device, training.generators)))

    def finish(self, step: StepRecord) -> None:
        run, control, update = self._run, self._control, step.update
        parameters, several = run.scratch.parameters, run.ranks.size > 1
        repeatable = not several or not (run.training.manual or (update and update.closures > 1))
        if update and update.displaced:  # It began from weights that were in mid-step.
            return
        if update is None or len(self._batches) != len(step.batches) or not repeatable:
            return
        with torch.no_grad():  # Others may have used the scratch copy since.
            for buffer, before in zip(
                run.scratch.tensors()[len(parameters) :], self._buffers, strict=False
            ):
                buffer.copy_(before) if buffer.shape == before.shape else None
            for parameter, before, old in zip(
                parameters, self._before, self._gradients, strict=True
            ):
                parameter.copy_(before)
                parameter.grad = old
        if run.training.manual:
            self._batches[0][1].restore()
            control.train_manually(self._batches[0][0], step.batches[0].context, update)
            gradients = [parameter.grad for parameter in parameters]
        else:
            loss = self._accumulate(step, rewind=True)
            if several:
                self._sum_over_ranks()
            if loss is None:
                return
            control.health(loss, step.batches[-1].context.loss_scale)
            gradients = [parameter.grad for parameter in parameters]
            control.update(update, loss, lambda: self._accumulate(step, rewind=False))
        control.clear()
        # A compiled step draws other random numbers than the same step does uncompiled.
        strays = partial(self._strays, gradients, update.moved)
        if (
            not (run.training.compiled and self._random)
            and strays(_FAINT, _TOLERANCE)
            and (strays(*_UNSTEADY) or self._repeats(step))
        ):
            run.notices.warn(
                "audit",
                f"At step {step.number + 1} a copy of the model, given the same rows, did not take "
                "the step that your model took, so the estimate describes another training run, "
                "and can be far off. The copies repeat the training step, the module's gradient "
                "hooks, clipping and the optimizer. Move anything else that changes gradients or "
                "weights (another callback, a custom optimizer_step) into one of those. Keep "
                "scheduled numbers in the module's attributes, and running statistics in buffers.",
            )

    def _accumulate(self, step: StepRecord, rewind: bool) -> Tensor | None:
        self._control.clear()
        losses, share = [], 1 / self._run.ranks.size
        for record, (batch, state) in zip(step.batches, self._batches, strict=True):
            if rewind:
                state.restore()
            losses.append(self._control.accumulate(clone(batch), record.context, share))
            self._random |= state.has_moved()
        return next((loss for loss in reversed(losses) if loss is not None), None)

    def _repeats(self, step: StepRecord) -> bool:
        """Whether the device gives one loss twice. If not, a ReLU may flip between two runs."""
        (batch, state), losses = self._batches[0], []
        for _ in range(0 if self._run.training.device.type == "cpu" else 2):
            state.restore()
            losses.append(self._run.scratch.loss(clone(batch), step.batches[0].context))
        found = [loss for loss in losses if loss is not None]
        return len(found) < 2 or found[0].equal(found[1])

    def _sum_over_ranks(self) -> None:
        run, parameters = self._run, self._run.scratch.parameters
        gathered = run.ranks.gather([p.grad for p in parameters], run.training.device)
        for parameter, *parts in zip(parameters, *gathered, strict=True):
            present = [part for part in parts if part is not None]
            parameter.grad = sum(present[1:], present[0]) if present else None

    def _strays(
        self,
        gradients: Sequence[Tensor | None],
        moved: Sequence[bool],
        faint: float,
        tolerance: float,
    ) -> bool:
        run = self._run
        kept = [i for i, gradient in enumerate(gradients) if moved[i] or gradient is not None]
        if not kept:
            return False
        slopes = [
            self._before[i] * 0 if (g := gradients[i]) is None else g.to_dense() for i in kept
        ]
        before, real, ours = (
            _flat([tensors[i] for i in kept])
            for tensors in (self._before, run.training.parameters, run.scratch.parameters)
        )
        size = _flat(slopes).abs()
        clear = (size >= faint * size.mean()) | (size == 0)
        rounding = torch.finfo(before.dtype).eps * before.norm()
        return bool(((ours - real) * clear).norm() > tolerance * (real - before).norm() + rounding)


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in tensors])
