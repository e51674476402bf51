"""The ranking of the candidates of ``search=``."""

import math
from typing import Any, NamedTuple

from torch_gen_est.base.table import Table
from torch_gen_est.results.compare import NOTE, Standing, standings
from torch_gen_est.results.estimate import Estimate
from torch_gen_est.results.history import History, label
from torch_gen_est.results.scorecard import Scorecard


class Candidate(NamedTuple):
    """A ``Standing`` at the candidate's own best step, with that step and the settings."""

    error: float
    difference: float
    low: float
    high: float
    best_step: int | None
    settings: dict[str, Any]


def rank_candidates(history: History, card: Scorecard) -> Table[str, Candidate]:
    """Rank the candidates by the monitored value. Those that never had a finite one come last."""
    monitor, sign = history.monitor, 1 if history.monitor.mode == "min" else -1
    bests = [own.best for own in history.candidates if own.best and own.best.is_finite]
    bests.sort(key=lambda best: (sign * best.logged(monitor.name), best.step))
    records = {}
    for best in bests:
        settings = history.settings[best.candidate]
        standing = _standing(best, bests[0], card)
        records[label(settings)] = Candidate(*standing, best.step, dict(settings))
    for settings in history.settings:
        unknown = Candidate(math.nan, math.nan, math.nan, math.nan, None, dict(settings))
        records.setdefault(label(settings), unknown)
    notes = [NOTE, f"The order and the best steps go by the {monitor.meaning}."]
    return Table(records, Candidate._fields[:-1], notes)


def _standing(own: Estimate, winner: Estimate, card: Scorecard) -> Standing:
    """Compare a candidate with the winner, whose loss may be the higher one if a metric chose."""
    if own is winner:
        return Standing(own.values["test_error"], 0.0, 0.0, 0.0)
    rows = min(len(own.losses), len(winner.losses), len(card))
    pair = {"winner": winner, "own": own}
    losses = {name: one.losses[:rows].double() for name, one in pair.items()}
    gaps = {name: one.values["gap"] for name, one in pair.items()}
    # A black box has one loss for each batch, and so only its folds are independent draws.
    draws = card.draws if card.loss or card.fold is None else card.fold
    weights = card.weights[:rows] * (losses["own"] + losses["winner"]).isfinite()
    found = standings(losses, gaps, weights, draws[:rows])
    if next(iter(found)) == "winner":
        return found["own"]
    _, difference, low, high = found["winner"]
    return Standing(found["own"].error, -difference, -high, -low)
