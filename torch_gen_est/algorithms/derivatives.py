"""Each row's gradient and curvature in the first layer's output, by autograd."""

from collections.abc import Collection, Sequence
from typing import Literal

import torch
from torch import Tensor

from torch_gen_est.scoring.losses import RowLoss

Curvature = Literal["hessian", "gauss-newton"]


def derivatives(
    loss: RowLoss,
    prediction: Tensor,
    target: Tensor,
    pre_activation: Tensor,
    kinds: Collection[Curvature],
) -> tuple[Tensor, dict[Curvature, Tensor]]:
    """Derivatives of each row's loss in its own row of ``pre_activation`` (r, q).

    Returns the gradients (r, q), and each kind of curvature (r, q, q): the Hessian, which is what
    the blue-triangle parts of the paper's steps 1 to 3 write out by hand, or its Gauss-Newton
    part ``J^T H J``, which drops the network's own curvature and is never negative.
    """
    total = loss(prediction, target).sum()
    (gradient,) = torch.autograd.grad(total, pre_activation, create_graph=bool(kinds))
    curvatures: dict[Curvature, Tensor] = {}
    if "hessian" in kinds:
        curvatures["hessian"] = _jacobians(gradient, pre_activation)
    if "gauss-newton" in kinds:
        jacobian, inner = gauss_newton_parts(loss, prediction, target, pre_activation)
        curvatures["gauss-newton"] = jacobian.mT @ inner @ jacobian
    return gradient.detach(), curvatures


def gauss_newton_parts(
    loss: RowLoss, prediction: Tensor, target: Tensor, pre_activation: Tensor
) -> tuple[Tensor, Tensor]:
    """``J`` (r, C, q) and ``H`` (r, C, C), for C outputs on the scale where the loss is convex."""
    natural = loss.natural(prediction)
    leaf = natural.detach().requires_grad_()
    total = loss(loss.from_natural(leaf), target).sum()
    (slope,) = torch.autograd.grad(total, leaf, create_graph=True)
    jacobian = _jacobians(natural, pre_activation)
    return jacobian, _jacobians(slope, leaf).to(jacobian.dtype)


def parameter_jacobians(outputs: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """(r, outputs per row, size) for each parameter; zero for one that is frozen or unused."""
    rows, count = len(outputs), outputs[0].numel()
    live = [parameter for parameter in parameters if parameter.requires_grad]
    found: dict[Tensor, Tensor | None] = {}
    if live:
        units = torch.eye(rows * count, dtype=outputs.dtype, device=outputs.device)
        gradients = torch.autograd.grad(
            outputs.flatten(),
            live,
            units,
            retain_graph=True,
            allow_unused=True,
            is_grads_batched=True,
        )
        found = dict(zip(live, gradients, strict=True))
    return [
        parameter.new_zeros(rows, count, parameter.numel())
        if (gradient := found.get(parameter)) is None
        else gradient.reshape(rows, count, -1)
        for parameter in parameters
    ]


def _jacobians(outputs: Tensor, inputs: Tensor) -> Tensor:
    """(r, outputs per row, inputs per row), given that rows do not interact."""
    rows = len(outputs)
    outputs = outputs.reshape(rows, -1)
    count = outputs.shape[1]
    jacobian = None
    if outputs.requires_grad:
        units = torch.eye(count, dtype=outputs.dtype, device=outputs.device)
        units = units[:, None].expand(-1, rows, -1)
        (jacobian,) = torch.autograd.grad(
            outputs,
            inputs,
            units if count > 1 else units[0],
            retain_graph=True,
            allow_unused=True,
            is_grads_batched=count > 1,
        )
    if jacobian is None:
        return inputs.new_zeros(rows, count, inputs[0].numel())
    return jacobian.reshape(count, rows, -1).transpose(0, 1)
