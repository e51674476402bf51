"""Checking one whole stacked step, update included, against a copy that runs eagerly."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.nest import memory_of
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.folds.copies import DealtStep
from torch_gen_est.folds.looped import LoopedCopies
from torch_gen_est.folds.stacked.stack import StackedGradients
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.optimizers import clone_optimizer
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.tape import Update
from torch_gen_est.tracing.fidelity import agree


def is_audited(steps: int) -> bool:
    """Whether to audit after so many stacked steps: 0, 1, 4, 16, 64, and every 256th."""
    return steps in (1, 4, 16, 64) or steps % 256 == 0


class StackAudit:
    """Takes the last lane's step on ``reference``, as the loop would, for the stack to match.

    Create it before the stacked step, while the members' optimizers are up to date. It keeps the
    members' state, so that a step that fails the audit can be undone.
    """

    def __init__(
        self, loop: LoopedCopies, reference: ModelCopy, step: DealtStep, update: Update
    ) -> None:
        self._members, self._update = list(loop.members.values()), update
        for member in self._members:
            member.adopt_settings(update)
        self._tensors = [member.model.kept_tensors() for member in self._members]
        self._optimizers = [copy.deepcopy(m.optimizer.state_dict()) for m in self._members]
        self._lane = self._members[-1]
        _load(reference.tensors(), self._tensors[-1])
        memo = dict(zip(map(id, self._lane.model.parameters), reference.parameters, strict=True))
        self._reference = TrainedCopy(reference, clone_optimizer(self._lane.optimizer, memo))
        for group in self._reference.optimizer.param_groups:
            if group.get("fused") and reference.device.type == "cpu":
                group["fused"] = False  # The fused kernel is one of the things under test.
        runner = reference.runner
        state = RandomState(runner.device, runner.generators)
        with runner.isolated(), state:
            self._loss = loop.accumulate(self._reference, step.shares[-1], step.contexts)
            # A lane draws other numbers than a copy on its own. ``check_vmap`` covers such a step.
            self._is_random = state.has_moved() or state.others_have_moved()
        self._compares_update = False

    def accepts_gradients(self, gradients: StackedGradients) -> bool:
        """Whether the lane's gradients and buffers are the eager ones. It then takes the update."""
        reference, lane_gradients = self._reference, gradients.of_lane(-1)
        eager = [parameter.grad for parameter in reference.model.parameters]
        reference.clear_gradients()
        if self._loss is None or not gradients.usable[-1]:
            return True
        count = len(eager)
        buffers, eager_buffers = (m.model.tensors()[count:] for m in (self._lane, reference))
        agrees = agree([self._loss, *lane_gradients], [self._loss, *eager]) and all(
            agree([ours], [theirs]) for ours, theirs in zip(buffers, eager_buffers, strict=True)
        )
        # Where gradients are edited, each member's own optimizer steps, and nothing is imitated.
        self._compares_update = not reference.model.runner.edits_gradients
        if self._compares_update:
            # The lane's own gradients are used, as Adam makes a full step of mere rounding.
            pairs = zip(reference.model.parameters, lane_gradients, strict=True)
            reference.set_gradients([g if g is None else _laid_out_like(p, g) for p, g in pairs])
            reference.update(self._update, self._loss, lambda: None)
        return agrees or self._is_random

    @torch.no_grad()
    def accepts_update(self) -> bool:
        """Whether the lane's weights have landed where the eager copy's did."""
        if not self._compares_update:
            return True
        model = self._lane.model
        own = [i for i in range(len(model.parameters)) if i not in model.frozen.tensors]
        if not own:
            return True
        sides = self._tensors[-1], model.parameters, self._reference.model.parameters
        before, ours, eager = (torch.cat([side[i].flatten() for i in own]) for side in sides)
        rounding = 2 * torch.finfo(before.dtype).eps * before.norm()
        allowed = limits.STACKED_UPDATE_TOLERANCE * (eager - before).norm() + rounding
        return not bool((ours - eager).norm() > allowed)  # Two runs that diverge alike agree.

    def undo(self) -> None:
        """Put the members back as they were before the step."""
        states = zip(self._members, self._tensors, self._optimizers, strict=True)
        for member, tensors, optimizer in states:
            _load(member.model.tensors(), tensors)
            member.optimizer.load_state_dict(optimizer)


@torch.no_grad()
def _load(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for target, value in zip(targets, values, strict=True):
        if memory_of(target) != memory_of(value):
            target.copy_(value)


def _laid_out_like(parameter: Tensor, gradient: Tensor) -> Tensor:
    """A copy of the gradient in the parameter's memory format, as autograd would give it."""
    return torch.empty_like(parameter, requires_grad=False).copy_(gradient)
