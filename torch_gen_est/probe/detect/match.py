"""Working out a training step's per-row loss from how the step behaves."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Cause
from torch_gen_est.probe.detect.given_loss import place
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
from torch_gen_est.scoring.losses import LossFunction, RowLoss, guesses, named, possible_scales
from torch_gen_est.scoring.objective import LossLostError, Objective
from torch_gen_est.scoring.taps import LayerTap, Survey, Tap

BROADCAST = Cause(
    "the loss broadcasts a column of shape (m, 1) against a vector of shape (m,), so every "
    "prediction is compared with every target",
    "give prediction and target one shape, for example with prediction.squeeze(-1)",
)


def recognise(
    experiment: Experiment, survey: Survey, loss: LossFunction | None, target: int | str | None
) -> Objective | None:
    """The step's objective, given the user's ``loss=`` and ``target=``, if any."""
    layout = experiment.layout
    fields = layout.tensor_fields()[::-1] if target is None else [layout.find(target, "target")]
    layers = [
        LayerTap(module, where, layout, field)
        for module, where in survey.outputs[: limits.LAST_OUTPUTS_TRIED]
        for field in fields
    ]
    if loss is not None:
        found = place(experiment, survey, layers, loss, None if target is None else fields[0])
        with suppress(*MISFITS, LossLostError):
            if not found.exact or holds_on_all_rows(experiment, found):
                return found
        return replace(found, exact=False)
    experiments = experiment, experiment.gently()
    matches = chain.from_iterable(_matches(each, survey, layers) for each in experiments)
    with suppress(*MISFITS):
        for tap, row_loss, factor in matches:
            found = Objective(tap, row_loss, is_averaged(experiment, tap, row_loss.scale), True)
            # Parts of a batch that cannot be taken apart could feed other terms unseen.
            seen = experiment.rows.stored
            alone = (
                len(comparisons(experiment, [call for call, _ in survey.calls])) < 2
                and not has_other_terms(experiment, tap, row_loss, factor)
                and (seen or is_whole_loss(experiment, tap, row_loss))
            )
            holds = alone and keeps_order(experiment, tap) and holds_on_all_rows(experiment, found)
            return found if holds else None
    return None


def still_holds(experiment: Experiment, objective: Objective, everywhere: bool) -> bool:
    """Whether an exact objective describes the step on other rows, or on all, or later on."""
    loss = objective.loss

    def explains(tap: Tap) -> bool:
        with suppress(*MISFITS):
            experiments = experiment, experiment.gently()
            return any(
                common_factor(loss, trials(p, tap, loss.scale), p.tolerance) for p in experiments
            )
        return False

    if explains(objective.tap):
        with suppress(*MISFITS):
            return not everywhere or holds_on_all_rows(experiment, objective)
        return False
    survey = experiment.survey()  # The step may now compute the same loss on another line.
    return survey is not None and any(map(explains, objective.tap.successors(survey)))


def _matches(
    experiment: Experiment, survey: Survey, layers: list[LayerTap]
) -> Iterator[tuple[Tap, RowLoss, float]]:
    """Losses that explain the step, the most literal reading first."""
    for call, options in survey.calls:
        with suppress(*MISFITS):
            loss = named(call.function, **options)
            if factor := common_factor(
                loss, trials(experiment, call, loss.scale), experiment.tolerance
            ):
                yield call, loss, factor
    taps: list[Tap] = [*layers, *survey.differences]
    for tap in taps:
        with suppress(*MISFITS):
            yield from _guessed(experiment, tap, {})
    for layer in layers:  # Class weights show only if every class is present.
        with suppress(*MISFITS):
            prediction, target = experiment.read(layer)
            if prediction.ndim == 2 and not target.is_floating_point():
                edits: Edits = {layer.target: partial(_cycle, prediction.shape[1])}
                yield from _guessed(experiment, layer, edits)


def _guessed(
    experiment: Experiment, tap: Tap, edits: Edits
) -> Iterator[tuple[Tap, RowLoss, float]]:
    for scale in possible_scales(*experiment.read(tap, edits)):
        with suppress(*MISFITS):
            runs = trials(experiment, tap, scale, edits)
            for run in runs[:1]:
                for loss in guesses(scale, run.prediction, run.target, run.slope):
                    if factor := common_factor(loss, runs, experiment.tolerance):
                        yield tap, loss, factor


def _cycle(classes: int, labels: Tensor) -> Tensor:
    return (torch.arange(labels.numel()) % classes).reshape(labels.shape).to(labels)
