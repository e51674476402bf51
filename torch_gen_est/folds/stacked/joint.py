"""One optimizer for all copies' stacked weights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, optim

from torch_gen_est.base.private import fused_adam_step
from torch_gen_est.folds.fold_copy import FoldCopy, set_groups
from torch_gen_est.replica.optimizers import clone_optimizer
from torch_gen_est.tape import Update

# These treat each number alone, so stacking is exact. A subclass may not.
ELEMENTWISE = frozenset(
    {optim.SGD, optim.Adam, optim.AdamW, optim.RMSprop, optim.Adagrad, optim.Adadelta}
    | {optim.Adamax, optim.NAdam, optim.RAdam, optim.ASGD, optim.Rprop}
)
_FUSED = optim.Adam, optim.AdamW
_COUNTERS = ("step", "mu_product", "eta", "mu")  # State with one number for a whole tensor.


def can_join(members: Sequence[FoldCopy]) -> bool:
    """False once one copy has skipped a step that the others took."""

    def counters(member: FoldCopy) -> list[dict[str, Any]]:
        states = (member.optimizer.state.get(p, {}) for p in member.model.parameters)
        return [
            {k: float(v) if k in _COUNTERS else v is None for k, v in s.items()} for s in states
        ]

    first, *others = map(counters, members)
    return all(other == first for other in others)


class JointOptimizer:
    """Takes over the members' optimizer state. :meth:`hand_back` gives them views of it."""

    def __init__(self, members: Sequence[FoldCopy], weights: Sequence[Tensor]) -> None:
        self._members, self._weights = members, weights
        states = [dict(member.optimizer.state) for member in members]
        for member in members:
            member.optimizer.state.clear()
        memo = dict(zip(map(id, members[0].model.parameters), weights, strict=True))
        self.optimizer = clone_optimizer(members[0].optimizer, memo)
        for index, weight in enumerate(weights):
            own = [
                s.pop(m.model.parameters[index], {}) for s, m in zip(states, members, strict=True)
            ]
            for key, value in own[0].items():
                shared = key in _COUNTERS or value is None
                self.optimizer.state[weight][key] = (
                    value if shared else torch.stack([s[key] for s in own])
                )

    def step(self, gradients: Sequence[Tensor | None], update: Update) -> None:
        for weight, gradient, moved in zip(self._weights, gradients, update.moved, strict=True):
            weight.grad = gradient if moved else None
        if any(update.changed):
            set_groups(self.optimizer, update.changed)
        if not (type(self.optimizer) in _FUSED and fused_adam_step(self.optimizer)):
            self.optimizer.step()
        for weight in self._weights:
            weight.grad = None

    def hand_back(self) -> None:
        settings = [
            {k: v for k, v in g.items() if k != "params"} for g in self.optimizer.param_groups
        ]
        for place, member in enumerate(self._members):
            set_groups(member.optimizer, settings)
            for parameter, weight in zip(member.model.parameters, self._weights, strict=True):
                if state := self.optimizer.state.get(weight):
                    member.optimizer.state[parameter] = {
                        key: _part(key, value, place) for key, value in state.items()
                    }


def _part(key: str, value: Any, place: int) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.clone() if key in _COUNTERS else value[place]
