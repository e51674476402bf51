"""How large the correction's state may grow, and its claim on the memory budget."""

import torch
from torch import Tensor

from torch_gen_est.algorithms import recursion, tangents
from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget, describe
from torch_gen_est.onsager import regime
from torch_gen_est.onsager.first_layer import Head
from torch_gen_est.onsager.tracking import TrackedRows
from torch_gen_est.rows.intake import Intake
from torch_gen_est.tape import StepContext

MEMORY = "the Onsager correction"  # The correction's name in the memory budget.
_LONGEST_RUN = 10**9  # No run has more steps, so the number of blocks is final by then.


def expected_rows(data: Intake) -> int:
    """Return how many rows the run will have, as far as the loader and the batches so far tell."""
    return max(len(data.rows), data.source.rows or 0)


class RecursionSizes:
    """Says how many blocks the recursion has room for, and claims the memory for them.

    Args:
        weight: The first layer's weight, which gives the width and the size of a number.
        blocks: The number of blocks that the user asked for, if any.
        grows: Whether every step keeps a block of its own, for as long as the memory lasts.
    """

    def __init__(
        self,
        weight: Tensor,
        blocks: int | None,
        grows: bool,
        data: Intake,
        tracked: TrackedRows,
        budget: MemoryBudget,
        notices: Notices,
    ) -> None:
        self._width = len(weight)
        self._itemsize = weight.element_size()
        self._blocks = blocks
        self._grows = grows
        self._data = data
        self._tracked = tracked
        self._budget = budget
        self._notices = notices

    def slots_for(self, strides: int) -> int:
        """Return how many blocks the recursion has room for after so many strides."""
        if self._grows:
            return self._affordable(strides)
        return self._blocks or regime.blocks_for(strides)

    def fitting(self, slots: int) -> int:
        """Return ``slots``, or fewer if a state that grows has no room for so many."""
        return self._affordable(slots - 1) if self._grows else slots

    def claim(self, rows: int, slots: int) -> None:
        """Claim the memory for a recursion of this size, or refuse.

        A bounded recursion claims its final size at once, so that a refusal comes early.
        """
        if self._grows:
            self._budget.claim(MEMORY, self._bytes(rows, slots), 'use method="onsager"')
            if planned_steps := self._data.source.steps:
                self._affordable(planned_steps - 1)  # Any warning comes before the time is spent.
        else:
            remedy = 'set blocks= and tracked_rows= lower, or use method="folds"'
            self._budget.claim(MEMORY, self._bytes(rows, self.slots_for(_LONGEST_RUN)), remedy)

    def _affordable(self, steps: int) -> int:
        """Return a slot for each of so many steps and the next, or warn and return all that fit."""
        rows, room = expected_rows(self._data), self._budget.room(MEMORY)
        slots = recursion.unmerged_slots(steps)
        if self._bytes(rows, slots) <= room:
            return slots
        most = recursion.most_slots(room, rows, self._count(rows), self._width, self._itemsize)
        if self._bytes(rows, most) <= room:  # Otherwise the claim is about to be refused.
            self._notices.warn(
                "growth",
                'The memory of method="paper" grows with the square of the step count, and '
                f"max_memory ({describe(self._budget.limit)}) has room for {most} steps. Beyond "
                "that, earlier steps are merged into blocks, which is an approximation. To stay "
                "exact for longer, raise max_memory.",
            )
        return most

    def _count(self, rows: int) -> int:
        """Return how many of so many rows are tracked."""
        return min(rows, max(self._tracked.count or rows, len(self._tracked.ids)))

    def _bytes(self, rows: int, slots: int) -> int:
        tracked = self._count(rows)
        return recursion.recursion_footprint(rows, tracked, slots, self._width, self._itemsize)


def claim_tangents(
    data: Intake, head: Head, budget: MemoryBudget, context: StepContext, optional: bool
) -> bool:
    """Say whether the data is small enough for tangents, and if so claim their memory.

    With ``optional``, folds stand by, and the tangents may cost no more than those would.
    """
    if len(data.rows) < 2:
        return False
    with torch.no_grad():
        prediction, _ = head.predict(data.rows.batch(torch.arange(2)), context)
    rows = expected_rows(data)
    width = head.layer.out_features
    outputs = prediction[0].numel()
    most = limits.MOST_TANGENT_OPERATIONS_FOR_AUTO if optional else limits.MOST_TANGENT_OPERATIONS
    itemsize = head.layer.weight.element_size()
    size = tangents.tangents_footprint(rows, width, outputs, limits.MOST_UPPER_PARAMETERS, itemsize)
    operations = tangents.operations(rows, head.layer.in_features, width, outputs)
    if operations > most or size > budget.room(MEMORY):
        return False
    budget.claim(MEMORY, size, 'use method="folds"')
    return True
