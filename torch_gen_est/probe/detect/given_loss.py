"""Finding the prediction and the target that the user's ``loss=`` is meant for.

The given loss may be the one that the step minimises, in a form that we cannot recognise. It may
also be another error altogether, such as the absolute error of a model that is trained on squares.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.base.blame import is_out_of_memory
from torch_gen_est.base.errors import refusal
from torch_gen_est.probe.detect.verify import (
    MISFITS,
    OVERWRITES,
    common_factor,
    comparisons,
    has_other_terms,
    have_same_operands,
    is_averaged,
    side_fields,
    slope_factor,
    trials,
)
from torch_gen_est.probe.experiment import Experiment, Trial, close
from torch_gen_est.scoring.losses import LossFunction, RowLoss, Scale, gradient, possible_scales
from torch_gen_est.scoring.objective import LossLostError, Objective
from torch_gen_est.scoring.taps import LayerOutput, LayerTap, Survey, Tap
from torch_gen_est.scoring.value_taps import Origin, RowResults, ValueTap

WITHOUT_LOSS = (
    "leave out loss= and metrics=, to estimate what the step returns; for any other error or "
    "metric, log it in validation_step and pass validate=True"
)

# An entry counts as masked if its slope is zero under all of these shifts of the prediction. They
# are small and large, and of both signs, since a loss such as the hinge is flat in some places.
_MASK_SHIFTS = (-30.0, -1.0, 1.0, 30.0)
# Two logits for a positive label. Read as values, both overshoot it, and the larger is the worse.
_CERTAIN_LOGIT = 9.0
_UNSURE_LOGIT = 2.0
# The arguments of the step's loss are looked for among this many of its last results of each kind.
_LAST_RESULTS_TRIED = 32


def objective_for(
    experiment: Experiment,
    survey: Survey,
    layers: list[LayerTap],
    function: LossFunction,
    target_field: int | None,
) -> Objective:
    """Make an objective of the user's ``function``, by finding the tap that it is meant for.

    That is a tap at which the function explains the step. Failing that, the objective is not
    exact. Its tap is the one pair of tensors that the step gives to this very function, or else the
    one place where it compares a prediction with a target.

    Args:
        layers: The candidate taps on layer outputs.
        target_field: The field of the batch that the user's ``target=`` names, if any.

    Raises:
        UnsupportedSetupError: If no single tap stands out, or the function fails on its operands.
    """
    taps: list[Tap] = [*layers, *survey.loss_taps(), *survey.differences]
    objective = _where_it_explains(experiment, taps, function, target_field)
    if objective is not None:
        return objective
    arguments = _where_step_applies(experiment, function, target_field)
    objective = _where_it_explains(experiment, arguments, function, target_field)
    if objective is not None:
        return objective

    choices = _where_step_compares(experiment, survey, layers, target_field)
    has_several_errors = len(choices) > 1 and target_field is None
    if len(arguments) == 1 and not has_several_errors:
        # A call that has the same operands is the better tap, as it is found on other branches too.
        choices = comparisons(experiment, [*choices, *arguments])[-1:]
    if len(choices) != 1:
        layout = experiment.layout
        keys = ", ".join(repr(layout.key(index)) for index in layout.tensor_fields())
        remedy = WITHOUT_LOSS
        if target_field is None and keys and layers:
            remedy = f"set target= to one of {keys}, or {WITHOUT_LOSS}"
        raise refusal("cannot tell which prediction and which target loss= is meant for", remedy)

    tap = choices[0]
    try:
        loss = _as_row_loss(function, *experiment.read(tap))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        where = tap.describe(experiment.model)
        remedy = f"make it return one value for each row of those, or {WITHOUT_LOSS}"
        raise refusal(f"loss= fails on {where} ({error})", remedy) from error
    return Objective(tap, loss, is_averaged(experiment, tap, loss.scale), exact=False)


def is_masked(experiment: Experiment, objective: Objective) -> bool:
    """Whether the step ignores an entry of the prediction in some rows but not in others.

    The given loss would count those entries, with whatever stands in for their targets.
    """
    if objective.loss.scale not in ("value", "logit"):
        return False  # The shifts below are made for numbers that stand alone and have no bounds.
    with suppress(*MISFITS):
        runs = [experiment.trial(objective.tap, partial(_shifted, by)) for by in _MASK_SHIFTS]
        has_slope = [run.slope != 0 for run in runs if run is not None]
        if has_slope:
            counts = torch.stack(has_slope).any(0)  # This has the prediction's shape.
            counts_in_some_rows_only = counts.any(0) & ~counts.all(0)
            return bool(counts_in_some_rows_only.any())
    return False


def _where_it_explains(
    experiment: Experiment, taps: Sequence[Tap], function: LossFunction, target_field: int | None
) -> Objective | None:
    """The objective at the first tap where ``function`` explains the step, if there is one.

    If the step has other error terms too, as with two heads, ``target=`` must say which is meant.
    """
    for tap in taps:
        with suppress(*MISFITS):
            loss = _fitting_loss(function, *experiment.read(tap))
            if loss is None:
                continue
            factor = common_factor(loss, trials(experiment, tap, loss.scale), experiment.tolerance)
            if factor is None or not _has_target_from(experiment, tap, target_field):
                continue
            exact = not has_other_terms(experiment, tap, loss, factor)
            if exact or target_field is not None:
                return Objective(tap, loss, is_averaged(experiment, tap, loss.scale), exact)
    return None


def _where_step_applies(
    experiment: Experiment, function: LossFunction, target_field: int | None
) -> Sequence[Tap]:
    """The taps on the distinct pairs of tensors that the step seems to give to ``function``.

    The function's values on such a pair are among the step's own results, or its gradient is in
    proportion to the step's.
    """
    batch, layout = experiment.batch(), experiment.layout
    targets: dict[Origin | int, Tensor] = {
        index: layout.field(batch, index).clone() for index in reversed(layout.tensor_fields())
    }
    with RowResults(experiment.size) as results:
        total = experiment.model.loss(batch, experiment.context, experiment.evaluation)
    last_first = list(results.found.items())[::-1]
    trainable = [item for item in last_first if item[1].requires_grad][:_LAST_RESULTS_TRIED]
    targets.update([item for item in last_first if not item[1].requires_grad][:_LAST_RESULTS_TRIED])
    if total is None or not total.requires_grad:
        return []

    def is_applied(run: Trial) -> bool:
        loss = _fitting_loss(function, run.prediction, run.target)
        if loss is None:
            return False
        values = loss.function(run.prediction, run.target)
        if any(close(values, result) for _, result in trainable):
            return True
        return slope_factor(loss, [run], experiment.tolerance) is not None

    found: dict[Tap, Trial] = {}

    def consider(tap: Tap, run: Trial) -> None:
        is_new = not any(have_same_operands(run, earlier) for earlier in found.values())
        if is_new and run.target.any() and is_applied(run):
            experiment.read(tap)  # This raises if the target comes too late for the prediction.
            if (
                _has_target_from(experiment, tap, target_field)
                and not _has_constant_target(experiment, tap, run.target)
                and not _disagrees_beyond_target(experiment, tap, function)
            ):
                found[tap] = run

    for origin, prediction in trainable:
        with suppress(*MISFITS):
            (slope,) = torch.autograd.grad(total.sum(), prediction, retain_graph=True)
            for source, target in targets.items():
                run = Trial(prediction.detach(), target, 0.0, slope)
                with suppress(*MISFITS, LossLostError):
                    consider(ValueTap(origin, source, layout), run)
    return list(found)


def _where_step_compares(
    experiment: Experiment, survey: Survey, layers: list[LayerTap], target_field: int | None
) -> Sequence[Tap]:
    """The taps at which the step seems to compare a prediction with a target.

    These are its calls to loss functions; or else its subtractions; or else the last layer's
    output, paired with each field that could be the target.
    """
    differences = [tap for tap in survey.differences if not _is_offset(experiment, tap)]
    for candidates in (survey.loss_taps(), differences):
        compared = comparisons(experiment, candidates)
        choices = [tap for tap in compared if _has_target_from(experiment, tap, target_field)]
        if choices:
            return choices
    if not layers:
        return []
    last = [tap for tap in layers if LayerOutput(tap.module, tap.place) == survey.outputs[0]]
    fields = side_fields(experiment, last[0]) if target_field is None else [target_field]
    return [tap for tap in last if tap.target in fields]


def _has_constant_target(experiment: Experiment, tap: Tap, target: Tensor) -> bool:
    """Whether the tap's ``target`` is equal in all rows, and depends on no field of the batch."""
    if (target != target[:1]).any():
        return False
    for field in experiment.layout.tensor_fields():
        with suppress(*MISFITS):
            if _has_target_from(experiment, tap, field):
                return False
    return True


def _disagrees_beyond_target(experiment: Experiment, tap: Tap, function: LossFunction) -> bool:
    """Whether the step and ``function`` slope in opposite ways on the far side of the target.

    While the prediction stays on one side of the target, an absolute error is linear. It then fits
    any step that subtracts a term from its loss, such as the constant of a likelihood.
    """
    with suppress(*MISFITS):  # The step, or the function, may not be defined there.
        if run := experiment.trial(tap, _mirrored):
            loss = _as_row_loss(function, run.prediction, run.target)
            return bool((gradient(loss, run.prediction, run.target) * run.slope).sum() < 0)
    return False


def _is_offset(experiment: Experiment, tap: Tap) -> bool:
    """Whether a subtraction compares nothing, as the step has one slope on both sides of it."""
    with suppress(*MISFITS):
        near = experiment.trial(tap, partial(_shifted, 0.0))
        far = experiment.trial(tap, _mirrored)
        if near and far:
            return bool(near.slope.any()) and close(near.slope, far.slope)
    return False


def _has_target_from(experiment: Experiment, tap: Tap, field: int | None) -> bool:
    """Whether the tap's target depends on this field of the batch. With no field, any tap does."""
    if field is None:
        return True
    first, second = (experiment.read(tap, {field: overwrite})[1] for overwrite in OVERWRITES)
    return not torch.equal(first, second)


def _fitting_loss(function: LossFunction, prediction: Tensor, target: Tensor) -> RowLoss | None:
    """The user's function as a per-row loss, or None if it raises anything on these operands."""
    with suppress(Exception):
        return _as_row_loss(function, prediction, target)
    return None


def _as_row_loss(function: LossFunction, prediction: Tensor, target: Tensor) -> RowLoss:
    """Make a per-row loss of the user's function. Raise one of ``MISFITS`` if it is none here."""
    if _needs_reshaping(function, prediction, target):
        function = partial(_in_shape_of_target, function)
    loss = RowLoss("given loss", function, likely_scale(function, prediction, target))
    loss(prediction, target)  # This raises unless there is one value per row.
    return loss


def _needs_reshaping(function: LossFunction, prediction: Tensor, target: Tensor) -> bool:
    """Whether the function broadcasts, or fails on, equally many entries in different shapes.

    The usual case is a column of predictions and a vector of targets.
    """
    if prediction.shape == target.shape or prediction.numel() != target.numel():
        return False
    try:
        return function(prediction, target).numel() > target.numel()
    except MISFITS:
        return True


def likely_scale(function: LossFunction, prediction: Tensor, target: Tensor) -> Scale:
    """What the user's function seems to take the prediction's numbers for."""
    scales = possible_scales(prediction, target)
    if prediction.numel() != target.numel():
        return scales[0] if scales else "value"
    if "probability" in scales:
        return "probability"
    if "logit" not in scales:
        return "value"

    def loss_of_positives(number: float) -> Tensor:
        return function(torch.full_like(prediction, number), torch.ones_like(target)).sum()

    rewards_certainty = loss_of_positives(_CERTAIN_LOGIT) < loss_of_positives(_UNSURE_LOGIT)
    return "logit" if rewards_certainty else "value"


def _in_shape_of_target(function: LossFunction, prediction: Tensor, target: Tensor) -> Tensor:
    return function(prediction.reshape(target.shape), target)


def _shifted(shift: float, prediction: Tensor, target: Tensor) -> Tensor:
    return prediction + shift


def _mirrored(prediction: Tensor, target: Tensor) -> Tensor:
    """The prediction that is as far from the target, on its other side."""
    return 2 * target.detach().reshape(prediction.shape).to(prediction) - prediction
