"""Refusing NaN in the data, but only if it reaches the loss or its gradient."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.probe.setbacks import Setbacks, Task
from torch_gen_est.replica.backward import Backward
from torch_gen_est.rows.batches import clone, not_finite
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import Mirror

_SCREENING = Task("Checking where NaN in the data goes", "it is left to the step")


def screen(
    batch: Any,
    indices: Sequence[Any] | None,
    model: Mirror,
    context: StepContext,
    ranks: Ranks,
    setbacks: Setbacks,
) -> None:
    """Refuse a batch that would spoil the weights. Call it before the user's step runs on it."""
    problem = None
    suspects = not_finite(batch)
    spoils = partial(_spoils_gradients, batch, model, context)
    if len(suspects) > 0 and setbacks.attempt(_SCREENING, spoils, False):
        problem = f"{_describe(*suspects[0], indices)}, and the loss or its gradient is not finite"
    for problem_on_a_rank in filter(None, ranks.gather(problem)):
        raise refusal(
            problem_on_a_rank, "drop or impute such values, or mask them before any arithmetic"
        )


def _describe(name: str, tensor: Tensor, indices: Sequence[Any] | None) -> str:
    """Say what the tensor's first entry that is not finite is, and where."""
    row, *column = (~tensor.isfinite()).nonzero()[0].tolist() or [0]
    value = tensor[(row, *column)] if tensor.ndim else tensor
    if indices and tensor.shape[:1] == (len(indices),):
        where = f"row {indices[row]} of the data set"
    else:
        where = f"row {row} of the current batch"
    if column:
        where += f", column {column[0] if len(column) == 1 else tuple(column)}"
    return f"{name} holds {value.item()} at {where}"


def _spoils_gradients(batch: Any, model: Mirror, context: StepContext) -> bool:
    model.load_weights()
    loss = model.loss(clone(batch), context)
    if loss is None or not loss.requires_grad:
        return False
    trainable = [parameter for parameter in model.parameters if parameter.requires_grad]
    try:
        Backward()(loss.sum(), trainable)
        gradients = [parameter.grad for parameter in trainable]
    finally:
        model.module.zero_grad()
    return not all(part.sum().isfinite() for part in (loss, *gradients) if part is not None)
