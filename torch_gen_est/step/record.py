"""What the user's training did, in a form that can be repeated later on other weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torch_gen_est.step.lending import Context
from torch_gen_est.step.optimizers import GroupSettings


@dataclass
class Step:
    """One batch of the user's training.

    Attributes:
        ids_by_rank: The ids of the rows in each rank's batch.
        batch: A copy of this rank's batch, or None if the stored rows give it.
        context: What the step could see as it was entered.
        settings: The learning rate and other options of each optimizer's groups.
        opens: Whether the gradients so far were thrown away before this batch's were added.
        closes: Whether the optimizer stepped after it. This holds for any manual step.
        divisor: What the loss was divided by, as under gradient accumulation.
        loss_scale: The factor of a gradient scaler, if one is in use.
        backward: False if the loop ran only the forward pass, to update batch statistics.
        updates: By how much the loop's count of optimizer steps rose, if the step closes.
    """

    ids_by_rank: list[Tensor]
    batch: Any
    context: Context
    settings: list[GroupSettings]
    opens: bool = True
    closes: bool = True
    divisor: int = 1
    loss_scale: float | None = None
    backward: bool = True
    updates: int = 1


class Hook(NamedTuple):
    """A call of a hook that changes the weights, and what it could see.

    ``call`` repeats it on the lent model. Its argument builds the batch that those weights last
    trained on.
    """

    call: Callable[[Callable[[], Any]], object]
    context: Context


@dataclass
class Clock:
    """How many optimizer steps the run has taken, and how many epochs it has ended."""

    steps: int = 0
    epochs: int = 0
