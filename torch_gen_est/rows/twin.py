"""Copying a data set, so that reading the copy leaves the user's own as it is."""

import copy
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import MethodType
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset

from torch_gen_est.base import limits
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.base.reach import defines, has_settings, own_attributes

_MAPPINGS = (dict, OrderedDict, defaultdict)
_SEQUENCES = (list, tuple, set, deque)


@contextmanager
def twin_of(dataset: Any) -> Iterator[Any]:
    """A context with a copy of the data set's own objects, containers, arrays and iterators.

    Unlike ``copy.deepcopy``, this never fails and its cost is bounded. It shares all else: open
    files, memory maps, random generators, models, and whatever is too large.
    """
    copier = _Copier()
    try:
        yield copier.copy(dataset)
    finally:
        # An ``lru_cache`` on a method keeps its object alive, and would keep these arrays too.
        for twin in copier.datasets:
            vars(twin).clear()


class _Copier:
    def __init__(self) -> None:
        self.datasets: list[Any] = []
        self._copies: dict[int, Any] = {}
        self._bytes_left = limits.MOST_BYTES_OF_A_TWIN

    def copy(self, value: Any) -> Any:
        if id(value) not in self._copies and len(self._copies) < limits.MOST_REACHED_OBJECTS:
            self._copies[id(value)] = value  # It is shared, unless the next lines succeed.
            with suppress(Exception):
                self._copies[id(value)] = self._new(value)
        return self._copies.get(id(value), value)

    def _new(self, value: Any) -> Any:
        kind = type(value)
        if kind in (Tensor, np.ndarray):
            return self._array(value)
        if kind in _MAPPINGS:
            mapping = copy.copy(value)
            mapping.update({key: self.copy(item) for key, item in value.items()})
            return mapping
        if kind in _SEQUENCES:
            items = map(self.copy, value)
            return deque(items, value.maxlen) if kind is deque else kind(items)
        if issubclass(kind, Proxy):  # One of ours may stand in for an iterator at this moment.
            return self.copy(value.__wrapped__)
        if kind is MethodType:
            return MethodType(value.__func__, self.copy(value.__self__))
        if issubclass(kind, Iterator) and not has_settings(kind):
            return copy.deepcopy(value)
        # A copy with a ``__del__`` would close the files that it shares.
        if has_settings(kind) and not (issubclass(kind, nn.Module) or defines(kind, "__del__")):
            return self._object(value)
        return value

    def _array(self, value: Any) -> Any:
        if value.nbytes > self._bytes_left:
            return value
        self._bytes_left -= value.nbytes
        return value.clone() if isinstance(value, Tensor) else value.copy()

    def _object(self, value: Any) -> Any:
        """Copy an object whose state is all in its ``__dict__``, without running its code."""
        attributes = own_attributes(value)
        has_slots = any(vars(base).get("__slots__") for base in type(value).__mro__)
        if attributes is None or has_slots:
            return value
        twin = self._copies[id(value)] = object.__new__(type(value))
        vars(twin).update({name: self.copy(held) for name, held in attributes.items()})
        if issubclass(type(twin), Dataset):
            self.datasets.append(twin)
        return twin
