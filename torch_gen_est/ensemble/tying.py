"""Frozen parameters that all members of an ensemble have in common."""

import copy
from collections.abc import Collection, Iterable

from torch import nn


def tied_names(members: Iterable[nn.Module]) -> list[str]:
    """Name the parameters that are one object in all members."""
    first, *others = (dict(m.named_parameters(remove_duplicate=False)) for m in members)
    return [
        name
        for name, parameter in first.items()
        if others and all(other.get(name) is parameter for other in others)
    ]


def tie_only(members: Iterable[nn.Module], names: Collection[str]) -> None:
    """Have all members use the first one's parameters of these names, and their own otherwise."""
    first, *others = members
    common = dict(first.named_parameters(remove_duplicate=False))
    for member in others:
        memo: dict[int, object] = {}  # It keeps the ties within one member.
        for name, parameter in list(member.named_parameters(remove_duplicate=False)):
            path, _, attribute = name.rpartition(".")
            if name in names and name in common:
                setattr(member.get_submodule(path), attribute, common[name])
            elif parameter is common.get(name):
                setattr(member.get_submodule(path), attribute, copy.deepcopy(parameter, memo))
