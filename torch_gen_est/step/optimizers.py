"""Copies of the user's optimizers, and the settings that a schedule changes in them."""

import copy
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_gen_est.base.errors import UsersCode

GroupSettings = list[dict[str, Any]]  # The entries of each parameter group, but for "params".

OPTIMIZER = UsersCode(
    "repeating the optimizer's step on a copy of the optimizer",
    "use an optimizer that works after copy.deepcopy, from the gradients and its closure alone",
)


def clone_optimizer(optimizer: Optimizer, memo: dict[int, Any]) -> Optimizer:
    """Copy an optimizer and its state. ``memo`` gives the copy's objects by the originals' ids.

    ``deepcopy`` alone would drop the hooks, and the attributes that a subclass adds. The wrapper
    that a scheduler puts around ``step`` is left behind.
    """
    clone = memo[id(optimizer)] = object.__new__(type(optimizer))
    attributes = {name: value for name, value in vars(optimizer).items() if name != "step"}
    for value in attributes.values():
        if isinstance(value, Optimizer) and id(value) not in memo:  # It wraps another optimizer.
            clone_optimizer(value, memo)
    for name, value in attributes.items():
        holds_hooks = name.endswith("_hooks") and isinstance(value, dict)
        with OPTIMIZER:
            vars(clone)[name] = copy.copy(value) if holds_hooks else copy.deepcopy(value, memo)
    return clone


def settings_of(optimizer: Optimizer) -> GroupSettings:
    """Return a copy of the options of each of an optimizer's groups."""
    return [
        {
            name: value.clone() if isinstance(value, Tensor) else value
            for name, value in group.items()
            if name != "params"
        }
        for group in optimizer.param_groups
    ]


def parameters_of(optimizers: Iterable[Optimizer]) -> list[Tensor]:
    """List the parameters that some optimizers train."""
    return [p for one in optimizers for group in one.param_groups for p in group["params"]]


def is_torchs(optimizer: Optimizer) -> bool:
    """Whether it is one of torch's own, which call the closure first and leave their options be."""
    return type(optimizer).__module__.startswith("torch.optim.")


def has_step_hooks(optimizer: Optimizer) -> bool:
    """Whether any hook is registered to run before or after its step."""
    names = "_step_pre_hooks", "_step_post_hooks"
    return any(hooks for name, hooks in vars(optimizer).items() if name.endswith(names))


def averages(optimizer: Any) -> bool:
    """Whether its ``eval()`` swaps in an average of the weights, as schedule-free ones' does."""
    return hasattr(optimizer, "eval") and hasattr(optimizer, "train")
