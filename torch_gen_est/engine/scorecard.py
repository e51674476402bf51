"""Each row's result for the weights that a fit left, from which figures are reported."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.engine.out_of_sample import RowLookup
from torch_gen_est.engine.scoring import Estimate
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.losses import RowLoss


@dataclass
class Scorecard:
    """One estimate beside what is known of its rows. Each tensor is by row id, on the CPU.

    Attributes:
        copies: The fold copies' weights at that estimate, if the step is a black box.
    """

    estimate: Estimate
    lookup: RowLookup
    copies: list[dict[str, Any]] | None

    def __len__(self) -> int:
        return len(self.estimate.losses)  # Further rows may have come since the estimate.

    @property
    def loss(self) -> RowLoss | None:
        """The loss of one row, or None if the step is a black box."""
        objective = self.lookup.profile.objective
        has_rows = self.estimate.predictions is not None and self.lookup.target is not None
        return objective.loss if objective and has_rows else None

    @property
    def predictions(self) -> Tensor:
        assert self.estimate.predictions is not None
        return self.estimate.predictions

    @property
    def target(self) -> Tensor:
        assert self.lookup.target is not None
        return self.lookup.target[: len(self)]

    @cached_property
    def counts(self) -> Tensor:
        """How often the data set holds each row. It is 0 for a row that training does not use."""
        return self.lookup.data.counts.weights()[: len(self)]

    @cached_property
    def weights(self) -> Tensor:
        """Each row's weight in the test error, where entries without a label do not count."""
        weights = self.counts.double()
        if self.loss is not None and (labelled := self.loss.labelled(self.target)) is not None:
            weights = weights * labelled
        if self.estimate.is_finite:  # A row with a loss of NaN was then left out of it.
            weights = weights * ~self.estimate.losses.isnan()
        return weights

    @cached_property
    def groups(self) -> Tensor | None:
        groups = self.lookup.data.groups
        return as_ids(groups.keys[: len(self)]) if groups else None

    @cached_property
    def fold(self) -> Tensor | None:
        if self.estimate.folds is None or self.lookup.assignment is None:
            return None
        return as_ids(self.lookup.assignment[: len(self)])

    def fold_errors(self) -> list[float]:
        """The test error over each fold's rows. Under the Onsager methods there are none."""
        if self.fold is None or self.estimate.folds is None:
            return []
        in_fold = (self.fold == fold for fold in range(self.estimate.folds))
        return [weighted_mean(self.estimate.losses, self.weights * own) for own in in_fold]

    @torch.no_grad()
    def losses_of(self, predictions: Tensor, ids: Tensor) -> Tensor:
        """The losses that these rows would have with other predictions."""
        assert self.loss is not None
        target, device = self.target[ids], self.lookup.model.device
        predictions = predictions.to(device, self.predictions.dtype)
        with self.lookup.on_training_device():
            losses = self.loss(predictions, target.to(device)).cpu().double()
        labelled = self.loss.labelled(target)
        return losses if labelled is None else losses / labelled


def weighted_mean(values: Tensor, weights: Tensor) -> float:
    """The mean of the values that have a weight. The others may be NaN."""
    counted = weights > 0
    return float(values[counted].double() @ weights[counted] / weights.sum())
