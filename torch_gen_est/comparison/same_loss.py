"""Checking by value that several runs estimate one error."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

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


class _Step(NamedTuple):
    """What a black box returned for some rows, and the output of the last layer that it ran."""

    losses: Tensor
    output: Tensor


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
                found = f"Each is {one}, but with other settings, targets or rows."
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

    Other networks may not take the same weights, or may rightly differ under them. So the steps
    count as different only if their last layers gave the same output.
    """
    if not second.card.copies:
        return None
    weights = second.card.copies[0]
    size = min(run.card.lookup.data.rows.largest_batch for run in (first, second))
    try:
        one, other = (_step_under(run, weights, size) for run in (first, second))
    except MISFITS:
        return None
    if _close(one.losses, other.losses):
        return True
    comparable = len(one.output) and one.output.shape == other.output.shape
    return False if comparable and _close(one.output, other.output) else None


def _step_under(run: Paired, weights: dict[str, Any], size: int) -> _Step:
    """Run the step on the first ``size`` rows, and note what its last layer gives."""
    lookup, outputs = run.card.lookup, [torch.zeros(0)]

    def note(layer: torch.nn.Module, inputs: Any, output: Any) -> None:
        if isinstance(output, Tensor):
            outputs[0] = output.detach().cpu().clone()

    with ExitStack() as hooks:
        for layer in filter(_is_layer, lookup.model.modules):
            hooks.enter_context(layer.register_forward_hook(note))
        return _Step(lookup.scores(weights, run.ids[:size]), outputs[0])


def _is_layer(module: torch.nn.Module) -> bool:
    """Whether this is a single layer, and not a container or a loss."""
    return not any(module.children()) and "Loss" not in type(module).__name__


def _close(found: Tensor, wanted: Tensor) -> bool:
    miss = (found.double() - wanted.double()).norm()
    return bool(miss <= limits.SAME_LOSS_TOLERANCE * wanted.double().norm())
