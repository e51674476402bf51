"""Checking by value that several runs estimate one error."""

from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.errors import UnsupportedSetupError, warn
from torch_gen_est.ensemble.link import BINARY, class_probabilities
from torch_gen_est.results.pairing import Paired, is_close
from torch_gen_est.step.losses import Scale, from_natural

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
            one, other = first.card.profile.meaning, run.card.profile.meaning
            found = f"One is {one}, and the other {other}."
            if one == other:
                found = f"Each is {one}, but with other settings, targets or rows."
            raise ValueError(
                f"{first.name!r} and {run.name!r} estimate other losses. {found} {_ONE_LOSS}"
            )


def _same_row_loss(first: Paired, second: Paired) -> bool:
    """Whether the first run's loss and targets give the second's losses, from its predictions."""
    if first.card.loss is None or second.card.loss is None:
        return False
    given, like = second.card.predictions[second.ids], first.card.predictions[first.ids]
    scale, wanted_scale = second.card.loss.scale, first.card.loss.scale
    if scale != wanted_scale and "value" not in (scale, wanted_scale):
        given = _converted(given, scale, wanted_scale, like)
    if given.numel() != like.numel():
        return False
    try:
        losses = first.card.losses_of(given.reshape(like.shape), first.ids)
    except UnsupportedSetupError:
        return False
    counted = second.card.weights[second.ids] > 0
    return is_close(losses[counted], second.card.estimate.losses[second.ids][counted])


def _converted(predictions: Tensor, scale: Scale, wanted: Scale, like: Tensor) -> Tensor:
    """Put a classifier's predictions on another scale, as one logit and two can say the same."""
    chances = class_probabilities(predictions.double(), scale)
    natural = chances.clamp(min=torch.finfo(chances.dtype).tiny).log()
    if wanted in BINARY and chances.numel() == 2 * like.numel():
        natural = natural[:, 1] - natural[:, 0]
    elif wanted in BINARY:
        natural = chances.logit()
    return from_natural(natural, wanted)


def _same_step(first: Paired, second: Paired) -> bool | None:
    """Whether two black boxes return the same under the same weights. None if that cannot be told.

    Other networks may not take the same weights, or may rightly differ under them. So the steps
    count as different only if they show the same prediction.
    """
    own, given = first.card.copies, second.card.copies
    if not (own and given) or _shapes(own[0]) != _shapes(given[0]):
        return None
    size = min(first.card.rows.largest_batch, second.card.rows.largest_batch)
    try:
        one, other = (run.card.scores(given[0], run.ids[:size]) for run in (first, second))
    except UnsupportedSetupError:
        return None
    if is_close(one[-1], other[-1]):
        return True
    have_predictions = first.card.has_predictions and second.card.has_predictions
    return False if have_predictions and is_close(one[0], other[0]) else None


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(entry, "shape", None) for name, entry in state.items()}
