"""Losses with one value per row: torch's own, and the plain ones that people write by hand.

A prediction and a target have one row for each of their first dimension's entries. A prediction
among several classes has them in its second dimension, as in torch. Its target is then either class
labels, which lack that dimension, or class probabilities of the prediction's shape.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.metric import row_means

LossFunction = Callable[[Tensor, Tensor], Tensor]
# A scale says what a prediction's numbers are. The singular names are for entries that each stand
# alone, as in regression or a yes-or-no label. The plural ones are for one of several classes.
Scale = Literal["value", "logit", "probability", "logits", "log_probabilities", "probabilities"]

_TORCH_IGNORE_INDEX = -100
_PROBABILITY_SUM_TOLERANCE = 0.02  # Half precision misses a total of 1 by about this much.
_SURE_LOGIT = 4.0


@dataclass(frozen=True, eq=False)
class RowLoss:
    """A loss that gives one value per row: the mean over that row's entries.

    Attributes:
        name: What messages call the loss.
        function: The unreduced loss of a prediction and a target.
        scale: What the prediction's numbers are.
        curved: False if the second derivative is zero almost everywhere.
        ignored: The class label that stands for "no label".
        class_weights: Those of a weighted cross-entropy. Torch divides its mean by their sum.
    """

    name: str
    function: LossFunction
    scale: Scale = "value"
    curved: bool = True
    ignored: int | None = None
    class_weights: Tensor | None = None

    def __call__(self, prediction: Tensor, target: Tensor) -> Tensor:
        return row_means(self.function(prediction, target), len(prediction))

    def shares(self, target: Tensor) -> Tensor | None:
        """What each row adds to the divisor of torch's mean, or None if each adds 1.

        An entry without a label adds nothing, and one of a weighted class adds its weight.
        """
        if self.ignored is None or target.is_floating_point():
            return None
        has_label = target != self.ignored
        if self.class_weights is not None:
            weights = self.class_weights.to(target.device)[target.long() * has_label] * has_label
            return weights.reshape(len(target), -1).mean(1)
        return None if has_label.all() else has_label.reshape(len(target), -1).float().mean(1)

    def natural(self, prediction: Tensor) -> Tensor:
        """The prediction on its natural scale, where any real number is valid.

        For a classifier that means logits. A correction can be added to them without leaving the
        range of probabilities.
        """
        if self.scale == "probability":
            return prediction.logit(torch.finfo(prediction.dtype).eps)
        if self.scale == "probabilities":
            return _finite_log(prediction)
        return prediction

    def from_natural(self, natural: Tensor) -> Tensor:
        """The inverse of :meth:`natural`."""
        return from_natural(natural, self.scale)


def for_metrics(
    prediction: Tensor, target: Tensor, scale: Scale, ignored: int | None
) -> tuple[Tensor, Tensor]:
    """Return the prediction and the target in the form that torchmetrics takes.

    A classifier gives probabilities, and integer labels where the targets are whole numbers.
    Entries without a label are left out. One number per row becomes a flat vector.
    """
    if scale in ("logits", "log_probabilities", "probabilities"):
        labels = target.argmax(1) if target.shape == prediction.shape else target.long()
        labels = labels.reshape(len(labels), *prediction.shape[2:])
        probabilities = prediction if scale == "probabilities" else prediction.softmax(1)
        if ignored is None or (labels != ignored).all():
            return probabilities, labels
        return probabilities.movedim(1, -1)[labels != ignored], labels[labels != ignored]
    if prediction.numel() == target.numel():
        if prediction.numel() == len(prediction):
            prediction = prediction.flatten()
        target = target.reshape(prediction.shape)
    if scale == "value":
        return prediction, target
    labels = target.long() if (target == target.long()).all() else target
    return prediction.sigmoid() if scale == "logit" else prediction, labels


def from_natural(natural: Tensor, scale: Scale) -> Tensor:
    """Turn any real numbers into a valid prediction on ``scale``."""
    if scale == "probability":
        return natural.sigmoid()
    if scale == "probabilities":
        return natural.softmax(1)
    if scale == "log_probabilities":
        return natural.log_softmax(1)
    return natural


# The name and the scale of each loss that compares prediction and target entry by entry.
_ELEMENTWISE: dict[Callable[..., Tensor], tuple[str, Scale]] = {
    F.mse_loss: ("squared error", "value"),
    F.l1_loss: ("absolute error", "value"),
    F.huber_loss: ("Huber loss", "value"),
    F.smooth_l1_loss: ("smooth L1 loss", "value"),
    F.binary_cross_entropy_with_logits: ("binary cross-entropy", "logit"),
    F.binary_cross_entropy: ("binary cross-entropy", "probability"),
}
LOSS_FUNCTIONS = frozenset({*_ELEMENTWISE, F.cross_entropy, F.nll_loss})


def torch_loss(function: Callable[..., Tensor], **options: Any) -> RowLoss:
    """One of ``LOSS_FUNCTIONS`` as a per-row loss, with all its options but the reduction."""
    is_mean = options.get("reduction") == "mean"
    options = {
        name: value.detach().cpu().clone() if isinstance(value, Tensor) else value
        for name, value in options.items()
        if value is not None and name not in ("reduction", "reduce", "size_average")
    }
    if function in _ELEMENTWISE:
        name, scale = _ELEMENTWISE[function]
        # The smooth L1 loss with beta=0 is the absolute error.
        curved = function is not F.l1_loss and options.get("beta") != 0
        unreduced = partial(_elementwise_loss, function, options)
        return RowLoss(name, unreduced, scale, curved=curved)
    return RowLoss(
        "cross-entropy",
        partial(_multiclass_loss, function, options),
        scale="logits" if function is F.cross_entropy else "log_probabilities",
        ignored=options.get("ignore_index", _TORCH_IGNORE_INDEX),
        class_weights=options.get("weight") if is_mean else None,
    )


def possible_scales(prediction: Tensor, target: Tensor) -> list[Scale]:
    """The scales that a prediction could be on, to judge by its and its target's shape and values.

    They come in the order in which to try them.
    """
    is_paired = prediction.numel() == target.numel()
    prediction_in_unit_range = bool(((prediction >= 0) & (prediction <= 1)).all())
    target_in_unit_range = bool(((target >= 0) & (target <= 1)).all())

    scales: list[Scale] = []
    if is_paired:
        scales.append("value")
        if target_in_unit_range:
            if prediction_in_unit_range:
                scales.append("probability")
            scales.append("logit")

    classes = prediction.shape[1] if prediction.ndim > 1 else 1
    if classes <= 1:
        return scales
    if is_paired:
        target_fits_classes = target_in_unit_range
    else:
        has_labels = target.numel() * classes == prediction.numel()
        target_fits_classes = has_labels and bool(((target >= 0) & (target < classes)).all())
    if target_fits_classes:
        if prediction_in_unit_range and _is_nearly_zero(prediction.sum(1) - 1):
            scales.append("probabilities")
        elif _is_nearly_zero(prediction.logsumexp(1)):
            scales.append("log_probabilities")
        scales.append("logits")
    return scales


def plain_losses(prediction: Tensor, target: Tensor) -> list[RowLoss]:
    """List the losses without options that could apply to this prediction and target."""
    by_scale = {
        "value": [torch_loss(F.mse_loss), torch_loss(F.l1_loss)],
        "logit": [torch_loss(F.binary_cross_entropy_with_logits)],
        "probability": [torch_loss(F.binary_cross_entropy)],
        "logits": [torch_loss(F.cross_entropy)],
        "log_probabilities": [RowLoss("cross-entropy", _of_logarithms, "log_probabilities")],
        "probabilities": [RowLoss("cross-entropy", _of_probabilities, "probabilities")],
    }
    return [loss for scale in possible_scales(prediction, target) for loss in by_scale[scale]]


def scale_for(prediction: Tensor, target: Tensor, function: LossFunction | None) -> Scale:
    """Say what a prediction's numbers are, under a loss that is not one of torch's.

    Labels of 0 and 1 may be fitted by logits, by probabilities or by plain values. The loss
    ``function``, if it is known, tells which: by whether it prefers the label or a sure logit.
    """
    scales = possible_scales(prediction, target) if prediction.is_floating_point() else []
    if prediction.numel() != target.numel():
        return scales[0] if scales else "value"
    if function is None or "logit" not in scales or not ((target == 0) | (target == 1)).all():
        return "value"
    if "probability" in scales:
        return "probability"
    labels = target.reshape(prediction.shape).to(prediction.dtype)
    sure = function(_SURE_LOGIT * (2 * labels - 1), target).mean()
    if not sure < function(labels, target).mean():
        return "value"
    is_one_hot = "logits" in scales and bool((labels.sum(1) == 1).all())
    return "logits" if is_one_hot else "logit"


def _of_logarithms(prediction: Tensor, target: Tensor) -> Tensor:
    """The unreduced cross-entropy of log-probabilities, for labels or for class probabilities."""
    if target.shape == prediction.shape:
        return -(target * prediction).sum(1)
    return _multiclass_loss(F.nll_loss, {}, prediction, target)


def _of_probabilities(prediction: Tensor, target: Tensor) -> Tensor:
    return _of_logarithms(_finite_log(prediction), target)


def _elementwise_loss(
    function: Callable[..., Tensor], options: dict[str, Any], prediction: Tensor, target: Tensor
) -> Tensor:
    """Call one of torch's entry-by-entry losses unreduced, with the target made to fit."""
    target = target.reshape(prediction.shape).to(prediction.dtype)
    if function is F.binary_cross_entropy and prediction.isnan().any():
        # This function raises on NaN, but the error of a diverged run should read NaN.
        return prediction * target
    return function(prediction, target, reduction="none", **_options_for(prediction, options))


def _multiclass_loss(
    function: Callable[..., Tensor], options: dict[str, Any], prediction: Tensor, target: Tensor
) -> Tensor:
    """Call ``cross_entropy`` or ``nll_loss`` unreduced, with the target made to fit."""
    if target.shape == prediction.shape:
        target = target.to(prediction.dtype)
    else:
        target = target.reshape(len(target), *prediction.shape[2:]).long()
    return function(prediction, target, reduction="none", **_options_for(prediction, options))


def _options_for(prediction: Tensor, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with each tensor among them in the prediction's dtype and on its device."""
    return {
        name: value.detach().to(prediction) if isinstance(value, Tensor) else value
        for name, value in options.items()
    }


def _finite_log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=torch.finfo(probabilities.dtype).tiny).log()


def _is_nearly_zero(misses: Tensor) -> bool:
    return bool(misses.abs().max() < _PROBABILITY_SUM_TOLERANCE)
