"""Several steps of SGD, summed into one linear map."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.base.devices import CPU, add_rows

_TENSORS = ("pull", "_pull_buffer", "_earlier_buffer", "_units", "_unit_buffer")


class Stretch:
    """The steps since the last restart, found by running SGD's own rule on a few numbers.

    The first two units start as a weight of 1 and as a momentum buffer of 1. Each of the others
    is driven by one row's weight in the loss. They are on the CPU, where decisions read them.

    Attributes:
        pull: (m, q) what undoes each row's gradients, with the momentum of its earlier ones.
        length: The sum of the learning rates.
    """

    def __init__(self, pull: Tensor) -> None:
        self.pull = pull
        self._pull_buffer: Tensor | None = None
        self._units = pull.new_zeros(2 + len(pull), device=CPU)
        self._unit_buffer: Tensor | None = None
        self.restart()

    def restart(self) -> None:
        self.steps, self.length = 0, 0.0
        self.pull = self.pull.new_zeros(self.pull.shape)
        self._earlier_buffer = self._pull_buffer
        self._units = self._units.new_zeros(self._units.shape)
        self._units[0] = 1
        if self._unit_buffer is not None:
            self._unit_buffer = self._units.roll(1)

    def extend(self, more: int) -> None:
        for name in _TENSORS:
            if (value := getattr(self, name)) is not None:
                setattr(self, name, F.pad(value, (0, 0) * (value.ndim - 1) + (0, more)))

    def add(self, rule: Rule, ids: Tensor, pre_gradient: Tensor, weights: Tensor) -> None:
        """One step on the rows ``ids``, which may repeat, with their weights in its loss."""
        gradient = self.pull.new_zeros(self.pull.shape)
        add_rows(gradient, ids, pre_gradient, alpha=-1)
        change, self._pull_buffer = rule.apply(self.pull, gradient, self._pull_buffer)
        self.pull = self.pull + change
        gradient = self._units.new_zeros(self._units.shape)
        gradient[2:].index_add_(0, ids, weights, alpha=-1)
        change, self._unit_buffer = rule.apply(self._units, gradient, self._unit_buffer)
        self._units = self._units + change
        self.steps, self.length = self.steps + 1, self.length + rule.lr

    @property
    def times(self) -> Tensor:
        """(m,) how far the weights move if a row's loss keeps a gradient of 1."""
        return self._units[2:].clamp(min=0)

    @property
    def time(self) -> float:
        """The mean of ``times``, kept above zero."""
        return max(float(self.times.mean()), 1e-30)

    @property
    def kick(self) -> float:
        """What a steady force leaves in the momentum buffer, per unit that it moves the weights."""
        buffer = self._unit_buffer
        return 0.0 if buffer is None else float(buffer[2:].mean()) / self.time

    def fresh(self) -> tuple[Tensor, Tensor]:
        """The parts of ``pull``, and of its momentum buffer, that come from these steps alone."""
        earlier, buffer = self._earlier_buffer, self._pull_buffer
        if buffer is None or earlier is None or self._unit_buffer is None:
            return self.pull, 0 * self.pull if buffer is None else buffer
        return self.pull - self._units[1] * earlier, buffer - self._unit_buffer[1] * earlier

    def coast(self, weight: Tensor, buffer: Tensor) -> Tensor:
        """The weights after the stretch, had it no gradients. Updates ``buffer`` in place."""
        kept, carried = self._units[:2].tolist()
        after = (weight * kept).add_(buffer, alpha=carried)
        decay, fading = (0, 0) if self._unit_buffer is None else self._unit_buffer[:2].tolist()
        buffer.mul_(fading).add_(weight, alpha=decay)
        return after

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*_TENSORS, "steps", "length")}

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        for name in _TENSORS:
            like = self._units if "unit" in name else self.pull
            saved = state[name] if same_optimizer or "buffer" not in name else None
            setattr(self, name, saved if saved is None else saved.to(like, copy=True))
        self.steps, self.length = state["steps"], state["length"]
