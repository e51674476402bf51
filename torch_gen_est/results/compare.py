"""Which candidate is best, and whether the difference is real."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_gen_est.algorithms.intervals import difference_margin
from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.table import Table
from torch_gen_est.metric import generalization_error
from torch_gen_est.results.pairing import Paired, pair_rows
from torch_gen_est.results.report import COVERAGE
from torch_gen_est.results.same_loss import check_same_loss
from torch_gen_est.results.scorecard import Scorecard, weighted_mean

Name = TypeVar("Name")
_NOTE = "low and high are a 95% interval for the difference. If low > 0, that one is worse."
# A black box is a mean over rows if its rows, scored one by one, give its error within this share.
_SINGLE_ROW_TOLERANCE = 0.01


class Standing(NamedTuple):
    """One candidate's place in a comparison.

    Attributes:
        error: Its estimated test error.
        difference: How far that is above the best candidate's.
        low, high: A 95% interval for the true difference. For the best, all three are 0.
    """

    error: float
    difference: float
    low: float
    high: float


def compare(candidates: Mapping[Name, Any]) -> Table[Name, Standing]:
    """Rank fitted candidates by their estimated test error, and say which differences are real.

    Each row's losses are paired, which tells far smaller differences apart than the candidates'
    own intervals do. With ``groups=``, a group counts as one draw. The errors are those of one
    model, at the weights that each fit left. The intervals' coverage is measured, not proved.

    Args:
        candidates: A ``GeneralizationEstimator`` or a ``Tracker`` for each name. Their runs must
            have the same rows, groups and loss.

    Returns:
        A dict from name to ``error``, ``difference``, ``low`` and ``high``, best first, which
        prints as a table. A run that diverged comes last, with NaN.
    """
    with default_device(CPU):
        runs = pair_rows(_scorecards(candidates))
        finite = [run for run in runs if run.card.estimate.is_finite]
        check_same_loss(finite)
        standings = _standings(finite) if finite else {}
    diverged = Standing(math.nan, math.nan, math.nan, math.nan)
    standings |= {run.name: diverged for run in runs if run.name not in standings}
    return Table(standings, Standing._fields, [_NOTE])


def _scorecards(candidates: Mapping[Name, Any]) -> dict[Name, Scorecard]:
    if not isinstance(candidates, Mapping):
        raise TypeError('compare takes a dict of fitted estimators: compare({"a": a, "b": b}).')
    if not candidates:
        raise ValueError("compare needs at least one candidate.")
    cards: dict[Name, Scorecard] = {}
    names: dict[int, Name] = {}  # The first name of each estimator, by its id.
    for name, candidate in candidates.items():
        if not hasattr(candidate, "_scorecard"):
            raise TypeError(
                f"The candidate {name!r} is a {type(candidate).__name__}. Pass the "
                "GeneralizationEstimator or Tracker of its fit."
            )
        if names.setdefault(id(candidate), name) is not name:
            raise ValueError(
                f"{names[id(candidate)]!r} and {name!r} are one estimator, which keeps only its "
                "last fit. Give each fit an estimator of its own."
            )
        try:
            cards[name] = candidate._scorecard()
        except RuntimeError as error:
            raise RuntimeError(f"The candidate {name!r} cannot be compared. {error}") from error
    return cards


def _standings(runs: list[Paired]) -> dict[Any, Standing]:
    """Rank runs whose errors are finite. A row counts if it does in all of them."""
    weights = torch.stack([run.card.weights[run.ids] for run in runs]).amin(0)
    losses, draws = _row_losses(runs, weights)
    counted = weights > 0
    weights, draws = weights[counted], draws[counted]
    losses = [own[counted] for own in losses]
    errors = [weighted_mean(own, weights) for own in losses]
    best, *others = sorted(range(len(runs)), key=errors.__getitem__)
    standings = {runs[best].name: Standing(errors[best], 0.0, 0.0, 0.0)}
    for index in others:
        paired = losses[index] - losses[best]
        spread = float(generalization_error(paired, paired, weights, draws)["test_error_se"])
        gaps = [runs[own].card.estimate.values["gap"] for own in (index, best)]
        margin = difference_margin(spread, len(draws.unique()), gaps[0] - gaps[1], COVERAGE)
        difference = errors[index] - errors[best]
        bounds = difference - margin, difference + margin
        standings[runs[index].name] = Standing(errors[index], difference, *bounds)
    return standings


def _row_losses(runs: list[Paired], weights: Tensor) -> tuple[list[Tensor], Tensor]:
    """Each run's loss on the paired rows, and labels that mark the rows which are one draw.

    A black box gives one loss for each batch. Its rows are scored again one by one, if that gives
    the same error. Otherwise the loss is no mean over rows, and each fold is one draw.
    """
    card, ids = runs[0].card, runs[0].ids
    draws = card.draws[ids]
    logged = [run.card.estimate.losses[run.ids].double() for run in runs]
    if card.loss is not None:
        return logged, draws
    single = []
    for run, by_batch in zip(runs, logged, strict=True):
        alone = run.card.single_row_losses(run.ids)
        error = weighted_mean(by_batch, weights)
        excess = math.nan if alone is None else weighted_mean(alone, weights) - error
        if alone is None or not abs(excess) <= _SINGLE_ROW_TOLERANCE * abs(error):
            assert card.fold is not None
            return logged, card.fold[ids]
        single.append(alone.double() - excess)
    return single, draws
