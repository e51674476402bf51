"""What a training step can see at one batch, other than its rows and the weights."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, is_dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn
from torchmetrics import Metric

from torch_gen_est.base.private import edits

_NUMPY_SCALARS = (np.dtype(code).type for code in "?" + np.typecodes["AllInteger"] + "efd")
_PLAIN = frozenset({bool, int, float, str, *_NUMPY_SCALARS})
_ITEMS = _PLAIN | {type(None)}
_LARGEST_SETTINGS = 256  # A larger container is a table or a log.
_BUILT_IN = frozenset(vars(nn.Module()))


@dataclass(frozen=True, eq=False)
class Handed:
    """An attribute that was set between two steps, so by a hook and not by the step."""

    value: Any


@dataclass(frozen=True)
class StepContext:
    """Taken where the step is entered.

    Attributes:
        attributes: Each submodule's numbers, strings and flags, also inside containers, and as a
            ``SimpleNamespace`` those inside a namespace or a dataclass. Anything else may hold
            rows if the step made it, so it is here only if it was :class:`Handed`.
        trainable: Each parameter's ``requires_grad``.
        loss_weight: What the loss is multiplied by for gradient accumulation.
        loss_scale: What a gradient scaler multiplies it by; None without a scaler.
        counters: The training loop's own.
    """

    attributes: list[dict[str, Any]]
    trainable: list[bool]
    loss_weight: float = 1.0
    loss_scale: float | None = None
    counters: dict[str, Any] = field(default_factory=dict)


class Attributes:
    """Reads the attributes of some modules before each step. ``ignored`` are the framework's."""

    def __init__(self, modules: Sequence[nn.Module], ignored: Collection[str]) -> None:
        self._modules, self._ignored = modules, _BUILT_IN | set(ignored)
        self._handed: list[dict[str, Handed]] = [{} for _ in modules]
        self.leave()

    def leave(self) -> None:
        """The step has ended: whatever changes from now on is not its doing."""
        self._left = [
            {name: (own[name], _edits(own[name])) for name in own.keys() - self._ignored}
            for own in map(vars, self._modules)
        ]

    def read(self) -> list[dict[str, Any]]:
        return list(map(self._read, self._modules, self._left, self._handed))

    def _read(
        self, module: nn.Module, left: dict[str, Any], handed: dict[str, Handed]
    ) -> dict[str, Any]:
        settings: dict[str, Any] = {"training": module.training}
        if isinstance(module, Metric):
            return settings
        own = vars(module)
        for name in own.keys() - self._ignored:
            value, kind = own[name], type(own[name])
            if kind in _PLAIN:
                settings[name] = value
            elif isinstance(value, dict) and len(value) <= _LARGEST_SETTINGS:
                settings[name] = _plain_items(value)
            elif kind in (list, tuple) and _is_plain(value):
                settings[name] = value[:]
            elif kind is Tensor and value.numel() == 1:
                settings[name] = value.detach().clone()
            elif _is_record(kind) and hasattr(value, "__dict__"):
                settings[name] = SimpleNamespace(**_plain_items(vars(value)))
            else:
                before = left.get(name)
                if before is None or before[0] is not value or before[1] != _edits(value):
                    handed[name] = Handed(value.detach().clone() if kind is Tensor else value)
                if name in handed:
                    settings[name] = handed[name]
        return settings


def _edits(value: object) -> int:
    return edits(value) if type(value) is Tensor else 0


def _is_plain(items: Sequence[Any]) -> bool:
    return 0 < len(items) <= _LARGEST_SETTINGS and all(type(item) in _ITEMS for item in items)


def _plain_items(mapping: dict[Any, Any]) -> dict[Any, Any]:
    return {key: item for key, item in mapping.items() if type(item) in _ITEMS}


@cache
def _is_record(kind: type) -> bool:
    return issubclass(kind, SimpleNamespace | Namespace) or is_dataclass(kind)
