"""How the output of a model's ``forward`` is related to the prediction that its loss was given."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.devices import COARSE_EPS, is_low_precision
from torch_gen_est.ensemble.nested import leaves, precision
from torch_gen_est.scoring.losses import Scale

BINARY: tuple[Scale, ...] = ("probability", "logit")
_CLASSES: tuple[Scale, ...] = ("probabilities", "log_probabilities", "logits")


class Link(NamedTuple):
    """Where in the output the prediction is, and in what form. It holds plain data only.

    Attributes:
        leaf: The position among the output's leaves, depth first.
        scale: What that leaf is, which need not be what the loss was given.
        slope, offset: For ``"value"``, ``leaf = slope * prediction + offset``, column by column
            once each row is flattened. A single number serves every column.
    """

    leaf: int
    scale: Scale
    slope: tuple[float, ...] = (1.0,)
    offset: tuple[float, ...] = (0.0,)


def find_link(output: Any, prediction: Tensor, scale: Scale) -> Link | None:
    """The link that turns ``prediction``, on ``scale``, into a part of ``output``, if any does.

    >>> logits = torch.tensor([[0.0, 1.0], [2.0, -1.0]])
    >>> find_link({"label": logits.argmax(1), "p": logits.softmax(1)}, logits, "logits")[:2]
    (1, 'probabilities')
    """
    rows = len(prediction)
    if not prediction.numel() or not prediction.is_floating_point():
        return None
    least = 5 * COARSE_EPS if is_low_precision(prediction) else 0.0
    prediction = prediction.detach().cpu()
    candidates = {
        index: leaf.detach().cpu() if leaf.shape[:1] == (rows,) else leaf.detach().cpu()[None]
        for index, leaf in enumerate(leaves(output))
        if isinstance(leaf, Tensor) and leaf.is_floating_point() and leaf.numel()
        if leaf.shape[:1] == (rows,) or rows == 1
    }
    if scale != "value":
        forms = {i: _form(leaf, prediction, scale, least) for i, leaf in candidates.items()}
        return next((Link(index, form) for index, form in forms.items() if form), None)
    links = [
        Link(index, "value", *line)
        for index, leaf in candidates.items()
        if leaf.numel() == prediction.numel() and (line := _line(leaf, prediction, least))
    ]
    return min(links, key=lambda link: link != Link(link.leaf, "value"), default=None)


def class_probabilities(prediction: Tensor, scale: Scale) -> Tensor:
    """A column for each class, and two for a binary model. Each row sums to 1.

    Several binary labels to a row are no distribution: they get one probability for each label.

    >>> class_probabilities(torch.tensor([0.25]), "probability")
    tensor([[0.7500, 0.2500]])
    """
    if scale == "value":
        raise ValueError("A regression has no class probabilities.")
    prediction = prediction.to(torch.promote_types(prediction.dtype, torch.float32))
    if scale == "probabilities":
        return prediction / prediction.sum(1, keepdim=True)
    if scale not in BINARY:
        return prediction.softmax(1)
    if prediction.shape[1:].numel() > 1:
        return prediction.sigmoid() if scale == "logit" else prediction
    column = prediction.reshape(-1, 1)
    if scale == "logit":
        return torch.cat([-column, column], dim=1).sigmoid()
    return torch.cat([1 - column, column], dim=1)


def _form(leaf: Tensor, prediction: Tensor, scale: Scale, least: float) -> Scale | None:
    """The scale on which ``leaf`` gives the same probabilities as ``prediction``."""
    tolerance = max(least, precision(leaf, prediction))
    wanted, leaf = class_probabilities(prediction.double(), scale), leaf.double()
    known = wanted.flatten(1).isfinite().all(1)
    if not known.any():
        return None
    wanted, leaf = wanted[known], leaf[known]
    one_of_several = scale not in BINARY or prediction.numel() == len(prediction)
    forms = BINARY if leaf.numel() == len(leaf) or not one_of_several else _CLASSES
    for form in forms:
        if form in ("probabilities", "log_probabilities"):
            total = leaf.sum(1) - 1 if form == "probabilities" else leaf.logsumexp(1)
            if not (total.abs() <= tolerance).all():
                continue
        found = class_probabilities(leaf, form)
        if found.numel() == wanted.numel() and torch.allclose(
            found.flatten(), wanted.flatten(), rtol=0, atol=tolerance
        ):
            return form
    return None


def _line(
    leaf: Tensor, prediction: Tensor, least: float
) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
    """Each column's slope and offset, if they leave nothing but rounding unexplained."""
    tolerance, rounding = max(least, precision(leaf, prediction)), 4 * torch.finfo(leaf.dtype).eps
    x, y = (values.double().reshape(len(values), -1) for values in (prediction, leaf))
    known = x.isfinite().all(1)
    if not known.any():
        return None
    x, y = x[known], y[known]
    noise = tolerance * x.abs().amax(0)
    same = ((y - x).abs() <= noise).all(0)
    if same.all():
        return (1.0,), (0.0,)
    centred = x - x.mean(0)
    slope = torch.where(same, 1.0, (centred * y).sum(0) / centred.square().sum(0))
    offset = torch.where(same, 0.0, y.mean(0) - slope * x.mean(0))
    noise = slope.abs() * noise + rounding * y.abs().amax(0)
    fits = ((y - slope * x - offset).abs() <= noise).all(0)
    # A line passes through any two points, and through any cloud no larger than the noise.
    telling = ((x.sort(0).values.diff(dim=0) > 0).sum(0) >= 2) & (y.amax(0) - y.amin(0) > 4 * noise)
    if not (same | fits & telling).all():
        return None
    return tuple(slope.tolist()), tuple(offset.tolist())
