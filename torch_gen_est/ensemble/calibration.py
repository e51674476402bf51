"""The held-out predictions of the training rows, and the conformal scores that they give."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms.conformal import Scores, draws_needed
from torch_gen_est.base.errors import warn
from torch_gen_est.ensemble.link import BINARY, Link, class_probabilities
from torch_gen_est.step.losses import Scale

# For a prediction with several numbers to a target, such as quantiles: the axis that holds them,
# counted from the end, and the places on it from which the lower and the upper bound start.
Ends = tuple[int, int, int]
# The form in which ``calibrate`` is sure to read targets as classes.
AS_CLASSES = (
    "with the classes in y as integers numbered from 0, or as booleans if the model has one output "
    "for each label (y > 0 for labels of -1 and 1)"
)


class Calibration(NamedTuple):
    """The ``m`` labelled training rows, each as predicted by the copy that held it out.

    Attributes:
        fold: ``(m,)``, that copy's index.
        prediction, target: ``(m, ...)``, as the loss was given them.
        scale: What ``prediction`` is.
        link: How the model's output is related to it.
        groups: ``(m,)``, a number for each row's group; None if the rows are independent.
        known: In the target's shape, False where the loss masks an entry. NaN is never known.
        ends: Set if the prediction has several numbers to a target.
    """

    fold: Tensor
    prediction: Tensor
    target: Tensor
    scale: Scale
    link: Link
    groups: Tensor | None = None
    known: Tensor | None = None
    ends: Ends | None = None


class HeldOutScores(NamedTuple):
    """All that CV+ needs of a ``Calibration``, and all that is kept of one.

    Each column is sorted within each fold or group, so a place is no training row's.

    Attributes:
        values, known: ``(m, columns)``, the scores and whether they count.
        labels: ``(m, columns)``, the true class that goes with each score. None for a regression.
        shape: A classifier's axes for several labels to a row, and then its classes.
    """

    fold: Tensor
    groups: Tensor | None
    link: Link
    ends: Ends | None
    values: Tensor
    known: Tensor
    labels: Tensor | None
    shape: list[int]


def scores_of(rows: Calibration | HeldOutScores | str) -> HeldOutScores | str:
    """Return the rows' scores in place of their predictions and targets, or why there are none."""
    if not isinstance(rows, Calibration):
        return rows
    if not len(rows.fold):
        return "No training row has a label, so there is nothing to calibrate on."
    labels, shape = None, list[int]()
    try:
        if rows.scale == "value":
            values, known = residuals(rows)
        else:
            values, known, labels, shape = _class_scores(rows)
    except RuntimeError as error:  # Shapes that do not fit must not keep a checkpoint from saving.
        return str(error)
    values, block, groups = values.detach().where(known, 0), rows.fold, rows.groups
    if groups is not None:  # They are numbered anew, by their scores.
        groups = groups.unique(return_inverse=True)[1]
        groups = groups.bincount(values.sum(1)).argsort().argsort()[groups]
        block = block * len(groups) + groups
    order = values.argsort(0)
    order = order.gather(0, block[order].argsort(dim=0, stable=True))
    return HeldOutScores(
        fold=rows.fold[order[:, 0]],
        groups=None if groups is None else groups[order[:, 0]],
        link=rows.link,
        ends=rows.ends,
        values=values.gather(0, order),
        known=known.gather(0, order),
        labels=None if labels is None else labels.gather(0, order),
        shape=shape,
    )


def plain_scores(rows: HeldOutScores | str) -> dict[str, Any] | str:
    """Return the data that :func:`read_scores` reads."""
    return rows if isinstance(rows, str) else {**rows._asdict(), "link": rows.link._asdict()}


def read_scores(saved: Mapping[str, Any] | str) -> HeldOutScores | str:
    """Read plain data, which up to format 3 were those of a ``Calibration``."""
    if isinstance(saved, str):
        return saved
    kind = Calibration if "target" in saved else HeldOutScores
    return scores_of(kind(**{**saved, "link": Link(**saved["link"])}))


def split_ends(prediction: Tensor, ends: Ends | None) -> tuple[Tensor, Tensor]:
    """Return the numbers from which the lower and the upper bound start."""
    if ends is None:
        return prediction, prediction
    axis, low, high = ends
    return prediction.select(axis, low), prediction.select(axis, high)


def residuals(rows: Calibration) -> tuple[Tensor, Tensor]:
    """Return how far each target lies outside its prediction, and whether it is known.

    Both are ``(m, columns)``. Between two ends the distance is negative, as in conformalized
    quantile regression (Romano, Patterson and Candès, 2019).
    """
    count = len(rows.fold)
    low, high = (end.double().reshape(count, -1) for end in split_ends(rows.prediction, rows.ends))
    if rows.target.numel() != low.numel():
        raise RuntimeError(
            f"A row has {low.shape[1]} predicted numbers for {rows.target.numel() // count} "
            "targets, so there are no residuals. Call ensemble.calibrate(x, y) first."
        )
    target = rows.target.double().reshape(low.shape)
    slope = low.new_tensor(rows.link.slope).abs()  # It converts to the output's units.
    return slope * torch.maximum(low - target, target - high), _known(rows).reshape(low.shape)


def interval_scores(rows: HeldOutScores, folds: int, coverage: float) -> Scores:
    """Rank a regression's residuals, and warn if they are too few for ``coverage``."""
    if rows.labels is not None:
        raise TypeError("Intervals are for regression. For a classifier use predict_set.")
    _require_finite(rows.values, rows.known)
    scores = Scores(rows.values, rows.fold, folds, rows.groups, rows.known)
    where = _column_with_fewest(scores.draws, "column")
    _warn_if_few(int(scores.draws.min()), rows, coverage, where, "the bounds are infinite")
    return scores


class SetRule:
    """Decides which classes of each label a new row keeps.

    A *label* is one choice among classes. A row has several in multi-label classification, where
    each has two classes, and in tagging or segmentation.

    Attributes:
        width: How many numbers the model's output has for each row.
    """

    def __init__(self, rows: HeldOutScores, folds: int, coverage: float, by_class: bool) -> None:
        values, known, labels = rows.values, rows.known, rows.labels
        if labels is None:
            raise TypeError(
                "predict_set is for classifiers, but the loss or the targets given to calibrate "
                "were read as a regression's. For regression use predict_interval. For a "
                f"classifier, call ensemble.calibrate(x, y) on the training rows, {AS_CLASSES}."
            )
        *self._label_shape, classes = rows.shape
        self._labels = values.shape[1]
        self._scale, self._coverage, self._by_class = rows.link.scale, coverage, by_class
        self.width = self._labels * (1 if self._scale in BINARY else classes)
        _require_finite(values, known)

        def ranked(counted: Tensor) -> Scores:
            kept = counted.any(1)
            groups = None if rows.groups is None else rows.groups[kept]
            return Scores(values[kept], rows.fold[kept], folds, groups, counted[kept])

        parts = (known & (labels == c) for c in range(classes)) if by_class else [known]
        self._scores = [ranked(part) for part in parts]
        rarest = min(range(len(self._scores)), key=lambda c: int(self._scores[c].draws.min()))
        draws = self._scores[rarest].draws
        where = (f" of class {rarest}" if by_class else "") + _column_with_fewest(draws, "label")
        result = "that class is always kept" if by_class else "every class is kept"
        _warn_if_few(int(draws.min()), rows, coverage, where, result)

    def sets(self, outputs: Tensor) -> Tensor:
        """Turn the copies' outputs ``(K, rows, width)`` into booleans ``(rows, ..., classes)``."""
        scores = torch.stack([-_chances(output, self._scale, self._labels) for output in outputs])
        candidates = scores.split(1, dim=3) if self._by_class else [scores]
        pairs = zip(self._scores, candidates, strict=True)
        kept = torch.cat([ranks.admits(part, self._coverage) for ranks, part in pairs], dim=2)
        likeliest = scores.sum(0).argmin(2, keepdim=True)
        kept.scatter_(2, likeliest, kept.gather(2, likeliest) | ~kept.any(2, keepdim=True))
        return kept.reshape(len(kept), *self._label_shape, kept.shape[2])


def _chances(flat: Tensor, scale: Scale, labels: int) -> Tensor:
    """Turn ``(rows, numbers)`` on ``scale`` into probabilities ``(rows, labels, classes)``."""
    rows, numbers = flat.shape
    if scale in BINARY:
        return class_probabilities(flat.flatten(), scale).reshape(rows, labels, 2)
    return class_probabilities(flat.reshape(rows, numbers // labels, labels), scale).transpose(1, 2)


def _class_scores(rows: Calibration) -> tuple[Tensor, Tensor, Tensor, list[int]]:
    """Return a classifier's ``values``, ``known``, ``labels`` and ``shape``."""
    # A prediction is (m, *labels) if it is binary, and otherwise (m, classes, *labels).
    axes = rows.prediction.shape[1:] if rows.scale in BINARY else rows.prediction.shape[2:]
    chances = _chances(
        rows.prediction.double().reshape(len(rows.fold), -1), rows.scale, axes.numel()
    )
    classes, shape = chances.shape[2], (len(rows.fold), -1, axes.numel())
    target, known = rows.target.double().reshape(shape), _known(rows).reshape(shape).any(1)
    if target.shape[1] > 1:  # The targets are one-hot, or soft.
        labels = target.nan_to_num().argmax(1)
    elif rows.scale in BINARY:
        labels = (target[:, 0] > 0.5).long()
    else:
        known = known & (target[:, 0] >= 0) & (target[:, 0] < classes)
        labels = target[:, 0].where(known, 0).long()
    # The score -p ranks rows as 1 - p does, and does not round small probabilities away.
    values = -chances.gather(2, labels[:, :, None])[:, :, 0]
    return values, known, labels, [*axes, classes] if axes.numel() > 1 else [classes]


def _known(rows: Calibration) -> Tensor:
    """Say of each entry of the target whether it counts."""
    present = ~rows.target.isnan()
    return present if rows.known is None else present & rows.known


def _require_finite(scores: Tensor, known: Tensor) -> None:
    broken = int((known & ~scores.isfinite()).any(1).sum())
    if broken:
        raise RuntimeError(
            f"The held-out prediction or the target of {broken} training rows is not finite, "
            "so the ensemble cannot be calibrated. Remove rows with missing inputs, or lower "
            "the learning rate if training diverged."
        )


def _column_with_fewest(draws: Tensor, noun: str) -> str:
    """Name the column that has the fewest draws, unless all have equally many."""
    return "" if draws.min() == draws.max() else f" in {noun} {int(draws.argmin())}"


def _warn_if_few(draws: int, rows: HeldOutScores, coverage: float, where: str, result: str) -> None:
    needed = draws_needed(coverage)
    if draws < needed:
        unit = "rows" if rows.groups is None else "groups"
        lower = f"Ask for a coverage of at most {draws}/{draws + 1}, or train" if draws else "Train"
        warn(
            f"coverage={coverage} needs at least {needed} training {unit}{where}, and there are "
            f"{draws}, so {result}. {lower} on more {unit}."
        )
