"""Checking that a copy which holds out nothing takes the very step that the user's model took."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gen_est.base.randomness import RandomState
from torch_gen_est.methods.folds.fold_copy import FoldCopy
from torch_gen_est.methods.protocol import Run
from torch_gen_est.training.record import Step

_EVERY = 32
_TOLERANCE = 0.05


def is_due(step: int) -> bool:
    """Often at first, when most surprises show, and then seldom enough to cost little."""
    return step & (step - 1) == 0 or step % _EVERY == 0


class Audit:
    """Starts before a step's first batch, from the user's weights and optimizer state."""

    def __init__(self, run: Run) -> None:
        self._run = run
        run.scratch.load_weights()
        self._control = FoldCopy(run.scratch, fuse=False)
        self._before = [parameter.detach().clone() for parameter in run.scratch.parameters]
        self._random_states: list[RandomState] = []

    def expect_batch(self, random_state: RandomState) -> None:
        """The user's next batch will draw its dropout masks from ``random_state``."""
        self._random_states.append(random_state)

    def finish(self, step: Step) -> None:
        run, scratch = self._run, self._run.scratch
        with torch.no_grad():  # Others may have used the scratch copy since.
            for parameter, before in zip(scratch.parameters, self._before, strict=True):
                parameter.copy_(before)
        if len(self._random_states) != len(step.visits):
            return
        for visit, random_state in zip(step.visits, self._random_states, strict=True):
            batch = run.store.batch(visit.ids_by_rank[run.ranks.rank])
            random_state.restore()
            self._control.accumulate(batch, visit.context, 1 / run.ranks.size)
        if run.ranks.size > 1:
            gathered = run.ranks.gather([p.grad for p in scratch.parameters], run.training.device)
            for parameter, *parts in zip(scratch.parameters, *gathered, strict=True):
                present = [part for part in parts if part is not None]
                parameter.grad = sum(present[1:], present[0]) if present else None
        self._control.update(step.update)
        before, real = _flat(self._before), _flat(run.training.parameters)
        ours = _flat(scratch.parameters)
        rounding = torch.finfo(before.dtype).eps * before.norm()
        if (ours - real).norm() > _TOLERANCE * (real - before).norm() + rounding:
            run.notices.warn(
                "audit",
                f"At step {step.number + 1} a copy of the model, given the same rows, did not take "
                "the step that your model took, so the estimate describes another training run, "
                "and can be far off. The copies repeat the training step, the module's gradient "
                "hooks, clipping and the optimizer. Move anything else that changes gradients or "
                "weights (another callback, a custom optimizer_step) into one of those. Keep "
                "scheduled numbers in the module's attributes, and running statistics in buffers.",
            )


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in tensors])
