"""What a training step predicts, and how each row is scored."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.errors import Cause, UnsupportedSetupError
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.scoring.losses import RowLoss
from torch_gen_est.scoring.taps import Tap


class Reached(BaseException):
    """Ends a step once we have what we came for. The user's ``except Exception`` lets it by."""


@dataclass(frozen=True)
class Objective:
    """The step's loss, taken apart.

    Attributes:
        averaged: Whether the step takes the mean over its rows rather than their sum.
        exact: Whether the step's loss is this one, up to a factor and penalties.
    """

    tap: Tap
    loss: RowLoss
    averaged: bool
    exact: bool

    def predict(
        self, model_copy: ModelCopy, batch: Any, context: StepContext, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Prediction and target for a batch."""
        return read(self.tap, model_copy, batch, context, evaluate)


def read(
    tap: Tap, model_copy: ModelCopy, batch: Any, context: StepContext, evaluate: bool = True
) -> tuple[Tensor, Tensor]:
    """Run a step as far as the tap. The prediction comes in at least single precision."""

    def visit(prediction: Tensor, target: Tensor) -> Tensor:
        raise Reached(prediction, target)

    try:
        with tap.open(model_copy, batch, visit):
            model_copy.loss(batch, context, evaluate)
    except Reached as reached:
        prediction, target = reached.args
        if prediction.dtype not in (torch.float32, torch.float64):
            prediction = prediction.float()
        return prediction, target.detach() if target.requires_grad else target
    raise LossLostError.here()


class LossLostError(UnsupportedSetupError):
    """The step no longer does what was recognised. It has to be studied again."""

    @classmethod
    def here(cls) -> "LossLostError":
        problem = "the training step no longer computes its loss where it did at first"
        return cls([Cause(problem, "keep one loss for the whole fit")])
