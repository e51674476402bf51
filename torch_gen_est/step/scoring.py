"""Scoring rows under any weights: by the user's step, or by a trace that is checked against it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import private
from torch_gen_est.base.devices import is_close, select
from torch_gen_est.base.errors import UsersCodeError
from torch_gen_est.base.randomness import reseed, reseed_torch
from torch_gen_est.rows.known import Rows
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.probe import for_scoring
from torch_gen_est.step.profile import Profile
from torch_gen_est.step.runner import Runner
from torch_gen_est.step.taps import LossLostError
from torch_gen_est.step.trials import keep_training
from torch_gen_est.step.weights import Weights
from torch_gen_est.tracing.program import Program
from torch_gen_est.tracing.trace import UntraceableError, trace

# Without gradients, so many of the user's batches take about the memory that one takes in training.
_BATCHES_AT_ONCE = 4
_FREE_RECORDINGS, _ESTIMATES_PER_RECORDING = 6, 10  # More recordings than these would not pay.


class Scores(NamedTuple):
    """The columns of ``Profile.score`` for every row, by id.

    Attributes:
        held_out: Under weights that have not trained on the row.
        in_sample: Under the user's own weights.
        batch: For a black box, a number that the rows of one draw share.
    """

    held_out: list[Tensor]
    in_sample: list[Tensor]
    batch: Tensor | None


class Cut(NamedTuple):
    """Some disjoint sets of rows, cut into batches.

    Attributes:
        batches: Each batch's ids, after the position of its set. A row may be in several batches.
        order: Where each row first is among all the batches' rows, in the order of the ids.
    """

    batches: list[tuple[int, Tensor]]
    order: Tensor


class Scorer:
    """Runs the step on held-out rows. Call its methods only while random draws are isolated."""

    def __init__(self, runner: Runner, weights: Weights, rows: Rows, profile: Profile) -> None:
        self.runner, self.weights, self.rows, self.profile = runner, weights, rows, profile
        self._programs: dict[int, Program] = {}  # By the number of rows.
        self._traced_for: object = None
        self._calls = self._recordings = 0
        self._traceable = True

    @property
    def is_traced(self) -> bool:
        """Whether the last scores came from traces, which do not follow a change of the step."""
        return bool(self._programs)

    def forget_traces(self) -> None:
        """Let go of the traces, which hold memory on the device."""
        self._programs = {}

    @contextmanager
    def lent(
        self, values: Values, context: Context, evaluate: bool = True, gradients: bool = False
    ) -> Iterator[None]:
        """Lend these values, but a copy of those that the step writes to."""
        own = list(values)
        for position in self.profile.written:
            own[position] = own[position].clone()
        frozen = () if gradients or self.profile.differentiates else range(len(own))
        with private.eagerly(), self.runner.lend(own, for_scoring(context), evaluate, frozen):
            keep_training(self.profile.training)
            yield

    def cut(self, sets: Sequence[Tensor]) -> Cut:
        """Cut sets of rows into batches on which the step's result has its usual meaning."""
        batches = [(k, ids) for k, own in enumerate(sets) for ids in self._batches(own)]
        every = torch.cat([ids for _, ids in batches])
        first = torch.full((len(self.rows),), len(every))
        first.scatter_reduce_(0, every, torch.arange(len(every)), "amin")
        return Cut(batches, first[first < len(every)])

    def score_batch(self, values: Values, ids: Tensor, context: Context) -> list[Tensor]:
        """Return the columns of one batch, by running the step."""
        reseed(int(ids[0]), self.runner.device)  # The same noise each time keeps the curve smooth.
        batch = self.rows.batch(ids, evaluate=True)
        with self.lent(values, context):
            return self.profile.score(self.runner, batch, len(ids))

    def score(self, values: Values, ids: Tensor, context: Context) -> list[Tensor]:
        """Return the columns of any rows, in their order."""
        distinct, places = ids.unique(return_inverse=True)
        cut = self.cut([distinct])
        parts = [self.score_batch(values, own, context) for _, own in cut.batches]
        return [select(column, places) for column in self._joined(parts, cut)]

    def score_folds(
        self, lanes: Sequence[Values], users: Values, cut: Cut, context: Context, check: bool
    ) -> Scores:
        """Score each set of a cut under its own lane's values, and all of them under the user's.

        With ``check``, or after a new recording, one batch is also scored by the step itself.
        """
        jobs = [(values, ids) for k, ids in cut.batches for values in (lanes[k], users)]
        self._calls += 1
        recordings = self._recordings
        parts = self._by_trace(jobs, context)
        if parts and (check or self._recordings > recordings):
            turn = -1 if self._recordings > recordings else self._calls % len(jobs)
            if not all(map(is_close, parts[turn], self.score_batch(*jobs[turn], context))):
                self._programs, parts = {}, None
        parts = parts or [self.score_batch(values, ids, context) for values, ids in jobs]
        numbers = None
        if self.profile.loss is None:
            sizes = torch.tensor([len(ids) for _, ids in cut.batches])
            numbers = torch.repeat_interleave(sizes)[cut.order]
        return Scores(self._joined(parts[::2], cut), self._joined(parts[1::2], cut), numbers)

    def _batches(self, ids: Tensor) -> Sequence[Tensor]:
        sizes, size = self.profile.sizes, self.rows.largest_batch
        if not len(ids):
            return []
        if sizes in ("any", "sum"):
            most = _BATCHES_AT_ONCE * size if self.profile.loss else max(size, 3)
            # The user's code may squeeze a single row away, so that is scored twice.
            return ids.tensor_split(-(-len(ids) // most)) if len(ids) > 1 else [ids.repeat(2)]
        if len(ids) < size:
            filled = size if sizes == "fixed" else max(len(ids), 2)
            return [ids[torch.arange(filled) % len(ids)]]
        # All batches have the user's size, so the last overlaps the one before it.
        return [ids[: start + size][-size:] for start in range(0, len(ids), size)]

    def _joined(self, parts: list[list[Tensor]], cut: Cut) -> list[Tensor]:
        """Join the batches' columns, in the order of the ids."""
        if self.profile.loss is None and self.profile.sizes == "sum":
            full = self.rows.largest_batch  # A sum is put on the scale of the user's full batch.
            parts = [[*part[:-1], part[-1] * (full / len(part[-1]))] for part in parts]
        if len({part[0].shape[1:] for part in parts}) > 1:
            raise LossLostError.here()  # A row's prediction is as long as its batch's padding.
        return [select(torch.cat(column), cut.order) for column in zip(*parts, strict=True)]

    def _by_trace(
        self, jobs: list[tuple[Values, Tensor]], context: Context
    ) -> list[list[Tensor]] | None:
        """Score the batches from traces, or return None if there are none to be had."""
        moved, table = self.weights.moved, self.rows.table
        if self._traced_for != (self.profile, moved, table):
            self._programs, self._traced_for = {}, (self.profile, moved, table)
        can_trace = self._traceable and self.rows.layout and self.rows.layout.is_all_tensors
        if not (can_trace and table) or self._calls == 1 or self.profile.random:
            return None
        parts, last = [], None
        for values, ids in jobs:
            program = self._programs.get(len(ids)) or self._record(values, ids, context)
            if program is None:
                return None
            if ids is not last:
                fields, last = table.take(ids), ids
            inputs = [values[position] for position in moved] + fields
            for position in program.writes:
                inputs[position] = inputs[position].clone()
            parts.append(program.run(inputs))
        return parts

    def _record(self, values: Values, ids: Tensor, context: Context) -> Program | None:
        assert self.rows.table is not None
        assert self.rows.layout is not None
        if self._recordings >= _FREE_RECORDINGS + self._calls // _ESTIMATES_PER_RECORDING:
            return None
        self._recordings += 1
        own, fields = self.weights.copy_of(values), self.rows.table.take(ids)
        batch = self.rows.layout.join(fields)
        reseed_torch(0, self.runner.device)
        try:
            with self.lent(own, context):
                lent = self.runner.tensors()
                inputs = [lent[position] for position in self.weights.moved] + fields
                program = trace(lambda _: self.profile.score(self.runner, batch, len(ids)), inputs)
        except (UntraceableError, UsersCodeError):
            self._traceable, self._programs = False, {}
            return None
        self._programs[len(ids)] = program
        return program
