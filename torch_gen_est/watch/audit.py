"""Checking that a copy which holds out nothing takes the very step that the user's model took."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.rows.batches import clone
from torch_gen_est.tape import Batch, Step, Update
from torch_gen_est.watch.live import LiveRun, Mirror
from torch_gen_est.watch.optimizer import OptimizerWatch

Gradients = Sequence[Tensor | None]


class Auditor:
    """Audits some of the user's steps, on a copy of the model that is its own.

    Attributes:
        next_step: No audit is due before so many optimizer steps have been taken.
        in_step: Whether it has seen a batch of an optimizer step that is due.
    """

    def __init__(
        self, live: LiveRun, optimizer: OptimizerWatch, ranks: Ranks, notices: Notices
    ) -> None:
        self._live, self._optimizer, self._ranks, self._notices = live, optimizer, ranks, notices
        self._model: Mirror | None = None
        self._audit: _Audit | None = None
        self.next_step, self.in_step = 0, False

    def before_step(self, record: Batch, batch: Any, steps: int) -> None:
        """See a batch that the user's step is about to run on, after so many optimizer steps."""
        if not _is_due(steps):
            self.next_step = next(filter(_is_due, count(steps)))
            return
        if not (self.in_step or record.lazy_init):
            with self._live.runner.isolated(), self._sparing_the_fit():
                self._model = self._model or Mirror(self._live)
                self._audit = _Audit(self._live, self._optimizer, self._model, self._ranks)
        self.in_step = True
        if self._audit:
            self._audit.expect(batch)

    def after_step(self, step: Step) -> None:
        """Finish the audit of this optimizer step, if it has one."""
        audit, self._audit, self.in_step = self._audit, None, False
        if audit and step.batches:
            with self._live.runner.isolated(), self._sparing_the_fit():
                audit.finish(step, self._notices)

    @contextmanager
    def _sparing_the_fit(self) -> Iterator[None]:
        """Turn a failure of the audit itself into a warning, as the estimate does not need it."""
        try:
            yield
        except (UnsupportedSetupError, Warning):
            raise
        except Exception as error:
            if is_user_error(error) or self._ranks.size > 1:  # The copies would fail in it too.
                raise
            self._notices.warn(
                "audit failed",
                "The check that the copies train as your model does could not be run "
                f"({type(error).__name__}: {error}). The estimate goes on without it.",
            )


def _is_due(steps: int) -> bool:
    """Whether to audit the next step: often at first, when most surprises show, and then seldom."""
    is_power_of_two = steps & (steps - 1) == 0
    return is_power_of_two or steps % (32 if steps < 256 else 128) == 0


class _Input(NamedTuple):
    """A batch of the user's, and the random state with which the step began on it."""

    batch: Any
    random_state: RandomState


class _Audit:
    """Repeats one whole step of the user's on ``model``, and warns if the weights then differ.

    Create it before the step's first batch, and call it only where random draws leave no trace.
    """

    def __init__(
        self, live: LiveRun, optimizer: OptimizerWatch, model: Mirror, ranks: Ranks
    ) -> None:
        self._live, self._runner, self._model, self._ranks = live, live.runner, model, ranks
        model.load_weights()
        self._control = TrainedCopy(model, optimizer.copy_for(model))
        self._before = model.kept_tensors()[: len(model.parameters)]
        self._inputs: list[_Input] = []
        self._drew_random_numbers = False
        if self._runner.manual:  # Such a step may add to the gradients of earlier ones.
            gradients = (parameter.grad for parameter in live.parameters)
            self._control.set_gradients([g if g is None else g.clone() for g in gradients])

    def expect(self, batch: Any) -> None:
        """Keep a batch that the user's step is about to run on, with the random state."""
        state = RandomState(self._runner.device, self._runner.generators)
        self._inputs.append(_Input(clone(batch), state))

    def finish(self, step: Step, notices: Notices) -> None:
        """Repeat the step, which the user's model has now taken, and compare the two."""
        update = step.update
        if update is None or not self._can_repeat(step, update):
            return
        gradients = self._repeat(step, update)
        self._control.clear_gradients()
        # A compiled step draws other random numbers than the same step does uncompiled.
        if gradients is None or (self._runner.compiled and self._drew_random_numbers):
            return
        if not self._strays(gradients, update, limits.AUDIT_FAINT_GRADIENT, limits.AUDIT_TOLERANCE):
            return
        strays_far = self._strays(
            gradients, update, limits.UNSTEADY_AUDIT_FAINT_GRADIENT, limits.UNSTEADY_AUDIT_TOLERANCE
        )
        if strays_far or self._device_repeats_itself(step):
            notices.warn(
                "audit",
                f"At step {step.number + 1} a copy of the model, given the same rows, did not take "
                "the step that your model took, so the estimate describes another training run, "
                "and can be far off. The copies repeat the training step, the module's gradient "
                "hooks, clipping and the optimizer. Move anything else that changes gradients or "
                "weights (another callback, a custom optimizer_step) into one of those. Keep "
                "scheduled numbers in the module's attributes, and running statistics in buffers. "
                "If the step advances a global counter, the copies advance it too, and so change "
                "your own training.",
            )

    def _can_repeat(self, step: Step, update: Update) -> bool:
        # After an optimizer has displaced the weights, we have only seen them in mid-step.
        if update.displaced or len(self._inputs) != len(step.batches):
            return False
        # We sum the gradients over the ranks once, which is not enough for these two.
        return self._ranks.size == 1 or not (self._runner.manual or update.closures > 1)

    def _repeat(self, step: Step, update: Update) -> Gradients | None:
        """Take the step on the copy. Returns its gradients, or None if it gave no loss."""
        control, parameters = self._control, self._model.parameters
        if self._runner.manual:
            self._inputs[0].random_state.restore()
            control.train_manually(self._inputs[0].batch, step.batches[0].context, update)
            return [parameter.grad for parameter in parameters]
        loss = self._accumulate(step, rewind=True)
        if self._ranks.size > 1:
            self._sum_over_ranks()
        if loss is None:
            return None
        control.unscale(loss, step.batches[-1].context.loss_scale)
        gradients = [parameter.grad for parameter in parameters]
        control.update(update, loss, lambda: self._accumulate(step, rewind=False))
        return gradients

    def _accumulate(self, step: Step, rewind: bool) -> Tensor | None:
        """Compute the step's gradients; with ``rewind``, on the user's own random draws."""
        self._control.clear_gradients()
        last_loss = None
        for recorded, (batch, random_state) in zip(step.batches, self._inputs, strict=True):
            if rewind:
                random_state.restore()
            loss = self._control.accumulate(clone(batch), recorded.context, 1 / self._ranks.size)
            self._drew_random_numbers |= random_state.has_moved()
            if loss is not None:
                last_loss = loss
        return last_loss

    def _sum_over_ranks(self) -> None:
        parameters = self._model.parameters
        gathered = self._ranks.gather([p.grad for p in parameters], self._runner.device)
        for parameter, *parts in zip(parameters, *gathered, strict=True):
            present = [part for part in parts if part is not None]
            parameter.grad = sum(present[1:], present[0]) if present else None

    def _device_repeats_itself(self, step: Step) -> bool:
        """Whether the device gives one loss twice. If not, a ReLU may flip between two runs."""
        if self._runner.device.type == "cpu":
            return True
        batch, random_state = self._inputs[0]
        losses = []
        for _ in range(2):
            random_state.restore()
            losses.append(self._model.loss(clone(batch), step.batches[0].context))
        first, second = losses
        return first is None or second is None or first.equal(second)

    def _strays(self, gradients: Gradients, update: Update, faint: float, tolerance: float) -> bool:
        """Whether the copy's weights miss the user's by more than ``tolerance`` of the update.

        Entries whose gradient is below ``faint`` times the mean, but not zero, are left out.
        """
        kept = [i for i, g in enumerate(gradients) if update.moved[i] or g is not None]
        kept = [index for index in kept if index not in self._model.frozen.tensors]
        if not kept:
            return False

        def flat(tensors: Sequence[Tensor]) -> Tensor:
            return torch.cat([tensors[index].detach().flatten() for index in kept])

        def dense(index: int) -> Tensor:
            gradient = gradients[index]
            return (
                torch.zeros_like(self._before[index]) if gradient is None else gradient.to_dense()
            )

        size = torch.cat([dense(index).detach().flatten() for index in kept]).abs()
        compared = (size >= faint * size.mean()) | (size == 0)
        before, real = flat(self._before), flat(self._live.parameters)
        miss = ((flat(self._model.parameters) - real) * compared).norm()
        rounding = torch.finfo(before.dtype).eps * before.norm()
        return bool(miss > tolerance * (real - before).norm() + rounding)
