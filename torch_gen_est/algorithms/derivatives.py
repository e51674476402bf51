"""Each row's gradient and curvature in the first layer's output, by autograd.

The functions take r rows whose predictions have been computed, with a graph, from a
``pre_activation`` (r, q). No row's prediction may depend on another row's pre-activation.
"""

from collections.abc import Collection, Sequence
from typing import Literal, Protocol

import torch
from torch import Tensor

Curvature = Literal["hessian", "gauss-newton"]


class Loss(Protocol):
    """What the derivatives need of a loss."""

    def __call__(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return each row's loss, (r,)."""

    def natural(self, prediction: Tensor) -> Tensor:
        """Put a prediction on the scale where the loss is convex: logits, for a classifier."""

    def from_natural(self, natural: Tensor) -> Tensor:
        """Undo :meth:`natural`."""


def derivatives(
    loss: Loss,
    prediction: Tensor,
    target: Tensor,
    pre_activation: Tensor,
    kinds: Collection[Curvature],
) -> tuple[Tensor, dict[Curvature, Tensor]]:
    """Differentiate each row's loss in its own row of ``pre_activation``.

    Returns:
        The gradients (r, q), and a curvature (r, q, q) for each of ``kinds``. The Hessian is what
        steps 1 to 3 of the paper's Algorithm 1 write out by hand. Its Gauss-Newton part,
        ``J^T H J``, drops the network's own curvature and so is never negative.
    """
    total = loss(prediction, target).sum()
    (gradient,) = torch.autograd.grad(total, pre_activation, create_graph=bool(kinds))
    curvatures: dict[Curvature, Tensor] = {}
    if "hessian" in kinds:
        curvatures["hessian"] = _row_jacobians(gradient, pre_activation)
    if "gauss-newton" in kinds:
        jacobian, loss_hessian = gauss_newton_parts(loss, prediction, target, pre_activation)
        curvatures["gauss-newton"] = jacobian.mT @ loss_hessian @ jacobian
    return gradient.detach(), curvatures


def gauss_newton_parts(
    loss: Loss, prediction: Tensor, target: Tensor, pre_activation: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the factors of the Gauss-Newton curvature ``J^T H J``.

    ``J`` (r, C, q) is the Jacobian of the outputs in the pre-activation, and ``H`` (r, C, C) is the
    Hessian of the loss in the outputs. The outputs are taken on the loss's natural scale.
    """
    natural = loss.natural(prediction)
    leaf = natural.detach().requires_grad_()
    total = loss(loss.from_natural(leaf), target).sum()
    (loss_gradient,) = torch.autograd.grad(total, leaf, create_graph=True)
    jacobian = _row_jacobians(natural, pre_activation)
    return jacobian, _row_jacobians(loss_gradient, leaf).to(jacobian.dtype)


def has_second_derivative(total: Tensor, inputs: Tensor) -> bool:
    """Whether autograd can differentiate a scalar twice in ``inputs``."""
    if not total.requires_grad:
        return True
    (gradient,) = torch.autograd.grad(total, inputs, create_graph=True, allow_unused=True)
    if gradient is None or gradient.grad_fn is None:
        return True
    # A function marked ``once_differentiable`` cuts the graph, and its part would be left out
    # without an error. Only the node that it leaves at the cut gives it away.
    waiting = [gradient.grad_fn]
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        if node.name() == "torch::autograd::Error":
            return False
        earlier = {each for each, _ in node.next_functions if each is not None} - seen
        seen |= earlier
        waiting += earlier
    try:
        torch.autograd.grad(gradient.sum(), inputs, allow_unused=True)
    except RuntimeError as error:
        if "not implemented" not in str(error):
            raise
        return False
    return True


def parameter_jacobians(outputs: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """Return the Jacobian (r, C, parameter's size) of ``outputs`` in each of ``parameters``.

    It is zero for a parameter that is frozen or unused.
    """
    rows, per_row = len(outputs), outputs[0].numel()
    trained = [parameter for parameter in parameters if parameter.requires_grad]
    gradient_of: dict[Tensor, Tensor | None] = {}
    if trained:
        one_hots = torch.eye(rows * per_row, dtype=outputs.dtype, device=outputs.device)
        gradients = torch.autograd.grad(
            outputs.flatten(),
            trained,
            one_hots,
            retain_graph=True,
            allow_unused=True,
            is_grads_batched=True,
        )
        gradient_of = dict(zip(trained, gradients, strict=True))

    jacobians = []
    for parameter in parameters:
        gradient = gradient_of.get(parameter)
        if gradient is None:
            jacobians.append(parameter.new_zeros(rows, per_row, parameter.numel()))
        else:
            jacobians.append(gradient.reshape(rows, per_row, -1))
    return jacobians


def _row_jacobians(outputs: Tensor, inputs: Tensor) -> Tensor:
    """Return each row's Jacobian in its own inputs, (r, outputs per row, inputs per row).

    Rows do not interact, so one backward pass for each column of ``outputs`` serves all rows. The
    Jacobian is zero if the outputs do not depend on the inputs.
    """
    rows = len(outputs)
    outputs = outputs.reshape(rows, -1)
    per_row = outputs.shape[1]
    jacobian = None
    if outputs.requires_grad:
        one_hots = torch.eye(per_row, dtype=outputs.dtype, device=outputs.device)
        one_hots = one_hots[:, None].expand(-1, rows, -1)
        batched = per_row > 1
        (jacobian,) = torch.autograd.grad(
            outputs,
            inputs,
            one_hots if batched else one_hots[0],
            retain_graph=True,
            allow_unused=True,
            is_grads_batched=batched,
        )
    if jacobian is None:
        return inputs.new_zeros(rows, per_row, inputs[0].numel())
    return jacobian.reshape(per_row, rows, -1).transpose(0, 1)
