"""From a method's predictions, or a black box's losses, to the numbers that are logged."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_gen_est.base.blame import UsersCode, is_out_of_memory
from torch_gen_est.base.devices import to_host
from torch_gen_est.base.errors import Notices
from torch_gen_est.folds.held_out import StepLosses
from torch_gen_est.method import Predictions
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.replica.model_copy import keep_local
from torch_gen_est.scoring.losses import RowLoss

_LOSS = UsersCode("the loss, on the held-out predictions,", "make it work for any number of rows")


@dataclass(frozen=True)
class Estimate:
    """The errors after some number of optimizer steps.

    Attributes:
        values: By name: ``test_error``, ``train_error``, ``gap``, ``test_error_se``,
            ``test_<name>`` for each metric, and whatever validation logs.
        predictions: Each row's out-of-sample prediction, on the CPU. None for a black box.
        losses: Its loss; for a black box, that of its held-out batch.
        complete: Whether a whole epoch's rows are in it.
        folds: How many there are, or None under the Onsager methods.
    """

    step: int
    values: dict[str, float]
    predictions: Tensor | None
    losses: Tensor
    complete: bool
    folds: int | None = None

    @property
    def positive(self) -> bool:
        """Whether the loss seems never to be negative. A batch's mean would hide it if it were."""
        return self.predictions is not None and not bool((self.losses < 0).any())


def new_metric() -> GeneralizationError:
    """It is given each row's losses. Every rank has all rows, so it has nothing to exchange."""
    return GeneralizationError(_as_given, sync_on_compute=False)


def recall(metric: GeneralizationError, estimate: Estimate | None) -> None:
    """Make it compute a saved estimate's values. Two rows at a mean ± d have standard error d."""
    metric.reset()
    if estimate:
        values = estimate.values
        spread = values["test_error_se"]
        offsets = [-spread, spread] if math.isfinite(spread) else [0.0]
        test = torch.tensor(offsets, dtype=torch.float64, device="cpu") + values["test_error"]
        metric.update(test, torch.full_like(test, values["train_error"]), test)


def _as_given(losses: Tensor, target: Tensor) -> Tensor:
    return losses


class Summary:
    """Turns rows into values, through ``error`` and the user's own metrics."""

    def __init__(
        self, error: GeneralizationError, metrics: Mapping[str, Metric], notices: Notices
    ) -> None:
        self._error, self._notices = error, notices
        self._metrics = {name: metric.clone() for name, metric in metrics.items()}
        for metric in self._metrics.values():
            keep_local(metric)

    @torch.no_grad()
    def of_predictions(
        self, loss: RowLoss, predictions: Predictions, weights: Tensor, groups: Tensor | None
    ) -> tuple[dict[str, float], Tensor, Tensor, Tensor]:
        """The values; and on the CPU each row's out-of-sample loss, prediction and target."""
        held_out, own, target = predictions
        with _LOSS:
            losses = [loss(held_out, target), loss(own, target)]
        test, train, prediction, labels = to_host([*losses, held_out, target])
        if (labelled := loss.labelled(labels)) is not None:  # As in torch, these do not count.
            test, train = (part / labelled for part in (test, train))
        values = self._errors(
            test, train, weights if labelled is None else weights * labelled, groups
        )
        if self._metrics:
            pair = loss.for_metrics(
                *(t.repeat_interleave(weights, 0) for t in (prediction, labels))
            )
            for name, metric in (
                self._metrics.items() if math.isfinite(values["test_error"]) else ()
            ):
                values.update(self._apply(f"test_{name}", metric, *pair))
        return self._completed(values), test.where(weights > 0, math.nan), prediction, labels

    def of_step(self, losses: StepLosses, weights: Tensor, draws: Tensor) -> dict[str, float]:
        """Batches that give 0/0 under any weights do not count."""
        test, train, _ = losses
        scored = weights * train.isfinite()
        mean = train[scored > 0] @ scored[scored > 0].double() / scored.sum()
        train = mean.expand_as(train)  # The two have other batches, and so other gaps.
        return self._completed(self._errors(test, train, weights * ~test.isnan(), draws))

    def of_validation(
        self, folds: list[dict[str, float]], taken: Mapping[str, Any]
    ) -> dict[str, float]:
        names = dict.fromkeys(name for values in folds for name in values)
        for name in names.keys() & taken.keys():
            self._notices.warn(name, f"Validation logs {name!r}, whose key is ours. Rename it.")
        return {
            name: fmean(values[name] for values in folds if name in values)
            for name in names
            if name not in taken
        }

    def _errors(
        self, test: Tensor, train: Tensor, weights: Tensor, groups: Tensor | None
    ) -> dict[str, float]:
        if 0 < int(weights.count_nonzero()) < len(weights):
            kept = weights > 0
            test, train, weights = test[kept], train[kept], weights[kept]
            groups = None if groups is None else groups[kept]
        errors = self._error.of(test.double(), train.double(), test, weights, groups)
        values = {name: value.item() for name, value in errors.items()}
        if not math.isfinite(values["test_error"]):
            values.update(test_error=math.nan, gap=math.nan)
        return values

    def _completed(self, values: dict[str, float]) -> dict[str, float]:
        """A metric with no value must not keep its last one."""
        for name in map("test_{}".format, self._metrics):
            if not any(key == name or key.startswith(f"{name}_") for key in values):
                values[name] = math.nan
        return values

    def _apply(
        self, name: str, metric: Metric, prediction: Tensor, target: Tensor
    ) -> dict[str, float]:
        metric.reset()
        try:
            metric.cpu().update(prediction, target)
            return _flatten(name, metric.compute())
        except Exception as error:
            if is_out_of_memory(error):
                raise
            self._notices.warn(
                name,
                f"The metric {type(metric).__name__} failed on predictions of shape "
                f"{tuple(prediction.shape)} and targets of shape {tuple(target.shape)}, and is "
                "logged as NaN. Check its task and number of classes; if it needs more arguments, "
                f"log it in validation_step and pass validate=True. It said: {error}",
            )
            return {}


@torch.no_grad()
def scored_by(earlier: Estimate, loss: RowLoss | None, target: Tensor | None, device: Any) -> bool:
    """Whether ``loss`` gives an earlier estimate's losses. ``target`` may have more rows."""
    if earlier.predictions is None or loss is None or target is None:
        return earlier.predictions is None and loss is None
    target = target[: len(earlier.losses)]
    try:
        labelled = loss.labelled(target)
        again = loss(earlier.predictions.to(device), target.to(device)).cpu()
    except MISFITS:
        return False
    known, again = earlier.losses.isfinite(), again if labelled is None else again / labelled
    return bool((again - earlier.losses)[known].norm() <= 1e-3 * earlier.losses[known].norm())


def _flatten(name: str, value: Any) -> dict[str, float]:
    """Loggers take scalars, so a value per class becomes ``name_0``, ``name_1``..."""
    if isinstance(value, Tensor) and value.numel() == 1:
        return {name: float(value)}
    parts = value.items() if isinstance(value, Mapping) else enumerate(value)
    return {k: v for key, part in parts for k, v in _flatten(f"{name}_{key}", part).items()}
