"""Several steps of SGD, summed into one linear map so that the tangents can cross them at once."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.base.devices import CPU, add_rows

# The places of the units in ``Stretch._units``.
_FROM_WEIGHT = 0
_FROM_BUFFER = 1
_FROM_ROWS = slice(2, None)

_SHORTEST_TIME = 1e-30  # The time is a divisor, and is zero while the learning rate is.


class Stretch:
    """The combined effect of the optimizer's steps since the last :meth:`restart`.

    SGD is linear, so its effect is found by running its own rule on 2 + m single numbers, the
    *units*. The first starts as a weight of 1, and the second as a weight of 0 with a momentum
    buffer of 1. Neither gets a gradient. Each of the others starts at 0 and stands for one row: its
    gradient is minus that row's weight in the step's loss. The units stay on the CPU, so that
    reading them to decide when the stretch ends does not wait for a GPU.

    Attributes:
        pull: (m, q) what undoes each row's gradients in this stretch. It includes the movement that
            momentum carries over from the row's gradients in earlier stretches.
        steps: The number of steps.
        length: The sum of their learning rates.
    """

    def __init__(self, pull: Tensor) -> None:
        """Start an empty stretch. ``pull`` gives only the shape, dtype and device."""
        self.pull = pull
        self._units = pull.new_zeros(2 + len(pull), device=CPU)
        # These momentum buffers are None until a step has had momentum.
        self._pull_buffer: Tensor | None = None
        self._earlier_buffer: Tensor | None = None  # The pull's buffer when the stretch began.
        self._unit_buffer: Tensor | None = None
        self.restart()

    def restart(self) -> None:
        """Begin the next stretch. Only the pull's momentum carries over."""
        self.steps = 0
        self.length = 0.0
        self.pull = self.pull.new_zeros(self.pull.shape)
        self._earlier_buffer = self._pull_buffer
        self._units = self._units.new_zeros(self._units.shape)
        self._units[_FROM_WEIGHT] = 1
        if self._unit_buffer is not None:
            self._unit_buffer = self._units.new_zeros(self._units.shape)
            self._unit_buffer[_FROM_BUFFER] = 1

    def extend(self, more: int) -> None:
        """Make room for ``more`` rows, which have had no gradient so far."""
        self.pull = F.pad(self.pull, (0, 0, 0, more))
        self._units = F.pad(self._units, (0, more))
        if self._pull_buffer is not None:
            self._pull_buffer = F.pad(self._pull_buffer, (0, 0, 0, more))
        if self._earlier_buffer is not None:
            self._earlier_buffer = F.pad(self._earlier_buffer, (0, 0, 0, more))
        if self._unit_buffer is not None:
            self._unit_buffer = F.pad(self._unit_buffer, (0, more))

    def add(self, rule: Rule, ids: Tensor, pre_gradient: Tensor, weights: Tensor) -> None:
        """Add one optimizer step to the stretch.

        Args:
            ids: (b,) the rows in the step, on the CPU; they may repeat.
            pre_gradient: (b, q) their g.
            weights: (b,) their weights in the step's loss, on the CPU.
        """
        pull_gradient = self.pull.new_zeros(self.pull.shape)
        add_rows(pull_gradient, ids, pre_gradient, alpha=-1)
        change, self._pull_buffer = rule.apply(self.pull, pull_gradient, self._pull_buffer)
        self.pull = self.pull + change

        unit_gradient = self._units.new_zeros(self._units.shape)
        unit_gradient[_FROM_ROWS].index_add_(0, ids, weights, alpha=-1)
        change, self._unit_buffer = rule.apply(self._units, unit_gradient, self._unit_buffer)
        self._units = self._units + change

        self.steps += 1
        self.length += rule.lr

    @property
    def times(self) -> Tensor:
        """(m,) how far the stretch moves a weight in which a row's loss keeps a gradient of 1.

        This is the time for which each row acts, if training is seen as a gradient flow.
        """
        return self._units[_FROM_ROWS].clamp(min=0)

    @property
    def time(self) -> float:
        """The mean of ``times``, kept above zero."""
        return max(float(self.times.mean()), _SHORTEST_TIME)

    @property
    def kick(self) -> float:
        """What a steady force leaves in the momentum buffer, per unit that it moves the weights.

        It is negative, because weights move against their buffer, or zero without momentum.
        """
        if self._unit_buffer is None:
            return 0.0
        return float(self._unit_buffer[_FROM_ROWS].mean()) / self.time

    def fresh(self) -> tuple[Tensor, Tensor]:
        """Return ``pull`` and its momentum buffer, less what earlier stretches carried over."""
        if self._pull_buffer is None:
            return self.pull, 0 * self.pull
        if self._earlier_buffer is None or self._unit_buffer is None:
            return self.pull, self._pull_buffer
        return (
            self.pull - self._units[_FROM_BUFFER] * self._earlier_buffer,
            self._pull_buffer - self._unit_buffer[_FROM_BUFFER] * self._earlier_buffer,
        )

    def coast(self, weight: Tensor, buffer: Tensor) -> Tensor:
        """Return ``weight`` as the stretch would leave it under momentum and weight decay alone.

        Its momentum ``buffer`` is advanced in place.
        """
        from_weight, from_buffer = self._units[:2].tolist()
        after = (weight * from_weight).add_(buffer, alpha=from_buffer)

        if self._unit_buffer is None:
            from_weight = from_buffer = 0.0
        else:
            from_weight, from_buffer = self._unit_buffer[:2].tolist()
        buffer.mul_(from_buffer).add_(weight, alpha=from_weight)
        return after

    def state_dict(self) -> dict[str, Any]:
        return {
            "pull": self.pull,
            "_pull_buffer": self._pull_buffer,
            "_earlier_buffer": self._earlier_buffer,
            "_units": self._units,
            "_unit_buffer": self._unit_buffer,
            "steps": self.steps,
            "length": self.length,
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Restore the stretch. A new optimizer starts without momentum, so its buffers do too."""

        def read_buffer(key: str, like: Tensor) -> Tensor | None:
            if not same_optimizer or state[key] is None:
                return None
            return state[key].to(like, copy=True)

        self.pull = state["pull"].to(self.pull, copy=True)
        self._units = state["_units"].to(self._units, copy=True)
        self._pull_buffer = read_buffer("_pull_buffer", self.pull)
        self._earlier_buffer = read_buffer("_earlier_buffer", self.pull)
        self._unit_buffer = read_buffer("_unit_buffer", self._units)
        self.steps = state["steps"]
        self.length = state["length"]
