"""The record of one optimizer step, which is all that a method learns about training."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_gen_est.replica.context import StepContext


class BatchRecord(NamedTuple):
    """One batch, as the step was entered: the row ids on each rank, and what else it could see.

    Attributes:
        late: Whether it was taken only as the step returned, since lazy layers had no weights.
    """

    ids_by_rank: list[Tensor]
    context: StepContext
    late: bool = False


class Update(NamedTuple):
    """What the optimizer was asked to do.

    Attributes:
        settings: The entries of each parameter group, before the optimizer changed any.
        changed: Those that were set since its last step. The rest may be its own state.
        moved: Whether each parameter had a gradient.
        closures: How often it evaluated the loss itself.
        displaced: Whether it moved the weights before it first did so.
    """

    settings: list[dict[str, Any]]
    changed: list[dict[str, Any]]
    moved: list[bool]
    closures: int = 0
    displaced: bool = False


class StepRecord(NamedTuple):
    """The batches whose gradients were accumulated, and the update that followed, if one did."""

    number: int
    batches: list[BatchRecord]
    update: Update | None
