"""Losses with one value per row: torch's own, and guesses at a loss that was written by hand.

A prediction and a target have one row for each of their first dimension's entries. A prediction
among several classes has them in its second dimension, as in torch. Its target is then either class
labels, which lack that dimension, or class probabilities of the prediction's shape.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.metric import row_means

LossFunction = Callable[[Tensor, Tensor], Tensor]
# A scale says what a prediction's numbers are. The singular names are for entries that each stand
# alone, as in regression or a yes-or-no label. The plural ones are for one of several classes.
Scale = Literal["value", "logit", "probability", "logits", "log_probabilities", "probabilities"]

_TORCH_IGNORE_INDEX = -100


@dataclass(frozen=True)
class RowLoss:
    """A loss that gives one value per row: the mean over that row's entries.

    Attributes:
        name: What messages call the loss.
        function: The unreduced loss of a prediction and a target.
        scale: What the prediction's numbers are.
        curved: False if the second derivative is zero almost everywhere.
        ignored: The class label that stands for "no label".
        weighted: Whether each row is multiplied by a weight, such as that of its class.
    """

    name: str
    function: LossFunction
    scale: Scale = "value"
    curved: bool = True
    ignored: int | None = None
    weighted: bool = False

    def __call__(self, prediction: Tensor, target: Tensor) -> Tensor:
        return row_means(self.function(prediction, target), len(prediction))

    def labelled(self, target: Tensor) -> Tensor | None:
        """The share of each row's entries that has a label, or None if every entry has one."""
        if self.ignored is None or target.is_floating_point():
            return None
        has_label = target != self.ignored
        if has_label.all():
            return None
        return has_label.reshape(len(target), -1).float().mean(1)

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

    def for_metrics(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction and the target, in the form that torchmetrics takes.

        A classifier gives probabilities, and integer labels where the targets are whole numbers.
        One number per row becomes a flat vector.
        """
        if self.scale in ("logits", "log_probabilities", "probabilities"):
            return self._for_multiclass_metrics(prediction, target)
        if prediction.numel() == target.numel():
            if prediction.numel() == len(prediction):
                prediction = prediction.flatten()
            target = target.reshape(prediction.shape)
        if self.scale == "value":
            return prediction, target
        labels = target.long() if (target == target.long()).all() else target
        probabilities = prediction.sigmoid() if self.scale == "logit" else prediction
        return probabilities, labels

    def _for_multiclass_metrics(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Class probabilities and class labels, without the entries that have no label."""
        labels = target.argmax(1) if target.shape == prediction.shape else target.long()
        labels = labels.reshape(len(labels), *prediction.shape[2:])
        probabilities = self.natural(prediction).softmax(1)
        if self.labelled(labels) is None:
            return probabilities, labels
        has_label = labels != self.ignored
        return probabilities.movedim(1, -1)[has_label], labels[has_label]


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
    options = {
        name: value
        for name, value in options.items()
        if value is not None and name not in ("reduction", "reduce", "size_average")
    }
    weighted = "weight" in options or "pos_weight" in options
    if function in _ELEMENTWISE:
        name, scale = _ELEMENTWISE[function]
        # The smooth L1 loss with beta=0 is the absolute error.
        curved = function is not F.l1_loss and options.get("beta") != 0
        unreduced = partial(_elementwise_loss, function, options)
        return RowLoss(name, unreduced, scale, curved=curved, weighted=weighted)
    return RowLoss(
        "cross-entropy",
        partial(_multiclass_loss, function, options),
        scale="logits" if function is F.cross_entropy else "log_probabilities",
        ignored=options.get("ignore_index", _TORCH_IGNORE_INDEX),
        weighted=weighted,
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
        target_fits_classes = bool(((target >= 0) & (target < classes)).all())
    if target_fits_classes:
        if prediction_in_unit_range and _is_nearly_zero(prediction.sum(1) - 1):
            scales.append("probabilities")
        elif _is_nearly_zero(prediction.logsumexp(1)):
            scales.append("log_probabilities")
        scales.append("logits")
    return scales


def guesses(scale: Scale, prediction: Tensor, target: Tensor, slope: Tensor) -> Iterator[RowLoss]:
    """The losses that a step might have computed by hand, the simplest first.

    ``slope`` is the gradient of the step's loss at ``prediction``. A loss's constants, such as
    class weights, are fitted to it. Nothing is checked here: the caller tests each guess.
    """
    if scale == "value":
        return _regression_guesses(prediction, target, slope)
    if scale in ("logit", "probability"):
        return _binary_guesses(scale, prediction, target, slope)
    return _multiclass_guesses(scale, prediction, target, slope)


def gradient(loss: RowLoss, prediction: Tensor, target: Tensor) -> Tensor:
    """The gradient of the sum of the rows' losses with respect to the prediction."""
    leaf = prediction.detach().requires_grad_()
    return torch.autograd.grad(loss(leaf, target).sum(), leaf)[0]


def _regression_guesses(prediction: Tensor, target: Tensor, slope: Tensor) -> Iterator[RowLoss]:
    """The squared error, the absolute error, and the Huber loss."""
    yield torch_loss(F.mse_loss)
    yield torch_loss(F.l1_loss)
    # A Huber loss times c has the slope c * residual up to its corner, and c * delta beyond it.
    residual = (prediction - target.reshape(prediction.shape)).flatten()
    factor = (slope.flatten() / residual).nan_to_num(0.0, 0.0, 0.0).abs().max()
    yield torch_loss(F.huber_loss, delta=_rounded(slope.abs().max() / factor))


def _binary_guesses(
    scale: Scale, prediction: Tensor, target: Tensor, slope: Tensor
) -> Iterator[RowLoss]:
    """The binary cross-entropy: plain, and with a weight on the positive labels."""
    function = F.binary_cross_entropy_with_logits if scale == "logit" else F.binary_cross_entropy
    plain = torch_loss(function)
    yield plain
    # Each entry's slope is that of the plain loss, times its label's weight and a common factor.
    labels = target.reshape(prediction.shape)
    ratio = slope / gradient(plain, prediction, target)
    positive = labels == 1
    negative = labels == 0
    if positive.any() and negative.any():
        weight = _rounded(ratio[positive].median() / ratio[negative].median())
        unreduced = partial(_weigh_positives, plain.function, weight)
        yield RowLoss(plain.name, unreduced, scale, weighted=True)


def _multiclass_guesses(
    scale: Scale, prediction: Tensor, target: Tensor, slope: Tensor
) -> Iterator[RowLoss]:
    """The cross-entropy: plain, with label smoothing, and with class weights."""

    def cross_entropy(**options: Any) -> RowLoss:
        unreduced = partial(_cross_entropy, scale, **options)
        return RowLoss("cross-entropy", unreduced, scale, weighted="weight" in options)

    yield cross_entropy()

    # Smoothing mixes the plain loss with the loss against uniform labels. Least squares finds the
    # share of each in the slope.
    plain = gradient(cross_entropy(), prediction, target)
    uniform = gradient(cross_entropy(smoothing=1.0), prediction, target)
    basis = torch.stack([plain.flatten(), uniform.flatten()], dim=1).cpu().double()
    if basis.isfinite().all() and slope.isfinite().all():  # LAPACK prints an error for NaN.
        mix = torch.linalg.lstsq(basis, slope.flatten().cpu().double()).solution
        yield cross_entropy(smoothing=_rounded(mix[1] / mix.sum()))

    # Each row's slope is that of the plain loss, times its class's weight and a common factor. So
    # the weights can be found if each row has one label and every class occurs.
    labels = target.flatten()
    classes = prediction.shape[1]
    if len(labels) == len(prediction) and len(labels.unique()) == classes:
        ratio = (slope * plain).sum(1) / plain.square().sum(1)
        weight = torch.stack([ratio[labels == label].median() for label in range(classes)])
        yield cross_entropy(weight=weight / weight.mean())


def _cross_entropy(
    scale: Scale,
    prediction: Tensor,
    target: Tensor,
    smoothing: float = 0.0,
    weight: Tensor | None = None,
) -> Tensor:
    """The unreduced cross-entropy of a prediction on any of the three scales for classes."""
    if scale == "logits":
        log_probabilities = prediction.log_softmax(1)
    elif scale == "probabilities":
        log_probabilities = _finite_log(prediction)
    else:
        log_probabilities = prediction
    if target.shape == log_probabilities.shape:
        losses = -(target * log_probabilities).sum(1)
    else:
        losses = _multiclass_loss(F.nll_loss, {"weight": weight}, log_probabilities, target)
    if not smoothing:
        return losses
    return (1 - smoothing) * losses - smoothing * log_probabilities.mean(1)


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


def _weigh_positives(
    function: LossFunction, weight: float, prediction: Tensor, target: Tensor
) -> Tensor:
    """A binary loss, multiplied by ``weight`` where the target is 1."""
    return function(prediction, target) * (1 + (weight - 1) * target.reshape(prediction.shape))


def _options_for(prediction: Tensor, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with each tensor among them in the prediction's dtype and on its device."""
    return {
        name: value.detach().to(prediction) if isinstance(value, Tensor) else value
        for name, value in options.items()
    }


def _finite_log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=torch.finfo(probabilities.dtype).tiny).log()


def _is_nearly_zero(misses: Tensor) -> bool:
    return bool(misses.abs().max() < limits.PROBABILITY_SUM_TOLERANCE)


def _rounded(value: Tensor) -> float:
    """A fitted constant to five digits, which gives back the number that someone typed."""
    return float(f"{float(value):.5g}")
