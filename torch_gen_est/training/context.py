"""What a training step can see at one batch, other than its rows and the weights."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import dataclass, is_dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn
from torchmetrics import Metric

from torch_gen_est.base.private import edits
from torch_gen_est.training.surroundings import Surroundings

_NUMPY_SCALARS = (np.dtype(code).type for code in "?" + np.typecodes["AllInteger"] + "efd")
_PLAIN = frozenset({bool, int, float, str, *_NUMPY_SCALARS})
_ITEMS = _PLAIN | {type(None)}
_LARGEST_SETTINGS = 256  # A larger container is a table or a log.
_BUILT_IN = frozenset(vars(nn.Module()))


@dataclass(frozen=True, eq=False)
class Handed:
    """An attribute that was set between two steps, so by a hook, or a tensor of one number."""

    value: Any
    source: Any
    edits: int


class StepContext(NamedTuple):
    """Taken where the step is entered.

    Attributes:
        attributes: Each submodule's numbers, strings and flags, also inside containers, and as a
            ``SimpleNamespace`` those inside a namespace or a dataclass. Anything else may hold
            rows if the step made it, so it is here only if it was :class:`Handed`.
        trainable: Each parameter's ``requires_grad``.
        loss_weight: What the loss is multiplied by for gradient accumulation.
        loss_scale: What a gradient scaler multiplies it by; None without a scaler.
        counters: The training loop's own.
        version: Equal in two contexts only if nothing that the step can read was set in between.
    """

    attributes: list[dict[str, Any]]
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
        self._handed: list[dict[str, Handed]] = [{} for _ in modules]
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
            {name: (own[name], _edits(own[name])) for name in own.keys() - self._ignored}
            for own in map(vars, self._modules)
        ]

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
            elif _is_record(kind) and hasattr(value, "__dict__"):
                settings[name] = SimpleNamespace(**_plain_items(vars(value)))
            else:
                before = left.get(name)
                number = kind is Tensor and value.numel() == 1  # It cannot be rows.
                if (
                    before is None
                    or before[0] is not value
                    or before[1] != _edits(value)
                    or (number and not _holds(handed.get(name), value))
                ):
                    kept = value.detach().clone() if kind is Tensor else value
                    handed[name] = Handed(kept, value, _edits(value))
                if name in handed:
                    settings[name] = handed[name]
        return settings


def _holds(handed: Handed | None, number: Tensor) -> bool:
    return handed is not None and handed.source is number and handed.edits == edits(number)


def _edits(value: object) -> int:
    return edits(value) if type(value) is Tensor else 0


def _is_plain(items: Sequence[Any]) -> bool:
    return 0 < len(items) <= _LARGEST_SETTINGS and all(type(item) in _ITEMS for item in items)


def _plain_items(mapping: dict[Any, Any]) -> dict[Any, Any]:
    return {key: item for key, item in mapping.items() if type(item) in _ITEMS}


def _is_record(kind: type) -> bool:
    return issubclass(kind, SimpleNamespace | Namespace) or is_dataclass(kind)
