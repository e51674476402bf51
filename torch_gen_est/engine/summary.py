"""From a method's predictions, or a black box's losses, to the numbers that are logged."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_gen_est.base.blame import UsersCode, is_out_of_memory
from torch_gen_est.base.devices import to_host
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.ensemble.link import BINARY
from torch_gen_est.folds.held_out import StepLosses
from torch_gen_est.method import Predictions
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.replica.model_copy import keep_local
from torch_gen_est.scoring.losses import RowLoss, Scale

# The values that every estimate has. The callback logs them as NaN once the estimate has stopped,
# and recognises by these names, and by "test_" for metrics, which monitors watch our keys.
ERROR_NAMES = ("test_error", "train_error", "gap", "test_error_se")
_LOSS = UsersCode("the loss, on the held-out predictions,", "make it work for any number of rows")
_TASKS = (
    "Binary",
    "Multiclass",
    "Multilabel",
)  # Torchmetrics starts its classes' names with these.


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
            for part in metric.modules():
                if _task(part) and _has_own_update(part):
                    # We cannot see what it passes on to torchmetrics, which must then check that.
                    vars(part)["validate_args"] = True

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
        for form in _forms_for(metric, scale, prediction, target):
            try:
                return _flatten(name, _computed(metric, scale, form, target)) or {name: math.nan}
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


def _computed(metric: Metric, scale: Scale, prediction: Tensor, target: Tensor) -> Any:
    """Compute a metric, in which each of torchmetrics' classifiers gets the form for its task.

    The form is settled as a part is updated, so it does not matter what wraps or combines them.
    """
    metric.reset()
    with ExitStack() as stack:
        for part in metric.cpu().modules():
            if _task(part) and not _has_own_update(part):
                stack.callback(Intercept(part, "update", partial(_update, part, scale)).remove)
        metric.update(prediction, target)
    return metric.compute()


def _update(
    metric: Any,
    scale: Scale,
    update: Callable[..., None],
    preds: Tensor,
    target: Tensor,
    *more: Any,
    **named: Any,
) -> None:
    """Update a metric with the form that its task takes, or raise if the classes are not its own.

    Torchmetrics gives a wrong number for some forms, and does not raise. ``preds`` and ``target``
    have its names, since a wrapper may pass them by name.
    """
    if _task(metric) == "Binary":
        preds = _as_one_column(preds, target)
    if _task(metric) == "Multiclass":
        preds, classes = _as_two_columns(preds, target, scale), getattr(metric, "num_classes", None)
        if preds.ndim > target.ndim:
            fits = classes in (None, preds.shape[1])
        else:  # These must be the predicted labels.
            fits = not preds.is_floating_point() or preds.equal(preds.round())
    else:
        fits = preds.numel() == target.numel()
    if not fits:
        raise ValueError(f"{type(metric).__name__} is for other classes than the model predicts.")
    update(preds, target, *more, **named)


def _forms_for(metric: Metric, scale: Scale, prediction: Tensor, target: Tensor) -> list[Tensor]:
    """The forms of a prediction to try in turn, since only a trial shows what a user's code takes.

    A binary model has two: the probability of class 1, and a column for each class.
    """
    one, two = _as_one_column(prediction, target), _as_two_columns(prediction, target, scale)
    if one is two:
        return [prediction]
    for part in metric.modules():
        if _task(part) == "Multiclass" and _has_own_update(part):
            # It would take a single column for labels, so that is tried last, if at all.
            may_convert = one is prediction and getattr(part, "num_classes", None) == 2
            return [two, one] if may_convert else [two]
    return [one, two] if one is prediction else [two, one]


def _as_one_column(prediction: Tensor, target: Tensor) -> Tensor:
    """Of two columns for a label, that of class 1. Any other prediction is returned itself."""
    has_two = prediction.shape == (*target.shape[:1], 2, *target.shape[1:])
    return prediction[:, 1] if has_two and not target.is_floating_point() else prediction


def _as_two_columns(prediction: Tensor, target: Tensor, scale: Scale) -> Tensor:
    """For the probability of a binary label, a column for each class. Any other is returned."""
    is_binary = scale in BINARY and prediction.shape == target.shape
    if is_binary and prediction.is_floating_point() and not target.is_floating_point():
        return torch.stack([1 - prediction, prediction], dim=1)
    return prediction


def _task(metric: object) -> str | None:
    """The one of ``_TASKS`` that a metric is for, if it derives from one of torchmetrics' own."""
    for kind in type(metric).__mro__:
        if kind.__module__.startswith("torchmetrics.classification"):
            return next((task for task in _TASKS if kind.__name__.startswith(task)), None)
    return None


def _has_own_update(metric: Any) -> bool:
    return not type(metric).update.__module__.startswith("torchmetrics.")


def _flatten(name: str, value: Any) -> dict[str, float]:
    """A metric's value as scalars, for loggers: one per class becomes ``name_0``, ``name_1``..."""
    if isinstance(value, Tensor) and value.numel() == 1:
        return {name: float(value)}
    parts = value.items() if isinstance(value, Mapping) else enumerate(value)
    return {k: v for key, part in parts for k, v in _flatten(f"{name}_{key}", part).items()}
