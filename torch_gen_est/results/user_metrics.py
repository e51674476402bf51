"""Giving predictions to the metrics in ``metrics=``, each in the form that it takes."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torchmetrics import Metric

from torch_gen_est.base.errors import Notices, UsersCode, UsersCodeError
from torch_gen_est.ensemble.link import BINARY
from torch_gen_est.step.losses import Scale
from torch_gen_est.step.profile import GIVEN_LOSS, Profile

# Torchmetrics starts the names of its classifiers' metrics with these.
_TASKS = ("Binary", "Multiclass", "Multilabel")
# A prediction is on a loss's scale, or else it is a "label": a value that is fitted to the target.
Meaning = Scale | Literal["label"]
_METRIC = UsersCode("it", "check the metric")


class UserMetrics:
    """Computes copies of the user's metrics, each under the name ``test_<its name>``."""

    def __init__(self, metrics: Mapping[str, Metric], notices: Notices) -> None:
        self._metrics = {f"test_{name}": own_copy(metric) for name, metric in metrics.items()}
        self._notices = notices

    def missing(self) -> dict[str, float]:
        """Return NaN for each metric, as monitors would otherwise keep its last value."""
        return dict.fromkeys(self._metrics, math.nan)

    @torch.no_grad()
    def of(
        self, profile: Profile, prediction: Tensor, target: Tensor, counts: Tensor
    ) -> dict[str, float]:
        """Return the metrics' values, with each row given to them ``counts`` times."""
        values: dict[str, float] = {}
        if self._metrics:
            repeated = (part.repeat_interleave(counts, 0) for part in (prediction, target))
            arguments = profile.for_metrics(*repeated)
            for name in self._metrics:
                values |= self._apply(name, meaning_of(profile), *arguments) or {name: math.nan}
        return values

    def _apply(
        self, name: str, scale: Meaning, prediction: Tensor, target: Tensor
    ) -> dict[str, float]:
        """Compute one metric, or else warn."""
        metric = self._metrics[name]
        try:
            return values_of(name, metric, scale, prediction, target)
        except UsersCodeError as error:
            failure = error.__cause__
        self._notices.warn(
            name,
            f"The metric {type(metric).__name__} failed on predictions of shape "
            f"{tuple(prediction.shape)} and targets of shape {tuple(target.shape)}, and is "
            "logged as NaN. Check its task and number of classes; if it needs more arguments, "
            f"log it in validation_step and pass validate=True. It said: {failure}",
        )
        return {}


def meaning_of(profile: Profile) -> Meaning:
    """Return what the step's prediction is to a metric."""
    is_known = profile.loss is not None and profile.loss.name != GIVEN_LOSS
    return "label" if is_known and profile.scale == "value" else profile.scale


def values_of(
    name: str, metric: Metric, scale: Meaning, prediction: Tensor, target: Tensor
) -> dict[str, float]:
    """Compute a metric on the first form of the prediction that it takes, or else raise."""
    failures = []
    for form in _forms_for(metric, scale, prediction, target):
        try:
            with _METRIC:
                return _flatten(name, _computed(metric, scale, form, target))
        except UsersCodeError as error:
            failures.append(error)
    raise failures[0]


def own_copy(metric: Metric) -> Metric:
    """Copy the user's metric to the CPU. The copy does not talk to other ranks."""
    metric = metric.clone().cpu()
    for part in metric.modules():
        if isinstance(part, Metric):
            part.distributed_available_fn = lambda: False
        if _task(part) and _has_own_update(part):
            # We cannot see what it passes on to torchmetrics, which must then check that.
            vars(part)["validate_args"] = True
    return metric


def _computed(metric: Metric, scale: Meaning, prediction: Tensor, target: Tensor) -> Any:
    """Compute a metric, in which each of torchmetrics' classifiers gets the form for its task.

    The form is settled as a part is updated, so it does not matter what wraps or combines them.
    """
    metric.reset()
    classifiers = (part for part in metric.modules() if _task(part) and not _has_own_update(part))
    updates = [(part, vars(part)["update"]) for part in classifiers]
    for part, update in updates:
        vars(part)["update"] = partial(_update, part, scale, update)
    try:
        metric.update(prediction, target)
    finally:
        for part, update in updates:
            vars(part)["update"] = update
    return metric.compute()


def _update(
    metric: Any,
    scale: Meaning,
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
    if _task(metric) == "Segmentation":
        preds, target = _as_masks(preds, target, scale, metric.input_format)
    elif scale == "label":
        preds, target = _as_classes(metric, preds, target)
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


def _as_masks(preds: Tensor, target: Tensor, scale: Meaning, form: str) -> tuple[Tensor, Tensor]:
    """Return the predicted and the true masks, as a segmentation metric of this form takes them."""
    if preds.ndim > target.ndim:
        masks = [preds.argmax(1), target]
        if form == "one-hot":
            masks = [one_hot(mask, preds.shape[1]).movedim(-1, 1) for mask in masks]
    else:
        masks = [(preds > (0 if scale == "value" else 0.5)).long(), (target > 0.5).long()]
        if form == "index":
            masks = [mask.squeeze(1) for mask in masks]
    return masks[0], masks[1]


def _as_classes(metric: Any, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Read a regression on labels of 0 and 1 as a classifier.

    Torchmetrics would take its outputs for logits as soon as one lay outside that range.
    """
    if not ((target == 0) | (target == 1)).all():
        return preds, target
    if _task(metric) != "Multiclass":
        return preds.clamp(0, 1) if hasattr(metric, "threshold") else preds, target.long()
    if preds.ndim == 1:
        return torch.stack([1 - preds, preds], dim=1), target.long()
    return preds, target.argmax(1)


def _forms_for(metric: Metric, scale: Meaning, prediction: Tensor, target: Tensor) -> list[Tensor]:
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


def _as_two_columns(prediction: Tensor, target: Tensor, scale: Meaning) -> Tensor:
    """For the probability of a binary label, a column for each class. Any other is returned."""
    is_binary = scale in BINARY and prediction.shape == target.shape
    if is_binary and prediction.is_floating_point() and not target.is_floating_point():
        return torch.stack([1 - prediction, prediction], dim=1)
    return prediction


def _task(metric: object) -> str | None:
    """The task that a metric is for, if it derives from one of torchmetrics' own."""
    for kind in type(metric).__mro__:
        if kind.__module__.startswith("torchmetrics.segmentation"):
            return "Segmentation"
        if kind.__module__.startswith("torchmetrics.classification"):
            return next((task for task in _TASKS if kind.__name__.startswith(task)), None)
    return None


def _has_own_update(metric: Any) -> bool:
    return not type(metric).update.__module__.startswith("torchmetrics.")


def _flatten(name: str, value: Any) -> dict[str, float]:
    """A metric's value as scalars, for loggers: one per class becomes ``name_0``, ``name_1``..."""
    if isinstance(value, Real) or math.prod(getattr(value, "shape", [0])) == 1:
        return {name: float(value if isinstance(value, Real) else value.item())}
    parts = value.items() if isinstance(value, Mapping) else enumerate(value)
    return {k: v for key, part in parts for k, v in _flatten(f"{name}_{key}", part).items()}
