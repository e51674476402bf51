"""Finding what some code can reach, such as random generators of the user's own."""

import inspect
import random
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from torch_gen_est.base import limits

_GENERATORS = (np.random.Generator, np.random.RandomState, torch.Generator, random.Random)
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "pandas", "scipy", "sklearn"}
_LIBRARIES |= {"torch", "torchmetrics", "torch_gen_est"}
_LIBRARIES |= {"lightning", "pytorch_lightning", "lightning_fabric", "lightning_utilities"}
_DEAD_ENDS = frozenset({bool, int, float, str, bytes, type(None), torch.Tensor, np.ndarray})
_HOLDERS = (torch.nn.Module, Dataset, SimpleNamespace, Namespace)


def generators_near(roots: Iterable[object]) -> list[Any]:
    return [value for value in reachable(roots) if type(value) in _GENERATORS]


def reachable(roots: Iterable[object], closed: tuple[type, ...] = ()) -> list[Any]:
    """Search, nearest first, through attributes, containers and the variables that code names.

    Nothing is called or imported. The code of libraries such as torch is not followed, nor is
    anything inside an object of a ``closed`` class.
    """
    queue, seen = deque(roots), dict[int, object]()
    while queue and len(seen) < limits.MOST_REACHED_OBJECTS:
        value = queue.popleft()
        if id(value) not in seen and type(value) not in _DEAD_ENDS:
            seen[id(value)] = value
            if type(value) not in _GENERATORS and not issubclass(type(value), closed):
                queue.extend(_neighbours(value))
    return list(seen.values())


def is_user_module(module: object) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def has_settings(kind: type) -> bool:
    """Whether the attributes of such an object are worth looking at."""
    holder = issubclass(kind, _HOLDERS) or kind.__module__.startswith("scipy.stats")
    return holder or is_user_module(kind.__module__)


def named_globals(function: FunctionType) -> list[tuple[dict[str, Any], str]]:
    """The globals that the user's code names, and what it names inside modules among them."""
    if not is_user_module(function.__globals__.get("__name__")):
        return []
    names, scopes, seen, found = _names(function.__code__), [function.__globals__], set(), []
    for scope in scopes:
        for name in (name for name in names if name in scope):
            if not issubclass(type(value := scope[name]), ModuleType):
                found.append((scope, name))
            elif id(value) not in seen and is_user_module(value.__name__):
                seen.add(id(value))
                scopes.append(object.__getattribute__(value, "__dict__"))
    return found


def _neighbours(value: Any) -> Iterator[object]:
    kind = type(value)
    if kind is FunctionType:
        yield from _enclosed(value)
        yield from (scope[name] for scope, name in named_globals(value))
    elif kind in (MethodType, BuiltinMethodType, staticmethod, classmethod, property, partial):
        names = "__self__", "__func__", "fget", "func", "args", "keywords"
        yield from (getattr(value, name, None) for name in names)
    elif issubclass(kind, type):
        for base in value.__mro__:
            yield from vars(base).values() if is_user_module(base.__module__) else ()
    elif issubclass(kind, dict):
        yield from islice(dict.values(value), limits.LARGEST_SETTINGS)
    elif issubclass(kind, list | tuple):
        yield from islice(value, limits.LARGEST_SETTINGS)
    elif not issubclass(kind, ModuleType):
        yield kind
        if has_settings(kind):
            yield from _attributes(value)


def _attributes(value: object) -> Iterator[object]:
    with suppress(AttributeError):
        yield from object.__getattribute__(value, "__dict__").values()
    for base in type(value).__mro__:
        for slot in filter(inspect.ismemberdescriptor, vars(base).values()):
            with suppress(AttributeError):
                yield slot.__get__(value)


def _enclosed(function: FunctionType) -> Iterator[object]:
    """A decorator's wrapper encloses the function that it wraps."""
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # An empty cell.
            yield cell.cell_contents


def _names(code: CodeType) -> list[str]:
    inner = (name for part in code.co_consts if inspect.iscode(part) for name in _names(part))
    return [*code.co_names, *inner]
