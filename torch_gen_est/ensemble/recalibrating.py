"""Calibrating on targets that the user gives, where the loss does not say what ``forward`` returns.

Which part of the output predicts the target, and in what form, is read from shapes and values. A
poor reading makes intervals wider or sets larger, and leaves their coverage alone.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gen_est.ensemble.calibration import AS_CLASSES, Calibration, Ends, residuals, split_ends
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.link import BINARY, Link, class_layouts, class_probabilities
from torch_gen_est.ensemble.members import leaves_by_chunk
from torch_gen_est.ensemble.training_rows import identify
from torch_gen_est.scoring.losses import Scale, possible_scales

# Readings of a regression's output are compared by their intervals' width at this coverage.
_COMPARED_COVERAGE = 0.9
# Intervals between two quantiles adapt to each row, so they may be this much wider on average.
_QUANTILE_ALLOWANCE = 1.5
# Two quantiles are in their right order in at least this share of the rows.
_ORDERED_SHARE = 0.8


def calibration_on(x: Any, y: Any, copies: Sequence[nn.Module], lineage: Lineage) -> Calibration:
    """Predict each training row by the copy that held it out, and pair that with its target."""
    rows = lineage.rows
    if rows is None:
        raise RuntimeError(
            "This ensemble does not know which copy held out which row: it was built by hand, or "
            "saved by an earlier release. Resume the fit from its checkpoint for one more epoch, "
            "or train anew, and take estimator.ensemble()."
        )
    y = y.detach().cpu() if isinstance(y, Tensor) else torch.tensor(np.asarray(y), device="cpu")
    if not (y.ndim and y.numel()):
        raise ValueError("y must hold a target for each training row.")
    outputs = _outputs_by_leaf(copies, x, y)
    ids = identify(rows, x, y)
    kept = (ids >= 0).nonzero()[:, 0]
    if not len(kept):
        raise ValueError("No training row has a target in y, so there is nothing to calibrate on.")
    fold, groups = rows.fold[ids[kept]], None if rows.groups is None else rows.groups[ids[kept]]
    held_out = {leaf: output[fold, kept] for leaf, output in outputs.items()}
    link, target = lineage.link, y[kept]
    if link and link.leaf in held_out:
        held_out = {link.leaf: held_out[link.leaf]}
    classifiers, regressions = [], []
    for leaf, prediction in held_out.items():
        plain = Calibration(fold, prediction, target, "value", Link(leaf, "value"), groups)
        for classes_last, form in class_layouts(prediction):
            if scale := _class_scale(form, target, link):
                read, known = Link(leaf, scale, classes_last=classes_last), target >= 0
                classifiers.append(Calibration(fold, form, target, scale, read, groups, known))
        regressions += [plain._replace(ends=ends) for ends in _possible_ends(plain)]
    if classifiers:
        _check_numbering(target, classifiers)
        return max(classifiers, key=_mean_chance_of_truth)
    if regressions:
        return min(regressions, key=_mean_width)
    shapes = " and ".join(str(tuple(output.shape[1:])) for output in held_out.values())
    raise ValueError(
        f"For one row forward gives the shape {shapes}, which does not fit the target's "
        f"{tuple(y.shape[1:])}. It must have the target's shape, or one more axis for classes or "
        "quantiles."
    )


def _outputs_by_leaf(copies: Sequence[nn.Module], x: Any, y: Tensor) -> dict[int, Tensor]:
    """Every leaf of the output that has floats for each row, as ``(K, rows, ...)`` on the CPU."""
    parts: dict[int, list[Tensor]] = {}
    for outputs in leaves_by_chunk(copies, x, y[0].numel()):
        for leaf, values in enumerate(zip(*outputs, strict=True)):
            if isinstance(values[0], Tensor) and values[0].is_floating_point() and values[0].ndim:
                stack = torch.stack(values).cpu()
                parts.setdefault(leaf, []).append(stack.to(_at_least_single(stack.dtype)))
    lengths = {leaf: sum(stack.shape[1] for stack in stacks) for leaf, stacks in parts.items()}
    if not lengths:
        raise ValueError("forward returns no tensor of floats. Have it return its prediction.")
    if len(y) not in lengths.values():
        raise ValueError(f"x has {max(lengths.values())} rows, but y has {len(y)}.")
    return {leaf: torch.cat(parts[leaf], dim=1) for leaf in parts if lengths[leaf] == len(y)}


def _check_numbering(target: Tensor, readings: Sequence[Calibration]) -> None:
    """Raise for labels that would all be read as class 1, or as missing."""
    labels = target[~target.isnan()].unique().tolist()
    is_binary = all(reading.scale in BINARY for reading in readings)
    if labels == [-1, 1] or (is_binary and labels[-1] > 1):
        raise ValueError(
            f"The labels in y run from {labels[0]:g} to {labels[-1]:g}, and do not number the "
            f"model's classes. Call calibrate {AS_CLASSES}. Use NaN for a missing label."
        )


def _at_least_single(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def _class_scale(prediction: Tensor, target: Tensor, link: Link | None) -> Scale | None:
    """The scale of a classifier's output, or None if the target is to be read as a number.

    Args:
        link: What the fit found out. If the prediction is wider than the target, it may have
            taken quantiles for classes or classes for numbers, so the labels decide. They also
            do if they are booleans, as for a classifier that trains on the squared error.
    """
    paired = prediction.numel() == target.numel()
    if link and paired and link.scale != "value":
        return link.scale
    if link and paired and target.dtype != torch.bool:
        return None
    labels = target.double().nan_to_num()
    fit_scale = link.scale if link and link.scale != "value" else None
    if not paired and (fit_scale or not target.is_floating_point()):
        labels = labels.clamp(min=0)  # A negative class stands for none.
    if (labels != labels.round()).any():
        return None
    scales = [scale for scale in possible_scales(prediction, labels) if scale != "value"]
    among_classes = [scale for scale in scales if scale not in BINARY]
    if paired:
        is_one_hot = among_classes and (labels.sum(1) == 1).all()
        return next(iter(among_classes if is_one_hot else scales), None)
    if not (among_classes and prediction[:, 0].squeeze().shape == target.squeeze().shape):
        return None
    return fit_scale or (None if _are_quantiles(prediction, target) else among_classes[0])


def _are_quantiles(prediction: Tensor, target: Tensor) -> bool:
    """Whether the second axis holds quantiles of a target that is a whole number, like a rating.

    Quantiles keep their order in most rows, and read as logits they do no better than guessing the
    commonest label. A weak classifier may do the same, but its labels are integers, and it favours
    the commonest of them.
    """
    table, labels = prediction.movedim(1, -1).flatten(0, -2), target.flatten()
    table, labels = table[labels >= 0], labels[labels >= 0]
    lowest, highest = table.nanmean(0).argmin(), table.nanmean(0).argmax()
    is_ordered = (table[:, highest] > table[:, lowest]).double().mean() >= _ORDERED_SHARE
    commonest = labels.mode().values
    beats_guessing = (table.argmax(1) == labels).sum() > (labels == commonest).sum()
    may_be_classes = not target.is_floating_point() and highest == commonest
    return bool(is_ordered and not beats_guessing and not may_be_classes)


def _possible_ends(rows: Calibration) -> Iterator[Ends | None]:
    """The ways to read a prediction: whole, or along a spare axis as one number or as a range."""
    prediction, target = rows.prediction, rows.target
    if prediction.numel() == target.numel():
        yield None
        return
    for axis in range(-1, -prediction.ndim, -1):
        if prediction.select(axis, 0).squeeze().shape == target.squeeze().shape:
            means = prediction.movedim(axis, 0).flatten(1).nanmean(1)
            yield axis, int(means.argmin()), int(means.argmax())
            yield from ((axis, place, place) for place in range(len(means)))


def _mean_width(rows: Calibration) -> float:
    """About how wide the intervals would be under this reading, with a range favoured."""
    scores, known = residuals(rows)
    low, high = split_ends(rows.prediction, rows.ends)
    ranked = scores[known].sort().values
    margin = ranked[int(_COMPARED_COVERAGE * len(ranked))]
    width = float((high - low).mean() + 2 * margin)
    if math.isnan(width):
        return math.inf
    return width / _QUANTILE_ALLOWANCE if rows.ends and rows.ends[1] != rows.ends[2] else width


def _mean_chance_of_truth(rows: Calibration) -> float:
    """The mean probability that this reading gives to what the targets say."""
    target, prediction = rows.target.double(), rows.prediction.double()
    if rows.scale in BINARY:
        chances, labels = class_probabilities(prediction.flatten(), rows.scale), target.flatten()
    else:
        chances = class_probabilities(prediction, rows.scale).movedim(1, -1).flatten(0, -2)
        labels = (target.argmax(1) if target.shape == prediction.shape else target).flatten()
    known = labels >= 0
    return float(chances[known].gather(1, labels[known].round().long()[:, None]).nanmean())
