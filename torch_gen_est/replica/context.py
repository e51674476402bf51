"""What a training step can see at one batch, other than its rows and the weights."""

import math
from argparse import Namespace
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, is_dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import Dataset
from torchmetrics import Metric

from torch_gen_est.base import limits
from torch_gen_est.base.reach import is_user_module
from torch_gen_est.watch.surroundings import Surroundings, stamp

_NUMPY_SCALARS = (np.dtype(code).type for code in "?" + np.typecodes["AllInteger"] + "efd")
_PLAIN = frozenset({bool, int, float, str, *_NUMPY_SCALARS})
_ITEMS = _PLAIN | {type(None)}
_BUILT_IN = frozenset(vars(nn.Module()))


@dataclass(frozen=True, eq=False)
class HookValue:
    """An attribute that was set between two steps, so by a hook, or a tensor of one number."""

    value: Any
    source: Any
    stamp: object
    owner: Any = None  # The container that holds it, if that is not the module.


class StepContext(NamedTuple):
    """Taken where the step is entered.

    Attributes:
        attributes: Each submodule's numbers, strings and flags, also inside containers, and as a
            ``SimpleNamespace`` those inside a namespace or a dataclass. Anything else may hold
            rows if the step made it, so it is here only if it was :class:`HookValue`. What was
            handed inside an attribute has for its name the tuple of keys that lead to it.
        trainable: Each parameter's ``requires_grad``.
        loss_weight: What the loss is multiplied by for gradient accumulation.
        loss_scale: What a gradient scaler multiplies it by; None without a scaler.
        counters: The training loop's own.
        version: Equal in two contexts only if nothing that the step can read was set in between.
    """

    attributes: list[dict[Any, Any]]
    trainable: list[bool]
    version: int
    loss_weight: float
    loss_scale: float | None
    counters: dict[str, Any]


class Attributes:
    """Reads the attributes of some modules before each step.

    Args:
        ignored: The names of the framework's own.
        code: The functions that the step runs.

    Attributes:
        version: Rises whenever something that the step can read may have been set.
    """

    def __init__(
        self, modules: Sequence[nn.Module], ignored: Collection[str], code: Sequence[object]
    ) -> None:
        self._modules, self._ignored = modules, _BUILT_IN | set(ignored)
        self._handed: list[dict[Any, HookValue]] = [{} for _ in modules]
        self._surroundings = Surroundings([*code, *modules])
        self._settings: list[dict[str, Any]] | None = None
        self.version = 0
        self._note()

    def look(self) -> bool:
        """Whether anything was set since the last :meth:`read`."""
        if self._surroundings.changed():
            self._settings = None
        return self._settings is None

    def read(self) -> list[dict[str, Any]]:
        """As of the last :meth:`look`."""
        if self._settings is None:
            self._settings = list(map(self._read, self._modules, self._left, self._handed))
            self.version += 1
            self._note()
        return self._settings

    def leave(self) -> None:
        """The step has ended: whatever changes from now on is not its doing."""
        if self.look():
            self._note()

    def _note(self) -> None:
        self._left = [
            {key: (value, stamp(value)) for key, value, _ in self._slots(module)}
            for module in self._modules
        ]

    def _slots(self, module: nn.Module) -> Iterator[tuple[Any, Any, Any]]:
        own = {} if isinstance(module, Metric) else vars(module)
        for name in own.keys() - self._ignored:
            yield name, own[name], None
            if type(own[name]) not in _ITEMS:
                yield from _inside(name, own[name])

    def _read(
        self, module: nn.Module, left: dict[Any, Any], handed: dict[Any, HookValue]
    ) -> dict[Any, Any]:
        settings: dict[Any, Any] = {"training": module.training}
        for key, value, owner in self._slots(module):
            if owner is None and (plain := _as_plain(value)) is not None:
                settings[key] = plain
                continue
            number = type(value) is Tensor and value.numel() == 1  # It cannot be rows.
            known = handed.get(key)
            if not _holds(left.get(key), value) or (
                number
                and owner is None
                and not _holds(known and (known.source, known.stamp), value)
            ):
                handed[key] = HookValue(_kept(value), value, stamp(value), owner)
            if key in handed:
                settings[key] = handed[key]
        return settings


def _as_plain(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, dict) and len(value) <= limits.LARGEST_SETTINGS:
        return _plain_items(value)
    if kind in (list, tuple) and _is_plain(value):
        return value[:]
    if _is_record(kind) and hasattr(value, "__dict__"):
        return SimpleNamespace(**_plain_items(vars(value)))
    return value if kind in _PLAIN else None


def _holds(noted: Any, value: object) -> bool:
    return noted is not None and noted[0] is value and noted[1] == stamp(value)


def _kept(value: Any) -> Any:
    if type(value) is Tensor:
        return value.detach().clone()
    return value.copy() if type(value) is np.ndarray else value


def slots_of(value: Any) -> Any:
    """The items of a container, or the attributes of a plain object, to index. Else None."""
    if isinstance(value, dict) or type(value) is list:
        return value
    kind = type(value)
    closed = issubclass(kind, nn.Module | Dataset | Optimizer | type | Tensor)
    plain = not closed and (_is_record(kind) or is_user_module(kind.__module__))
    return getattr(value, "__dict__", None) if plain else None


def _inside(name: str, value: Any) -> list[tuple[Any, Any, Any]]:
    """The keys, value and owner of all that an attribute holds. Nothing if that is much."""
    found: list[tuple[Any, Any, Any]] = [((name,), value, None)]
    room, seen = limits.LARGEST_SETTINGS, set()
    for keys, owner, _ in found:
        if type(owner) in (Tensor, np.ndarray):
            room -= math.prod(owner.shape)
        elif type(owner) not in _ITEMS and id(owner) not in seen and (slots := slots_of(owner)):
            seen.add(id(owner))
            if (room := room - len(slots)) >= 0:
                items = slots.items() if isinstance(slots, dict) else enumerate(slots)
                found += [((*keys, key), item, owner) for key, item in items]
        if room < 0:
            return []
    return found[1:]


def _is_plain(items: Sequence[Any]) -> bool:
    return 0 < len(items) <= limits.LARGEST_SETTINGS and all(type(item) in _ITEMS for item in items)


def _plain_items(mapping: dict[Any, Any]) -> dict[Any, Any]:
    return {key: item for key, item in mapping.items() if type(item) in _ITEMS}


def _is_record(kind: type) -> bool:
    return issubclass(kind, SimpleNamespace | Namespace) or is_dataclass(kind)
