"""Finding the prediction and the target that the user's ``loss=`` is meant for."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.capture.losses import LossFunction, RowLoss, Scale, possible_scales
from torch_gen_est.capture.objective import Objective
from torch_gen_est.capture.probe import Probe
from torch_gen_est.capture.readouts import LayerReadout, Readout, Survey
from torch_gen_est.capture.verification import (
    MISFITS,
    common_factor,
    comparisons,
    has_other_terms,
    is_averaged,
    side_fields,
    trials,
)
from torch_gen_est.errors import refusal

GIVE_LOSS = (
    "pass the error to estimate as loss=, a function of (prediction, target) with one value "
    "per row, such as lambda p, y: (p - y) ** 2"
)


def place(
    probe: Probe,
    survey: Survey,
    layers: list[LayerReadout],
    function: LossFunction,
    target: int | None,
) -> Objective:
    """Where the function explains the step's gradient; else where the step meets its target."""
    calls = [call for call, _ in survey.calls] + survey.other_calls
    readouts: list[Readout] = [*layers, *calls, *survey.differences]
    for readout in readouts:
        with suppress(*MISFITS):
            loss = _as_row_loss(function, *probe.read(readout))
            factor = common_factor(loss, trials(probe, readout, loss.scale), probe.tolerance)
            if factor and _reads(probe, readout, target):
                exact = not has_other_terms(probe, readout, loss, factor)
                if exact or target is not None:
                    return Objective(readout, loss, is_averaged(probe, readout, loss.scale), exact)

    choices = _compared(probe, calls, target) or _compared(probe, survey.differences, target)
    if not choices and layers:
        last = [layer for layer in layers if (layer.module, layer.place) == survey.outputs[0]]
        sides = side_fields(probe, last[0]) if target is None else [target]
        choices = [layer for layer in last if layer.target in sides]
    if len(choices) != 1:
        layout = probe.store.layout
        keys = ", ".join(repr(layout.key(index)) for index in layout.tensor_fields())
        raise refusal(
            "cannot tell which prediction and which target loss= is meant for",
            f"set target= to one of {keys}, and compare just one prediction with that target",
        )
    try:
        loss = _as_row_loss(function, *probe.read(choices[0]))
    except MISFITS as error:
        where = choices[0].describe(probe.twin)
        raise refusal(f"loss= fails on {where} ({error})", GIVE_LOSS) from error
    return Objective(choices[0], loss, is_averaged(probe, choices[0], loss.scale), False)


def _compared(probe: Probe, readouts: Sequence[Readout], target: int | None) -> list[Readout]:
    return [readout for readout in comparisons(probe, readouts) if _reads(probe, readout, target)]


def _reads(probe: Probe, readout: Readout, field: int | None) -> bool:
    """Whether the readout's target comes from this field of the batch."""
    if field is None:
        return True
    edits = (torch.zeros_like, torch.ones_like)
    return not torch.equal(*(probe.read(readout, {field: edit})[1] for edit in edits))


def _as_row_loss(function: LossFunction, prediction: Tensor, target: Tensor) -> RowLoss:
    """The user's function, with a column and a vector brought to one shape if they broadcast."""
    if prediction.shape != target.shape and prediction.numel() == target.numel():
        try:
            aligned = function(prediction, target).numel() <= target.numel()
        except MISFITS:
            aligned = False
        if not aligned:
            function = partial(_aligned, function)
    loss = RowLoss("the given loss", function, _scale(function, prediction, target))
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
