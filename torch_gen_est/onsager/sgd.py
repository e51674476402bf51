"""Checks that training follows the update rule of SGD, for which the correction is derived."""

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.optim import Optimizer

from torch_gen_est.algorithms.sgd_rule import Rule

# An update is checked in at most this many of the weight's columns, to keep the check cheap.
_CHECKED_COLUMNS = 64
# They lie in runs of this many, as neighbouring features are read from memory together.
_RUN = 8
# The first layer's update may miss that of SGD by this share of its length.
_TOLERANCE = 0.02
# It may also miss by this many times the typical rounding of one product. Both the real gradient
# and ours are rounded, so that is 3.5 standard deviations of their difference.
_ROUNDING_MARGIN = 5


def group_of(optimizer: Optimizer, parameter: Tensor) -> int | None:
    """Return the index of the parameter group that trains ``parameter``, if one does."""
    for index, group in enumerate(optimizer.param_groups):
        if any(member is parameter for member in group["params"]):
            return index
    return None


def relative_rate(optimizer: Optimizer, parameter: Tensor, reference: Tensor) -> float:
    """Return one parameter's learning rate over another's, from before any scheduler changed them.

    It is 0 if the optimizer lacks either.
    """
    indices = group_of(optimizer, parameter), group_of(optimizer, reference)
    groups = [optimizer.param_groups[index] for index in indices if index is not None]
    if len(groups) < 2:
        return 0.0
    own_rate, reference_rate = (group.get("initial_lr", Rule.read(group).lr) for group in groups)
    return float(own_rate / reference_rate) if reference_rate else 1.0


def checked_columns(weight: Tensor, run: int = _RUN) -> Tensor:
    """Choose the columns in which to check an update: evenly spaced runs of ``run`` neighbours."""
    available = weight.shape[1]
    if available <= _CHECKED_COLUMNS:
        return torch.arange(available).to(weight.device)
    starts = torch.linspace(0, available - run, _CHECKED_COLUMNS // run).long()
    return (starts[:, None] + torch.arange(run)).flatten().to(weight.device)


class UpdateCheck:
    """Compares the first layer's real update with SGD on ``X^T g``, in a sample of its columns.

    Attributes:
        columns: The checked columns, on the weight's device.
        buffer: The momentum buffer that SGD would have in those columns, on the CPU.
        noise: How much rounding error that buffer may have gathered.
    """

    def __init__(self, weight: Tensor) -> None:
        self.columns = checked_columns(weight)
        self.buffer: Tensor | None = None
        self.noise = 0.0

    def sample(self, matrix: Tensor) -> Tensor:
        """Return a copy of the checked columns of the weight, or of a batch's features."""
        return matrix.detach().index_select(1, self.columns)

    def gradient_scale(
        self, rule: Rule, before: Tensor, after: Tensor, gradient: Tensor, noise: float
    ) -> float | None:
        """Follow one step, and return the factor by which its gradient must have been scaled.

        The factor is 1 for plain SGD, less if the gradient was clipped, and None if none fits.

        Args:
            before, after, gradient: The checked columns of the weight on either side of the step,
                and of its gradient, on the CPU.
            noise: How large the rounding error in ``gradient`` may be.
        """
        update = after - before
        direction, buffer = rule.direction(before, gradient, self.buffer)
        noise += rule.momentum * self.noise
        miss = _norm(update.add(direction, alpha=rule.lr))
        slack = rule.lr * (_TOLERANCE * _norm(direction) + _ROUNDING_MARGIN * noise)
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
            if not (0 < scale < 1 and _norm(update - clipped) <= slack):
                return None
        self.buffer, self.noise = buffer, noise
        return scale


def _norm(tensor: Tensor) -> float:
    return vector_norm(tensor).item()
