"""Finding what some code can reach, such as random generators of the user's own.

Nothing here runs code of the user's. An object may answer for its own ``__class__`` or
``__dict__``, and a metaclass for a class's hash or attributes. So the tests are on ``type(value)``,
and attributes are read through the interpreter's own descriptors.
"""

import random
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from torch_gen_est.base import limits

_GENERATORS = (np.random.Generator, np.random.RandomState, torch.Generator, random.Random)
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "pandas", "scipy", "sklearn"}
_LIBRARIES |= {"torch", "torchmetrics", "torch_gen_est"}
_LIBRARIES |= {"lightning", "pytorch_lightning", "lightning_fabric", "lightning_utilities"}
# Under pytest, a function with an ``assert`` names a module of pytest's, and so all of its state.
_LIBRARIES |= {"pytest", "_pytest"}
# Values of these types refer to nothing of interest. The types are listed by their ids.
_DEAD_ENDS = frozenset(
    map(id, (bool, int, float, str, bytes, type(None), torch.Tensor, np.ndarray))
)
# These classes belong to libraries, but users keep their own things in the attributes.
_HOLDERS = (torch.nn.Module, Dataset, SimpleNamespace, Namespace)
# These types wrap a function, and keep it and its arguments in the attributes that are listed.
_WRAPPERS = {
    id(MethodType): ("__self__", "__func__"),
    id(BuiltinMethodType): ("__self__",),
    id(MethodWrapperType): ("__self__",),
    id(staticmethod): ("__func__",),
    id(classmethod): ("__func__",),
    id(property): ("fget",),
    id(partial): ("func", "args", "keywords"),
}
_bases = vars(type)["__mro__"].__get__
_members = vars(type)["__dict__"].__get__


class Reference(NamedTuple):
    """One reference from an object to another.

    Attributes:
        way: How ``holder`` keeps ``value`` under ``key``. A *variable* is an item of a dict that
            code knows by its name, and a *member* is an attribute of a class.
        holder: The dict, sequence, class or other object that has the reference.
        name: The name of the variable or attribute. It is empty for a container's item.
    """

    way: Literal["item", "variable", "member", "attribute"]
    holder: Any
    key: Any
    value: Any
    name: str = ""


def generators_near(roots: Iterable[object]) -> list[Any]:
    """List the random generators that can be reached from ``roots``."""
    return [value for value in reachable(roots) if _is_generator(value)]


def reachable(roots: Iterable[object], closed: tuple[type, ...] = ()) -> list[Any]:
    """List the objects that can be reached from ``roots``, nearest first.

    The search goes through attributes, containers and the variables that functions name.
    Nothing is called or imported. The code of libraries such as torch is not followed, nor is
    anything inside an object of a ``closed`` class.
    """
    return [value for value, _ in explore(roots, lambda value: issubclass(type(value), closed))]


def explore(
    roots: Iterable[object],
    is_closed: Callable[[Any], bool] = lambda value: False,
    is_open: Callable[[Any], bool] = lambda value: False,
) -> Iterator[tuple[Any, list[Reference]]]:
    """Yield each object that :func:`reachable` lists, with its links to other objects.

    Args:
        is_closed: Whether to stay out of an object.
        is_open: Whether to follow an object's attributes, even if its class is a library's.
    """
    queue = deque(roots)
    seen: dict[int, object] = {}
    while queue and len(seen) < limits.MOST_REACHED_OBJECTS:
        value = queue.popleft()
        if id(value) in seen or id(type(value)) in _DEAD_ENDS:
            continue
        seen[id(value)] = value
        links: list[Reference] = []
        # An object that cannot be read, say as another thread is changing it, leads no further.
        with suppress(Exception):
            if not (_is_generator(value) or is_closed(value)):
                links.extend(_links(value, is_open(value)))
        queue.extend(link.value for link in links)
        yield value, links


def is_user_module(module: object) -> bool:
    """Whether the Python module of this name is outside all the libraries that we know."""
    return type(module) is not str or module.partition(".")[0] not in _LIBRARIES


def module_of(kind: type) -> str:
    """Name the Python module that defines a class. The name is empty if the class gives none."""
    with suppress(AttributeError):
        name = vars(type)["__module__"].__get__(kind)
        if type(name) is str:
            return name
    return ""


def defines(kind: type, name: str) -> bool:
    """Whether a class or one of its bases has a member of this name."""
    return any(name in _members(base) for base in _bases(kind))


def own_attributes(value: object) -> dict[str, Any] | None:
    """Return an object's real ``__dict__``, or None if it has none that can be read safely."""
    for base in _bases(type(value)):
        descriptor: Any = _members(base).get("__dict__")
        if type(descriptor) is GetSetDescriptorType or type(descriptor) is MemberDescriptorType:
            with suppress(AttributeError, TypeError):
                found = descriptor.__get__(value)
                return found if issubclass(type(found), dict) else None
    return None


def has_settings(kind: type) -> bool:
    """Whether objects of this class may hold the user's settings or generators as attributes."""
    module = module_of(kind)
    # A frozen distribution of SciPy's holds its generator.
    return issubclass(kind, _HOLDERS) or module.startswith("scipy.stats") or is_user_module(module)


def named_globals(function: FunctionType) -> list[tuple[dict[str, Any], str]]:
    """List the global variables that a function of the user's names, as ``(namespace, name)``.

    If it names a Python module of the user's, as in ``config.rate``, its names are looked up in
    that module too.
    """
    if not is_user_module(function.__globals__.get("__name__")):
        return []
    names = [name for code in code_in(function.__code__) for name in code.co_names]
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
            elif id(value) not in seen_modules:
                seen_modules.add(id(value))
                variables = own_attributes(value) or {}
                if is_user_module(variables.get("__name__")):
                    scopes.append(variables)
    return found


def code_in(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if type(constant) is CodeType:
            yield from code_in(constant)


def _is_generator(value: object) -> bool:
    kind = type(value)
    return any(kind is generator for generator in _GENERATORS)


def _links(value: Any, is_open: bool) -> Iterator[Reference]:
    """Yield what ``value`` refers to directly."""
    kind = type(value)
    if kind is FunctionType:
        yield from _variables(value)
    elif id(kind) in _WRAPPERS:
        for name in _WRAPPERS[id(kind)]:
            yield Reference("attribute", value, name, getattr(value, name))
    elif issubclass(kind, type):
        for base in _bases(value):
            if is_user_module(module_of(base)):
                yield from _named("member", base, _members(base))
    elif not issubclass(kind, ModuleType):
        yield from _items(value)
        if is_open or has_settings(kind):
            yield Reference("attribute", value, "__class__", kind)
            yield from _attributes(value)


def _items(value: Any) -> Iterator[Reference]:
    """Yield the first items of a container, past any methods that a subclass overrides."""
    items: Iterable[tuple[Any, Any]] = ()
    if issubclass(type(value), dict):
        items = dict.items(value)
    for sequence in (list, tuple, deque, set, frozenset):
        if issubclass(type(value), sequence):
            items = enumerate(sequence.__iter__(value))
    for key, item in islice(items, limits.LARGEST_SETTINGS):
        yield Reference("item", value, key, item)


def _attributes(value: object) -> Iterator[Reference]:
    """Yield the values in an object's ``__dict__`` and slots."""
    attributes = own_attributes(value) or {}
    yield from _named("variable", attributes, attributes)
    for base in _bases(type(value)):
        for name, slot in _members(base).items():
            if type(slot) is MemberDescriptorType and name != "__dict__":
                with suppress(AttributeError):  # The slot may be empty.
                    yield Reference("attribute", value, name, slot.__get__(value), name)


def _named(
    way: Literal["variable", "member"], holder: Any, values: Mapping[str, Any]
) -> list[Reference]:
    return [Reference(way, holder, name, value, name) for name, value in values.items()]


def _variables(function: FunctionType) -> Iterator[Reference]:
    """Yield a function's defaults, closure and globals. A decorator encloses what it wraps."""
    for name in ("__defaults__", "__kwdefaults__"):
        if defaults := getattr(function, name):
            yield Reference("attribute", function, name, defaults, f"{function.__name__}.{name}")
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell may be empty.
            yield Reference("attribute", cell, "cell_contents", cell.cell_contents, name)
    for scope, name in named_globals(function):
        yield Reference("variable", scope, name, scope[name], name)
