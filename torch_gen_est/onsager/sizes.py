"""How large the recursion's state may grow, and its claim on the memory budget."""

from torch_gen_est.algorithms import recursion
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget, describe
from torch_gen_est.onsager.first_layer import FirstLayer
from torch_gen_est.onsager.tracking import TrackedRows

MEMORY = "the Onsager correction"  # The correction's name in the memory budget.
# Under momentum the response and the gradients swing together, which a long block averages away.
_MOST_BLOCKS, _BLOCKS_WITH_MOMENTUM = 24, 32
_LONG_PAST = 300  # Before so many strides, half of the blocks are enough without momentum.


class RecursionSizes:
    """Says how many blocks the recursion has room for, and claims the memory for them.

    Args:
        blocks: The number of blocks that the user asked for, if any.
        grows: Whether every step keeps a block of its own, for as long as the memory lasts.
    """

    def __init__(
        self,
        first: FirstLayer,
        blocks: int | None,
        grows: bool,
        tracked: TrackedRows,
        budget: MemoryBudget,
        notices: Notices,
    ) -> None:
        self._width, self._itemsize = first.layer.out_features, first.layer.weight.element_size()
        self._rows, self._tracked = first.scorer.rows, tracked
        self._blocks, self._grows = blocks, grows
        self._budget, self._notices = budget, notices

    def slots_for(self, strides: int, momentum: float = 0.0) -> int:
        """Return how many blocks the recursion has room for after so many strides."""
        if self._grows:
            return self._affordable(strides)
        if self._blocks:
            return self._blocks
        most = _MOST_BLOCKS // 2 if strides < _LONG_PAST else _MOST_BLOCKS
        return min(recursion.unmerged_slots(strides), _BLOCKS_WITH_MOMENTUM if momentum else most)

    def fitting(self, slots: int) -> int:
        """Return ``slots``, or fewer if a state that grows has no room for so many."""
        return self._affordable(slots - 1) if self._grows else slots

    def claim(self, slots: int) -> None:
        """Claim the memory for a recursion of this size, or refuse.

        A bounded recursion claims its usual final size at once, so that a refusal comes early.
        """
        if self._grows:
            self._budget.claim(MEMORY, self._bytes(slots), 'use method="onsager"')
            if planned_steps := self._rows.source.steps:
                self._affordable(planned_steps - 1)  # Any warning comes before the time is spent.
        else:
            remedy = 'set blocks= and tracked_rows= lower, or use method="folds"'
            self._budget.claim(
                MEMORY, self._bytes(self._blocks or max(slots, _MOST_BLOCKS)), remedy
            )

    def _affordable(self, steps: int) -> int:
        """Return a slot for each of so many steps and the next, or warn and return all that fit."""
        rows, room = len(self._rows), self._budget.room(MEMORY)
        slots = recursion.unmerged_slots(steps)
        if self._bytes(slots) <= room:
            return slots
        most = recursion.most_slots(room, rows, self._count(), self._width, self._itemsize)
        if self._bytes(most) <= room:  # Otherwise the claim is about to be refused.
            self._notices.warn(
                "growth",
                'The memory of method="paper" grows with the square of the step count, and '
                f"max_memory ({describe(self._budget.limit)}) has room for {most} steps. Beyond "
                "that, earlier steps are merged into blocks, which is an approximation. To stay "
                "exact for longer, raise max_memory.",
            )
        return most

    def _count(self) -> int:
        """Return how many rows are tracked, or will be."""
        rows = len(self._rows)
        return min(rows, max(self._tracked.count or rows, len(self._tracked.ids)))

    def _bytes(self, slots: int) -> int:
        rows, tracked = len(self._rows), self._count()
        return recursion.recursion_footprint(rows, tracked, slots, self._width, self._itemsize)
