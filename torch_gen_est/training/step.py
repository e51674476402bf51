"""The user's training step, in a form that can be run on a copy of the model."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, Dataset
from torchmetrics import Metric

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.generators import generators_near
from torch_gen_est.training.inert import idle

_NUMPY_SCALARS = (np.dtype(code).type for code in "?" + np.typecodes["AllInteger"] + "efd")
_PLAIN = frozenset({bool, int, float, str, type(None), *_NUMPY_SCALARS})
_LARGEST_SETTINGS = 256  # A larger container is a table or a log.
_BUILT_IN = frozenset(vars(nn.Module()))


@dataclass(frozen=True)
class StepContext:
    """What the training step can see at one batch, other than weights.

    Attributes:
        attributes: Each submodule's numbers, strings and flags, also inside containers, and as a
            ``SimpleNamespace`` those inside a namespace or a dataclass.
        trainable: Each parameter's ``requires_grad``.
        loss_weight: What the loss is multiplied by for gradient accumulation.
        loss_scale: What a gradient scaler multiplies it by; None without a scaler.
        counters: The training loop's own counters.
    """

    attributes: list[dict[str, Any]]
    trainable: list[bool]
    loss_weight: float = 1.0
    loss_scale: float | None = None
    counters: dict[str, Any] = field(default_factory=dict)


class TrainingStep:
    """A plain loop's step. A framework overrides the methods below to describe its own.

    Args:
        step: ``step(model, batch)`` returns the loss that is backpropagated.
        clip: ``clip(model)`` edits the gradients before the optimizer's step.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        step: Callable[[Any, Any], Any],
        clip: Callable[[Any], object] | None = None,
    ) -> None:
        self.model = model
        self.optimizer = optimizer
        self.modules = list(model.modules())
        self.parameters = list(model.parameters())
        self.device = self.parameters[0].device if self.parameters else torch.device("cpu")
        self.clips = clip is not None
        self._step = step
        self._clip = clip

    @cached_property
    def generators(self) -> list[Any]:
        """The user's own random generators, from which a copy's step might draw."""
        return generators_near([self._step, self._clip, *self.modules])

    def context(self) -> StepContext:
        attributes = [_settings(module) for module in self.modules]
        return StepContext(attributes, [parameter.requires_grad for parameter in self.parameters])

    def stand_in(self, value: object) -> object | None:
        """What copies of the model get for this attribute; None if they should copy it."""
        if isinstance(value, Dataset | DataLoader):
            return value
        return idle(value) if isinstance(value, Optimizer | LRScheduler) else None

    def disarm(self, copy: nn.Module) -> None:
        """Cut a new copy of the model off from the user's logs."""

    def loss(self, copy: nn.Module, batch: Any, context: StepContext) -> Tensor | None:
        loss = self._step(copy, batch)
        if loss is None or isinstance(loss, Tensor):
            return loss
        raise refusal(
            f"the step returns a {type(loss).__name__}",
            "have it return just the loss, as a tensor: lambda model, batch: step(model, batch)[0]",
        )

    def backward(self, copy: nn.Module, loss: Tensor, parameters: list[nn.Parameter]) -> None:
        loss.backward(inputs=parameters)

    def edit_gradients(self, copy: nn.Module, optimizer: Optimizer) -> None:
        if self._clip is not None:
            self._clip(copy)


def _settings(module: nn.Module) -> dict[str, Any]:
    """What a schedule might set. Larger tensors are left out, as they may hold rows."""
    settings: dict[str, Any] = {"training": module.training}
    own = vars(module)
    for name in own.keys() - _BUILT_IN:
        value = own[name]
        if type(value) in _PLAIN:
            settings[name] = value
        elif isinstance(value, dict) and len(value) <= _LARGEST_SETTINGS:
            settings[name] = _plain_items(value)
        elif type(value) in (list, tuple) and _is_plain(value):
            settings[name] = value[:]
        elif type(value) is Tensor and value.numel() == 1 and not isinstance(module, Metric):
            settings[name] = value.detach().clone()
        elif _is_record(type(value)) and hasattr(value, "__dict__"):
            settings[name] = SimpleNamespace(**_plain_items(vars(value)))
    return settings


def _is_plain(items: Sequence[Any]) -> bool:
    return 0 < len(items) <= _LARGEST_SETTINGS and all(type(item) in _PLAIN for item in items)


def _plain_items(mapping: dict[Any, Any]) -> dict[Any, Any]:
    return {key: item for key, item in mapping.items() if type(item) in _PLAIN}


def _is_record(kind: type) -> bool:
    return issubclass(kind, SimpleNamespace | Namespace) or is_dataclass(kind)
