"""The record of one optimizer step, which is all that an estimator learns about training."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.training.step import StepContext, TrainingStep

_IMPLEMENTATION = ("fused", "foreach", "capturable")


@dataclass(frozen=True)
class BatchRecord:
    """One batch: the row ids on each rank, and the state of the loop."""

    ids_by_rank: list[Tensor]
    context: StepContext


@dataclass(frozen=True)
class Update:
    """What the optimizer did.

    Attributes:
        settings: The hyperparameters that each parameter group used.
        moved: Whether each parameter had a gradient.
    """

    settings: list[dict[str, Any]]
    moved: list[bool]

    @classmethod
    def read(cls, training: TrainingStep) -> "Update":
        """Call right after the step, before a scheduler moves on."""
        optimizer = training.optimizer
        names = [name for name in optimizer.defaults if name not in _IMPLEMENTATION]
        settings = [
            {name: _frozen(group[name]) for name in names if name in group}
            for group in optimizer.param_groups
        ]
        return cls(settings, [parameter.grad is not None for parameter in training.parameters])


@dataclass(frozen=True)
class Step:
    """The batches whose gradients were accumulated, and the update that followed."""

    number: int
    visits: list[BatchRecord]
    update: Update


def copy_optimizer(training: TrainingStep, parameters: Sequence[nn.Parameter]) -> Optimizer:
    """The user's optimizer with a copy of its state, acting on a copy's parameters."""
    memo: dict[int, Any] = dict(zip(map(id, training.parameters), parameters, strict=True))
    clone = copy.deepcopy(training.optimizer, memo)
    # An optimizer copies only its standard state. Hooks, and a scheduler's wrapper, stay behind.
    for name, value in vars(training.optimizer).items():
        hooks = isinstance(value, dict) and any(map(callable, value.values()))
        if name not in vars(clone) and name != "step" and not hooks:
            setattr(clone, name, copy.deepcopy(value, memo))
    return clone


def _frozen(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value
