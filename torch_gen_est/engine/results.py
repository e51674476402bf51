"""Each row's out-of-sample prediction, for the user."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.scoring import Estimate
from torch_gen_est.methods.folds import Folds


class OutOfSample(NamedTuple):
    """One entry per row, on the CPU. A row that training never used has NaN, and fold -1.

    Attributes:
        prediction: What the model would predict had it not trained on the row, in the form that
            the training step hands to its loss.
        loss: The loss of that prediction.
        fold: The fold that the row is held out with; None unless the method is ``"folds"``.
    """

    prediction: Tensor
    loss: Tensor
    fold: Tensor | None


def out_of_sample(engine: Engine, estimate: Estimate, batches: Iterable[Any]) -> OutOfSample:
    assert engine.store is not None
    assert engine.methods is not None
    ids = torch.cat([engine.store.lookup(batch) for batch in batches])
    known = (ids >= 0) & (ids < len(estimate.losses))
    if not known.any():
        raise ValueError(
            "Training used none of these rows. Pass a batch just as training_step receives it, "
            "after any transfer hook."
        )

    def pick(values: Tensor, missing: float) -> Tensor:
        picked = values.new_full((len(ids), *values.shape[1:]), missing)
        picked[known] = values[ids[known]]
        return picked

    active = engine.methods.active
    return OutOfSample(
        pick(estimate.predictions, torch.nan),
        pick(estimate.losses, torch.nan),
        pick(active.assignment(), -1) if isinstance(active, Folds) else None,
    )
