"""Giving a copy of a module the attributes that the user's module had at some step."""

import copy
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import Dataset

from torch_gen_est.base.reach import defines, is_user_module, module_of, own_attributes
from torch_gen_est.replica.iterators import is_iterator, is_substitute
from torch_gen_est.tape import HookValue


class AttributeSetter:
    """Writes one entry of ``StepContext.attributes`` into one module of a copy.

    Args:
        copy_value: Makes the copy's own version of a value that a hook set.
    """

    def __init__(self, module: nn.Module, copy_value: Callable[[Any], Any]) -> None:
        self._own, self._copy_value = vars(module), copy_value
        self._given: dict[Any, HookValue] = {}

    def apply(self, attributes: dict[Any, Any]) -> None:
        """Set the attributes. Containers are copied first, as they may be shared with the user."""
        own = self._own
        for name, value in attributes.items():
            kind = type(value)
            if kind is dict:
                own[name] = copy.copy(own[name]) if isinstance(own.get(name), dict) else {}
                own[name].update(value)
            elif kind is list:
                own[name] = list(value)
            elif kind is SimpleNamespace:
                own[name] = copy.copy(own[name] if hasattr(own.get(name), "__dict__") else value)
                vars(own[name]).update(vars(value))
            elif kind is not HookValue:
                own[name] = value
            elif self._given.get(name) is not value:
                # A hook's value is given only once, since the step may go on to change it.
                self._given[name] = value
                self._give(name, value)

    def _give(self, name: Any, hook_value: HookValue) -> None:
        if hook_value.owner is None:
            # A substitute goes by its name, so it serves for each new iterator in its place.
            if not (is_substitute(self._own.get(name)) and is_iterator(hook_value.value)):
                self._own[name] = self._copy_value(hook_value.value)
            return
        *way, last = name
        slots: Any = self._own
        with suppress(LookupError, TypeError):  # The step has rebuilt this copy's container.
            for key in way:
                owner = slots[key]
                slots = slots_of(owner)
            # A container that could not be copied is the user's own, and must not be written to.
            if owner is not hook_value.owner:
                slots[last] = self._copy_value(hook_value.value)


def slots_of(value: Any) -> Any:
    """The items of a dict or list, or the attributes of a plain object. None for anything else."""
    kind = type(value)
    if issubclass(kind, dict) or kind is list:
        return value
    if issubclass(kind, nn.Module | Dataset | Optimizer | type | Tensor):
        return None
    is_plain = is_record(kind) or is_user_module(module_of(kind))
    return own_attributes(value) if is_plain else None


def is_record(kind: type) -> bool:
    """Whether objects of this class do nothing but hold named values."""
    return issubclass(kind, SimpleNamespace | Namespace) or defines(kind, "__dataclass_fields__")
