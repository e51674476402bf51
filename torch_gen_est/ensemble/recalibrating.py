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
from torch_gen_est.ensemble.link import BINARY, Link, class_layouts
from torch_gen_est.ensemble.members import leaves_by_chunk
from torch_gen_est.ensemble.training_rows import identify
from torch_gen_est.step.losses import Scale, possible_scales
from torch_gen_est.step.taps import widened

# Readings of a regression's output are compared by their intervals' width at this coverage.
_COMPARED_COVERAGE = 0.9
# Intervals between two quantiles adapt to each row, so they may be this much wider on average.
_QUANTILE_ALLOWANCE = 1.5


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
            is_possible = not link or link.scale == "value" or link.classes_last == classes_last
            if is_possible and (scale := _class_scale(form, target, link)):
                read, known = Link(leaf, scale, classes_last=classes_last), target >= 0
                classifiers.append(Calibration(fold, form, target, scale, read, groups, known))
        regressions += [plain._replace(ends=ends) for ends in _possible_ends(plain)]
    if classifiers:
        # Beside its logits a model may return features, of which there are more than classes.
        reading = min(classifiers, key=lambda each: each.prediction.numel())
        _check_numbering(target, reading.scale)
        return reading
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
                parts.setdefault(leaf, []).append(widened(stack))
    lengths = {leaf: sum(stack.shape[1] for stack in stacks) for leaf, stacks in parts.items()}
    if not lengths:
        raise ValueError("forward returns no tensor of floats. Have it return its prediction.")
    if len(y) not in lengths.values():
        raise ValueError(f"x has {max(lengths.values())} rows, but y has {len(y)}.")
    return {leaf: torch.cat(parts[leaf], dim=1) for leaf in parts if lengths[leaf] == len(y)}


def _check_numbering(target: Tensor, scale: Scale) -> None:
    """Raise for labels that would all be read as class 1, or as missing."""
    labels = target[~target.isnan()].unique().tolist()
    if labels == [-1, 1] or (scale in BINARY and labels[-1] > 1):
        raise ValueError(
            f"The labels in y run from {labels[0]:g} to {labels[-1]:g}, and do not number the "
            f"model's classes. Call calibrate {AS_CLASSES}. Use NaN for a missing label."
        )


def _class_scale(prediction: Tensor, target: Tensor, link: Link | None) -> Scale | None:
    """Return the scale of a classifier's output, or None if the target is to be read as a number.

    What the fit found, the ``link``, decides unless the target's type says otherwise.
    """
    fit_scale = link.scale if link and link.scale != "value" else None
    labels = target.double().nan_to_num()
    is_whole = bool((labels == labels.round()).all())
    if prediction.numel() == target.numel():
        if fit_scale or not is_whole or (link and target.dtype != torch.bool):
            return fit_scale
        scales = [scale for scale in possible_scales(prediction, labels) if scale != "value"]
        among_classes = [scale for scale in scales if scale not in BINARY]
        is_one_hot = among_classes and (labels.sum(1) == 1).all()
        return next(iter(among_classes if is_one_hot else scales), None)
    fitting = possible_scales(prediction, labels.clamp(min=0))  # A negative class stands for none.
    if not (fitting and is_whole and prediction[:, 0].squeeze().shape == target.squeeze().shape):
        return None
    return fit_scale or (None if target.is_floating_point() else fitting[0])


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
