"""From a method's predictions, or a black box's losses, to the numbers that are logged."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_gen_est.base.blame import UsersCode, is_out_of_memory
from torch_gen_est.base.devices import to_host
from torch_gen_est.base.errors import Notices
from torch_gen_est.folds.held_out import StepLosses
from torch_gen_est.method import Predictions
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.replica.model_copy import keep_local
from torch_gen_est.scoring.losses import RowLoss

# The values that every estimate has. The callback logs them as NaN once the estimate has stopped,
# and recognises by these names, and by "test_" for metrics, which monitors watch our keys.
ERROR_NAMES = ("test_error", "train_error", "gap", "test_error_se")
_LOSS = UsersCode("the loss, on the held-out predictions,", "make it work for any number of rows")


class Summarised(NamedTuple):
    """The values to log, and each row's results on the CPU. A black box has only the losses."""

    values: dict[str, float]
    losses: Tensor
    predictions: Tensor | None
    target: Tensor | None


class Summary:
    """Turns each row's results into the logged values, through ``error`` and the user's metrics.

    To log a further value, add it in :meth:`_errors`, and its name to ``ERROR_NAMES``. It then
    reaches the history, the monitors and the loggers, with the prefix before it.
    """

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
    ) -> Summarised:
        """Summarise the rows of a recognised loss. ``weights`` says how often each row counts."""
        held_out, own, target = predictions
        with _LOSS:
            losses = [loss(held_out, target), loss(own, target)]
        test, train, prediction, target = to_host([*losses, held_out, target])
        counted = weights
        labelled = loss.labelled(target)
        if labelled is not None:  # As in torch, entries without a label do not count.
            test, train, counted = test / labelled, train / labelled, weights * labelled
        values = self._errors(test, train, counted, groups)
        if self._metrics and math.isfinite(values["test_error"]):
            values |= self.of_metrics(loss, prediction, target, weights)
        losses_of_used = test.where(weights > 0, math.nan)
        return Summarised(self._completed(values), losses_of_used, prediction, target)

    @torch.no_grad()
    def of_metrics(
        self, loss: RowLoss, prediction: Tensor, target: Tensor, counts: Tensor
    ) -> dict[str, float]:
        """The values of the user's metrics, with each row given to them ``counts`` times."""
        repeated = (part.repeat_interleave(counts, 0) for part in (prediction, target))
        arguments, values = loss.for_metrics(*repeated), {}
        for name, metric in self._metrics.items():
            values.update(self._apply(f"test_{name}", metric, *arguments))
        return values

    def of_step(self, losses: StepLosses, weights: Tensor, draws: Tensor) -> Summarised:
        """Summarise a black box's losses. Rows with the same entry in ``draws`` are one draw."""
        test, train, _ = losses
        scored = weights * train.isfinite()
        mean = train[scored > 0] @ scored[scored > 0].double() / scored.sum()
        # Training and held-out losses are NaN at different rows. Every row gets the training
        # mean, so that only a held-out NaN drops it.
        values = self._errors(test, mean.expand_as(train), weights * ~test.isnan(), draws)
        return Summarised(self._completed(values), test, None, None)

    def of_validation(self, logged: dict[str, float], taken: Mapping[str, Any]) -> dict[str, float]:
        """What validation logged, but for the names that are ``taken``."""
        for name in logged.keys() & taken.keys():
            self._notices.warn(name, f"Validation logs {name!r}, whose key is ours. Rename it.")
        return {name: value for name, value in logged.items() if name not in taken}

    def _errors(
        self, test: Tensor, train: Tensor, weights: Tensor, groups: Tensor | None
    ) -> dict[str, float]:
        """The four errors. Rows of weight zero are taken out first, as their losses may be NaN."""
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
        """Add NaN for each metric that gave no value, or monitors would keep its last one."""
        for name in map("test_{}".format, self._metrics):
            if not any(key == name or key.startswith(f"{name}_") for key in values):
                values[name] = math.nan
        return values

    def _apply(
        self, name: str, metric: Metric, prediction: Tensor, target: Tensor
    ) -> dict[str, float]:
        try:
            try:
                return _flatten(name, _computed(metric, prediction, target))
            except (RuntimeError, ValueError):
                # A model with two logits is as binary as one with a single logit.
                if prediction.shape != (*target.shape, 2) or target.is_floating_point():
                    raise
                return _flatten(name, _computed(metric, prediction[:, 1], target))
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


def _computed(metric: Metric, prediction: Tensor, target: Tensor) -> Any:
    metric.reset()
    metric.cpu().update(prediction, target)
    return metric.compute()


def _flatten(name: str, value: Any) -> dict[str, float]:
    """A metric's value as scalars, for loggers: one per class becomes ``name_0``, ``name_1``..."""
    if isinstance(value, Tensor) and value.numel() == 1:
        return {name: float(value)}
    parts = value.items() if isinstance(value, Mapping) else enumerate(value)
    return {k: v for key, part in parts for k, v in _flatten(f"{name}_{key}", part).items()}
