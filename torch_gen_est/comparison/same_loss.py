"""Checking by value that several runs estimate one error."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.errors import warn
from torch_gen_est.comparison.pairing import Paired
from torch_gen_est.ensemble.link import BINARY, class_probabilities
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.scoring.losses import RowLoss

_ONE_LOSS = (
    "Give every estimator the same loss=, a function of (prediction, target) with one value per "
    "row, and keep the targets in the same units. The models may still train on other losses."
)


def check_same_loss(runs: list[Paired]) -> None:
    """Raise ``ValueError`` if a run has another loss than the first. Warn if that is unknown."""
    for run in runs[1:]:
        first = runs[0]
        if first.card.loss is None and run.card.loss is None:
            same = _same_step(first, run)
        else:
            same = _same_row_loss(first, run)
        if same is None:
            warn(
                f"The errors of {first.name!r} and {run.name!r} are whatever their steps return, "
                "penalties included, and it cannot be checked that these are one loss. If they are "
                f"not, the comparison means nothing. {_ONE_LOSS}"
            )
        elif not same:
            one, other = (own.card.lookup.profile.meaning for own in (first, run))
            found = f"One is {one}, and the other {other}."
            if one == other:
                found = f"Each is {one}, but with other settings or targets."
            raise ValueError(
                f"{first.name!r} and {run.name!r} estimate other losses. {found} {_ONE_LOSS}"
            )


def _same_row_loss(first: Paired, second: Paired) -> bool:
    """Whether the first run's loss and targets give the second's losses, from its predictions."""
    if first.card.loss is None or second.card.loss is None:
        return False
    predictions, like = second.card.predictions[second.ids], first.card.predictions[first.ids]
    wanted = second.card.estimate.losses[second.ids]
    counted = second.card.weights[second.ids] > 0
    for given in _forms(predictions, second.card.loss, like, first.card.loss):
        with suppress(*MISFITS):
            if _close(first.card.losses_of(given, first.ids)[counted], wanted[counted]):
                return True
    return False


def _forms(predictions: Tensor, own: RowLoss, like: Tensor, other: RowLoss) -> Iterator[Tensor]:
    """The predictions in each form that the ``other`` loss may take, to judge by ``like``.

    A classifier's are converted, as one logit, two logits and a probability can say the same.
    """
    if own.scale != "value" and other.scale != "value":
        chances = class_probabilities(predictions.double(), own.scale)
        natural = chances.clamp(min=torch.finfo(chances.dtype).tiny).log()
        if other.scale in BINARY and chances.numel() == 2 * like.numel():
            natural = natural[:, 1] - natural[:, 0]
        elif other.scale in BINARY:
            natural = chances.logit()
        if natural.numel() == like.numel():
            yield other.from_natural(natural.reshape(like.shape))
    if predictions.numel() == like.numel():
        yield predictions.reshape(like.shape)


def _same_step(first: Paired, second: Paired) -> bool | None:
    """Whether two black boxes return the same under the same weights. None if that cannot be told.

    Models with other layers may not take the same weights, or may rightly differ under them.
    """
    lookups = first.card.lookup, second.card.lookup
    if not second.card.copies:
        return None
    weights = second.card.copies[0]
    layers = [[repr(part) for part in own.model.modules if _is_layer(part)] for own in lookups]
    size = min(lookup.data.rows.largest_batch for lookup in lookups)
    try:
        values = [run.card.lookup.scores(weights, run.ids[:size]) for run in (first, second)]
    except MISFITS:
        return None
    if _close(*values):
        return True
    return False if layers[0] == layers[1] else None


def _is_layer(module: torch.nn.Module) -> bool:
    """Whether this is a single layer, and not a container or a loss."""
    return not any(module.children()) and "Loss" not in type(module).__name__


def _close(found: Tensor, wanted: Tensor) -> bool:
    miss = (found.double() - wanted.double()).norm()
    return bool(miss <= limits.SAME_LOSS_TOLERANCE * wanted.double().norm())
