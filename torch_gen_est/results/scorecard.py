"""Each row's result for the weights that a fit left, from which figures are reported."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import UnsupportedSetupError
from torch_gen_est.base.nest import copy_to
from torch_gen_est.results.errors import LOSS
from torch_gen_est.results.estimate import Estimate
from torch_gen_est.rows.table import as_ids
from torch_gen_est.step.lending import Context
from torch_gen_est.step.scoring import Scorer


@dataclass
class Run:
    """What it takes to give each row's results, also once training is over.

    Attributes:
        target: Each row's target, if the step shows it.
        assignment: Each row's fold, under folds.
        copies: The ``state_dict`` of each fold's copy, if the step is a black box.
    """

    scorer: Scorer
    context: Context
    target: Tensor | None
    assignment: Tensor | None
    copies: list[dict[str, Any]] | None
    is_parked: bool = False

    def park(self, state: dict[str, Any]) -> dict[str, Any]:
        """Move the run to the CPU, and return its saved ``state`` there.

        Both are moved at once, so that their frozen weights are still held once.
        """
        weights = self.scorer.weights
        held = state, self.copies, weights.first
        state, self.copies, weights.first = copy_to(held, CPU, share=True)
        self.scorer.rows.park()
        self.is_parked = True
        return state

    @contextmanager
    def on_device(self) -> Iterator[None]:
        """Go back to the training device for a while, to run the user's step without a trace."""
        runner, weights, rows = self.scorer.runner, self.scorer.weights, self.scorer.rows
        first = weights.first
        with torch.inference_mode(False), runner.isolated():
            try:
                if self.is_parked:
                    weights.first = copy_to(first, runner.device, share=True)
                    rows.unpark()
                yield
            finally:
                if self.is_parked:
                    weights.first = first
                    rows.park()


class Scorecard:
    """One estimate beside what is known of its rows. Each tensor is by row id, on the CPU.

    Attributes:
        copies: The fold copies' weights at that estimate, if the step is a black box.
        loss: The loss of one row, or None if the step is a black box.
        counts: How often the data set holds each row.
        draws: A label that rows share if they are one draw: their group, or else their own key.
        fold: Each row's fold, or None under the Onsager methods.
    """

    def __init__(self, estimate: Estimate, run: Run, copies: list[dict[str, Any]] | None) -> None:
        self.estimate, self.run, self.copies = estimate, run, copies
        self.rows, self.profile = run.scorer.rows, run.scorer.profile
        self.has_predictions = estimate.predictions is not None and run.target is not None
        self.loss = self.profile.loss if self.has_predictions else None
        self.counts = self.rows.counts()[: len(self)]
        groups = self.rows.groups
        self.draws = (as_ids(self.rows.keys) if groups is None else groups)[: len(self)]
        self.fold = None if run.assignment is None else run.assignment[: len(self)]

    def __len__(self) -> int:
        return len(self.estimate.losses)  # Further rows may have come since the estimate.

    @property
    def predictions(self) -> Tensor:
        assert self.estimate.predictions is not None
        return self.estimate.predictions

    @property
    def target(self) -> Tensor:
        assert self.run.target is not None
        return self.run.target[: len(self)]

    @cached_property
    def weights(self) -> Tensor:
        """Each row's weight in the test error, where entries without a label do not count."""
        weights = self.counts.double()
        if self.loss is not None and (shares := self.loss.shares(self.target)) is not None:
            weights = weights * shares
        if self.estimate.is_finite:  # A row with a loss of NaN was then left out of it.
            weights = weights * ~self.estimate.losses.isnan()
        return weights

    def fold_errors(self) -> list[float]:
        """Return the test error over each fold's rows. Under the Onsager methods there are none."""
        in_fold = (self.fold == fold for fold in range(self.estimate.folds or 0))
        return [weighted_mean(self.estimate.losses, self.weights * own) for own in in_fold]

    @torch.no_grad()
    def losses_of(self, predictions: Tensor, ids: Tensor) -> Tensor:
        """Return the losses that these rows would have with other predictions."""
        assert self.loss is not None
        target, runner = self.target[ids], self.run.scorer.runner
        predictions = predictions.to(runner.device, self.predictions.dtype)
        with runner.isolated(), LOSS:
            losses = self.loss(predictions, target.to(runner.device)).cpu().double()
        shares = self.loss.shares(target)
        return losses if shares is None else losses / shares

    def scores(self, state: dict[str, Any], ids: Tensor) -> list[Tensor]:
        """Return the columns of ``Profile.score`` for these rows, under another ``state_dict``."""
        scorer = self.run.scorer
        with self.run.on_device():
            columns = scorer.score(scorer.weights.from_state_dict(state), ids, self.run.context)
        return [column.cpu() for column in columns]

    def single_row_losses(self, ids: Tensor) -> Tensor | None:
        """Return these rows' own losses under a black box, or None if its step gives none.

        They are on the scale of the estimate, also if the step sums over its batch.
        """
        scorer, context = self.run.scorer, self.run.context
        if self.profile.sizes == "full" or not self.copies or self.fold is None:
            return None
        losses = torch.zeros(len(self), dtype=torch.float64)
        try:
            with self.run.on_device():
                for fold, state in enumerate(self.copies):
                    values = scorer.weights.from_state_dict(state)
                    for row in ids[self.fold[ids] == fold].unique():
                        losses[row] = scorer.score(values, row[None], context)[-1].item()
        except UnsupportedSetupError:
            return None
        return losses[ids]


def weighted_mean(values: Tensor, weights: Tensor) -> float:
    """Return the mean of the values that have a weight. The others may be NaN."""
    counted = weights > 0
    return float(values[counted].double() @ weights[counted] / weights.sum())
