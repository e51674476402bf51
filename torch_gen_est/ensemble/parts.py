"""Reading the plain data that a fit keeps for its ensemble, in memory or in a checkpoint.

These *parts* are a dict, which ``record.py`` writes:

- ``weights``: the ``state_dict`` of the model and of each copy.
- ``entry``, ``checked``, ``link`` and ``rows``: the fields of a ``Lineage``.
- ``fault``: why a deep copy of the model cannot be a member, if it cannot.
- ``scores``: for the ``latest`` weights and the ``best``, ``HeldOutScores`` or why there are none.

Up to format 3 the rows themselves were saved. Now they only last until :func:`without_targets`:

- ``reason``: why there are no intervals or sets, if there are none. Otherwise ``fold``,
  ``counts``, ``groups``, ``target`` and ``known`` for each row, and the prediction's ``scale``.
- ``predictions``: the held-out predictions of these weights, if the latest estimate is older.

Format 2 has no ``known`` or ``predictions``, and of a ``Lineage`` only the ``link``.
"""

from collections.abc import Mapping
from typing import Any

import torch

from torch_gen_est.base.nest import copy_to
from torch_gen_est.ensemble.calibration import (
    Calibration,
    HeldOutScores,
    plain_scores,
    read_scores,
    scores_of,
)
from torch_gen_est.ensemble.link import Link

CALIBRATE = (
    "call ensemble.calibrate(x, y) with the training rows and their targets, in the units that "
    "forward returns, on the ensemble that you keep"
)
_OF_ROWS = ("reason", "fold", "counts", "groups", "target", "known", "scale", "predictions")
_NOT_PREDICTED = f"No held-out predictions were kept for these weights. For intervals, {CALIBRATE}."


def check_usable(parts: Mapping[str, Any]) -> None:
    """Raise if the fit found that members would give wrong numbers."""
    if parts.get("fault"):
        raise RuntimeError(f"This run has no ensemble, as {parts['fault']}.")


def without_targets(
    parts: Mapping[str, Any], latest: Mapping[str, Any] | None, best: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Return the parts with ``scores`` in place of the rows, given the fields of two estimates."""
    found = {
        "latest": calibration_of(parts, latest, False),
        "best": calibration_of(parts, best, True),
    }
    scores = {name: plain_scores(scores_of(rows)) for name, rows in found.items()}
    return {name: part for name, part in parts.items() if name not in _OF_ROWS} | {"scores": scores}


def calibration_of(
    parts: Mapping[str, Any], estimate: Mapping[str, Any] | None, best: bool
) -> Calibration | HeldOutScores | str:
    """Return the calibration of the best step's copies or the last ones, or why there is none.

    Args:
        estimate: The fields of the best estimate, or of the latest.
    """
    if "scores" in parts:
        return read_scores(parts["scores"]["best" if best else "latest"])
    if "reason" in parts:
        return parts["reason"]
    if not best and "predictions" in parts:
        predictions, losses = parts["predictions"].cpu(), None
    elif estimate and estimate["predictions"] is not None:
        predictions, losses = estimate["predictions"].cpu(), estimate["losses"].cpu()
    else:
        return _NOT_PREDICTED
    names = "fold", "counts", "groups", "target", "known"
    fold, counts, groups, target, known = copy_to([parts.get(name) for name in names], "cpu")
    # Each row calibrates as often as the data set holds it, and not at all without a label.
    counts = counts[: len(predictions)]
    ids = torch.repeat_interleave(counts if losses is None else counts * ~losses.isnan())
    return Calibration(
        fold=fold[ids],
        prediction=predictions[ids],
        target=target[ids],
        scale=parts["scale"],
        link=Link(*parts["link"]),
        groups=None if groups is None else groups[ids],
        known=None if known is None else known[ids],
    )
