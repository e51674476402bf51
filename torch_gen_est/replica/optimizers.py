"""Copies of the user's optimizer."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.replica.copying import Memo
from torch_gen_est.tape import GroupSettings

OPTIMIZER = UsersCode(
    "repeating the optimizer's step on a copy of the optimizer",
    "use an optimizer that works after copy.deepcopy, from the gradients and its closure alone",
)


def clone_optimizer(optimizer: Optimizer, memo: Memo) -> Optimizer:
    """A copy of the optimizer and its state, acting on the parameters that ``memo`` substitutes.

    ``deepcopy`` alone would drop the attributes that a subclass adds. Hooks, and wrappers that
    were put around ``step``, are left behind.
    """
    clone = memo[id(optimizer)] = object.__new__(type(optimizer))
    attributes = {name: value for name, value in vars(optimizer).items() if name != "step"}
    for value in attributes.values():
        if isinstance(value, Optimizer) and id(value) not in memo:  # It wraps another optimizer.
            clone_optimizer(value, memo)
    for name, value in attributes.items():
        holds_hooks = name.endswith("_hooks") and isinstance(value, dict)
        with OPTIMIZER:
            vars(clone)[name] = type(value)() if holds_hooks else copy.deepcopy(value, memo)
    return clone


def set_groups(optimizer: Optimizer, settings: GroupSettings) -> None:
    """Write entries such as the learning rate into the optimizer's parameter groups."""
    for group, entries in zip(optimizer.param_groups, settings, strict=False):
        for name, value in entries.items():
            group[name] = value.clone() if isinstance(value, Tensor) else value


def averages(optimizer: Optimizer) -> bool:
    """Whether its ``eval()`` swaps in an average of the weights, as schedule-free ones' does."""
    return callable(getattr(optimizer, "eval", None)) and callable(
        getattr(optimizer, "train", None)
    )


@contextmanager
def average_swapped_in(optimizer: Any, parameters: list[Any]) -> Iterator[None]:
    """Inside, the parameters hold such an optimizer's average. Afterwards they are as before."""
    before = [parameter.detach().clone() for parameter in parameters]
    with OPTIMIZER:
        optimizer.eval()
    try:
        yield
    finally:
        optimizer.train()
        with torch.no_grad():  # ``train()`` computes the weights anew, with rounding.
            for parameter, value in zip(parameters, before, strict=True):
                parameter.copy_(value)
