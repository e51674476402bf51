"""The update rule that the correction is derived for, and checks that training follows it."""

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.base import limits
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.optimizers import copy_optimizer
from torch_gen_est.replica.step import TrainingStep

_COLUMNS = 64


def group_of(training: TrainingStep, parameter: Tensor) -> int | None:
    """The index of the parameter group that trains ``parameter``."""
    groups = enumerate(training.optimizer.param_groups)
    return next((i for i, group in groups if any(p is parameter for p in group["params"])), None)


def relative_rate(training: TrainingStep, parameter: Tensor, reference: Tensor) -> float:
    """One parameter's base learning rate over another's; 0 if the optimizer lacks either."""
    groups = [group_of(training, each) for each in (parameter, reference)]
    if None in groups:
        return 0.0
    settings = [training.optimizer.param_groups[index or 0] for index in groups]
    own, other = (group.get("initial_lr", Rule.read(group).lr) for group in settings)
    return float(own / other) if other else 1.0


@torch.no_grad()
def acts_like_sgd(scratch: ModelCopy, weight: nn.Parameter, group: int) -> bool:
    """Feed a copy of the optimizer made-up gradients. This overwrites the scratch weights."""
    optimizer = copy_optimizer(scratch)
    optimizer.param_groups[group]["lr"] = 0.1  # A warm-up may start from zero.
    rule, buffer = Rule.read(optimizer.param_groups[group]), None
    try:
        optimizer.state.clear()
        for _ in range(2):
            before, weight.grad = weight.clone(), torch.randn_like(weight)
            change, buffer = rule.apply(before, weight.grad.clone(), buffer)
            optimizer.step(lambda: torch.zeros(()))  # type: ignore[arg-type, return-value]
            if not (weight - before - change).norm() <= limits.SGD_UPDATE_TOLERANCE * change.norm():
                return False
    except Exception:  # It needs more than one gradient, so it is not SGD.
        return False
    finally:
        weight.grad = None
    return True


class UpdateCheck:
    """Compares the first layer's real update with SGD on ``X^T g``, in a sample of its columns.

    Only :meth:`finish` reads numbers, and it is given them on the CPU.
    """

    def __init__(self, weight: nn.Parameter) -> None:
        self._weight = weight
        count = min(_COLUMNS, weight.shape[1])
        self._columns = torch.linspace(0, weight.shape[1] - 1, count).long().to(weight.device)
        self.buffer: Tensor | None = None
        self.noise = 0.0

    def sample(self) -> Tensor:
        return self._weight.detach().index_select(1, self._columns)

    def gradient(self, features: Tensor, pre_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """One batch's part of the gradient, and the norms of its two factors, multiplied."""
        columns = features.index_select(1, self._columns).to(pre_gradient.dtype)
        size = vector_norm(pre_gradient) * vector_norm(columns)
        return pre_gradient.T @ columns, size

    def finish(
        self, rule: Rule, before: Tensor, after: Tensor, gradient: Tensor, noise: float
    ) -> float | None:
        """The factor by which the gradient was scaled: 1, less if clipped, or None if none fits."""
        real = after - before
        direction, buffer = rule.direction(before, gradient, self.buffer)
        self.noise = rule.momentum * self.noise + noise
        miss = _norm(real.add(direction, alpha=rule.lr))
        slack = rule.lr * (limits.SGD_UPDATE_TOLERANCE * _norm(direction) + 2 * self.noise)
        if miss > slack:
            slack += 2 * torch.finfo(before.dtype).eps * _norm(before)
        scale = 1.0
        if miss > slack:
            full = -rule.lr * direction
            idle = rule.apply(before, torch.zeros_like(gradient), self.buffer)[0]
            scale = float(((real - idle) * (full - idle)).sum() / (full - idle).square().sum())
            clipped, buffer = rule.apply(before, scale * gradient, self.buffer)
            if not (0 <= scale < 1 and _norm(real - clipped) <= slack):
                return None
        self.buffer = buffer
        return scale


def _norm(tensor: Tensor) -> float:
    return vector_norm(tensor).item()
