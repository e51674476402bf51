"""One optimizer for the stacked weights of all lanes that share their settings."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim.sgd import sgd

from torch_gen_est.base import private
from torch_gen_est.folds.lane import KERNEL_OPTIONS, Lane, adopt_settings
from torch_gen_est.step.optimizers import GroupSettings, clone_optimizer, parameters_of

# These optimizers treat each number alone, so stacking is exact. A subclass of one may not.
ELEMENTWISE = frozenset(
    {optim.SGD, optim.Adam, optim.AdamW, optim.RMSprop, optim.Adagrad, optim.Adadelta}
    | {optim.Adamax, optim.NAdam, optim.RAdam, optim.ASGD, optim.Rprop}
)
_COUNTERS = ("step", "mu_product", "eta", "mu")  # State with one number for a whole tensor.
_SGD_OPTIONS = ("lr", "momentum", "dampening", "weight_decay", "nesterov", "maximize", "fused")

State = dict[Tensor, dict[str, Any]]


class JointOptimizer:
    """Takes the lanes' optimizer state over, stacks it, and steps them all at once.

    Args:
        stacked: The lanes' values of each of the user's parameters that has moved.
    """

    def __init__(self, lanes: Sequence[Lane], stacked: Mapping[Tensor, Tensor]) -> None:
        self._lanes = lanes
        template = lanes[-1].optimizers[0]
        trained = parameters_of([template])
        self._stacked = {p: stacked[p] for p in trained if p in stacked}
        # The state leaves the lanes first, so that copying an optimizer does not copy it.
        states = {p: [lane.optimizers[0].state.pop(p, {}) for lane in lanes] for p in self._stacked}
        self._optimizer = clone_optimizer(template, {id(p): p for p in trained})
        self._optimizer.state.clear()
        for group in self._optimizer.param_groups:
            group["params"] = [stacked[p] for p in group["params"] if p in stacked]
        for parameter, weight in self._stacked.items():
            for name, value in max(reversed(states[parameter]), key=len).items():
                if name not in _COUNTERS and value is not None:
                    # A lane that has had to skip its first step has no state yet.
                    value = torch.stack([own.get(name, 0 * value) for own in states[parameter]])
                self._optimizer.state[weight][name] = value

    def step(self, settings: GroupSettings, gradients: Mapping[Tensor, Tensor]) -> None:
        """Step on these lanes' gradients for each of the user's parameters."""
        optimizer = self._optimizer
        adopt_settings(optimizer, self._lanes[-1].adapt(settings), KERNEL_OPTIONS)
        for parameter, weight in self._stacked.items():
            weight.grad = gradients.get(parameter)
        if type(optimizer) is optim.SGD:
            _sgd_step(optimizer)
        elif not (
            type(optimizer) in (optim.Adam, optim.AdamW) and private.fused_adam_step(optimizer)
        ):
            optimizer.step()
        for weight in self._stacked.values():
            weight.grad = None

    def follow(self, users: optim.Optimizer) -> None:
        """Give the first lane, which is the shadow, the state of the user's optimizer."""
        targets, sources = [], []
        for parameter, weight in self._stacked.items():
            own, theirs = self._optimizer.state.get(weight, {}), users.state.get(parameter, {})
            for name in own.keys() & theirs.keys():
                if name not in _COUNTERS and own[name] is not None and theirs[name] is not None:
                    targets.append(own[name][0])
                    sources.append(theirs[name])
        private.copy_all(targets, sources)

    def save(self) -> State:
        """Return a copy of the state, for :meth:`restore`."""
        return {
            weight: {name: value if value is None else value.clone() for name, value in own.items()}
            for weight, own in self._optimizer.state.items()
        }

    def restore(self, saved: State) -> None:
        self._optimizer.state.clear()
        self._optimizer.state.update(saved)

    def hand_back(self) -> None:
        """Give each lane's own optimizer views of its part of the state."""
        for place, lane in enumerate(self._lanes):
            [optimizer] = lane.optimizers
            group = optimizer.param_groups[0]
            counts_on_device = group.get("fused") or group.get("capturable")
            for parameter, weight in self._stacked.items():
                for name, value in self._optimizer.state.get(weight, {}).items():
                    if name in _COUNTERS:
                        value = value.to(weight.device if counts_on_device else "cpu", copy=True)
                    elif value is not None:
                        value = value[place]
                    optimizer.state[parameter][name] = value


def _sgd_step(optimizer: optim.Optimizer) -> None:
    """Call SGD's functional form. On small weights, its ``step`` takes twice as long."""
    for group in optimizer.param_groups:
        weights = [weight for weight in group["params"] if weight.grad is not None]
        gradients: Any = [weight.grad for weight in weights]
        buffers = [optimizer.state.get(weight, {}).get("momentum_buffer") for weight in weights]
        sgd(weights, gradients, buffers, **{name: group[name] for name in _SGD_OPTIONS})
        if group["momentum"]:
            for weight, buffer in zip(weights, buffers, strict=True):
                optimizer.state[weight]["momentum_buffer"] = buffer
