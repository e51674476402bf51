"""Finding the prediction and the target that the user's ``loss=`` is meant for."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.base.errors import refusal
from torch_gen_est.probe.detect.verify import (
    MISFITS,
    common_factor,
    comparisons,
    has_other_terms,
    is_averaged,
    side_fields,
    trials,
)
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.scoring.losses import LossFunction, RowLoss, Scale, possible_scales
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.taps import LayerTap, Survey, Tap

WITHOUT_LOSS = (
    "leave out loss= and metrics=, to estimate what the step returns; for any other error or "
    "metric, log it in validation_step and pass validate=True"
)


def place(
    experiment: Experiment,
    survey: Survey,
    layers: list[LayerTap],
    function: LossFunction,
    target: int | None,
) -> Objective:
    """Where the function explains the step's gradient; else where the step meets its target."""
    calls = [call for call, _ in survey.calls] + survey.other_calls
    taps: list[Tap] = [*layers, *calls, *survey.differences]
    for tap in taps:
        with suppress(*MISFITS):
            loss = _as_row_loss(function, *experiment.read(tap))
            factor = common_factor(loss, trials(experiment, tap, loss.scale), experiment.tolerance)
            if factor and _reads(experiment, tap, target):
                exact = not has_other_terms(experiment, tap, loss, factor)
                if exact or target is not None:
                    return Objective(tap, loss, is_averaged(experiment, tap, loss.scale), exact)

    choices = _compared(experiment, calls, target) or _compared(
        experiment, survey.differences, target
    )
    if not choices and layers:
        last = [layer for layer in layers if (layer.module, layer.place) == survey.outputs[0]]
        sides = side_fields(experiment, last[0]) if target is None else [target]
        choices = [layer for layer in last if layer.target in sides]
    if len(choices) != 1:
        layout = experiment.layout
        keys = ", ".join(repr(layout.key(index)) for index in layout.tensor_fields())
        name = f"set target= to one of {keys}, or " if target is None and keys and layers else ""
        raise refusal(
            "cannot tell which prediction and which target loss= is meant for", name + WITHOUT_LOSS
        )
    try:
        loss = _as_row_loss(function, *experiment.read(choices[0]))
    except MISFITS as error:
        where = choices[0].describe(experiment.model)
        remedy = f"make it return one value for each row of those, or {WITHOUT_LOSS}"
        raise refusal(f"loss= fails on {where} ({error})", remedy) from error
    return Objective(choices[0], loss, is_averaged(experiment, choices[0], loss.scale), False)


def is_masked(experiment: Experiment, objective: Objective) -> bool:
    """Whether the step ignores some entries of the prediction, whatever their values."""
    if objective.loss.scale not in ("value", "logit"):
        return False
    with suppress(*MISFITS):
        shifts = (partial(_shifted, shift) for shift in (-30.0, -1.0, 1.0, 30.0))
        runs = [experiment.trial(objective.tap, shift) for shift in shifts]
        felt = torch.stack([run.slope != 0 for run in runs if run]).any(0)
        return bool((felt.any(0) & ~felt.all(0)).any())
    return False


def _shifted(shift: float, prediction: Tensor, target: Tensor) -> Tensor:
    return prediction + shift


def _compared(experiment: Experiment, taps: Sequence[Tap], target: int | None) -> list[Tap]:
    return [tap for tap in comparisons(experiment, taps) if _reads(experiment, tap, target)]


def _reads(experiment: Experiment, tap: Tap, field: int | None) -> bool:
    """Whether the tap's target comes from this field of the batch."""
    if field is None:
        return True
    edits = (torch.zeros_like, torch.ones_like)
    return not torch.equal(*(experiment.read(tap, {field: edit})[1] for edit in edits))


def _as_row_loss(function: LossFunction, prediction: Tensor, target: Tensor) -> RowLoss:
    """The user's function, with a column and a vector brought to one shape if they broadcast."""
    if prediction.shape != target.shape and prediction.numel() == target.numel():
        try:
            aligned = function(prediction, target).numel() <= target.numel()
        except MISFITS:
            aligned = False
        if not aligned:
            function = partial(_aligned, function)
    loss = RowLoss("given loss", function, _scale(function, prediction, target))
    loss(prediction, target)  # Raises unless there is one value per row.
    return loss


def _scale(function: LossFunction, prediction: Tensor, target: Tensor) -> Scale:
    scales = possible_scales(prediction, target)
    if prediction.numel() != target.numel():
        return scales[0] if scales else "value"
    if "probability" in scales:
        return "probability"
    if "logit" not in scales:
        return "value"
    # For a logit, the more certain of a positive label the better; a value would overshoot.
    certain, unsure = (
        function(torch.full_like(prediction, size), torch.ones_like(target)).sum()
        for size in (9.0, 2.0)
    )
    return "logit" if certain < unsure else "value"


def _aligned(function: LossFunction, prediction: Tensor, target: Tensor) -> Tensor:
    return function(prediction.reshape(target.shape), target)
