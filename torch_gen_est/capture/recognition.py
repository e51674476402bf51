"""Working out a training step's per-row loss from how the step behaves."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.capture.losses import LossFunction, RowLoss, Scale, guesses, named
from torch_gen_est.capture.objective import Objective
from torch_gen_est.capture.probe import Edits, Probe
from torch_gen_est.capture.readouts import LayerReadout, Readout, Survey
from torch_gen_est.capture.verification import (
    MISFITS,
    common_factor,
    has_other_terms,
    is_averaged,
    side_fields,
    trials,
)
from torch_gen_est.errors import Cause, UnsupportedSetupError, refusal

_LAST_OUTPUTS = 3  # How many of the last layer outputs may be the prediction.
_GIVE_LOSS = (
    "pass the error to estimate as loss=, a function of (prediction, target) with one value "
    "per row, such as lambda p, y: (p - y) ** 2"
)
BROADCAST = Cause(
    "the loss broadcasts a column of shape (m, 1) against a vector of shape (m,), so every "
    "prediction is compared with every target",
    "give prediction and target one shape, for example with prediction.squeeze(-1)",
)


def recognise(
    probe: Probe, survey: Survey, loss: LossFunction | None, target: int | str | None
) -> Objective:
    """The step's objective, given the user's ``loss=`` and ``target=``, if any."""
    if survey.broadcast:
        raise UnsupportedSetupError([BROADCAST])
    layout = probe.store.layout
    fields = layout.tensor_fields()[::-1] if target is None else [layout.find(target, "target")]
    layers = [
        LayerReadout(module, ordinal, layout, field)
        for module, ordinal in survey.outputs[:_LAST_OUTPUTS]
        for field in fields
    ]
    if loss is not None:
        return _given(probe, survey, layers, loss, named_target=target is not None)
    for readout, row_loss, factor in _matches(probe, survey, layers):
        if has_other_terms(probe, readout, row_loss, factor):
            raise refusal(
                f"the loss has another term that depends on a target, besides {row_loss.name}",
                _GIVE_LOSS + ", and name the target with target=",
            )
        return Objective(readout, row_loss, is_averaged(probe, readout, row_loss.scale), True)
    raise refusal(
        "the step's loss is not a mean or sum over rows of squared, absolute or Huber error or "
        "cross-entropy (RMSE and losses with row weights are not)",
        _GIVE_LOSS,
    )


def still_holds(probe: Probe, objective: Objective) -> bool:
    """Whether an exact objective describes the step on other rows, or later in the run."""
    with suppress(*MISFITS):
        runs = trials(probe, objective.readout, objective.loss.scale)
        factor = common_factor(objective.loss, runs, probe.tolerance)
        return factor is not None and not has_other_terms(
            probe, objective.readout, objective.loss, factor
        )
    return False


def _matches(
    probe: Probe, survey: Survey, layers: list[LayerReadout]
) -> Iterator[tuple[Readout, RowLoss, float]]:
    """Losses that explain the step, the most literal reading first."""
    for call, options in survey.calls:
        with suppress(*MISFITS):
            loss = named(call.function, **options)
            if factor := common_factor(loss, trials(probe, call, loss.scale), probe.tolerance):
                yield call, loss, factor
    readouts: list[Readout] = [*layers, *survey.differences]
    for readout in readouts:
        with suppress(*MISFITS):
            yield from _guessed(probe, readout, {})
    for layer in layers:  # Class weights show only if every class is present.
        with suppress(*MISFITS):
            prediction, target = probe.read(layer)
            if prediction.ndim == 2 and not target.is_floating_point():
                edits: Edits = {layer.target: partial(_cycle, prediction.shape[1])}
                yield from _guessed(probe, layer, edits)


def _guessed(
    probe: Probe, readout: Readout, edits: Edits
) -> Iterator[tuple[Readout, RowLoss, float]]:
    for scale in _scales(*probe.read(readout, edits)):
        with suppress(*MISFITS):
            runs = trials(probe, readout, scale, edits)
            for run in runs[:1]:
                for loss in guesses(scale, run.prediction, run.target, run.slope):
                    if factor := common_factor(loss, runs, probe.tolerance):
                        yield readout, loss, factor


def _scales(prediction: Tensor, target: Tensor) -> list[Scale]:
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


def _cycle(classes: int, labels: Tensor) -> Tensor:
    return (torch.arange(labels.numel()) % classes).reshape(labels.shape).to(labels)


def _given(
    probe: Probe,
    survey: Survey,
    layers: list[LayerReadout],
    function: LossFunction,
    named_target: bool,
) -> Objective:
    """Where to apply the user's own per-row loss."""
    calls: list[Readout] = [call for call, _ in survey.calls]
    for readout in [*layers, *([] if named_target else [*calls, *survey.differences])]:
        with suppress(*MISFITS):
            loss = _as_row_loss(function, *probe.read(readout))
            factor = common_factor(loss, trials(probe, readout, loss.scale), probe.tolerance)
            if factor and not has_other_terms(probe, readout, loss, factor):
                return Objective(readout, loss, is_averaged(probe, readout, loss.scale), True)

    # The step trains on something else, so its gradient cannot point to the target.
    last = [layer for layer in layers if (layer.module, layer.ordinal) == survey.outputs[0]]
    choices: list[Readout] = list(last)
    if not named_target:
        sides = side_fields(probe, last[0]) if last else []
        choices = [layer for layer in last if layer.target in sides]
        if len(choices) != 1 and len(calls) == 1:
            choices = calls
    if len(choices) != 1:
        layout = probe.store.layout
        keys = ", ".join(repr(layout.key(index)) for index in layout.tensor_fields())
        raise refusal(
            "cannot tell which part of the batch is the target for loss=",
            f"set target= to one of {keys}, and have the model's last layer give the prediction",
        )
    try:
        loss = _as_row_loss(function, *probe.read(choices[0]))
    except MISFITS as error:
        raise refusal(f"loss= fails on the model's output ({error})", _GIVE_LOSS) from error
    return Objective(choices[0], loss, is_averaged(probe, choices[0], loss.scale), False)


def _as_row_loss(function: LossFunction, prediction: Tensor, target: Tensor) -> RowLoss:
    """The user's function, with a column and a vector brought to one shape if they broadcast."""
    if prediction.shape != target.shape and prediction.numel() == target.numel():
        try:
            aligned = function(prediction, target).numel() <= target.numel()
        except MISFITS:
            aligned = False
        if not aligned:
            function = partial(_aligned, function)
    scales = _scales(prediction, target)
    labels = bool(((target == 0) | (target == 1)).all()) or prediction.numel() != target.numel()
    classifying = [scale for scale in scales if scale != "value" and labels]
    loss = RowLoss("the given loss", function, classifying[0] if classifying else "value")
    loss(prediction, target)  # Raises unless there is one value per row.
    return loss


def _aligned(function: LossFunction, prediction: Tensor, target: Tensor) -> Tensor:
    return function(prediction.reshape(target.shape), target)
