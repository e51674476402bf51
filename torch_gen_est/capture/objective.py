"""What a training step predicts, and how each row is scored."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.capture.losses import RowLoss
from torch_gen_est.capture.readouts import Readout
from torch_gen_est.capture.replica import Replica
from torch_gen_est.capture.routine import Moment
from torch_gen_est.capture.rows import Ids, RowStore, chunks
from torch_gen_est.errors import UnsupportedSetupError, refusal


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

    readout: Readout
    loss: RowLoss
    averaged: bool
    exact: bool
    differentiates: bool = False
    noisy: bool = False

    def predict(
        self, replica: Replica, batch: Any, moment: Moment, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Prediction and target for a batch."""
        return read(self.readout, replica, batch, moment, evaluate)

    def predict_rows(
        self, replica: Replica, store: RowStore, ids: Ids, moment: Moment
    ) -> list[tuple[Tensor, Tensor]]:
        """Prediction and target for stored rows, in pieces."""
        with torch.set_grad_enabled(self.differentiates):
            if len(ids) == 1:  # The user's squeeze() may never have met a single row.
                twice = store.batch(torch.tensor([int(ids[0])] * 2))
                prediction, target = self.predict(replica, twice, moment)
                return [(prediction[:1].detach(), target[:1])]
            pieces = (self.predict(replica, store.batch(part), moment) for part in chunks(ids))
            return [(prediction.detach(), target) for prediction, target in pieces]


def read(
    readout: Readout, replica: Replica, batch: Any, moment: Moment, evaluate: bool = True
) -> tuple[Tensor, Tensor]:
    """Run a step as far as the readout. The prediction comes in at least single precision."""

    def visit(prediction: Tensor, target: Tensor) -> Tensor:
        raise Reached(prediction, target)

    try:
        with readout.tap(replica, batch, visit):
            replica.loss(batch, moment, evaluate)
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
