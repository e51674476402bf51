"""Predicting rows with and without their shift, a chunk at a time: from a trace if that is faster.

A chunk is no larger than a batch of the user's. With small batches there are many chunks, and
nearly all of the time would go to the step's Python, which runs twice for each.
"""

import warnings
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import select
from torch_gen_est.onsager.first_layer import Head
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.protocol import Rows, as_ids, at_least_two
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext
from torch_gen_est.tracing.fidelity import same_scores
from torch_gen_est.tracing.functional import Functional
from torch_gen_est.tracing.program import Program
from torch_gen_est.tracing.trace import UntraceableError

Columns = tuple[Tensor, ...]  # What ``Head.predict_shifted`` gives, for some of the rows.

# The step itself runs on one chunk to check the trace, so with fewer chunks a trace saves nothing.
_FEWEST_CHUNKS = 3


class ShiftedScoring:
    """Runs :meth:`Head.predict_shifted` on many rows.

    Evaluation may change while training does not. So at every estimate the trace is compared with
    the step itself on one chunk, each in its turn. A trace that fails costs only speed.
    """

    def __init__(self, head: Head) -> None:
        self._head = head
        self._program: Program | None = None
        self._traced_for: tuple[StepProfile, int] | None = None  # The profile and the chunks' size.
        self._estimates = 0
        self._recordings = 0
        self._traceable = True

    @torch.no_grad()
    def predict(self, rows: Rows, ids: range, shift: Tensor, context: StepContext) -> list[Columns]:
        """Predict the rows ``ids``, in consecutive pieces. ``shift`` (m, q) is that of all rows."""
        parts = rows.chunks(ids)
        if self._traceable and rows.stored and len(parts) >= _FEWEST_CHUNKS:
            pieces = self._by_trace(rows, ids, shift, context)
            if pieces is not None:
                return pieces
        return [self._by_step(rows, part, shift, context) for part in parts]

    def _by_step(self, rows: Rows, part: range, shift: Tensor, context: StepContext) -> Columns:
        """Predict one chunk by running the user's step."""
        head, ids = self._head, at_least_two(part)
        batches = head.batch(rows, ids), head.batch(rows, ids)
        columns = head.predict_shifted(*batches, shift[part.start : part.stop], context)
        if len(columns[0]) != len(ids):
            raise LossLostError.here()
        return tuple(column[: len(part)] for column in columns)

    def _by_trace(
        self, rows: Rows, ids: range, shift: Tensor, context: StepContext
    ) -> list[Columns] | None:
        """Predict all chunks from a trace, or return None if none gives what the step does."""
        size = max(rows.largest_batch, 2)
        parts = [ids[start : start + size] for start in range(0, len(ids), size)]
        self._estimates += 1
        turn = self._estimates % len(parts)
        expected = self._by_step(rows, parts[turn], shift, context)
        # The trace has one lane, which is the first dimension of each of its inputs and results.
        tensors = [tensor.detach()[None] for tensor in self._head.model.tensors()]

        def inputs(part: range) -> list[Tensor]:
            # A short chunk is filled up with its own rows, so that one trace serves all chunks.
            lane = as_ids([rows.filled(list(part), size)])
            return [*tensors, *rows.stacked(lane), select(shift, lane)]

        def attempt(program: Program) -> list[Columns] | None:
            pieces = [
                tuple(column[0, : len(part)] for column in program.run(inputs(part)))
                for part in parts
            ]
            return pieces if all(map(same_scores, pieces[turn], expected)) else None

        wanted = (self._head.profile, size)
        try:
            if self._program and self._traced_for == wanted and (found := attempt(self._program)):
                return found
            self._program, self._traced_for = None, wanted
            if self._recordings <= self._affordable_recordings():
                self._program = self._record(rows, inputs(parts[turn]), context)
                return attempt(self._program)
        except Exception:  # Under ``vmap`` the user's code may raise anything.
            self._program, self._traceable = None, False
        return None

    def _affordable_recordings(self) -> float:
        return limits.FREE_TRACE_CHANGES + self._estimates / limits.CALLS_PER_TRACE

    def _record(self, rows: Rows, inputs: list[Tensor], context: StepContext) -> Program:
        """Trace one chunk.

        The step runs under ``vmap``, which raises if it reads a tensor's values into Python. A
        trace would hold those values, and any branch on them, fixed for all other chunks.
        """
        assert rows.layout is not None
        head = self._head

        def predict(shifted: tuple[Any, Any, Tensor], _: int, context: StepContext) -> Columns:
            return head.predict_shifted(*shifted, context)

        self._recordings += 1
        layout = cast(Layout, _ShiftedLayout(rows.layout, head.profile.keeps_batch))
        functional = Functional(head.model, layout, predict, gradients=False)
        with warnings.catch_warnings():
            # Torch warns of operations that ``vmap`` loops over. With one lane that costs nothing.
            warnings.filterwarnings("ignore", "There is a performance drop")
            program = functional.record(inputs, context, "different")
        if program.random:
            raise UntraceableError("the step is random on held-out rows")
        return program


class _ShiftedLayout:
    """Stands for a layout whose last field is the shift."""

    def __init__(self, layout: Layout, keeps_batch: bool) -> None:
        self._layout = layout
        self._keeps_batch = keeps_batch

    def join(self, fields: Sequence[Tensor], objects: object) -> tuple[Any, Any, Tensor]:
        """Return the two batches and the shift that :meth:`Head.predict_shifted` takes."""
        *own, shift = fields
        again = own if self._keeps_batch else [field.clone() for field in own]
        return self._layout.join(own, objects), self._layout.join(again, objects), shift
