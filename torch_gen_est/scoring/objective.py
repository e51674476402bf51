"""What a training step predicts, and how each row is scored."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.errors import UnsupportedSetupError, refusal
from torch_gen_est.rows.by_content import Ids, RowTable, chunks
from torch_gen_est.scoring.losses import RowLoss
from torch_gen_est.scoring.taps import Tap
from torch_gen_est.training.model_copy import ModelCopy
from torch_gen_est.training.step import StepContext


class Reached(BaseException):
    """Ends a step once we have what we came for. The user's ``except Exception`` lets it by."""


@dataclass(frozen=True)
class Objective:
    """The step's loss, taken apart.

    Attributes:
        averaged: Whether the step takes the mean over its rows rather than their sum.
        exact: Whether the step's loss is this one, up to a factor and penalties.
        differentiates: Whether the step takes gradients of its own, so needs them enabled.
        noisy: Whether the prediction is random even in evaluation mode.
    """

    tap: Tap
    loss: RowLoss
    averaged: bool
    exact: bool
    differentiates: bool = False
    noisy: bool = False

    def predict(
        self, model_copy: ModelCopy, batch: Any, context: StepContext, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Prediction and target for a batch."""
        return read(self.tap, model_copy, batch, context, evaluate)

    def predict_rows(
        self, model_copy: ModelCopy, store: RowTable, ids: Ids, context: StepContext
    ) -> list[tuple[Tensor, Tensor]]:
        """Prediction and target for stored rows, in pieces."""
        with torch.set_grad_enabled(self.differentiates):
            if len(ids) == 1:  # The user's squeeze() may never have met a single row.
                twice = store.batch(torch.tensor([int(ids[0])] * 2))
                prediction, target = self.predict(model_copy, twice, context)
                return [(prediction[:1].detach(), target[:1])]
            pieces = (self.predict(model_copy, store.batch(part), context) for part in chunks(ids))
            return [(prediction.detach(), target) for prediction, target in pieces]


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
    raise loss_lost()


def loss_lost() -> UnsupportedSetupError:
    return refusal(
        "the training step no longer computes its loss where it did at first",
        "keep one loss for the whole fit, and compute it outside any branch",
    )
