"""Checks that training follows the update rule of SGD, for which the correction is derived."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.optim import Optimizer

from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.base import limits

# An update is checked in at most this many of the weight's columns, to keep the check cheap.
_CHECKED_COLUMNS = 64
# They lie in runs of this many, as neighbouring features are read from memory together.
_RUN = 8


def group_of(optimizer: Optimizer, parameter: Tensor) -> int | None:
    """Return the index of the parameter group that trains ``parameter``, if one does."""
    for index, group in enumerate(optimizer.param_groups):
        if any(member is parameter for member in group["params"]):
            return index
    return None


def relative_rate(optimizer: Optimizer, parameter: Tensor, reference: Tensor) -> float:
    """Return one parameter's base learning rate over another's; 0 if the optimizer lacks either."""
    own_group, reference_group = group_of(optimizer, parameter), group_of(optimizer, reference)
    if own_group is None or reference_group is None:
        return 0.0
    own_rate = _base_rate(optimizer.param_groups[own_group])
    reference_rate = _base_rate(optimizer.param_groups[reference_group])
    return float(own_rate / reference_rate) if reference_rate else 1.0


def _base_rate(group: dict[str, Any]) -> Any:
    """Return a group's learning rate from before any scheduler changed it."""
    return group.get("initial_lr", Rule.read(group).lr)


@torch.no_grad()
def acts_like_sgd(optimizer: Optimizer, weight: nn.Parameter, group: int) -> bool:
    """Say whether an optimizer moves ``weight``, which is in its group ``group``, as SGD would.

    It is fed made-up gradients for two steps, since momentum shows only in the second. That spoils
    the optimizer and the weight, so both must be copies.
    """
    optimizer.param_groups[group]["lr"] = 0.1  # A warm-up may start from zero.
    rule = Rule.read(optimizer.param_groups[group])
    buffer = None
    try:
        optimizer.state.clear()
        for _ in range(2):
            before = weight.clone()
            weight.grad = torch.randn_like(weight)
            change, buffer = rule.apply(before, weight.grad.clone(), buffer)
            optimizer.step(lambda: torch.zeros(()))  # type: ignore[arg-type, return-value]
            if not (weight - before - change).norm() <= limits.SGD_UPDATE_TOLERANCE * change.norm():
                return False
    except Exception:  # The optimizer needs more than one gradient, so it is not SGD.
        return False
    finally:
        weight.grad = None
    return True


def checked_columns(weight: Tensor, run: int = _RUN) -> Tensor:
    """Choose the columns in which to check an update: evenly spaced runs of ``run`` neighbours."""
    available = weight.shape[1]
    if available <= _CHECKED_COLUMNS:
        return torch.arange(available).to(weight.device)
    starts = torch.linspace(0, available - run, _CHECKED_COLUMNS // run).long()
    return (starts[:, None] + torch.arange(run)).flatten().to(weight.device)


class UpdateCheck:
    """Compares the first layer's real update with SGD on ``X^T g``, in a sample of its columns.

    Only :meth:`gradient_scale` reads numbers, and it is given them on the CPU.

    Attributes:
        columns: The checked columns, on the weight's device.
        buffer: The momentum buffer that SGD would have in those columns, on the CPU.
        noise: How much rounding error that buffer may have gathered.
    """

    def __init__(self, weight: nn.Parameter) -> None:
        self._weight = weight
        self.columns = checked_columns(weight)
        self.buffer: Tensor | None = None
        self.noise = 0.0

    def sample(self) -> Tensor:
        """Return a copy of the checked columns of the weight."""
        return self._weight.detach().index_select(1, self.columns)

    def gradient(self, features: Tensor, pre_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return one batch's part of the gradient, and the product of its two factors' norms.

        The gradient's rounding error is in proportion to that product.
        """
        columns = features.index_select(1, self.columns).to(pre_gradient.dtype)
        size = vector_norm(pre_gradient) * vector_norm(columns)
        return pre_gradient.T @ columns, size

    def gradient_scale(
        self, rule: Rule, before: Tensor, after: Tensor, gradient: Tensor, noise: float
    ) -> float | None:
        """Follow one step, and return the factor by which its gradient must have been scaled.

        The factor is 1 for plain SGD, less if the gradient was clipped, and None if none fits.

        Args:
            before, after: What :meth:`sample` gave on either side of the step.
            gradient: The sum of what :meth:`gradient` gave for the step's batches.
            noise: How large the rounding error in ``gradient`` may be.
        """
        update = after - before
        direction, buffer = rule.direction(before, gradient, self.buffer)
        self.noise = rule.momentum * self.noise + noise
        miss = _norm(update.add(direction, alpha=rule.lr))
        rounding = limits.SGD_ROUNDING_MARGIN * self.noise
        slack = rule.lr * (limits.SGD_UPDATE_TOLERANCE * _norm(direction) + rounding)
        if miss > slack:  # The weight itself is rounded too, which matters for a tiny update.
            slack += 2 * torch.finfo(before.dtype).eps * _norm(before)
        scale = 1.0
        if miss > slack:
            # The update is linear in the gradient, so least squares gives the best factor.
            without_gradient, _ = rule.apply(before, torch.zeros_like(gradient), self.buffer)
            expected = -rule.lr * direction - without_gradient
            found = update - without_gradient
            scale = float((found * expected).sum() / expected.square().sum())
            clipped, buffer = rule.apply(before, scale * gradient, self.buffer)
            if not (0 <= scale < 1 and _norm(update - clipped) <= slack):
                return None
        self.buffer = buffer
        return scale


def _norm(tensor: Tensor) -> float:
    return vector_norm(tensor).item()
