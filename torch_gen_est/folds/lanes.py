"""All lanes together: replaying the user's steps on them, by the fastest way that proves right.

Lane 0 is the shadow, and lane k + 1 is the copy for fold k. Under ``search=``, each further
candidate has such a *block* of lanes, whose first trains on all rows.

The fast path is the stack, which replays traces on all lanes at once. The slow path is the loop,
which runs the user's own code on one lane after the other.

If the stack's shadow does not land where the user's model did, the lanes go back. A trace that had
lasted for a while is made anew. Otherwise the steps are looped, and the stack gets another try
after a pause, unless the step cannot be traced at all. If the loop's shadow is off too, the run is
refused.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base import private
from torch_gen_est.base.errors import UnsupportedSetupError, UsersCodeError
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.randomness import reseed
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.folds import shadow
from torch_gen_est.folds.lane import Lane
from torch_gen_est.folds.refill import NO_ROW
from torch_gen_est.folds.search import Settings, adapted
from torch_gen_est.folds.stack import Stack, obstacle
from torch_gen_est.rows.batches import clone
from torch_gen_est.step.optimizers import averages, has_step_hooks
from torch_gen_est.step.record import Hook, Step
from torch_gen_est.step.scoring import Scorer
from torch_gen_est.tracing.trace import UntraceableError

MEMORY = "the fold copies"
_TENSORS_PER_WEIGHT = 4  # The weight, its gradient, and two moments of the optimizer.
_FEWEST_STEPS_PER_TRACE = 12  # A trace that lasts for fewer steps costs more than the loop.
_FIRST_PAUSE = 4  # After a failure so many steps are looped, and twice as many after the next.
MOST_WAITING = 64  # Steps. This bounds both the pause to catch up and the rounding's growth.
_CHANGING = "the step does not do the same at every batch"


class Dealt(NamedTuple):
    """A step, its number in the run, and the rows of each lane, as (lanes, batch size)."""

    step: Step
    number: int
    ids: np.ndarray


class Lanes:
    """Holds the lanes' weights, stacked, and keeps them in step with the user's model.

    Attributes:
        all: The lanes, block after block.
        block: How many lanes a block has.
    """

    def __init__(
        self,
        folds: int,
        candidates: list[Settings],
        scorer: Scorer,
        ranks: Ranks,
        budget: MemoryBudget,
    ) -> None:
        self._runner, self._weights, self._rows = scorer.runner, scorer.weights, scorer.rows
        self._ranks, self._budget = ranks, budget
        self.block, self._blocks = folds + 1, len(candidates)
        adapters = [partial(adapted, candidates[0], own) for own in candidates]
        self.all = [
            Lane(self._runner, self._weights, ranks, place == 0, adapters[place // self.block])
            for place in range(self.block * self._blocks)
        ]
        self._stacked: dict[int, Tensor] = {}
        self._stack: Stack | None = None
        self._obstacle: str | None = None  # Why the lanes are looped for good.
        self._pause = self._failures = self._traced_steps = 0
        self._last: Dealt | None = None

    @property
    def path(self) -> str:
        """How the lanes run, in words that follow "The copies run"."""
        reason = self._obstacle or (_CHANGING if self._failures > 1 else None)
        return f"one by one, because {reason}" if reason else "stacked, as one traced computation"

    def is_calm(self) -> bool:
        """Whether one trace has lasted for a while, which shows that the step has not changed."""
        return self._stack is not None and self._traced_steps >= _FEWEST_STEPS_PER_TRACE

    def is_looping(self, step: Step) -> bool:
        """Whether this step will be taken by the user's own code, and so should not wait."""
        if self._stack is None:
            self._obstacle = self._obstacle or obstacle(self._runner, self._rows, step)
            if not self._obstacle and has_step_hooks(self._runner.optimizers[0]):
                self._obstacle = "the optimizer has hooks"
        return bool(self._obstacle or self._pause or not step.backward)

    def thaw(self) -> None:
        """Give each lane a copy of its own of every tensor that has begun to move."""
        weights = self._weights
        for lane in self.all:
            lane.values += weights.first[len(lane.values) :]
        new = [position for position in weights.moved if position not in self._stacked]
        if not new:
            return
        self.unstack()
        size = (
            len(self.all)
            * _TENSORS_PER_WEIGHT
            * sum(weights.first[p].nbytes for p in weights.moved)
        )
        needed = sum(tensor.nbytes for tensor in weights.first) + size
        self._budget.claim(
            MEMORY, needed, "use fewer folds" + " or candidates" * (self._blocks > 1)
        )
        if needed + size > self._budget.room(MEMORY):  # Going back needs a copy of the lanes.
            self._obstacle = "stacking them would exceed max_memory"
        for position in new:
            first = weights.first[position]
            self._stacked[position] = first.expand(len(self.all), *first.shape).clone(
                memory_format=torch.contiguous_format
            )
            for lane, value in zip(self.all, self._stacked[position], strict=True):
                lane.values[position] = value
        self._stacked = dict(sorted(self._stacked.items()))

    def replay(self, events: Sequence[Dealt | Hook], check: bool) -> None:
        """Follow these events, which must be all that has happened to the user's model.

        Args:
            check: Whether the shadow can be held to the user's model. It then has to hold the
                user's optimizer state from before them. No trace is trusted without that.
        """
        steps = [event for event in events if isinstance(event, Dealt)]
        if steps and check and not self.is_looping(steps[0].step):
            if self._replay_stacked(events, len(steps)):
                return
            self._pause = len(steps) + _FIRST_PAUSE * 2**self._failures
            self._failures += 1
        if steps and (stack := self._stack):
            self.unstack()
            if not steps[0].step.backward:  # Such a pass ends with a step on the last gradients.
                for place, lane in enumerate(self.all):
                    lane.gradients = {p: own[place] for p, own in stack.stepped_on.items()}
        self._pause = max(0, self._pause - len(steps))
        if check:
            before = [self.all[0].values[position].clone() for position in self._stacked]
            self._loop(events, 0)
            self._judge_loop(before, steps)
        for place in range(1, self.block):
            self._loop(events, place)
        for place in range(self.block, len(self.all)):
            try:
                self._loop(events, place)
            except UsersCodeError:
                # The same code has just run on these rows under the user's own settings. So the
                # cause is this candidate's weights, which have diverged.
                for position in self._stacked:
                    if position < len(self._runner.parameters):
                        self.all[place].values[position].fill_(torch.nan)
        self._last = steps[-1] if steps else self._last
        self.follow_user(optimizers=bool(steps) and not self.is_looping(steps[-1].step))

    def check_at_rest(self, step: int) -> None:
        """Refuse if the user's weights have changed, though we know of nothing that happened."""
        if self._stacked and not any(map(averages, self._runner.optimizers)):
            own = [self.all[0].values[position] for position in self._stacked]
            if not self._has_landed(own, {}, shadow.LOOP_TOLERANCE):
                raise shadow.unexplained(step)

    def follow_user(self, optimizers: bool) -> None:
        """Give the shadow the user's weights, and perhaps the optimizers' state and gradients."""
        lane, users = self.all[0], self._runner.tensors()
        with torch.no_grad():
            private.copy_all(
                [lane.values[p] for p in self._stacked], [users[p] for p in self._stacked]
            )
            if self._stack:
                self._stack.follow_user()
            elif optimizers:
                lane.copy_optimizers(keep_state=False)
                gradients = {p: users[p].grad for p in self._stacked}
                lane.gradients = {p: own.clone() for p, own in gradients.items() if own is not None}

    def unstack(self, for_good: bool = True) -> None:
        """Give the lanes their optimizer state back. Unless ``for_good``, it is only to be read."""
        if self._stack:
            self._stack.hand_back()
        if for_good:
            self._stack = None

    def _replay_stacked(self, events: Sequence[Dealt | Hook], steps: int) -> bool:
        """Try the old traces and then new ones. On failure the lanes are back where they were."""
        if self._stack is None:
            parts = self._runner, self._weights, self._rows, self._ranks
            self._stack, self._traced_steps = Stack(self.all, self.block, self._stacked, *parts), 0
        stack, last = self._stack, self._last
        while True:
            saved, problem = stack.save(), None
            try:
                self._take_stacked(stack, events)
            except Exception as error:  # The loop will show whether the user's code is at fault.
                problem = _reason(error)
            problems = [found for found in self._ranks.gather(problem) if found]
            if not problems and self._stack_has_landed(saved.weights, steps):
                self._traced_steps += steps
                if self._traced_steps >= 8 * _FEWEST_STEPS_PER_TRACE:
                    self._failures = 0
                self.follow_user(optimizers=False)
                return True
            stack.restore(saved)
            stack.forget_traces()
            self._last = last
            lasted, self._traced_steps = self._traced_steps, 0
            if problems and problems[0] != _CHANGING:
                self._obstacle = problems[0]
            if problems or lasted < _FEWEST_STEPS_PER_TRACE:
                return False

    def _take_stacked(self, stack: Stack, events: Sequence[Dealt | Hook]) -> None:
        for event in events:
            if isinstance(event, Hook):
                for place, lane in enumerate(self.all):
                    lane.repeat(event, partial(self._batch, self._last, place))
            else:
                stack.take(event.step, self._fields(event))
                self._last = event

    def _fields(self, dealt: Dealt) -> list[Tensor]:
        """Return the batches of all lanes, as fields whose first dimension is the lanes."""
        rows = self._rows
        if NO_ROW in dealt.ids:
            raise UntraceableError(_CHANGING)
        if rows.table and dealt.step.batch is None:
            return rows.table.take(torch.from_numpy(np.concatenate([dealt.ids] * self._blocks)))
        assert rows.layout is not None
        batches = [rows.layout.split(self._batch(dealt, place)) for place in range(self.block)]
        return [torch.stack(parts * self._blocks) for parts in zip(*batches, strict=True)]

    def _batch(self, dealt: Dealt | None, place: int) -> Any:
        """Build one lane's batch, or return None if it has no rows."""
        place %= self.block
        if dealt is None or NO_ROW in dealt.ids[place]:
            return None
        if place == 0 and dealt.step.batch is not None:
            return clone(dealt.step.batch)
        if not self._rows.stored:  # Reading the rows again runs the user's augmentation.
            reseed(dealt.number * self.block + place, self._runner.device)
        return self._rows.batch(torch.from_numpy(dealt.ids[place]))

    def _loop(self, events: Sequence[Dealt | Hook], place: int) -> None:
        """Run the user's own code on one lane."""
        lane, last = self.all[place], self._last
        for event in events:
            if isinstance(event, Hook):
                lane.repeat(event, partial(self._batch, last, place))
            elif (batch := self._batch(last := event, place)) is not None:
                lane.take(event.step, batch)

    def _stack_has_landed(self, before: list[Tensor], steps: int) -> bool:
        assert self._stack is not None
        gradients = {position: own[0] for position, own in self._stack.stepped_on.items()}
        # A lane whose rows gave 0/0 has to skip that step, which only the loop can do.
        smallest = min(self._stack.stepped_on, key=lambda p: self._stacked[p].numel(), default=None)
        is_sound = smallest is None or bool(self._stacked[smallest][: self.block].sum().isfinite())
        # Folds that take over late catch up on a long stretch, in which a change must not drown.
        tolerance = shadow.TRACE_TOLERANCE * min(1, MOST_WAITING / steps)
        return self._has_landed([t[0] for t in before], gradients, tolerance, is_sound)

    def _judge_loop(self, before: list[Tensor], steps: list[Dealt]) -> None:
        if self._has_landed(before, self.all[0].stepped_on, shadow.LOOP_TOLERANCE):
            return
        # Where kernels round differently from run to run, training can blow that up over several
        # steps. The next ones are looped and checked singly, which shows any lasting cause.
        is_exact = self._runner.device.type == "cpu" and self._ranks.size <= 2
        if is_exact or len(steps) < 2:
            last = steps[-1] if steps else self._last
            raise shadow.unexplained(last.number + 1 if last else 0)

    def _has_landed(
        self,
        before: list[Tensor],
        gradients: dict[int, Tensor],
        tolerance: float,
        is_sound: bool = True,
    ) -> bool:
        """Compare the shadow with the user's model. All ranks get the same verdict."""
        # A running average may be kept on another device. It follows from the other weights.
        positions = [p for p, own in self._stacked.items() if own.device == self._runner.device]
        before = [own for own in before if own.device == self._runner.device]
        tensors = self._runner.tensors()
        count = sum(position < len(self._runner.parameters) for position in positions)
        own, users = [self.all[0].values[p] for p in positions], [tensors[p] for p in positions]
        by_place = {place: gradients[p] for place, p in enumerate(positions) if p in gradients}
        with torch.no_grad():
            if is_sound and count:
                parameters = own[:count], users[:count], before[:count]
                is_sound = shadow.has_landed(*parameters, by_place, tolerance)
            # Under DDP, the user's buffers are overwritten by those of the first rank.
            if is_sound and count < len(positions) and self._ranks.size == 1:
                is_sound = shadow.has_same_buffers(own[count:], users[count:], before[count:])
        return all(self._ranks.gather(is_sound))

    def have_merged(self) -> bool:
        """Whether two folds have the same weights, as they do if a hook has loaded some."""
        trained = [own for p, own in self._stacked.items() if p < len(self._runner.parameters)]
        return all(own[1].equal(own[self.block - 1]) for own in trained)

    def share_buffers(self) -> None:
        """Give every rank the first one's buffers, as DDP does."""
        if self._ranks.size > 1:
            count = len(self._runner.parameters)
            own = [value for position, value in self._stacked.items() if position >= count]
            private.copy_all(own, self._ranks.gather(own, self._runner.device)[0])


def _reason(error: BaseException) -> str:
    """Say why stacking failed, in words that follow "because"."""
    cause = error.__cause__ if isinstance(error, UnsupportedSetupError) else error
    if isinstance(cause, UntraceableError):
        return str(cause)
    if cause is None and isinstance(error, UnsupportedSetupError):
        return error.causes[0].problem
    return f"the step cannot be traced ({type(cause).__name__}: {str(cause).split('.')[0][:120]})"
