"""The update rule of SGD, for which the Onsager correction is derived."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor


class Rule(NamedTuple):
    """The hyperparameters of one step of ``torch.optim.SGD``, and the update that they define.

    The update is linear in the weight, the gradient and the momentum buffer. So a change in the
    weights obeys the same rule as the weights do, which is what the correction uses it for.
    """

    lr: float
    momentum: float = 0.0
    dampening: float = 0.0
    weight_decay: float = 0.0
    nesterov: bool = False

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> "Rule":
        """Read the rule from an optimizer's parameter group. A missing setting counts as off."""
        return cls(
            lr=float(settings.get("lr") or 0.0),
            momentum=float(settings.get("momentum") or 0.0),
            dampening=float(settings.get("dampening") or 0.0),
            weight_decay=float(settings.get("weight_decay") or 0.0),
            nesterov=bool(settings.get("nesterov")),
        )

    @property
    def steady_rate(self) -> float:
        """How far a lasting gradient of 1 moves a weight in each step, once momentum has built up.

        Under a momentum of 1 or more it never stops building up, and so it counts as just below 1.
        """
        if not self.momentum:
            return self.lr
        return self.lr * (1 - self.dampening) / max(1 - self.momentum, 1e-3)

    def direction(
        self, weight: Tensor, gradient: Tensor, buffer: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return what the weight loses per unit of learning rate, and the new momentum buffer.

        ``buffer`` is None until a step has had momentum. No argument is changed, but the results
        may be ``gradient`` itself.
        """
        direction = gradient
        if self.weight_decay:
            direction = gradient.add(weight, alpha=self.weight_decay)
        if not self.momentum:
            return direction, buffer
        if buffer is None:
            buffer = direction
        else:
            buffer = (self.momentum * buffer).add_(direction, alpha=1 - self.dampening)
        if self.nesterov:
            return direction.add(buffer, alpha=self.momentum), buffer
        return buffer, buffer

    def apply(
        self, weight: Tensor, gradient: Tensor, buffer: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return what one step would add to the weight, and the new momentum buffer."""
        direction, buffer = self.direction(weight, gradient, buffer)
        return -self.lr * direction, buffer
