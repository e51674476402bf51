"""Per-row losses: the ones we can name, and guesses at a loss written by hand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.metric import row_means

LossFunction = Callable[[Tensor, Tensor], Tensor]
Scale = Literal["value", "logit", "probability", "logits", "log_probabilities", "probabilities"]


@dataclass(frozen=True)
class RowLoss:
    """A loss with one value per row.

    Attributes:
        function: The unreduced loss of a prediction and a target.
        scale: What the prediction is. The plural names are for one of several classes.
        curved: False if the second derivative is zero almost everywhere.
        ignored: The class label that stands for "no label".
        weighted: Whether each row is multiplied by its class's weight.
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
        """The share of each row's entries that has a label, or None if all have."""
        if self.ignored is None or target.is_floating_point() or (target != self.ignored).all():
            return None
        return (target != self.ignored).reshape(len(target), -1).float().mean(1)

    def natural(self, prediction: Tensor) -> Tensor:
        """The prediction on the scale where the loss is convex: logits, for a classifier."""
        if self.scale == "probability":
            return prediction.logit(torch.finfo(prediction.dtype).eps)
        if self.scale == "probabilities":
            return prediction.clamp(min=torch.finfo(prediction.dtype).tiny).log()
        return prediction

    def from_natural(self, natural: Tensor) -> Tensor:
        """The inverse of :meth:`natural`."""
        return from_natural(natural, self.scale)

    def for_metrics(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Prediction and target as torchmetrics takes them: probabilities and integer labels."""
        if self.scale in ("logits", "log_probabilities", "probabilities"):
            labels = target.argmax(1) if target.shape == prediction.shape else target.long()
            labels = labels.reshape(len(labels), *prediction.shape[2:])
            probabilities = self.natural(prediction).softmax(1)
            if self.labelled(labels) is None:
                return probabilities, labels
            known = labels != self.ignored
            return probabilities.movedim(1, -1)[known], labels[known]
        if prediction.numel() == target.numel():
            flat = prediction.numel() == len(prediction)
            prediction = prediction.flatten() if flat else prediction
            target = target.reshape(prediction.shape)
        if self.scale == "value":
            return prediction, target
        labels = target.long() if (target == target.long()).all() else target
        return prediction.sigmoid() if self.scale == "logit" else prediction, labels


def from_natural(natural: Tensor, scale: Scale) -> Tensor:
    if scale == "probability":
        return natural.sigmoid()
    if scale == "probabilities":
        return natural.softmax(1)
    return natural.log_softmax(1) if scale == "log_probabilities" else natural


_ELEMENTWISE: dict[Callable[..., Tensor], tuple[str, Scale]] = {
    F.mse_loss: ("squared error", "value"),
    F.l1_loss: ("absolute error", "value"),
    F.huber_loss: ("Huber loss", "value"),
    F.smooth_l1_loss: ("smooth L1 loss", "value"),
    F.binary_cross_entropy_with_logits: ("binary cross-entropy", "logit"),
    F.binary_cross_entropy: ("binary cross-entropy", "probability"),
}
LOSS_FUNCTIONS = frozenset({*_ELEMENTWISE, F.cross_entropy, F.nll_loss})


def named(function: Callable[..., Tensor], **options: Any) -> RowLoss:
    """One of ``LOSS_FUNCTIONS``, with its options, as a per-row loss."""
    for reducing in ("reduction", "reduce", "size_average"):
        options.pop(reducing, None)
    options = {name: value for name, value in options.items() if value is not None}
    weighted = "weight" in options or "pos_weight" in options
    if function in _ELEMENTWISE:
        name, scale = _ELEMENTWISE[function]
        curved = function is not F.l1_loss and options.get("beta") != 0
        return RowLoss(
            name, partial(_elementwise, function, options), scale, curved, weighted=weighted
        )
    scale = "logits" if function is F.cross_entropy else "log_probabilities"
    return RowLoss(
        "cross-entropy",
        partial(_classes, function, options),
        scale,
        ignored=options.get("ignore_index", -100),
        weighted=weighted,
    )


def guesses(scale: Scale, prediction: Tensor, target: Tensor, slope: Tensor) -> Iterator[RowLoss]:
    """Losses that might have the gradient ``slope`` at ``prediction``, the simplest first."""
    if scale == "value":
        yield named(F.mse_loss)
        yield named(F.l1_loss)
        residual = (prediction - target.reshape(prediction.shape)).flatten()
        steepness = (slope.flatten() / residual).nan_to_num(0.0, 0.0, 0.0).abs().max()
        yield named(F.huber_loss, delta=_rounded(slope.abs().max() / steepness))
    elif scale in ("logit", "probability"):
        plain = named(
            F.binary_cross_entropy_with_logits if scale == "logit" else F.binary_cross_entropy
        )
        yield plain
        labels = target.reshape(prediction.shape)
        ratio = slope / gradient(plain, prediction, target)
        if (labels == 1).any() and (labels == 0).any():
            weight = _rounded(ratio[labels == 1].median() / ratio[labels == 0].median())
            yield RowLoss(
                plain.name, partial(_weigh_positives, plain.function, weight), scale, weighted=True
            )
    else:
        yield from _cross_entropies(scale, prediction, target, slope)


def possible_scales(prediction: Tensor, target: Tensor) -> list[Scale]:
    """What a prediction could be, to judge by its shape and values and its target's."""
    scales: list[Scale] = []
    bounded = bool(((prediction >= 0) & (prediction <= 1)).all())
    labels = bool(((target >= 0) & (target <= 1)).all())
    paired = prediction.numel() == target.numel()
    if paired:
        scales.append("value")
        if labels:
            scales.append("probability" if bounded else "logit")
            scales.append("logit")
    classes = prediction.shape[1] if prediction.ndim > 1 else 1
    if classes > 1 and (labels if paired else bool(((target >= 0) & (target < classes)).all())):
        if bounded and (prediction.sum(1) - 1).abs().max() < 0.02:
            scales.append("probabilities")
        elif prediction.logsumexp(1).abs().max() < 0.02:
            scales.append("log_probabilities")
        scales.append("logits")
    return list(dict.fromkeys(scales))


def gradient(loss: RowLoss, prediction: Tensor, target: Tensor) -> Tensor:
    """The gradient of the summed loss in the prediction."""
    leaf = prediction.detach().requires_grad_()
    return torch.autograd.grad(loss(leaf, target).sum(), leaf)[0]


def _cross_entropies(
    scale: Scale, prediction: Tensor, target: Tensor, slope: Tensor
) -> Iterator[RowLoss]:
    def variant(**options: Any) -> RowLoss:
        return RowLoss(
            "cross-entropy",
            partial(_by_hand, scale, **options),
            scale,
            weighted="weight" in options,
        )

    yield variant()
    plain = gradient(variant(), prediction, target)
    uniform = gradient(variant(smoothing=1.0), prediction, target)
    basis = torch.stack([plain.flatten(), uniform.flatten()], dim=1).cpu().double()
    mix = torch.linalg.lstsq(basis, slope.flatten().cpu().double()).solution
    yield variant(smoothing=_rounded(mix[1] / mix.sum()))
    labels, classes = target.flatten(), prediction.shape[1]
    if len(labels) == len(prediction) and len(labels.unique()) == classes:
        ratio = (slope * plain).sum(1) / plain.square().sum(1)
        weight = torch.stack([ratio[labels == label].median() for label in range(classes)])
        yield variant(weight=weight / weight.mean())


def _by_hand(
    scale: Scale,
    prediction: Tensor,
    target: Tensor,
    smoothing: float = 0.0,
    weight: Tensor | None = None,
) -> Tensor:
    if scale == "logits":
        logs = prediction.log_softmax(1)
    elif scale == "probabilities":
        logs = prediction.clamp(min=torch.finfo(prediction.dtype).tiny).log()
    else:
        logs = prediction
    if target.shape == logs.shape:
        losses = -(target * logs).sum(1)
    else:
        losses = _classes(F.nll_loss, {"weight": weight}, logs, target)
    return (1 - smoothing) * losses - smoothing * logs.mean(1) if smoothing else losses


def _elementwise(
    function: Callable[..., Tensor], options: dict[str, Any], prediction: Tensor, target: Tensor
) -> Tensor:
    target = target.reshape(prediction.shape).to(prediction.dtype)
    if function is F.binary_cross_entropy and prediction.isnan().any():
        return prediction * target  # It would raise; a diverged run should read NaN.
    return function(prediction, target, reduction="none", **_like(options, prediction))


def _classes(
    function: Callable[..., Tensor], options: dict[str, Any], prediction: Tensor, target: Tensor
) -> Tensor:
    if target.shape == prediction.shape:
        target = target.to(prediction.dtype)
    else:
        target = target.reshape(len(target), *prediction.shape[2:]).long()
    return function(prediction, target, reduction="none", **_like(options, prediction))


def _weigh_positives(
    function: LossFunction, weight: float, prediction: Tensor, target: Tensor
) -> Tensor:
    return function(prediction, target) * (1 + (weight - 1) * target.reshape(prediction.shape))


def _like(options: dict[str, Any], prediction: Tensor) -> dict[str, Any]:
    return {
        k: v.detach().to(prediction) if isinstance(v, Tensor) else v for k, v in options.items()
    }


def _rounded(value: Tensor) -> float:
    """A fitted constant, to the digits that someone would have typed."""
    return float(f"{float(value):.5g}")
