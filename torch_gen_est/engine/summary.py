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
from torch_gen_est.engine.user_metrics import computed, flatten, forms_for, own_copy
from torch_gen_est.folds.held_out import StepLosses
from torch_gen_est.method import Predictions
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.scoring.losses import RowLoss, Scale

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
        self._metrics = {name: own_copy(metric) for name, metric in metrics.items()}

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
        else:
            values |= self._no_metrics()
        losses_of_used = test.where(weights > 0, math.nan)
        return Summarised(values, losses_of_used, prediction, target)

    @torch.no_grad()
    def of_metrics(
        self, loss: RowLoss, prediction: Tensor, target: Tensor, counts: Tensor
    ) -> dict[str, float]:
        """The values of the user's metrics, with each row given to them ``counts`` times."""
        repeated = (part.repeat_interleave(counts, 0) for part in (prediction, target))
        arguments, values = loss.for_metrics(*repeated), {}
        for name, metric in self._metrics.items():
            values.update(self._apply(f"test_{name}", metric, loss.scale, *arguments))
        return values

    def of_step(self, losses: StepLosses, weights: Tensor, draws: Tensor) -> Summarised:
        """Summarise a black box's losses. Rows with the same entry in ``draws`` are one draw."""
        test, train, _ = losses
        scored = weights * train.isfinite()
        mean = train[scored > 0] @ scored[scored > 0].double() / scored.sum()
        # Training and held-out losses are NaN at different rows. Every row gets the training
        # mean, so that only a held-out NaN drops it.
        values = self._errors(test, mean.expand_as(train), weights * ~test.isnan(), draws)
        return Summarised(values | self._no_metrics(), test, None, None)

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

    def _no_metrics(self) -> dict[str, float]:
        """NaN for each metric, as monitors would otherwise keep its last value."""
        return {f"test_{name}": math.nan for name in self._metrics}

    def _apply(
        self, name: str, metric: Metric, scale: Scale, prediction: Tensor, target: Tensor
    ) -> dict[str, float]:
        """The metric's values on the first form of the prediction that it takes, or else NaN."""
        failures = []
        for form in forms_for(metric, scale, prediction, target):
            try:
                return flatten(name, computed(metric, scale, form, target)) or {name: math.nan}
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                failures.append(str(error))
        self._notices.warn(
            name,
            f"The metric {type(metric).__name__} failed on predictions of shape "
            f"{tuple(prediction.shape)} and targets of shape {tuple(target.shape)}, and is "
            "logged as NaN. Check its task and number of classes; if it needs more arguments, "
            f"log it in validation_step and pass validate=True. It said: {failures[0]}",
        )
        return {name: math.nan}
