"""Working out a training step's per-row loss from how the step behaves."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from torch_gen_est.capture.given_loss import GIVE_LOSS, place
from torch_gen_est.capture.losses import LossFunction, RowLoss, guesses, named, possible_scales
from torch_gen_est.capture.objective import Objective
from torch_gen_est.capture.probe import Edits, Probe
from torch_gen_est.capture.readouts import LayerReadout, Readout, Survey
from torch_gen_est.capture.verification import (
    MISFITS,
    common_factor,
    comparisons,
    has_other_terms,
    is_averaged,
    trials,
)
from torch_gen_est.errors import Cause, UnsupportedSetupError, refusal

_LAST_OUTPUTS = 3  # How many of the last layer outputs may be the prediction.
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
        LayerReadout(module, where, layout, field)
        for module, where in survey.outputs[:_LAST_OUTPUTS]
        for field in fields
    ]
    if loss is not None:
        return place(probe, survey, layers, loss, None if target is None else fields[0])
    matches = chain.from_iterable(_matches(p, survey, layers) for p in (probe, probe.gently()))
    for readout, row_loss, factor in matches:
        several = len(comparisons(probe, [call for call, _ in survey.calls])) > 1
        if several or has_other_terms(probe, readout, row_loss, factor):
            raise refusal(
                f"besides {row_loss.name}, the loss has row weights or another term with a target",
                GIVE_LOSS + ", and name the target with target=",
            )
        return Objective(readout, row_loss, is_averaged(probe, readout, row_loss.scale), True)
    raise refusal(
        "the step's loss is not a mean or sum over rows of squared, absolute or Huber error or "
        "cross-entropy (RMSE and losses with row weights are not)",
        GIVE_LOSS,
    )


def still_holds(probe: Probe, objective: Objective) -> bool:
    """Whether an exact objective describes the step on other rows, or later in the run."""
    loss = objective.loss

    def explains(readout: Readout) -> bool:
        with suppress(*MISFITS):
            probes = probe, probe.gently()
            return any(
                common_factor(loss, trials(p, readout, loss.scale), p.tolerance) for p in probes
            )
        return False

    if explains(objective.readout):
        return True
    survey = probe.survey()  # The step may now compute the same loss on another line.
    return survey is not None and any(map(explains, objective.readout.successors(survey)))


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
    for scale in possible_scales(*probe.read(readout, edits)):
        with suppress(*MISFITS):
            runs = trials(probe, readout, scale, edits)
            for run in runs[:1]:
                for loss in guesses(scale, run.prediction, run.target, run.slope):
                    if factor := common_factor(loss, runs, probe.tolerance):
                        yield readout, loss, factor


def _cycle(classes: int, labels: Tensor) -> Tensor:
    return (torch.arange(labels.numel()) % classes).reshape(labels.shape).to(labels)
