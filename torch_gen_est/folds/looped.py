"""The copies run one by one, each through the user's own step. This is the reference."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.base.interrupts import Uninterrupted
from torch_gen_est.base.randomness import reseed
from torch_gen_est.folds.copies import DealtStep, Scored, despite_interrupt
from torch_gen_est.folds.dealer import Share
from torch_gen_est.folds.pieces import packed
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext, Update


class LoopedCopies:
    """Implements :class:`Copies` for any step.

    A step is taken at once. It runs the user's Python, which may read a global variable or the
    Trainer, and the tape does not record those.

    Args:
        reason: Why the copies are not stacked.
    """

    uses_traces = False

    def __init__(
        self, members: dict[int, TrainedCopy], data: Intake, runner: StepRunner, reason: str
    ) -> None:
        self.members, self.reason, self.mid_step = members, reason, False
        self._data, self._runner = data, runner

    @property
    def path(self) -> str:
        return f"one by one, because {self.reason}"

    def train(self, step: DealtStep, profile: StepProfile) -> None:
        with Uninterrupted():
            self.mid_step = True
            interrupt = self.take(step)
            self.mid_step = False
        if interrupt:
            raise interrupt

    def take(self, step: DealtStep) -> KeyboardInterrupt | None:
        """Take a step on every copy. Returns the interrupt that the user's code raised, if any."""
        with self._runner.isolated(), self._data.rows.sharing():
            if self._runner.manual:
                self._train_manually(step)
                return None
            losses, interrupt = despite_interrupt(partial(self._compute_gradients, step))
            self.update(step, losses)
        return interrupt

    def update(self, step: DealtStep, losses: Sequence[Tensor | None]) -> None:
        """Step each copy's optimizer on its gradients. A copy whose loss is None skips the step."""
        if step.update is None:
            return
        for member, loss, shares in zip(self.members.values(), losses, step.shares, strict=True):
            if loss is None:
                member.adopt_settings(step.update)
                member.clear_gradients()
            else:
                recompute = partial(self.accumulate, member, shares, step.contexts)
                member.update(step.update, loss, recompute)

    def adopt_settings(self, update: Update) -> None:
        for member in self.members.values():
            member.adopt_settings(update)

    def repeat_update(self, update: Update) -> None:
        with self._runner.isolated():
            for member in self.members.values():
                if member.last_gradients is not None:
                    member.set_gradients(member.last_gradients)
                    member.update(update, torch.zeros(()), lambda: None)

    def catch_up(self, optimizers: bool = False) -> None:
        """No step ever waits here."""

    def score(
        self,
        held_out: dict[int, list[Tensor]],
        model: ModelCopy,
        in_sample: list[Tensor],
        profile: StepProfile,
        context: StepContext,
    ) -> tuple[list[Scored], list[Scored]]:
        reseed(0, self._runner.device)  # The same noise at every step keeps the curve smooth.
        rows = self._data.rows
        held_out_scores = (
            score_batch(member.model, rows, ids, profile, context)
            for fold, member in self.members.items()
            for ids in held_out[fold]
        )
        own_scores = (score_batch(model, rows, ids, profile, context) for ids in in_sample)
        return packed(held_out_scores, held_out.values()), packed(own_scores, [in_sample])

    def _compute_gradients(self, step: DealtStep) -> list[Tensor | None]:
        """Give each copy its gradients. Returns its loss, or None if it has no finite gradients."""
        losses, checks = [], []
        for (fold, member), shares in zip(self.members.items(), step.shares, strict=True):
            reseed(step.seed + fold, self._runner.device)
            loss = self.accumulate(member, shares, step.contexts)
            if step.update and self._runner.repeats_last_update:
                member.last_gradients = [parameter.grad for parameter in member.model.parameters]
            if loss is not None:
                checks.append(member.unscale(loss, step.contexts[-1].loss_scale))
            losses.append(loss)
        # The checks are read together, as each read makes the host wait for the device.
        finite = iter(torch.stack(checks).isfinite().tolist() if checks else ())
        return [loss if loss is not None and next(finite) else None for loss in losses]

    def accumulate(
        self, member: TrainedCopy, shares: list[Share], contexts: list[StepContext]
    ) -> Tensor | None:
        """Compute one copy's gradients over all parts of a step, and return its total loss."""
        member.clear_gradients()
        losses = [
            member.accumulate(self._data.rows.batch(as_ids(ids)), context, weight)
            for (ids, weight), context in zip(shares, contexts, strict=True)
            if ids
        ]
        found = [loss for loss in losses if loss is not None]
        return sum(found[1:], found[0]) if found else None

    def _train_manually(self, step: DealtStep) -> None:
        for (fold, member), [share] in zip(self.members.items(), step.shares, strict=True):
            reseed(step.seed + fold, self._runner.device)
            if share.ids:
                batch = self._data.rows.batch(as_ids(share.ids))
                member.train_manually(batch, step.contexts[0], step.update)
            elif step.update:
                member.adopt_settings(step.update)


def score_batch(
    model: ModelCopy, rows: Rows, ids: Tensor, profile: StepProfile, context: StepContext
) -> Scored:
    """Score one model on one batch of rows."""
    return ids, *profile.score(model, rows.batch(ids, evaluate=True), len(ids), context)
