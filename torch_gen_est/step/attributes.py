"""Throw-away versions of an object's attributes, for the user's code to write to."""

import copy
import inspect
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.base.randomness import GENERATORS

CONTAINERS = (list, dict, set, deque)
MUTABLE = (*CONTAINERS, Tensor, np.ndarray)
# An array or a container of more entries is taken to be data, which a step only reads. A layer's
# arrays may be larger than other objects', as the confusion matrix of a thousand classes is.
LARGEST_ARRAY, LARGEST_LAYER_ARRAY = 1 << 16, 1 << 20
_LONGEST_OPENED_CONTAINER = 100
# A snapshot is taken at every batch, so it copies only smaller arrays, and opens shorter dicts.
_LARGEST_IN_SNAPSHOT, _LONGEST_IN_SNAPSHOT = 1 << 14, 32
# The classes of these packages keep no state of the user's own that a step would write to.
_LIBRARIES = {"builtins", "torch", "lightning", "pytorch_lightning", "lightning_fabric", "numpy"}
_LIBRARIES |= {"pandas", "logging", "functools", "threading", "enum", "pathlib"}


def is_own(kind: type) -> bool:
    """Whether a class is the user's own, or that of a library built on torch."""
    return str(kind.__module__).partition(".")[0] not in _LIBRARIES


def is_writer(kind: type) -> bool:
    """Whether this is a class of files or of TensorBoard's writers."""
    return hasattr(kind, "write") or hasattr(kind, "add_scalar")


def is_helper(value: object) -> bool:
    """Whether this is an object such as a meter or a metric, which a step may update."""
    kind: type = type(value)
    return _is_helper_class(kind)


@lru_cache(maxsize=1024)
def _is_helper_class(kind: type) -> bool:
    others = (type, ModuleType, Dataset, Optimizer, LRScheduler, *MUTABLE, *GENERATORS)
    is_plain = not (issubclass(kind, others) or is_writer(kind) or hasattr(kind, "__next__"))
    return is_plain and is_own(kind) and kind.__dictoffset__ != 0


def with_items(values: list[Any]) -> list[Any]:
    """Return the values, followed by the items of those that are short lists or dicts."""
    found = list(values)
    for value in values:
        if isinstance(value, (list, dict)) and len(value) <= _LONGEST_OPENED_CONTAINER:
            found += value.values() if isinstance(value, dict) else value
    return found


def copy_entries(states: list[dict[Any, Any]], skipped: frozenset[str]) -> None:
    """Replace each container or small array among the dicts' values by a copy, for a snapshot.

    A short dict is opened too, as a schedule may be written into a nested configuration.
    """
    for state in states:
        for name in state.keys() - skipped:
            value = state[name]
            if isinstance(value, CONTAINERS):
                value = state[name] = copy.copy(value)
            elif isinstance(value, MUTABLE):
                value = state[name] = shallow_copy(value, _LARGEST_IN_SNAPSHOT)
            if isinstance(value, dict) and 0 < len(value) <= _LONGEST_IN_SNAPSHOT:
                for key, item in value.items():
                    if isinstance(item, MUTABLE):
                        value[key] = shallow_copy(item, _LARGEST_IN_SNAPSHOT)


def shallow_copy(value: Any, largest: int) -> Any:
    """Copy a container but not its items, or an array of up to ``largest`` entries."""
    if isinstance(value, CONTAINERS):
        return copy.copy(value)
    if isinstance(value, np.ndarray):
        return value.copy() if value.size <= largest else value
    is_small = type(value) is Tensor and value.numel() <= largest
    return value.detach().clone() if is_small else value


def scratch(
    value: Any, stand_in: Callable[[Any], Any], largest: int = LARGEST_ARRAY, depth: int = 3
) -> Any:
    """Return what the user's code gets in place of an attribute's value, and may spoil.

    Containers and arrays are copied, down to ``depth`` levels. Any other object is replaced by
    whatever ``stand_in`` gives for it.

    >>> history = {"loss": [1.0]}
    >>> scratch(history, stand_in=lambda value: value)["loss"].append(2.0)
    >>> history
    {'loss': [1.0]}
    """
    if value is None or isinstance(value, (int, float, str, nn.Module)):
        return value
    if not isinstance(value, MUTABLE):
        return stand_in(value)
    new = shallow_copy(value, largest)
    if depth and isinstance(value, (list, dict)) and len(value) <= _LONGEST_OPENED_CONTAINER:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            replaced = scratch(item, stand_in, largest, depth - 1)
            if replaced is not item:
                new[key] = replaced
    return new


class Sink:
    """Accepts any call and does nothing. It takes the place of a log, a file or a writer."""

    def __getattr__(self, name: str) -> "Sink":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __getitem__(self, key: object) -> "Sink":
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> "Sink":
        return self


class IteratorGuard:
    """Takes the place of an iterator, since a draw from the real one could not be undone."""

    def __iter__(self) -> "IteratorGuard":
        return self

    def __next__(self) -> Any:
        raise refusal(
            "the training step calls next() on an iterator, which cannot be repeated",
            "call next() in on_train_batch_start, and keep the item on the module",
        )


def idle(stepper: Any) -> Proxy:
    """Return a stand-in for an optimizer or a scheduler that can be read, but changes nothing."""
    optimizer = stepper if isinstance(stepper, Optimizer) else stepper.optimizer
    groups = [dict(group) for group in optimizer.param_groups]
    shared = {"param_groups": groups, "step": _call_closure, "toggle_model": empty_block}
    return _Idle(stepper, optimizer=_Idle(optimizer, **shared), **shared)


def empty_block(*args: Any, **kwargs: Any) -> nullcontext[None]:
    """Takes the place of a method that is used in a ``with`` statement."""
    return nullcontext()


class _Idle(Proxy):
    """A proxy whose methods do nothing, except those that only read."""

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        only_reads = name.startswith(("get_", "__")) or name == "state_dict"
        return _call_closure if inspect.ismethod(value) and not only_reads else value


def _call_closure(*args: Any, **kwargs: Any) -> Any:
    """Takes the place of an optimizer's method. A closure is still called, for its loss."""
    closure = kwargs.get("closure", args[0] if args else None)
    return closure() if inspect.isfunction(closure) else Sink()
