"""The figures that a user reports of one fit."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torchmetrics import Metric

from torch_gen_est.algorithms.intervals import error_interval
from torch_gen_est.base.errors import warn
from torch_gen_est.base.table import Table, number
from torch_gen_est.ensemble.link import Link
from torch_gen_est.results.bootstrap import metric_intervals
from torch_gen_est.results.disagreement import disagreement
from torch_gen_est.results.errors import ERROR_NAMES, SEARCH_ERROR
from torch_gen_est.results.history import History, label
from torch_gen_est.results.out_of_sample import NO_PREDICTIONS
from torch_gen_est.results.scorecard import Scorecard
from torch_gen_est.rows.known import AUGMENTED
from torch_gen_est.step.trained import ALREADY_FIT

COVERAGE = 0.95
_NO_ROW_LOSS = (
    "The step is a black box, so the loss of the members' mean prediction is not known. Pass it as "
    "loss=, a function of (prediction, target) with one value per row."
)
_NO_GAIN = "Report the error of what you ship. The two errors' difference overstates the gain."
_OTHER_OUTPUT = (
    "forward does not return the prediction that the loss is given, so ensemble_test_error is that "
    "of averaging those predictions, and not the outputs of forward."
)


class Figure(NamedTuple):
    """An estimate, with a 95% interval for the true value. An exact figure has no width."""

    value: float
    low: float
    high: float


class Members(NamedTuple):
    """An ensemble's ``state_dict`` for each member, and the link of their ``forward`` if known."""

    weights: list[dict[str, Any]]
    link: Link | None


def report(
    card: Scorecard,
    history: History,
    method: str | None,
    metrics: Mapping[str, Metric],
    members: Members | None,
) -> Table[str, Figure]:
    """The errors and metrics of the weights that ``card`` describes."""
    values, notes = card.estimate.values, _notes(card, history, method)
    train_error = values["train_error"]
    figures = {
        "test_error": _error(card, values["test_error"]),
        "train_error": Figure(train_error, train_error, train_error),
    }
    intervals = metric_intervals(card, metrics)
    for name, value in values.items():
        is_metric = any(f"{name}_".startswith(f"test_{own}_") for own in metrics)
        if is_metric and name not in ERROR_NAMES:
            figures[name] = Figure(value, *intervals.get(name, (math.nan, math.nan)))
    others = {
        name: value
        for name, value in values.items()
        if name not in {*figures, *ERROR_NAMES, SEARCH_ERROR}
    }
    if others:
        listed = ", ".join(f"{name} {number(value)}" for name, value in others.items())
        notes.insert(0, f"Your validation logged, with no intervals: {listed}.")
    if members is not None:
        figures["ensemble_test_error"], caveat = _ensemble_error(card, members)
        notes.append(_NO_GAIN)
        if caveat:
            warn(caveat)
            notes.append(caveat)
    return Table(figures, Figure._fields, notes)


def _error(card: Scorecard, value: float) -> Figure:
    """An error near the estimate's, with the interval that the estimate's spread gives it."""
    estimate = card.estimate
    spread, gap = estimate.values["test_error_se"], estimate.values["gap"]
    bounds = error_interval(
        value, spread, estimate.folds, COVERAGE, estimate.positive, gap, estimate.draws
    )
    return Figure(value, *bounds)


def _ensemble_error(card: Scorecard, members: Members) -> tuple[Figure, str | None]:
    """One model's test error less the members' disagreement, and what the user must know of it."""
    unknown = Figure(math.nan, math.nan, math.nan)
    if card.loss is None:
        reason = _NO_ROW_LOSS if card.has_predictions else NO_PREDICTIONS
        return unknown, f"ensemble_test_error is NaN. {reason}"
    if not card.estimate.is_finite:
        return unknown, None
    averaged = members.link.scale if members.link else card.loss.scale
    value = card.estimate.values["test_error"] - disagreement(card, members.weights, averaged)
    if card.estimate.positive and value <= 0 < card.estimate.values["test_error"]:
        return unknown, "ensemble_test_error is NaN, as the members differ too much to tell it."
    return _error(card, value), None if members.link else _OTHER_OUTPUT


def _notes(card: Scorecard, history: History, method: str | None) -> list[str]:
    """The lines below the table: the step, the method, and each fold's error."""
    step, best, criterion = card.estimate.step, history.best, history.monitor.meaning
    if best is None:
        steps = f"Weights of step {step}. No step is best, for want of a finite value."
    elif best.candidate != card.estimate.candidate:
        steps = f"Weights of the last step, {step}, under your own settings."
    elif best.step == step:
        steps = f"Weights of the best step, {step} ({criterion})."
    else:
        steps = f"Weights of the last step, {step}. The best step was {best.step} ({criterion})."
    errors = card.fold_errors()
    lines = [steps, f"The error is {card.profile.meaning_under(method)}."]
    if best and history.settings:
        winner, count = label(history.settings[best.candidate]), len(history.settings)
        lines.insert(1, f"The best of {count} candidates has {winner}, at step {best.step}.")
    if card.rows.augmented:
        lines.append(AUGMENTED)
    if card.run.scorer.weights.were_fitted:
        lines.append(ALREADY_FIT)
    if errors:
        lines.append(f"Method: folds. Each fold's error: {', '.join(map(number, errors))}.")
    else:
        lines.append(f"Method: {method}.")
    return [*lines, "low and high give 95% intervals, whose coverage is measured and not proved."]
