"""The update rule of SGD, for which the Onsager correction is derived."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor


class Rule(NamedTuple):
    """The hyperparameters of one step of ``torch.optim.SGD``."""

    lr: float
    momentum: float = 0.0
    dampening: float = 0.0
    weight_decay: float = 0.0
    nesterov: bool = False

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> "Rule":
        numbers = [float(settings.get(name) or 0.0) for name in cls._fields[:4]]
        return cls(numbers[0], numbers[1], numbers[2], numbers[3], bool(settings.get("nesterov")))

    def direction(
        self, weight: Tensor, gradient: Tensor, buffer: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """What the weight loses per unit of learning rate, and the new momentum buffer."""
        direction = gradient.add(weight, alpha=self.weight_decay) if self.weight_decay else gradient
        if self.momentum:
            if buffer is None:
                buffer = direction
            else:
                buffer = (self.momentum * buffer).add_(direction, alpha=1 - self.dampening)
            direction = direction.add(buffer, alpha=self.momentum) if self.nesterov else buffer
        return direction, buffer

    def apply(
        self, weight: Tensor, gradient: Tensor, buffer: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The change in the weight, and the new momentum buffer."""
        direction, buffer = self.direction(weight, gradient, buffer)
        return -self.lr * direction, buffer
