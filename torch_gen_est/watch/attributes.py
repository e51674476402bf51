"""Reading the attributes of the user's modules before each step, for the copies to take on."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from operator import is_
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_gen_est.base import limits
from torch_gen_est.base.private import child_modules, edits
from torch_gen_est.replica.attributes import is_record, slots_of
from torch_gen_est.tape import HookValue

_NUMPY_SCALARS = (np.dtype(code).type for code in "?" + np.typecodes["AllInteger"] + "efd")
_PLAIN = frozenset({bool, int, float, str, *_NUMPY_SCALARS})
_PLAIN_OR_NONE = _PLAIN | {type(None)}
_TORCHS_ATTRIBUTES = frozenset(vars(nn.Module()))


class _Slot(NamedTuple):
    """An attribute, or an item inside one.

    Attributes:
        key: The attribute's name; for an item, the tuple of keys that leads to it.
        owner: The container that holds the item, or None for the attribute itself.
    """

    key: Any
    value: Any
    owner: Any


class Attributes:
    """Reads the attributes of some modules, and tells those that hooks set from the step's own.

    Plain values, such as numbers, always go to the copies. Any other value goes to them only if
    it was set between two steps, because one that the step made may hold the user's rows.

    Args:
        ignored: The names of the framework's own attributes.

    Attributes:
        version: A number that rises whenever an attribute has been set.
    """

    def __init__(self, modules: Sequence[nn.Module], ignored: Collection[str]) -> None:
        self.version = 0
        self._modules, self._ignored = modules, _TORCHS_ATTRIBUTES | set(ignored)
        self._hook_values: list[dict[Any, HookValue]] = [{} for _ in modules]
        self._current: list[dict[str, Any]] | None = None  # None once something has been set.
        self._remember_values()

    def have_changed(self) -> bool:
        """Whether anything was set since the last :meth:`read`."""
        objects = [*chain.from_iterable(map(dict.values, self._dicts)), *chain(*self._lists)]
        same = len(objects) == len(self._objects) and all(map(is_, objects, self._objects))
        if not same or [*map(stamp, self._editable)] != self._stamps:
            self._current = None
        return self._current is None

    def read(self) -> list[dict[str, Any]]:
        """Each module's attributes. They are read anew only if :meth:`have_changed` saw a need."""
        if self._current is None:
            self._current = list(
                map(self._read, self._modules, self._remembered, self._hook_values)
            )
            self.version += 1
            self._remember_values()
        return self._current

    def end_step(self) -> None:
        """Note that the step has returned, so that later changes count as a hook's."""
        if self.have_changed():
            self._remember_values()

    def _remember_values(self) -> None:
        """Note every slot's value, and the containers through which a change shows quickly."""
        slots = [list(self._slots(module)) for module in self._modules]
        self._remembered = [{s.key: (s.value, stamp(s.value)) for s in own} for own in slots]
        values = [slot.value for own in slots for slot in own]
        holders = [held for held in map(slots_of, values) if held is not None]
        holders = [held for held in holders if len(held) <= limits.LARGEST_SETTINGS]
        for module in self._modules:
            if not isinstance(module, Metric):
                holders += [vars(module), child_modules(module)]
        self._dicts = [held for held in holders if isinstance(held, dict)]
        self._lists = [held for held in holders if isinstance(held, list)]
        self._objects = [*chain.from_iterable(map(dict.values, self._dicts)), *chain(*self._lists)]
        self._editable = [value for value in values if type(value) in (Tensor, np.ndarray)]
        self._stamps = [*map(stamp, self._editable)]

    def _slots(self, module: nn.Module) -> Iterator[_Slot]:
        attributes = {} if isinstance(module, Metric) else vars(module)
        for name in attributes.keys() - self._ignored:
            yield _Slot(name, attributes[name], None)
            if type(attributes[name]) not in _PLAIN_OR_NONE:
                yield from _slots_inside(name, attributes[name])

    def _read(
        self, module: nn.Module, remembered: dict[Any, Any], hook_values: dict[Any, HookValue]
    ) -> dict[Any, Any]:
        found: dict[Any, Any] = {"training": module.training}
        for key, value, owner in self._slots(module):
            if owner is None and (plain := _plain_part(value)) is not None:
                found[key] = plain
                continue
            set_by_hook = not _is_unchanged(remembered.get(key), value)
            # A tensor of one number cannot hold rows, so it is passed on whoever changed it.
            is_number = owner is None and type(value) is Tensor and value.numel() == 1
            given = hook_values.get(key)
            new_number = is_number and not (
                given and _is_unchanged((given.source, given.stamp), value)
            )
            if set_by_hook or new_number:
                hook_values[key] = HookValue(_frozen(value), value, stamp(value), owner)
            if key in hook_values:
                found[key] = hook_values[key]
        return found


def stamp(value: Any) -> object:
    """A value that changes when a tensor or an array is edited in place, even through ``.data``.

    Of a large array it holds a sample, and of a large tensor only the count of its edits.
    """
    if type(value) is np.ndarray:
        return value.flat[:: value.size // limits.LARGEST_SETTINGS + 1].tobytes()
    if type(value) is not Tensor:
        return None
    small = (
        value.is_cpu and value.layout == torch.strided and value.numel() <= limits.LARGEST_SETTINGS
    )
    readable = small and value.dtype in (torch.float32, torch.float64, torch.int64)
    return edits(value), readable and value.numpy(force=True).tobytes()


def _plain_part(value: Any) -> Any:
    """A copy of the numbers, strings and flags in an attribute; None if it is of another kind."""
    kind = type(value)
    if issubclass(kind, dict) and len(value) <= limits.LARGEST_SETTINGS:
        return _plain_items(value)
    if kind in (list, tuple) and 0 < len(value) <= limits.LARGEST_SETTINGS:
        return value[:] if all(type(item) in _PLAIN_OR_NONE for item in value) else None
    if is_record(kind) and hasattr(value, "__dict__"):
        return SimpleNamespace(**_plain_items(vars(value)))
    return value if kind in _PLAIN else None


def _plain_items(mapping: dict[Any, Any]) -> dict[Any, Any]:
    return {key: item for key, item in mapping.items() if type(item) in _PLAIN_OR_NONE}


def _is_unchanged(remembered: tuple[Any, object] | None, value: object) -> bool:
    """Whether ``value`` is the remembered object, and still has the remembered stamp."""
    return remembered is not None and remembered[0] is value and remembered[1] == stamp(value)


def _frozen(value: Any) -> Any:
    """A copy of a tensor or an array, which a hook could later edit in place."""
    if type(value) is Tensor:
        return value.detach().clone()
    return value.copy() if type(value) is np.ndarray else value


def _slots_inside(name: str, value: Any) -> list[_Slot]:
    """Every item that an attribute holds, at any depth. None are given if it holds much data."""
    found = [_Slot((name,), value, None)]
    room, seen = limits.LARGEST_SETTINGS, set()
    for keys, holder, _ in found:  # The list grows as containers are opened.
        if type(holder) in (Tensor, np.ndarray):
            room -= math.prod(holder.shape)
        elif type(holder) not in _PLAIN_OR_NONE and id(holder) not in seen:
            seen.add(id(holder))
            slots = slots_of(holder) or {}
            room -= len(slots)
            if room >= 0:
                items = slots.items() if isinstance(slots, dict) else enumerate(slots)
                found += [_Slot((*keys, key), item, holder) for key, item in items]
        if room < 0:
            return []
    return found[1:]
