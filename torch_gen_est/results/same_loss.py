"""Checking by value that several runs estimate one error."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.errors import UnsupportedSetupError, warn
from torch_gen_est.ensemble.link import BINARY, class_probabilities
from torch_gen_est.results.candidate import Candidate
from torch_gen_est.results.pairing import is_close
from torch_gen_est.step.losses import Scale, from_natural, plain_losses

_ONE_LOSS = (
    "Give every estimator the same loss=, a function of (prediction, target) with one value per "
    "row, and keep the targets in the same units. The models may still train on other losses. "
    "Or pass compare a metric= to rank by."
)


def check_same_loss(runs: Mapping[Any, Candidate]) -> None:
    """Raise ``ValueError`` if a run has another loss than the first. Warn if that is unknown."""
    (first, one), *others = runs.items()
    for name, other in others:
        same = _same_row_loss(one, other) if one.has_row_loss else _same_step(one, other)
        if same is None:
            warn(
                f"The errors of {first!r} and {name!r} are each {one.loss}, but it cannot be "
                "checked that these are one loss. If they are not, the comparison means nothing. "
                f"{_ONE_LOSS}"
            )
        elif not same:
            found = f"One is {one.loss}, and the other {other.loss}."
            if one.loss == other.loss:
                found = f"Each is {one.loss}, but with other settings, targets or rows."
            raise ValueError(f"{first!r} and {name!r} estimate other losses. {found} {_ONE_LOSS}")


def losses_under(judge: Candidate, run: Candidate) -> Tensor | None:
    """Score a run's predictions by the judge's loss and targets. None if that loss is not at hand.

    A saved result holds no function, so its loss is looked for among the plain ones, by value.
    """
    if not judge.has_row_loss:
        return None
    given, like = run.predictions, judge.predictions
    if run.scale != judge.scale and "value" not in (run.scale, judge.scale):
        given = _converted(given, run.scale, judge.scale, like)
    if given.numel() != like.numel():
        return torch.full_like(judge.losses, torch.inf)
    if judge.card is not None:
        return judge.card.losses_of(given.reshape(like.shape), judge.ids)
    for loss in plain_losses(like, judge.target):
        if loss.scale == judge.scale and is_close(loss(like, judge.target), judge.losses):
            return loss(given.reshape(like.shape).double(), judge.target)
    return None


def _same_row_loss(first: Candidate, second: Candidate) -> bool | None:
    """Whether the first run's loss and targets give the second's losses, from its predictions."""
    if not second.has_row_loss:
        return False
    try:
        losses = losses_under(first, second)
    except UnsupportedSetupError:
        return False
    if losses is None:
        return (
            None if first.loss == second.loss and is_close(first.target, second.target) else False
        )
    counted = second.weights > 0
    return is_close(losses[counted], second.losses[counted])


def _converted(predictions: Tensor, scale: Scale, wanted: Scale, like: Tensor) -> Tensor:
    """Put a classifier's predictions on another scale, as one logit and two can say the same."""
    chances = class_probabilities(predictions.double(), scale)
    natural = chances.clamp(min=torch.finfo(chances.dtype).tiny).log()
    if wanted in BINARY and chances.numel() == 2 * like.numel():
        natural = natural[:, 1] - natural[:, 0]
    elif wanted in BINARY:
        natural = chances.logit()
    return from_natural(natural, wanted)


def _same_step(first: Candidate, second: Candidate) -> bool | None:
    """Whether two black boxes return the same under the same weights. None if that cannot be told.

    Other networks may not take the same weights, or may rightly differ under them. So the steps
    count as different only if they show the same prediction.
    """
    if second.has_row_loss:
        return False
    if first.card is None or second.card is None:
        return None
    own, given = first.card.copies, second.card.copies
    if not (own and given) or _shapes(own[0]) != _shapes(given[0]):
        return None
    size = min(first.card.rows.largest_batch, second.card.rows.largest_batch)
    try:
        one = first.card.scores(given[0], first.ids[:size])
        other = second.card.scores(given[0], second.ids[:size])
    except UnsupportedSetupError:
        return None
    if is_close(one[-1], other[-1]):
        return True
    have_predictions = first.card.has_predictions and second.card.has_predictions
    return False if have_predictions and is_close(one[0], other[0]) else None


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(entry, "shape", None) for name, entry in state.items()}
