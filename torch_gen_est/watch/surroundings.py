"""Telling in microseconds whether anything that a step can read has been set."""

from collections.abc import Iterable, Sequence
from itertools import chain
from operator import is_
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset
from torchmetrics import Metric

from torch_gen_est.base.private import edits
from torch_gen_est.base.reach import has_settings, is_user_module, named_globals, reachable

_MOST_SLOTS = 4000
_SMALL_ARRAY = 256


class Surroundings:
    """The attributes, containers, closures and global variables that ``roots`` lead to.

    Weights, buffers and the state of metrics are not among them.
    """

    _seen: tuple[list[Any], list[Any]]
    _unwieldy: bool

    def __init__(self, roots: Sequence[object]) -> None:
        self._roots = roots
        self._survey()

    def changed(self) -> bool:
        """Whether anything was set since the last call. In doubt it says yes."""
        if self._unwieldy:
            return True
        before, now = self._seen, self._look()
        self._seen = now
        if (
            len(before[0]) != len(now[0])
            or not all(map(is_, before[0], now[0]))
            or before[1] != now[1]
        ):
            self._stale = True
            return True
        if self._stale:  # What was set may lead elsewhere. Finding out waits for a quiet step.
            self._survey()
            return True
        return False

    def _survey(self) -> None:
        found = reachable(self._roots, (Metric, Dataset))
        modules = [value for value in found if isinstance(value, nn.Module)]
        own = {id(tensor) for m in modules for tensor in (*m.parameters(False), *m.buffers(False))}
        hooks = {
            id(v)
            for m in modules
            for k, v in vars(m).items()
            if k.endswith(("_hooks", "_with_kwargs", "_always_called", "_buffers"))
        }
        self._views: list[Iterable[Any]] = []
        self._names: list[tuple[Any, str]] = []
        self._cells: list[Any] = []
        for value in (value for value in found if id(value) not in hooks):
            kind = type(value)
            if kind is FunctionType:
                self._names += named_globals(value)
                self._cells += [cell for cell in value.__closure__ or () if _is_filled(cell)]
            elif issubclass(kind, dict | list):
                if len(value) <= _SMALL_ARRAY:
                    self._views.append(dict.values(value) if issubclass(kind, dict) else value)
            elif not issubclass(kind, Metric | Tensor) and _is_open(value):
                self._views.append(vars(value).values())
        self._numbers: list[Tensor | np.ndarray] = []
        slots = [
            *self._look()[0],
            *chain.from_iterable(v[:_SMALL_ARRAY] for v in found if type(v) is tuple),
        ]
        self._numbers = [v for v in slots if type(v) in (Tensor, np.ndarray) and id(v) not in own]
        self._seen, self._stale, self._unwieldy = self._look(), False, len(slots) > _MOST_SLOTS

    def _look(self) -> tuple[list[Any], list[Any]]:
        objects = [*chain.from_iterable(self._views)]
        objects += [scope.get(name) for scope, name in self._names]
        objects += [cell.cell_contents for cell in self._cells if _is_filled(cell)]
        return objects, [*map(stamp, self._numbers)]


def stamp(value: Any) -> object:
    """Changes when a tensor or a small array is edited in place, even through ``.data``."""
    if type(value) is np.ndarray:
        return value.size <= _SMALL_ARRAY and value.tobytes()
    if type(value) is not Tensor:
        return None
    small = value.is_cpu and value.layout == torch.strided and value.numel() <= _SMALL_ARRAY
    readable = small and value.dtype in (torch.float32, torch.float64, torch.int64)
    return edits(value), readable and value.numpy(force=True).tobytes()


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _is_open(value: object) -> bool:
    """Whether its attributes are the user's to set."""
    if isinstance(value, type):
        return is_user_module(value.__module__)
    return has_settings(type(value)) and hasattr(value, "__dict__")
