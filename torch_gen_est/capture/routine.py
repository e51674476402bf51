"""The user's training step, in a form that can be run on a copy of the model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

_PLAIN = frozenset({bool, int, float, str, type(None)})


@dataclass(frozen=True)
class Moment:
    """What the training step can see at one batch, other than tensors.

    Attributes:
        attributes: Each submodule's numbers, strings and flags, ``training`` among them.
        trainable: Each parameter's ``requires_grad``.
        loss_weight: What the loss is multiplied by for gradient accumulation.
        loss_scale: What a gradient scaler multiplies it by; None without a scaler.
        context: The training loop's own counters.
    """

    attributes: list[dict[str, Any]]
    trainable: list[bool]
    loss_weight: float = 1.0
    loss_scale: float | None = None
    context: dict[str, Any] = field(default_factory=dict)


class Routine:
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

    def moment(self) -> Moment:
        attributes = [
            {name: value for name, value in vars(module).items() if type(value) in _PLAIN}
            for module in self.modules
        ]
        return Moment(attributes, [parameter.requires_grad for parameter in self.parameters])

    def shares(self, value: object) -> bool:
        """Whether copies of the model should refer to this attribute rather than copy it."""
        return isinstance(value, torch.utils.data.Dataset | torch.utils.data.DataLoader | Optimizer)

    def disarm(self, copy: nn.Module) -> None:
        """Cut a new copy of the model off from the user's logs."""

    def loss(self, copy: nn.Module, batch: Any, moment: Moment) -> Tensor | None:
        return self._step(copy, batch)

    def backward(self, copy: nn.Module, loss: Tensor, parameters: list[nn.Parameter]) -> None:
        loss.backward(inputs=parameters)

    def edit_gradients(self, copy: nn.Module, optimizer: Optimizer) -> None:
        if self._clip is not None:
            self._clip(copy)
