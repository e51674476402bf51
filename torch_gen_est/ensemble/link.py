"""How the output of a model's ``forward`` is related to the prediction that its loss was given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.devices import COARSE_EPS, is_low_precision
from torch_gen_est.ensemble.predicting import leaves, precision
from torch_gen_est.step.losses import Scale

# The scales with one number for each binary label, and those with one number for each class.
BINARY: tuple[Scale, ...] = ("probability", "logit")
_CLASSES: tuple[Scale, ...] = ("probabilities", "log_probabilities", "logits")


class Link(NamedTuple):
    """Where in the output the prediction is, and in what form. It holds plain data only.

    Attributes:
        leaf: The position among the output's leaves, depth first.
        scale: What that leaf is, which need not be what the loss was given.
        slope, offset: For ``"value"``, ``leaf = slope * prediction + offset``, column by column
            once each row is flattened. A single number serves every column.
        classes_last: Whether the leaf has the classes on its last axis, as a tagger's often has.
            Torch's losses, and all else here, have them on the second.
    """

    leaf: int
    scale: Scale
    slope: tuple[float, ...] = (1.0,)
    offset: tuple[float, ...] = (0.0,)
    classes_last: bool = False

    def read(self, output: Sequence[Any]) -> Tensor:
        """Take the prediction from the leaves of an output."""
        return output[self.leaf].movedim(-1, 1) if self.classes_last else output[self.leaf]


def find_link(output: Any, prediction: Tensor, scale: Scale) -> Link | None:
    """Find the link that turns ``prediction``, on ``scale``, into a leaf of ``output``, if any.

    >>> logits = torch.tensor([[0.0, 1.0], [2.0, -1.0]])
    >>> find_link({"label": logits.argmax(1), "p": logits.softmax(1)}, logits, "logits")[:2]
    (1, 'probabilities')
    """
    if not prediction.numel() or not prediction.is_floating_point():
        return None
    least_tolerance = 5 * COARSE_EPS if is_low_precision(prediction) else 0.0
    prediction, links = prediction.detach().cpu(), []
    for index, leaf in enumerate(leaves(output)):
        if not (isinstance(leaf, Tensor) and leaf.is_floating_point()):
            continue
        if len(prediction) == 1 and leaf.shape[:1] != (1,):
            leaf = leaf[None]  # The model has squeezed the axis of rows away.
        if leaf.shape[:1] != prediction.shape[:1]:
            continue
        leaf, tolerance = leaf.detach().cpu(), max(least_tolerance, precision(leaf, prediction))
        if scale != "value":
            for classes_last, form in class_layouts(leaf):
                if leaf_scale := _matching_scale(form, prediction, scale, tolerance):
                    return Link(index, leaf_scale, classes_last=classes_last)
        elif leaf.numel() == prediction.numel() and (line := _line(leaf, prediction, tolerance)):
            links.append(Link(index, "value", line[0], line[1]))
    # A leaf that equals the prediction is preferred to one that is only a line of it.
    return min(links, key=lambda link: link != Link(link.leaf, "value"), default=None)


def class_layouts(leaf: Tensor) -> list[tuple[bool, Tensor]]:
    """Each way to have a leaf's classes on the second axis, after its ``classes_last``."""
    return [(False, leaf), (True, leaf.movedim(-1, 1))] if leaf.ndim > 2 else [(False, leaf)]


def class_probabilities(prediction: Tensor, scale: Scale) -> Tensor:
    """Turn a prediction into probabilities: a column for each class, and two if it is binary.

    Each row sums to 1, unless it has several binary labels. Then each label gets one probability.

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


def _matching_scale(
    leaf: Tensor, prediction: Tensor, scale: Scale, tolerance: float
) -> Scale | None:
    """Find the scale on which ``leaf`` gives the probabilities that ``prediction`` gives."""
    wanted = class_probabilities(prediction.double(), scale)
    finite = wanted.flatten(1).isfinite().all(1)
    if not finite.any():
        return None
    wanted = wanted[finite]
    leaf = leaf.double()[finite]
    several_labels = scale in BINARY and prediction.numel() != len(prediction)
    one_column = leaf.numel() == len(leaf)
    for candidate in BINARY if one_column or several_labels else _CLASSES:
        if not _is_normalised(leaf, candidate, tolerance):
            continue
        found = class_probabilities(leaf, candidate)
        if found.numel() == wanted.numel() and torch.allclose(
            found.flatten(), wanted.flatten(), rtol=0, atol=tolerance
        ):
            return candidate
    return None


def _is_normalised(leaf: Tensor, scale: Scale, tolerance: float) -> bool:
    """Whether each row has the total that ``scale`` requires, if it requires one."""
    if scale == "probabilities":
        excess = leaf.sum(1) - 1
    elif scale == "log_probabilities":
        excess = leaf.logsumexp(1)
    else:
        return True
    return bool((excess.abs() <= tolerance).all())


def _line(leaf: Tensor, prediction: Tensor, tolerance: float) -> list[tuple[float, ...]] | None:
    """Fit ``leaf = slope * prediction + offset`` to each column, by least squares.

    Returns the two, or None unless they leave nothing but rounding unexplained. Below, ``x`` is
    the prediction and ``y`` the leaf, both ``(rows, columns)``.
    """
    x = prediction.double().reshape(len(prediction), -1)
    y = leaf.double().reshape(len(leaf), -1)
    finite = x.isfinite().all(1)
    if not finite.any():
        return None
    x, y = x[finite], y[finite]
    x_noise = tolerance * x.abs().amax(0)
    same = ((y - x).abs() <= x_noise).all(0)
    if same.all():
        return [(1.0,), (0.0,)]

    centred = x - x.mean(0)
    slope = torch.where(same, 1.0, (centred * y).sum(0) / centred.square().sum(0))
    offset = torch.where(same, 0.0, y.mean(0) - slope * x.mean(0))
    rounding = 4 * torch.finfo(leaf.dtype).eps
    y_noise = slope.abs() * x_noise + rounding * y.abs().amax(0)
    fits = ((y - slope * x - offset).abs() <= y_noise).all(0)
    # A line passes through any two points, and through any cloud no larger than the noise.
    three_points = (x.sort(0).values.diff(dim=0) > 0).sum(0) >= 2
    above_noise = y.amax(0) - y.amin(0) > 4 * y_noise
    if not (same | (fits & three_points & above_noise)).all():
        return None
    return [tuple(slope.tolist()), tuple(offset.tolist())]
