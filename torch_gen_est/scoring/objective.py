"""A recognised loss: where the training step makes its prediction, and how each row is scored."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.errors import Cause, UnsupportedSetupError
from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.scoring.losses import RowLoss
from torch_gen_est.scoring.taps import Tap
from torch_gen_est.tape import StepContext

LOSS_LOST = "the training step no longer computes its loss where it did at first"


class Reached(BaseException):
    """Ends a step once we have what we came for. The user's ``except Exception`` lets it by."""


class LossLostError(UnsupportedSetupError):
    """The step does not do what was recognised any more, so it has to be probed again."""

    @classmethod
    def here(cls) -> "LossLostError":
        return cls([Cause(LOSS_LOST, "keep one loss for the whole fit")])


@dataclass(frozen=True)
class Objective:
    """The step's loss, taken apart.

    Attributes:
        tap: Where in the step the prediction and the target can be read.
        loss: Each row's loss, as a function of those two.
        averaged: Whether the step takes the mean over its rows rather than their sum.
        exact: Whether the step's loss is this one, up to a factor and penalties.
    """

    tap: Tap
    loss: RowLoss
    averaged: bool
    exact: bool


def read(
    tap: Tap, model: ModelCopy, batch: Any, context: StepContext, evaluation: Evaluation | None
) -> tuple[Tensor, Tensor]:
    """Run the step as far as the tap, and return the prediction and the target there.

    The prediction comes in at least single precision.
    """

    def visit(prediction: Tensor, target: Tensor) -> Tensor:
        raise Reached(prediction, target)

    try:
        with tap.open(model, batch, visit):
            model.loss(batch, context, evaluation)
    except Reached as reached:
        prediction, target = reached.args
        if prediction.dtype not in (torch.float32, torch.float64):
            prediction = prediction.float()
        return prediction, target.detach() if target.requires_grad else target
    raise LossLostError.here()
