"""From out-of-sample predictions to the numbers that are logged."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_gen_est.base.errors import Notices
from torch_gen_est.methods.protocol import Predictions
from torch_gen_est.metric import generalization_error
from torch_gen_est.scoring.detect.verify import MISFITS
from torch_gen_est.scoring.losses import RowLoss
from torch_gen_est.training.model_copy import keep_local


@dataclass(frozen=True)
class Estimate:
    """The errors after some number of optimizer steps.

    Attributes:
        values: By name: ``test_error``, ``train_error``, ``gap``, ``test_error_se``, and
            ``test_<name>`` for each metric.
        predictions: Each stored row's out-of-sample prediction, on the CPU.
        losses: Its loss.
        complete: Whether a whole epoch's rows are in it.
    """

    step: int
    values: dict[str, float]
    predictions: Tensor
    losses: Tensor
    complete: bool


class Scorer:
    def __init__(self, metrics: Mapping[str, Metric], notices: Notices) -> None:
        self._metrics = {name: metric.clone() for name, metric in metrics.items()}
        for metric in self._metrics.values():
            keep_local(metric)  # Every rank has all rows.
        self._notices = notices

    @torch.no_grad()
    def score(
        self, loss: RowLoss, predictions: Predictions, weights: Tensor, groups: Tensor | None
    ) -> tuple[dict[str, float], Tensor]:
        """The values, and each row's out-of-sample loss."""
        held_out, own, target = predictions
        labelled = loss.labelled(target.cpu())
        test, train = (_row_losses(loss, part, target, labelled) for part in (held_out, own))
        counts = weights if labelled is None else weights * labelled
        errors = generalization_error(test.double(), train.double(), counts, groups)
        values = {name: float(value) for name, value in errors.items()}
        if self._metrics:
            copies = weights.to(target.device)
            pair = loss.for_metrics(
                *(part.repeat_interleave(copies, 0) for part in (held_out, target))
            )
            finite = math.isfinite(values["test_error"])
            for name, metric in self._metrics.items():
                values.update(self._apply(f"test_{name}", metric, pair if finite else None))
        return values, test if labelled is None else test.where(labelled > 0, math.nan)

    def _apply(
        self, name: str, metric: Metric, pair: tuple[Tensor, Tensor] | None
    ) -> dict[str, float]:
        if pair is None:
            return {name: math.nan}
        metric.reset()
        try:
            metric.to(pair[0].device).update(*pair)
            return _flatten(name, metric.compute())
        except (ValueError, RuntimeError, IndexError) as error:
            self._notices.warn(
                name,
                f"The metric {type(metric).__name__} failed on predictions of shape "
                f"{tuple(pair[0].shape)} and targets of shape {tuple(pair[1].shape)}, and is "
                f"logged as NaN. Check its task and number of classes. It said: {error}",
            )
            return {name: math.nan}


@torch.no_grad()
def scored_by(earlier: Estimate, loss: RowLoss, target: Tensor) -> bool:
    """Whether ``loss`` gives an earlier estimate's losses. ``target`` may have more rows."""
    target, prediction = target[: len(earlier.losses)], earlier.predictions.to(target.device)
    try:
        again = _row_losses(loss, prediction, target, loss.labelled(target.cpu()))
    except MISFITS:
        return False
    known = earlier.losses.isfinite()
    return bool((again - earlier.losses)[known].norm() <= 1e-3 * earlier.losses[known].norm())


def _row_losses(
    loss: RowLoss, prediction: Tensor, target: Tensor, labelled: Tensor | None
) -> Tensor:
    """As in torch, entries with no label do not count."""
    losses = loss(prediction, target).cpu()
    return losses if labelled is None else torch.where(labelled > 0, losses / labelled, 0)


def _flatten(name: str, value: Any) -> dict[str, float]:
    """Loggers take scalars, so a value per class becomes ``name_0``, ``name_1``..."""
    if isinstance(value, Tensor) and value.numel() == 1:
        return {name: float(value)}
    parts = value.items() if isinstance(value, Mapping) else enumerate(value)
    return {k: v for key, part in parts for k, v in _flatten(f"{name}_{key}", part).items()}
