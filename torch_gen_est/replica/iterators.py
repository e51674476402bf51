"""Keeping the copies from using up the user's iterators.

While the user's code runs for us, each iterator that it can reach is replaced by a substitute.
If the iterator can be *forked*, so that a second one gives the same items and the first does not
move, the substitute gives what the user's own step got. Otherwise drawing from it is refused.
"""

import copy
import itertools
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import BuiltinMethodType, MethodType, MethodWrapperType
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_gen_est.base import limits
from torch_gen_est.base.errors import UnsupportedSetupError, refusal, warn
from torch_gen_est.base.nest import walk
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.base.reach import (
    Reference,
    defines,
    explore,
    is_user_module,
    module_of,
    own_attributes,
)
from torch_gen_est.replica.inert import is_writer

# Iterators of these types run no other code, and ``__reduce__`` gives their whole state.
_FORKABLE = {id(type(iterator)) for iterator in (iter([0]), iter((0,)), iter(range(1)))}
_FORKABLE |= set(map(id, (itertools.count, itertools.cycle, itertools.repeat, enumerate, zip)))
_SCALARS = set(map(id, (bool, int, float, str, type(None))))
_METHODS = (MethodType, BuiltinMethodType, MethodWrapperType)
# The user's iterator is at the end of a path. Each of its links comes with the object that has it.
_Path = list[tuple[Any, Reference]]


class Iterators:
    """The iterators that can be reached from ``roots``, each known by a name.

    Attributes:
        found: Whether there are any.
        drawn: Whether our runs of the user's code have drawn from a fork.
    """

    def __init__(self, roots: Iterable[object]) -> None:
        self._roots = list(roots)
        self._substitutes: dict[str, _Substitute] = {}
        self._hidden = self.drawn = False
        self._forks: dict[str, Any] = {}  # What each substitute draws from.
        self._refusal: UnsupportedSetupError | None = None
        self._warned = False
        self._thread = threading.get_ident()
        self._search()

    def positions(self) -> dict[str, Any]:
        """Fork each iterator that allows it, as it now stands."""
        if self._is_outdated():
            self._search()
        return _forks_of({name: paths[0][-1][1].value for name, paths in self._paths.items()})

    def rewind(self, positions: dict[str, Any]) -> None:
        """Have the substitutes go on from these :meth:`positions`, which stay as they are."""
        self._forks = _forks_of(positions)

    def substitutes_in(self, value: object) -> dict[int, Any]:
        """Make a ``deepcopy`` memo with a substitute for each iterator in ``value``."""
        known = {id(paths[0][-1][1].value): name for name, paths in self._paths.items()}
        return {
            id(found): self._substitute(known.get(id(found), type(found).__name__), found)
            for found, _ in explore([value], lambda part: issubclass(type(part), nn.Module))
            if is_iterator(found)
        }

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """A context in which the user's objects hold substitutes in place of their iterators."""
        if self._hidden:
            yield
            return
        self._forks, self._refusal = self.positions(), None
        self._thread = threading.get_ident()
        with ExitStack() as undo:
            undo.callback(setattr, self, "_hidden", False)
            self._hidden = True
            for name, paths in self._paths.items():
                for path in paths:
                    _replace(path, self._substitute(name, path[-1][1].value), undo)
            undo.callback(self._take_back_new)
            yield
        if self._refusal:  # The user's code may have caught it.
            raise self._refusal

    def draw(self, name: str, real: Any) -> Any:
        """Give the next item of the substitute for ``real``."""
        if threading.get_ident() != self._thread:  # A thread of the user's own is drawing.
            return next(real)
        if name not in self._forks:
            self._refusal = _used_up(name)
            raise self._refusal
        self.drawn = True
        item = next(self._forks[name])
        if not self._warned and _count_numbers(item) > limits.MOST_SCHEDULED_NUMBERS:
            self._warned = True
            warn(
                f"The step draws data from the iterator {name}, and the copies get the same items. "
                "If they come from the training rows, the estimate is too low: take them from the "
                "batch instead."
            )
        return item

    def _take_back_new(self) -> None:
        """Refuse an iterator that a copy has started in a place that it shares with the user."""
        for link in self._watched:
            if link.value is None:
                with suppress(LookupError, AttributeError, ValueError):
                    if (value := _read(link)) is not None and is_iterator(value):
                        _write(link, None)
                        self._refusal = _used_up(link.name or repr(link.key))

    def _substitute(self, name: str, real: object) -> "_Substitute":
        """Return the substitute of this name. The copies keep it when ``real`` is renewed."""
        if name not in self._substitutes:
            self._substitutes[name] = _Substitute(real, _owner=self, _name=name)
        self._substitutes[name].__wrapped__ = real
        return self._substitutes[name]

    def _search(self) -> None:
        """Find the iterators, and the places where a later one would show."""
        incoming: dict[int, _Path] = {}
        iterators = []
        self._watched: list[Reference] = []
        self._sizes: list[tuple[dict[str, Any], int]] = []
        for value, links in explore(self._roots):
            if is_iterator(value):
                iterators.append(value)
            if links and (attributes := own_attributes(value)) is not None:
                self._sizes.append((attributes, len(attributes)))
            for link in links:
                if link.value is None and (link.name or type(link.key) is str):
                    self._watched.append(link)
                incoming.setdefault(id(link.value), []).append((value, link))
        roots = set(map(id, self._roots))
        self._paths: dict[str, list[_Path]] = {}
        for iterator in iterators:
            if paths := _paths_to(iterator, incoming, roots):
                name = _name(paths[0])
                while name in self._paths:
                    name += "'"
                self._paths[name] = paths
                self._watched += [link for path in paths for _, link in path if _is_settable(link)]
        # A slot that a subclass shadows would seem to have changed at every look.
        self._watched = [link for link in self._watched if _reads_back(link)]
        self.found = bool(self._paths)

    def _is_outdated(self) -> bool:
        """Whether an object has gained an attribute, or a watched place holds something else."""
        for attributes, size in self._sizes:
            if len(attributes) > size:
                return True
        try:
            for link in self._watched:
                value = _read(link)
                leads_nowhere = id(type(value)) in _SCALARS or type(value) is Tensor
                if value is not link.value and not (link.value is None and leads_nowhere):
                    return True
        except (LookupError, AttributeError, ValueError):
            return True
        return False


class _Substitute(Proxy):
    """Takes the place of one iterator of the user's, in their objects and in the copies."""

    def __iter__(self) -> "_Substitute":
        return self

    def __next__(self) -> Any:
        return self._owner.draw(self._name, self.__wrapped__)

    def __len__(self) -> int:
        return len(self.__wrapped__)

    def __bool__(self) -> bool:
        return bool(self.__wrapped__)

    def __getattr__(self, name: str) -> Any:
        """Read the iterator's attribute. Its methods are bound to this substitute instead."""
        value = super().__getattr__(name)
        if type(value) is MethodType and value.__self__ is self.__wrapped__:
            return MethodType(value.__func__, self)
        if type(value) is BuiltinMethodType and name in ("send", "throw", "close"):
            return lambda *_: next(self)
        return value

    def __deepcopy__(self, memo: object) -> "_Substitute":
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A saved copy of the model, as in an ensemble, gets an empty iterator."""
        return iter, ((),)


def is_iterator(value: object) -> bool:
    """Whether ``next`` can use this object up. Layers and files are copied in ways of their own."""
    kind = type(value)
    return defines(kind, "__next__") and not (
        issubclass(kind, nn.Module | _Substitute) or is_writer(value)
    )


def is_substitute(value: object) -> bool:
    """Whether this is what a copy has in place of an iterator of the user's."""
    return type(value) is _Substitute


def _used_up(name: str) -> UnsupportedSetupError:
    return refusal(
        f"your code draws from the iterator {name}, which the copies of the model would use up, "
        "and so change your training",
        "call next() in on_train_batch_start (in a plain loop, before tracker.batch), and keep the "
        "item in an attribute of the model for the step to read",
    )


def _forks_of(iterators: dict[str, Any]) -> dict[str, Any]:
    forks = {}
    for name, iterator in iterators.items():
        with suppress(TypeError, DeprecationWarning):  # Newer Pythons do not copy ``itertools``.
            forks[name] = _fork(iterator)
    return forks


def _fork(iterator: Any) -> Any:
    """Make a second iterator with the same items to come, or raise ``TypeError``."""
    kind = type(iterator)
    if id(kind) in _FORKABLE:
        make, arguments, *state = iterator.__reduce__()
        fork = make(*(_fork(part) if is_iterator(part) else part for part in arguments))
        if state and state[0] is not None:
            # The state of a cycle has the list of its items so far, to which the fork will add.
            is_cycle = kind is itertools.cycle
            fork.__setstate__((list(state[0][0]), state[0][1]) if is_cycle else state[0])
        return fork
    attributes = own_attributes(iterator)
    if is_user_module(module_of(kind)) and attributes and all(map(_is_plain, attributes.values())):
        fork = object.__new__(kind)
        vars(fork).update(copy.deepcopy(attributes))
        return fork
    raise TypeError("This iterator cannot be forked.")


def _is_plain(value: Any) -> bool:
    """Whether this is a number or a string, or a short list of them."""
    if type(value) is list or type(value) is tuple:
        return len(value) <= limits.LARGEST_SETTINGS and all(id(type(v)) in _SCALARS for v in value)
    return id(type(value)) in _SCALARS


def _count_numbers(item: object) -> int:
    arrays = (part for _, part in walk(item) if issubclass(type(part), Tensor | np.ndarray))
    return sum(math.prod(array.shape) for array in arrays)


def _paths_to(value: object, incoming: dict[int, _Path], roots: set[int]) -> list[_Path]:
    """List a path for each place that holds ``value``, or holds a tuple or a method with it."""
    paths = []
    for owner, link in incoming.get(id(value), []):
        if not _is_settable(link):
            paths += [[*path, (owner, link)] for path in _paths_to(owner, incoming, roots)]
            continue
        path = [(owner, link)]
        while id(path[0][0]) not in roots:  # The first link to an object is the nearest to a root.
            path.insert(0, incoming[id(path[0][0])][0])
        paths.append(path)
    return paths


def _name(path: _Path) -> str:
    """Name an iterator as code would, from the last variable or attribute on its path."""
    name, in_wrapper = "", False
    for _, link in path:
        if link.name:
            name, in_wrapper = link.name, False
        elif link.way != "item":
            in_wrapper = True
        elif not in_wrapper and id(type(link.key)) in _SCALARS:
            name += f"[{link.key!r}]"
    return name


def _is_settable(link: Reference) -> bool:
    if link.way == "item":
        return issubclass(type(link.holder), dict | list | deque)
    return bool(link.name)


def _replace(path: _Path, new: Any, undo: ExitStack) -> None:
    """Put ``new`` at the end of a path. Tuples and methods on the way are rebuilt around it."""
    last = max(place for place, (_, link) in enumerate(path) if _is_settable(link))
    link = path[last][1]
    old = _read(link)
    with suppress(AttributeError, TypeError):  # Some attributes of built-in types are read-only.
        _write(link, _rebuilt(old, [inner.key for _, inner in path[last + 1 :]], new))
        undo.callback(_write, link, old)


def _rebuilt(value: Any, keys: list[Any], new: Any) -> Any:
    """Return an immutable ``value`` with ``new`` in place of the part that ``keys`` lead to."""
    if not keys:
        return new
    key, kind = keys[0], type(value)
    if issubclass(kind, tuple):
        items = list(tuple.__iter__(value))
        items[key] = _rebuilt(items[key], keys[1:], new)
        return tuple.__new__(kind, items)
    if kind is partial:
        parts = {"func": value.func, "args": value.args}
        parts[key] = _rebuilt(parts[key], keys[1:], new)
        return partial(parts["func"], *parts["args"], **value.keywords)
    return getattr(new, value.__name__) if issubclass(kind, _METHODS) else value


def _read(link: Reference) -> Any:
    if link.way == "attribute":
        return object.__getattribute__(link.holder, link.key)
    if link.way == "member":
        return type.__getattribute__(link.holder, "__dict__")[link.key]
    return _container_type(link).__getitem__(link.holder, link.key)


def _reads_back(link: Reference) -> bool:
    """Whether reading a link's place gives the value that the search found there."""
    with suppress(LookupError, AttributeError, ValueError):
        return _read(link) is link.value
    return False


def _write(link: Reference, value: object) -> None:
    if link.way == "attribute":
        object.__setattr__(link.holder, link.key, value)
    elif link.way == "member":
        type.__setattr__(link.holder, link.key, value)
    else:
        _container_type(link).__setitem__(link.holder, link.key, value)


def _container_type(link: Reference) -> Any:
    """Return the built-in class of a link's holder, whose methods run no code of the user's."""
    kind = type(link.holder)
    return dict if issubclass(kind, dict) else list if issubclass(kind, list) else deque
