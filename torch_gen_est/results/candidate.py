"""What ``compare`` knows of a candidate, be it a live run, a saved result or an array."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_gen_est.ensemble.link import BINARY
from torch_gen_est.results.scorecard import Scorecard
from torch_gen_est.results.user_metrics import Meaning, meaning_of
from torch_gen_est.rows.table import as_ids
from torch_gen_est.step.losses import Scale, for_metrics

_COLUMNS = ("ids", "keys", "draws", "weights", "counts", "losses", "fold", "predictions", "target")
_EPS = torch.finfo(torch.float64).eps  # Scikit-learn's log_loss keeps so far from 0 and 1, too.
_SUM_TOLERANCE = 0.01


@dataclass(frozen=True)
class Candidate:
    """Each row's results, as a ``Scorecard`` has them. All but ``card`` is plain data.

    Attributes:
        ids: Each row's id in ``card``.
        order: The row at each place of the data set, or -1 if it was not used. None if not known.
        loss: What the error is, in words.
        has_row_loss: False for a black box.
        is_hard: Whether the predictions stand for class labels, and so have no loss.
        card: The run itself, if it is in this process.
    """

    ids: Tensor
    keys: Tensor
    draws: Tensor
    weights: Tensor
    counts: Tensor
    losses: Tensor
    fold: Tensor | None
    predictions: Any
    target: Any
    order: Tensor | None
    is_grouped: bool
    is_finite: bool
    gap: float
    loss: str
    has_row_loss: bool
    scale: Scale
    meaning: Meaning
    ignored: int | None
    is_hard: bool = False
    card: Scorecard | None = None

    def take(self, rows: Tensor) -> "Candidate":
        """Keep these rows. One that is named several times has its weight shared among them."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        columns = {name: own[rows] for name, own in columns.items() if own is not None}
        times = rows.bincount()[rows]
        columns["weights"] = columns["weights"] / times
        columns["counts"] = (columns["counts"] // times).clamp(min=1)
        return replace(self, **columns)

    def for_metrics(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return the predictions and targets that a metric takes, with each row so many times."""
        repeated = (own.repeat_interleave(times, 0) for own in (self.predictions, self.target))
        said, true = for_metrics(next(repeated), next(repeated), self.scale, self.ignored)
        if self.is_hard:
            said = said.round().long() if self.scale in BINARY else said.argmax(1)
        return said, true


def of_run(card: Scorecard, order: Tensor | None) -> Candidate:
    """Describe a run, of whose rows ``order`` has the ids in the data set's order."""
    estimate, profile = card.estimate, card.profile
    return Candidate(
        ids=torch.arange(len(card)),
        keys=as_ids(card.rows.keys[: len(card)]),
        draws=card.draws,
        weights=card.weights,
        counts=card.counts,
        losses=estimate.losses.double(),
        fold=card.fold,
        predictions=card.predictions if card.has_predictions else None,
        target=card.target if card.has_predictions else None,
        order=None if order is None else order.where(order < len(card), -1),
        is_grouped=card.rows.groups is not None,
        is_finite=estimate.is_finite,
        gap=float(estimate.values["gap"]),
        loss=profile.meaning,
        has_row_loss=card.loss is not None,
        scale=profile.scale,
        meaning=meaning_of(profile),
        ignored=profile.loss.ignored if profile.loss else None,
        card=card,
    )


def of_array(name: Any, array: Any, like: Candidate, places: Tensor) -> Candidate:
    """Read predictions for the rows of ``like``, which the mask ``places`` marks in the data set.

    The result has the targets and groups of ``like``, and no losses yet.
    """
    values = array.detach().cpu().double() if isinstance(array, Tensor) else np.asarray(array)
    if isinstance(values, np.ndarray):
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{name!r} must hold numbers, but its dtype is {values.dtype}.")
        values = torch.from_numpy(values.astype(np.float64))
    if values.shape[:1] != places.shape:
        raise ValueError(
            f"{name!r} has the shape {tuple(values.shape)}, but the data set has {len(places)} "
            "rows. Pass one held-out prediction for each row, in the data set's order."
        )
    values, shape = values[places], like.predictions.shape
    is_finite = bool(values[like.weights > 0].isfinite().all())
    found = partial(replace, like, is_finite=is_finite, gap=0.0, card=None)
    if like.scale != "value":
        chances, is_hard = _as_probabilities(name, values, like)
        scale: Scale = "probability" if like.scale in BINARY else "probabilities"
        chances = chances.clamp(_EPS, 1 - _EPS)
        return found(predictions=chances, scale=scale, meaning=scale, is_hard=is_hard)
    if values.numel() != shape.numel():
        raise ValueError(
            f"{name!r} has {values[0].numel()} values for each row, but the runs predict "
            f"{shape[1:].numel()}."
        )
    return found(predictions=values.reshape(shape))


def _as_probabilities(name: Any, values: Tensor, like: Candidate) -> tuple[Tensor, bool]:
    """Return probabilities in the shape of the predictions of ``like``, and if they were labels."""
    shape, is_binary = like.predictions.shape, like.scale in BINARY
    classes = 2 if is_binary else shape[1]
    entries = shape[1:] if is_binary else shape[2:]
    is_hard = False
    if values[0].numel() == entries.numel():
        values = values.reshape(-1, *entries)
        is_hard = bool(torch.isin(values, torch.arange(classes)).all())
        if is_hard:
            values = one_hot(values.long(), classes).movedim(-1, 1).double()
        else:
            values = torch.stack([1 - values, values], dim=1)
    fits = values.shape[1:2] == (classes,) and values[0].numel() == classes * entries.numel()
    if not fits or (values < 0).any() or ((values.sum(1) - 1).abs() > _SUM_TOLERANCE).any():
        raise ValueError(
            f"{name!r} holds neither the probabilities of {classes} classes nor labels from 0 to "
            f'{classes - 1}. Pass what cross_val_predict gives with method="predict_proba".'
        )
    return (values[:, 1] if is_binary else values).reshape(shape), is_hard
