"""Refusing NaN in the data, but only if it reaches the loss or its gradient."""

from collections.abc import Sequence
from typing import Any

import torch

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import STEP, ModelCopy
from torch_gen_est.rows.batches import clone, not_finite


def screen(
    batch: Any,
    indices: Sequence[Any] | None,
    scratch: ModelCopy,
    context: StepContext,
    ranks: Ranks,
) -> None:
    """Comes before the user's step, so that the weights are spared."""
    problem = None
    if (found := not_finite(batch)) and _spoils(batch, scratch, context):
        name, field = found[0]
        row, *column = (~field.isfinite()).nonzero()[0].tolist() or [0]
        value = field[(row, *column)] if field.ndim else field
        known = indices and field.shape[:1] == (len(indices),)
        where = (
            f"row {indices[row]} of the data set"
            if indices and known
            else f"row {row} of the current batch"
        )
        if column:
            where += f", column {column[0] if len(column) == 1 else tuple(column)}"
        problem = (
            f"{name} holds {value.item()} at {where}, and the loss or its gradient is not finite"
        )
    for problem_on_a_rank in filter(None, ranks.gather(problem)):
        raise refusal(
            problem_on_a_rank, "drop or impute such values, or mask them before any arithmetic"
        )


def _spoils(batch: Any, scratch: ModelCopy, context: StepContext) -> bool:
    scratch.load_weights()
    loss = scratch.loss(clone(batch), context)
    if loss is None or not loss.requires_grad:
        return False
    trainable = [parameter for parameter in scratch.parameters if parameter.requires_grad]
    with STEP:
        gradients = torch.autograd.grad(loss.sum(), trainable, allow_unused=True)
    return not all(part.sum().isfinite() for part in (loss, *gradients) if part is not None)
