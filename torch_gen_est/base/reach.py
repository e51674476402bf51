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
# Values of these types refer to nothing of interest.
_DEAD_ENDS = frozenset({bool, int, float, str, bytes, type(None), torch.Tensor, np.ndarray})
# These classes belong to libraries, but users keep their own things in the attributes.
_HOLDERS = (torch.nn.Module, Dataset, SimpleNamespace, Namespace)
# These types wrap a function, and keep it and its arguments in some of the attributes below.
_WRAPPERS = (MethodType, BuiltinMethodType, staticmethod, classmethod, property, partial)
_WRAPPED = ("__self__", "__func__", "fget", "func", "args", "keywords")


def generators_near(roots: Iterable[object]) -> list[Any]:
    """List the random generators that can be reached from ``roots``."""
    return [value for value in reachable(roots) if type(value) in _GENERATORS]


def reachable(roots: Iterable[object], closed: tuple[type, ...] = ()) -> list[Any]:
    """List the objects that can be reached from ``roots``, nearest first.

    The search goes through attributes, containers and the variables that functions name.
    Nothing is called or imported. The code of libraries such as torch is not followed, nor is
    anything inside an object of a ``closed`` class.
    """
    queue = deque(roots)
    seen: dict[int, object] = {}
    while queue and len(seen) < limits.MOST_REACHED_OBJECTS:
        value = queue.popleft()
        if id(value) not in seen and type(value) not in _DEAD_ENDS:
            seen[id(value)] = value
            if type(value) not in _GENERATORS and not issubclass(type(value), closed):
                queue.extend(_neighbours(value))
    return list(seen.values())


def is_user_module(module: object) -> bool:
    """Whether the Python module of this name is outside all the libraries that we know."""
    return str(module).partition(".")[0] not in _LIBRARIES


def has_settings(kind: type) -> bool:
    """Whether objects of this class may hold the user's settings or generators as attributes."""
    # A frozen distribution of SciPy's holds its generator.
    holder = issubclass(kind, _HOLDERS) or kind.__module__.startswith("scipy.stats")
    return holder or is_user_module(kind.__module__)


def named_globals(function: FunctionType) -> list[tuple[dict[str, Any], str]]:
    """List the global variables that a function of the user's names, as ``(namespace, name)``.

    If it names a Python module of the user's, as in ``config.rate``, its names are looked up in
    that module too.
    """
    if not is_user_module(function.__globals__.get("__name__")):
        return []
    names = _names(function.__code__)
    scopes = [function.__globals__]
    seen_modules = set()
    found = []
    for scope in scopes:  # The list grows as modules are found.
        for name in names:
            if name not in scope:
                continue
            value = scope[name]
            if not issubclass(type(value), ModuleType):
                found.append((scope, name))
            elif id(value) not in seen_modules and is_user_module(value.__name__):
                seen_modules.add(id(value))
                scopes.append(object.__getattribute__(value, "__dict__"))
    return found


def _neighbours(value: Any) -> Iterator[object]:
    """Yield what ``value`` refers to directly.

    The tests are on its type, since ``isinstance`` may run a ``__class__`` property of the user's.
    """
    kind = type(value)
    if kind is FunctionType:
        yield from _enclosed(value)
        for scope, name in named_globals(value):
            yield scope[name]
    elif kind in _WRAPPERS:
        for name in _WRAPPED:
            yield getattr(value, name, None)
    elif issubclass(kind, type):
        for base in value.__mro__:
            if is_user_module(base.__module__):
                yield from vars(base).values()
    elif issubclass(kind, dict):
        yield from islice(dict.values(value), limits.LARGEST_SETTINGS)
    elif issubclass(kind, list | tuple):
        yield from islice(value, limits.LARGEST_SETTINGS)
    elif not issubclass(kind, ModuleType):
        yield kind
        if has_settings(kind):
            yield from _attributes(value)


def _attributes(value: object) -> Iterator[object]:
    """Yield the values in an object's ``__dict__`` and slots, without running any of its code."""
    with suppress(AttributeError):
        yield from object.__getattribute__(value, "__dict__").values()
    for base in type(value).__mro__:
        for slot in filter(inspect.ismemberdescriptor, vars(base).values()):
            with suppress(AttributeError):
                yield slot.__get__(value)


def _enclosed(function: FunctionType) -> Iterator[object]:
    """Yield a function's defaults and closure, where a decorator keeps the function it wraps."""
    yield function.__defaults__
    yield function.__kwdefaults__
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell may be empty.
            yield cell.cell_contents


def _names(code: CodeType) -> list[str]:
    """List the names of globals and attributes in some code, and in the functions inside it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if inspect.iscode(constant):
            names += _names(constant)
    return names
