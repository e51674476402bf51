"""The quantities of Algorithm 1 after one step, as users read them."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class OnsagerRecord:
    """The quantities of Algorithm 1 (Han and Imaizumi, arXiv 2505.04898) after step t.

    There are m rows, n features and q units in the first layer, and phi is m / n. A row's *own
    loss* is its term in the step's mean or sum, which in the paper is half its squared error. Its
    *pre-activation* is the first layer's output, a row of ``X W_1``. With full batches, plain
    descent and one block for each step, as in the paper::

        corrected = X W_1 + sum over steps s of lr(s) * pre_gradient(s) @ rho[s].T / phi

    That is for a mean over rows. If the step's loss is their sum, its steps are m times as large,
    so read m * lr wherever the learning rate stands, here and below.

    A trained bias counts as a feature, and ``"onsager"`` also scales each row's sum by the row's
    squared length over the mean.

    Symbols below are the paper's, without their hats. Tensors are on the CPU. A row that has no
    such value has NaN, and a quantity that the form of the correction does not have is None:
    tangents have no curvature, rho, tau or blocks.

    Attributes:
        step: t, the number of optimizer steps taken.
        test_error: ``E_test(t)``, the mean error of the network run on ``corrected``. The paper's
            is the mean squared error, with no half. Tangents also correct the later layers.
        train_error: The same error at ``X W_1``.
        pre_gradient: (m, q) ``P_1 * sigma_1'(X W_1)``: the gradient of each row's own loss in its
            pre-activation, with no factor 1 / m. It is from the last step that used the row, at
            the weights before that step.
        curvature: (m, q, q) the derivative of the Fraktur S in the paper's step 3: the Hessian of
            the same loss, as it was last taken. The paper's ``L_k`` is this times the first
            layer's learning rate. ``"onsager"`` takes it of a sample of rows, and on correlated
            features takes its Gauss-Newton part.
        rho: (blocks, q, q) ``rho(t, s)``, oldest first: how much of the pull of step s is left in
            the weights. It is the identity for s = t. A block has the mean over its steps, and
            correlated features give the mean over their directions, weighted by variance.
        tau: (blocks, q, q) ``tau(t, s)``, learning rate included: how the rows' gradients at step
            t answer a change of their pre-activations at step s. A block has the sum over its
            steps. In strides, t is the last stride's first step.
        blocks: The steps in each block, counted from 0. Steps that left the first layer alone are
            not counted.
        corrected: (m, q) ``U(t)``: the pre-activations with each row's own pull undone.
    """

    step: int
    test_error: float
    train_error: float
    pre_gradient: Tensor | None
    curvature: Tensor | None
    rho: Tensor | None
    tau: Tensor | None
    blocks: list[range] | None
    corrected: Tensor


def as_ranges(blocks: Any) -> list[range] | None:
    """Turn pairs of a block's start and end into ``OnsagerRecord.blocks``."""
    return None if blocks is None else [range(start, end) for start, end in blocks]
