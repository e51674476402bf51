"""How large the recursion's state may grow, and its claim on the memory budget."""

from torch_gen_est.algorithms import recursion
from torch_gen_est.algorithms.exact import exact_footprint
from torch_gen_est.base.memory import MemoryBudget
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
        grows: Whether every step keeps a block of its own.
    """

    def __init__(
        self,
        first: FirstLayer,
        blocks: int | None,
        grows: bool,
        tracked: TrackedRows,
        budget: MemoryBudget,
    ) -> None:
        self._width, self._itemsize = first.layer.out_features, first.layer.weight.element_size()
        self._rows, self._tracked = first.scorer.rows, tracked
        self._blocks, self.grows = blocks, grows
        self._budget = budget

    def slots_for(self, strides: int, momentum: float = 0.0) -> int:
        """Return how many blocks the recursion has room for after so many strides."""
        if self.grows:
            return recursion.unmerged_slots(strides)
        if self._blocks:
            return self._blocks
        most = _MOST_BLOCKS // 2 if strides < _LONG_PAST else _MOST_BLOCKS
        return min(recursion.unmerged_slots(strides), _BLOCKS_WITH_MOMENTUM if momentum else most)

    def fix(self, blocks: int) -> None:
        """Keep so many blocks from here on."""
        self._blocks, self.grows = blocks, False

    def claim(self, slots: int) -> None:
        """Claim the memory for a recursion of this size, or refuse.

        A bounded recursion claims its usual final size at once, so that a refusal comes early.
        """
        if self.grows:
            remedy = 'set blocks= to merge earlier steps, or use method="onsager"'
            self._budget.claim(MEMORY, self._bytes(slots), remedy)
        else:
            remedy = 'set blocks= and tracked_rows= lower, or use method="folds"'
            self._budget.claim(
                MEMORY, self._bytes(self._blocks or max(slots, _MOST_BLOCKS)), remedy
            )

    def _count(self) -> int:
        """Return how many rows are tracked, or will be."""
        rows = len(self._rows)
        return min(rows, max(self._tracked.count or rows, len(self._tracked.ids)))

    def _bytes(self, slots: int) -> int:
        rows, tracked = len(self._rows), self._count()
        footprint = exact_footprint if self.grows else recursion.recursion_footprint
        return footprint(rows, tracked, slots, self._width, self._itemsize)
