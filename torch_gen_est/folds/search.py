"""The candidates of ``search=``: other values for the options of the user's optimizer."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_gen_est.base.errors import refusal
from torch_gen_est.folds.lane import KERNEL_OPTIONS
from torch_gen_est.step.optimizers import GroupSettings

Settings = dict[str, Any]


def candidates(wanted: Sequence[Settings], optimizers: Sequence[Optimizer]) -> list[Settings]:
    """Return the user's own setting, and then each other one with all the options filled in."""
    own = {name: _own_value(name, optimizers) for given in wanted for name in given}
    found = [own]
    for given in wanted:
        if own | given not in found:
            found.append(own | given)
    return found


def adapted(own: Settings, candidate: Settings, settings: GroupSettings) -> GroupSettings:
    """Return a candidate's version of the options that the user's groups have at one step.

    Numbers change in proportion. A rate then follows the user's schedule, and a group with a lower
    rate or no decay keeps that. An option that the user has at zero is set in every group.
    """
    changed = {name: value for name, value in candidate.items() if value != own[name]}
    groups = [dict(group) for group in settings] if changed else settings
    for name, value in changed.items():
        is_scaled = _is_number(value) and _is_number(own[name]) and own[name] != 0
        for group in groups:
            if name in group:
                group[name] = group[name] * (value / own[name]) if is_scaled else value
    return groups


def _own_value(name: str, optimizers: Sequence[Optimizer]) -> Any:
    """Return the user's value of an option: the largest in any group, before any schedule."""
    options = {option for one in optimizers for option in one.defaults} - {*KERNEL_OPTIONS}
    if name not in options:
        raise refusal(
            f"search= names {name!r}, which {type(optimizers[0]).__name__} has no option for",
            f"choose among {', '.join(sorted(options))}; to vary anything else, fit once for each "
            "value and call compare",
        )
    groups = [group for one in optimizers for group in one.param_groups if name in group]
    values = [group[name] for group in groups]
    if name == "lr":  # Torch's schedulers note the rate that they were given under these names.
        values = [group.get("max_lr", group.get("initial_lr", group["lr"])) for group in groups]
    values = [value.item() if isinstance(value, Tensor) else value for value in values]
    return max(values) if all(map(_is_number, values)) else values[0]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
