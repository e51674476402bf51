"""One optimizer for all copies' stacked weights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim.sgd import sgd

from torch_gen_est.base.private import fused_adam_step
from torch_gen_est.replica.optimizers import clone_optimizer, set_groups
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.tape import Update

# These optimizers treat each number alone, so stacking is exact. A subclass of one may not.
ELEMENTWISE = frozenset(
    {optim.SGD, optim.Adam, optim.AdamW, optim.RMSprop, optim.Adagrad, optim.Adadelta}
    | {optim.Adamax, optim.NAdam, optim.RAdam, optim.ASGD, optim.Rprop}
)
_COUNTERS = ("step", "mu_product", "eta", "mu")  # State with one number for a whole tensor.
_SGD_OPTIONS = ("lr", "momentum", "dampening", "weight_decay", "nesterov", "maximize", "fused")


def can_join(members: Sequence[TrainedCopy]) -> bool:
    """Whether the optimizers have equal counters. They do not once a copy has skipped a step."""

    def counters(member: TrainedCopy) -> list[dict[str, Any]]:
        states = (member.optimizer.state.get(p, {}) for p in member.model.parameters)
        return [
            {key: float(value) if key in _COUNTERS else value is None for key, value in s.items()}
            for s in states
        ]

    first, *others = map(counters, members)
    return all(other == first for other in others)


class JointOptimizer:
    """Steps the stacked ``weights``. It takes the members' optimizer state over, and stacks it."""

    def __init__(self, members: Sequence[TrainedCopy], weights: Sequence[Tensor]) -> None:
        self._members, self._weights = members, weights
        # The state leaves the members first, so that cloning an optimizer does not copy it.
        states = [
            [member.optimizer.state.pop(parameter, {}) for parameter in member.model.parameters]
            for member in members
        ]
        memo = dict(zip(map(id, members[0].model.parameters), weights, strict=True))
        self.optimizer = clone_optimizer(members[0].optimizer, memo)
        for weight, *lanes in zip(weights, *states, strict=True):
            for key, value in lanes[0].items():
                shared = key in _COUNTERS or value is None
                stacked = value if shared else torch.stack([lane[key] for lane in lanes])
                self.optimizer.state[weight][key] = stacked

    def step(self, gradients: Sequence[Tensor | None], update: Update) -> None:
        for weight, gradient, moved in zip(self._weights, gradients, update.moved, strict=True):
            weight.grad = gradient if moved else None
        if any(update.changed):
            set_groups(self.optimizer, update.changed)
        is_adam = type(self.optimizer) in (optim.Adam, optim.AdamW)
        if type(self.optimizer) is optim.SGD:
            _sgd_step(self.optimizer)
        elif not (is_adam and fused_adam_step(self.optimizer)):
            self.optimizer.step()
        for weight in self._weights:
            weight.grad = None

    def hand_back(self) -> None:
        """Give each member's optimizer the current settings, and views of its lane's state."""
        settings = [
            {name: value for name, value in group.items() if name != "params"}
            for group in self.optimizer.param_groups
        ]
        for lane, member in enumerate(self._members):
            set_groups(member.optimizer, settings)
            for parameter, weight in zip(member.model.parameters, self._weights, strict=True):
                if state := self.optimizer.state.get(weight):
                    member.optimizer.state[parameter] = {
                        key: _of_lane(key, value, lane) for key, value in state.items()
                    }


@torch.no_grad()
def _sgd_step(optimizer: optim.Optimizer) -> None:
    """Call SGD's functional form. On small weights, its ``step`` takes twice as long."""
    for group in optimizer.param_groups:
        weights = [weight for weight in group["params"] if weight.grad is not None]
        gradients = [weight.grad for weight in weights]
        buffers = [optimizer.state.get(weight, {}).get("momentum_buffer") for weight in weights]
        options = {name: group[name] for name in _SGD_OPTIONS}
        sgd(weights, gradients, buffers, **options)
        if group["momentum"]:
            for weight, buffer in zip(weights, buffers, strict=True):
                optimizer.state[weight]["momentum_buffer"] = buffer


def _of_lane(key: str, value: Any, lane: int) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.clone() if key in _COUNTERS else value[lane]
