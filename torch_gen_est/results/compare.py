"""Which candidate is best, and whether the difference is real."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from torch_gen_est.algorithms.intervals import difference_margin
from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.table import Table
from torch_gen_est.metric import generalization_error
from torch_gen_est.results.bootstrap import resampled_metric
from torch_gen_est.results.candidate import Candidate, of_array, of_run
from torch_gen_est.results.out_of_sample import NO_PREDICTIONS, OutOfSample
from torch_gen_est.results.pairing import is_close, pair_rows
from torch_gen_est.results.report import COVERAGE
from torch_gen_est.results.same_loss import check_same_loss, losses_under
from torch_gen_est.results.scorecard import weighted_mean

Name = TypeVar("Name")
NOTE = "low and high are a 95% interval for the difference. If low > 0, that one is worse."
# A black box is a mean over rows if its rows, scored one by one, give its error within this share.
_SINGLE_ROW_TOLERANCE = 0.01


class Standing(NamedTuple):
    """One candidate's place in a comparison.

    Attributes:
        error: Its estimated test error, or the metric that it is ranked by.
        difference: How much worse that is than the best candidate's.
        low, high: A 95% interval for the true difference. For the best, all three are 0.
    """

    error: float
    difference: float
    low: float
    high: float


def compare(candidates: Mapping[Name, Any], metric: Metric | None = None) -> Table[Name, Standing]:
    """Rank fitted candidates by their estimated test error, and say which differences are real.

    Each row's losses are paired, which tells far smaller differences apart than the candidates'
    own intervals do. With ``groups=``, a group counts as one draw. The errors are those of one
    model, at the weights that each fit left. The intervals' coverage is measured, not proved.

    Args:
        candidates: For each name a ``GeneralizationEstimator``, a ``Tracker``, a result of their
            ``out_of_sample()``, or an array of held-out predictions in the data set's order, which
            for a classifier are class probabilities. All must have the same rows, groups and loss.
        metric: A torchmetrics metric to rank by. The losses may then differ.

    Returns:
        A dict from name to ``error``, ``difference``, ``low`` and ``high``, best first, which
        prints as a table. A run that diverged comes last, with NaN.
    """
    if metric is not None and not isinstance(metric, Metric):
        raise TypeError(f"metric= takes an instance of a torchmetrics Metric; got {metric!r}.")
    if metric is not None and metric.higher_is_better is None:
        raise ValueError(
            f"{type(metric).__name__} does not say which way is better. Pass a subclass of it with "
            "higher_is_better = True or False."
        )
    with default_device(CPU), torch.no_grad():
        runs, places = pair_rows(_runs(candidates))
        # The first run judges the others' predictions, so it should have its loss at hand.
        runs = dict(sorted(runs.items(), key=lambda run: (not run[1].is_finite, not run[1].card)))
        finite = {name: run for name, run in runs.items() if run.is_finite}
        if finite and metric is None:
            check_same_loss(finite)
        for name in (name for name in candidates if name not in runs):
            run = _array(name, candidates[name], next(iter(runs.values())), places, metric is None)
            finite |= {name: run} if run.is_finite else {}
        ranked = {}
        if finite:
            ranked = _by_loss(finite) if metric is None else _by_metric(finite, metric)
    diverged = Standing(math.nan, math.nan, math.nan, math.nan)
    ranked |= {name: diverged for name in candidates if name not in ranked}
    return Table(ranked, Standing._fields, [NOTE])


def _runs(candidates: Mapping[Name, Any]) -> dict[Name, Candidate]:
    """Read all candidates but the arrays."""
    if not isinstance(candidates, Mapping):
        raise TypeError('compare takes a dict of fitted estimators: compare({"a": a, "b": b}).')
    runs: dict[Name, Candidate] = {}
    names: dict[int, Name] = {}  # The first name of each estimator, by its id.
    for name, candidate in candidates.items():
        if isinstance(candidate, OutOfSample) and candidate._candidate:
            runs[name] = Candidate(**candidate._candidate)
        elif hasattr(candidate, "_scorecard"):
            if names.setdefault(id(candidate), name) is not name:
                raise ValueError(
                    f"{names[id(candidate)]!r} and {name!r} are one estimator, which keeps only "
                    "its last fit. Give each fit an estimator of its own."
                )
            try:
                card = candidate._scorecard()
            except RuntimeError as error:
                raise RuntimeError(f"The candidate {name!r} cannot be compared. {error}") from error
            runs[name] = of_run(card, card.rows.order())
        elif not (hasattr(candidate, "__array__") or isinstance(candidate, list)):
            raise TypeError(
                f"The candidate {name!r} is a {type(candidate).__name__}. Pass the "
                "GeneralizationEstimator or Tracker of its fit, what that one's out_of_sample() "
                "returns in this release, or an array of held-out predictions."
            )
    if not runs:
        raise ValueError(
            "compare needs at least one candidate that is an estimator, a tracker or a result of "
            "out_of_sample(), since an array has no targets."
        )
    return runs


def _array(
    name: Any, array: Any, judge: Candidate, places: Tensor | None, needs_loss: bool
) -> Candidate:
    """Read an array of predictions, and score it as the run ``judge`` is scored."""
    if places is None:
        raise ValueError(
            f"The runs have no common order of rows, so those of {name!r} cannot be matched. In "
            "place of each run pass its out_of_sample(batch), with all rows in the array's order."
        )
    if judge.predictions is None:
        raise ValueError(f"There are no targets to score {name!r} on. {NO_PREDICTIONS}")
    run = of_array(name, array, judge, places)
    if not (needs_loss and run.is_finite):
        return run
    if run.is_hard:
        raise ValueError(
            f"{name!r} holds hard labels, which have no loss. Pass class probabilities, as from "
            'method="predict_proba", or a metric= that takes labels, such as accuracy.'
        )
    losses = losses_under(judge, run)
    if losses is None:
        raise ValueError(
            f"The runs' error is {judge.loss}, which cannot be computed for {name!r} here. Pass a "
            "metric= to rank by, or an estimator that has a loss for each row, as with loss=."
        )
    return replace(run, losses=losses, is_finite=math.isfinite(weighted_mean(losses, run.weights)))


def standings(
    losses: Mapping[Name, Tensor], gaps: Mapping[Name, float], weights: Tensor, draws: Tensor
) -> dict[Name, Standing]:
    """Rank finite runs by their losses on paired rows, best first. A weight of 0 omits a row."""
    counted = weights > 0
    weights, draws = weights[counted], draws[counted]
    losses = {name: own[counted].double() for name, own in losses.items()}
    errors = {name: weighted_mean(own, weights) for name, own in losses.items()}
    best, *others = sorted(errors, key=errors.__getitem__)
    ranked = {best: Standing(errors[best], 0.0, 0.0, 0.0)}
    for name in others:
        paired = losses[name] - losses[best]
        spread = float(generalization_error(paired, paired, weights, draws)["test_error_se"])
        margin = difference_margin(spread, len(draws.unique()), gaps[name] - gaps[best], COVERAGE)
        difference = errors[name] - errors[best]
        ranked[name] = Standing(errors[name], difference, difference - margin, difference + margin)
    return ranked


def _by_loss(runs: Mapping[Name, Candidate]) -> dict[Name, Standing]:
    """Rank runs whose errors are finite. A row counts if it does in all of them."""
    weights = torch.stack([run.weights for run in runs.values()]).amin(0)
    losses, draws = _row_losses(runs, weights)
    return standings(losses, {name: run.gap for name, run in runs.items()}, weights, draws)


def _row_losses(
    runs: Mapping[Name, Candidate], weights: Tensor
) -> tuple[dict[Name, Tensor], Tensor]:
    """Each run's loss on the paired rows, and labels that mark the rows which are one draw.

    A black box gives one loss for each batch. Its rows are scored again one by one, if that gives
    the same error. Otherwise the loss is no mean over rows, and each fold is one draw.
    """
    first = next(iter(runs.values()))
    logged = {name: run.losses for name, run in runs.items()}
    if first.has_row_loss:
        return logged, first.draws
    single = {}
    for name, run in runs.items():
        alone = run.card.single_row_losses(run.ids) if run.card else None
        error = weighted_mean(run.losses, weights)
        excess = math.nan if alone is None else weighted_mean(alone, weights) - error
        if alone is None or not abs(excess) <= _SINGLE_ROW_TOLERANCE * abs(error):
            assert first.fold is not None
            return logged, first.fold
        single[name] = alone.double() - excess
    return single, first.draws


def _by_metric(runs: Mapping[Name, Candidate], metric: Metric) -> dict[Name, Standing]:
    """Rank runs by a metric, with the spread of its differences over paired resamples."""
    first, like = next(iter(runs.items()))
    values = {}
    for name, run in runs.items():
        if run.predictions is None:
            raise ValueError(f"metric= needs the predictions of {name!r}. {NO_PREDICTIONS}")
        one, other = (own.for_metrics(like.counts)[1] for own in (like, run))
        if one.numel() == other.numel() and not is_close(one, other):
            raise ValueError(
                f"{first!r} and {name!r} hand other targets to their losses, so their metrics "
                "cannot be compared. Keep the targets in the same units."
            )
        values[name] = resampled_metric(name, run, metric, like)
    sign, draws = -1 if metric.higher_is_better else 1, len(like.draws.unique())
    names = [name for name in values if np.isfinite(values[name][0])]
    names.sort(key=lambda name: sign * values[name][0])
    ranked = {}
    for name in names:
        paired = sign * values[name] - sign * values[names[0]]
        spread = paired[np.isfinite(paired)].std()
        difference, margin = float(paired[0]), difference_margin(float(spread), draws, 0, COVERAGE)
        bounds = difference - margin, difference + margin
        ranked[name] = Standing(float(values[name][0]), difference, *bounds)
    return ranked
