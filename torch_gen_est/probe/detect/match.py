"""Working out a training step's per-row loss from how the step behaves.

Each candidate is a tap and a loss. ``verify.py`` says what it means for one to explain the step.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Cause
from torch_gen_est.probe.detect.given_loss import objective_for
from torch_gen_est.probe.detect.verify import (
    MISFITS,
    common_factor,
    comparisons,
    has_other_terms,
    holds_on_all_rows,
    is_averaged,
    is_whole_loss,
    keeps_order,
    trials,
)
from torch_gen_est.probe.experiment import Edits, Experiment
from torch_gen_est.scoring.losses import (
    LossFunction,
    RowLoss,
    guesses,
    possible_scales,
    torch_loss,
)
from torch_gen_est.scoring.objective import LossLostError, Objective
from torch_gen_est.scoring.taps import LayerTap, Survey, Tap

BROADCAST = Cause(
    "the loss broadcasts a column of shape (m, 1) against a vector of shape (m,), so every "
    "prediction is compared with every target",
    "give prediction and target one shape, for example with prediction.squeeze(-1)",
)


class _Match(NamedTuple):
    """A loss that explains the step at a tap, and the factor that the step multiplies it by."""

    tap: Tap
    loss: RowLoss
    factor: float


def recognise(
    experiment: Experiment, survey: Survey, loss: LossFunction | None, target: int | str | None
) -> Objective | None:
    """Find the step's objective, or return None if the step must be taken as a black box.

    Args:
        loss: The user's ``loss=``. With one, this function finds an objective or raises a refusal.
        target: The user's ``target=``, which names a field of the batch.
    """
    target_field = None if target is None else experiment.layout.find(target, "target")
    layers = _layer_taps(experiment, survey, target_field)
    if loss is None:
        return _recognise_own_loss(experiment, survey, layers)

    objective = objective_for(experiment, survey, layers, loss, target_field)
    with suppress(*MISFITS, LossLostError):
        if objective.exact and holds_on_all_rows(experiment, objective):
            return objective
    return replace(objective, exact=False)


def still_holds(experiment: Experiment, objective: Objective, everywhere: bool) -> bool:
    """Whether an exact objective still explains the step, later in training and on other rows.

    Args:
        everywhere: Check it on all known rows, and not only on the experiment's.
    """
    if _explains(experiment, objective.tap, objective.loss):
        try:
            return not everywhere or holds_on_all_rows(experiment, objective)
        except MISFITS:
            return False
    # The step may have taken another branch, which computes the same loss on another line.
    survey = experiment.survey()
    if survey is None:
        return False
    successors = objective.tap.successors(survey)
    return any(_explains(experiment, tap, objective.loss) for tap in successors)


def _layer_taps(experiment: Experiment, survey: Survey, target_field: int | None) -> list[LayerTap]:
    """Pair each of the step's last layer outputs with each field that could be the target.

    The last field comes first, as that is where a batch usually has its target.
    """
    layout = experiment.layout
    fields = layout.tensor_fields()[::-1] if target_field is None else [target_field]
    return [
        LayerTap(output.module, output.place, layout, field)
        for output in survey.outputs[: limits.LAST_OUTPUTS_TRIED]
        for field in fields
    ]


def _recognise_own_loss(
    experiment: Experiment, survey: Survey, layers: list[LayerTap]
) -> Objective | None:
    """Take the first loss that explains the step, provided that it passes every further check."""
    match = _first_match(experiment, survey, layers)
    if match is None:
        return None
    averaged = is_averaged(experiment, match.tap, match.loss.scale)
    objective = Objective(match.tap, match.loss, averaged, exact=True)
    holds = (
        _is_only_error_term(experiment, survey, match)
        and keeps_order(experiment, match.tap)
        and holds_on_all_rows(experiment, objective)
    )
    return objective if holds else None


def _is_only_error_term(experiment: Experiment, survey: Survey, match: _Match) -> bool:
    """Whether the rest of the step's loss is at most a penalty, and no second error."""
    if len(comparisons(experiment, [call.tap for call in survey.calls])) > 1:
        return False
    if has_other_terms(experiment, match.tap, match.loss, match.factor):
        return False
    # A distance from zero, as in a variational autoencoder's prior, is itself the penalty.
    _, target = experiment.read(match.tap)
    if target.is_floating_point() and not target.any():
        return is_whole_loss(experiment, match.tap, match.loss)
    # Unless the rows are stored, a batch may have parts that we cannot edit. Those could feed
    # another term unseen, so no remainder at all is allowed.
    return experiment.rows.stored or is_whole_loss(experiment, match.tap, match.loss)


def _explains(experiment: Experiment, tap: Tap, loss: RowLoss) -> bool:
    """Whether ``loss`` explains the step at ``tap``, with large errors or else with small ones."""
    with suppress(*MISFITS):
        for attempt in (experiment, experiment.gently()):
            runs = trials(attempt, tap, loss.scale)
            if common_factor(loss, runs, attempt.tolerance) is not None:
                return True
    return False


def _first_match(experiment: Experiment, survey: Survey, layers: list[LayerTap]) -> _Match | None:
    """The first loss that explains the step, with large errors or else with small ones."""
    for attempt in (experiment, experiment.gently()):
        match = next(_matches(attempt, survey, layers), None)
        if match is not None:
            return match
    return None


def _matches(experiment: Experiment, survey: Survey, layers: list[LayerTap]) -> Iterator[_Match]:
    """The losses that explain the step, the most literal reading of its code first."""
    # The step may call a loss function that we know.
    for call in survey.calls:
        with suppress(*MISFITS):
            loss = torch_loss(call.tap.function, **call.options)
            runs = trials(experiment, call.tap, loss.scale)
            factor = common_factor(loss, runs, experiment.tolerance)
            if factor is not None:
                yield _Match(call.tap, loss, factor)

    # It may compute its loss by hand, from a layer's output or from a difference.
    taps: list[Tap] = [*layers, *survey.differences]
    for tap in taps:
        with suppress(*MISFITS):
            yield from _guessed_matches(experiment, tap, edits={})

    # It may weigh the classes by hand. That can be fitted only to labels that have every class.
    for layer in layers:
        with suppress(*MISFITS):
            prediction, target = experiment.read(layer)
            if prediction.ndim == 2 and not target.is_floating_point():
                edits: Edits = {layer.target: partial(_every_class_in_turn, prediction.shape[1])}
                yield from _guessed_matches(experiment, layer, edits)


def _guessed_matches(experiment: Experiment, tap: Tap, edits: Edits) -> Iterator[_Match]:
    """The guesses at a hand-written loss that explain the step at ``tap``."""
    prediction, target = experiment.read(tap, edits)
    for scale in possible_scales(prediction, target):
        with suppress(*MISFITS):
            runs = trials(experiment, tap, scale, edits)
            if not runs:
                continue
            first = runs[0]
            for loss in guesses(scale, first.prediction, first.target, first.slope):
                factor = common_factor(loss, runs, experiment.tolerance)
                if factor is not None:
                    yield _Match(tap, loss, factor)


def _every_class_in_turn(classes: int, labels: Tensor) -> Tensor:
    """Labels of the same shape and dtype that count 0, 1, ..., ``classes - 1`` over and over."""
    return (torch.arange(labels.numel()) % classes).reshape(labels.shape).to(labels)
