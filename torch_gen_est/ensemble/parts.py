"""Reading the plain data that a fit keeps for its ensemble, in memory or in a checkpoint.

These *parts* are a dict, which ``engine/ensemble_record.py`` writes:

- ``weights``: the ``state_dict`` of the model and of each copy.
- ``entry``, ``attached``, ``link`` and ``rows``: the fields of a ``Lineage``.
- ``reason``: why there are no intervals or sets, if there are none. Otherwise ``fold``,
  ``counts``, ``groups``, ``target`` and ``known`` for each row, and the prediction's ``scale``.
- ``predictions``: the held-out predictions of these weights, if the latest estimate is older.

Format 2 has no ``known`` or ``predictions``, and of a ``Lineage`` only the ``link``.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torch_gen_est.base.nest import copy_to
from torch_gen_est.ensemble.calibration import Calibration
from torch_gen_est.ensemble.link import Link
from torch_gen_est.replica.copying import Memo
from torch_gen_est.replica.frozen import interchangeable

CALIBRATE = (
    "call ensemble.calibrate(x, y) with the training rows and their targets, in the units that "
    "forward returns, on the ensemble that you keep"
)
_NOT_PREDICTED = f"No held-out predictions were kept for these weights. For intervals, {CALIBRATE}."


def members_with(
    weights: Sequence[Any],
    frozen: Sequence[str],
    model: nn.Module,
    new_member: Callable[[Memo], nn.Module],
) -> list[nn.Module]:
    """Make a copy of ``model`` for each ``state_dict`` in ``weights``.

    Args:
        frozen: The names of the parameters that the members share, if they are equal in all.
        new_member: Copies the model, with the given objects in place of those with these ids.
    """

    def member(state: Any, common: Memo) -> nn.Module:
        made = new_member(common)
        made.load_state_dict(state, strict=loads_strictly(model))
        made.zero_grad()
        return made

    first = member(weights[0], {})
    common = {
        id(model.get_parameter(name)): first.get_parameter(name)
        for name in frozen
        if _is_equal_in_all(name, weights)
    }
    return [first, *(member(state, common) for state in weights[1:])]


def loads_strictly(model: nn.Module) -> bool:
    """False for a module that says so, as when its ``state_dict`` leaves out frozen layers."""
    return getattr(model, "strict_loading", True) is not False


def calibration_of(
    parts: Mapping[str, Any], estimate: Mapping[str, Any] | None, best: bool
) -> Calibration | str:
    """Return the calibration of the best step's copies or the last ones, or why there is none.

    Args:
        estimate: The fields of the best estimate, or of the latest.
    """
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


def _is_equal_in_all(name: str, states: Sequence[Any]) -> bool:
    first, *others = (state.get(name) for state in states)
    return first is not None and all(interchangeable(first, t.to(first.device)) for t in others)
