"""How large the Onsager state may grow, and its claim on the memory budget."""

import torch

from torch_gen_est.algorithms import tangents
from torch_gen_est.algorithms.recursion import SLOTS_AT_A_TIME, footprint
from torch_gen_est.base import limits
from torch_gen_est.base.memory import describe
from torch_gen_est.method import Run
from torch_gen_est.onsager import regime
from torch_gen_est.onsager.first_layer import Head
from torch_gen_est.onsager.tracking import TrackedRows
from torch_gen_est.replica.context import StepContext

MEMORY = "the Onsager correction"


class Sizes:
    def __init__(
        self, run: Run, head: Head, tracked: TrackedRows, paper: bool, blocks: int | None
    ) -> None:
        self._run, self._tracked, self._blocks = run, tracked, blocks
        self._grows = paper and blocks is None
        self._width, self._itemsize = head.layer.out_features, head.layer.weight.element_size()

    def slots_for(self, steps: int) -> int:
        """How many blocks the recursion has room for after so many steps."""
        if self._grows:
            return (steps // SLOTS_AT_A_TIME + 1) * SLOTS_AT_A_TIME
        return self._blocks or regime.blocks_for(steps)

    def claim_recursion(self, rows: int, slots: int) -> None:
        budget = self._run.budget
        tracked = min(rows, max(self._tracked.count or rows, len(self._tracked.ids)))

        def size(slots: int) -> int:
            return footprint(rows, tracked, slots, self._width, self._itemsize)

        if not self._grows:
            remedy = 'set blocks= and tracked_rows= lower, or use method="folds"'
            budget.claim(MEMORY, size(self.slots_for(10**9)), remedy)
            return
        remedy = 'use method="onsager", whose memory does not grow'
        budget.claim(MEMORY, size(slots), remedy)
        planned = self._run.source.steps
        horizon = self.slots_for(planned - 1) if planned else 2 * slots
        if size(horizon) > budget.room(MEMORY):
            last = slots
            while size(last + SLOTS_AT_A_TIME) <= budget.room(MEMORY):
                last += SLOTS_AT_A_TIME
            self._run.notices.warn(
                "growth",
                'The memory of method="paper" grows with the square of the step count, and will '
                f"pass max_memory ({describe(budget.limit)}) after step {last}. To train for "
                f"longer, raise max_memory or {remedy}.",
            )

    def claim_tangents(self, context: StepContext, optional: bool) -> bool:
        """Whether the data is small enough for tangents. If so, this claims their memory."""
        run, rows = self._run, self._run.expected_rows()
        if len(run.rows) < 2:
            return False
        with torch.no_grad():
            sample = run.rows.batch(torch.arange(2))
            outputs = run.objective.predict(run.scratch, sample, context)[0][0].numel()
        most = (
            limits.MOST_TANGENT_OPERATIONS_FOR_AUTO if optional else limits.MOST_TANGENT_OPERATIONS
        )
        size = tangents.footprint(
            rows, self._width, outputs, limits.MOST_UPPER_PARAMETERS, self._itemsize
        )
        if tangents.operations(rows, self._width, outputs) > most or size > run.budget.room(MEMORY):
            return False
        run.budget.claim(MEMORY, size, 'use method="folds"')
        return True
