"""Cross-validation in lockstep: each row is predicted by a copy that never trained on it."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_gen_est.base.errors import EARLY_EPOCHS, Notices, refusal
from torch_gen_est.base.interrupts import Uninterrupted
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.folds.assignment import Assignment
from torch_gen_est.folds.lanes import MOST_WAITING, Dealt, Lanes
from torch_gen_est.folds.refill import Refill
from torch_gen_est.folds.search import Settings
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.optimizers import averages
from torch_gen_est.step.record import Clock, Hook, Step
from torch_gen_est.step.scoring import Cut, Scorer, Scores

_FIRST_STEPS = 3  # These are checked singly, so that a step that cannot wait shows at once.
_MOST_WAITING_BATCHES = 8  # Fewer steps may wait if each holds a copy of its batch.
# In the loop the shadow costs as much as any lane, so it takes only one step in so many. An epoch's
# first step is checked sooner, as that is when hooks and schedules make their changes.
_STEPS_PER_CHECK, _STEPS_PER_EPOCH_CHECK = 16, 4


class Folds:
    """Follows the user's steps with one lane for each fold.

    Call :meth:`begin` as each step is entered. :meth:`catch_up` runs the user's code, and must be
    called only while random draws are isolated.

    Attributes:
        candidates: The settings that have lanes. The first is the user's own, and without
            ``search=`` the only one.
        own_starts: Gives each fold's initial values, if they are not to be the user's.
        mid_step: Whether an interrupt has left the lanes in the middle of a step, beyond repair.
        is_renewed: Whether the user has replaced or cleared an optimizer, or added a group to one,
            just before the latest step.
        is_due: Whether to catch up as soon as the user has taken the latest step.
    """

    def __init__(
        self,
        count: int,
        seed: int,
        candidates: list[Settings],
        scorer: Scorer,
        clock: Clock,
        ranks: Ranks,
        budget: MemoryBudget,
        notices: Notices,
    ) -> None:
        self.count, self.candidates = count, candidates
        self.mid_step = self.is_renewed = self.is_due = self._is_looping = False
        self.own_starts: Callable[[], list[Values]] | None = None
        self._scorer, self._clock, self._ranks, self._notices = scorer, clock, ranks, notices
        self._runner, self._rows = scorer.runner, scorer.rows
        self.lanes = Lanes(count, candidates, scorer, ranks, budget)
        self._assignment = Assignment(count, seed)
        self._refill = Refill(self._assignment)
        self._waiting: list[tuple[Step, int] | Hook | None] = []  # None marks an epoch's end.
        self._latest = deque[Step](maxlen=4 * MOST_WAITING)
        self._groups: list[tuple[Optimizer, list[int]]] = []  # With each group's length.
        self._state_sizes: list[int] = []
        self._steps = 0  # In this fit.
        self._unchecked = 0  # How many looped steps the shadow has left out since its last.
        self._will_check = True  # Whether the shadow is to take the waiting steps.
        self._starts_epoch = True
        self._cut: tuple[object, Cut] | None = None

    def begin(
        self, step: Step, optimizers: Sequence[Optimizer], prepare: Callable[[], None]
    ) -> None:
        """Note a step that the user is about to take with these optimizers.

        ``prepare`` is called first if the lanes must be up to date before the step. It is to call
        :meth:`prepare`, with random draws isolated.
        """
        groups = [(one, [len(group["params"]) for group in one.param_groups]) for one in optimizers]
        sizes = [len(one.state) for one in optimizers]
        self.is_renewed = self._steps > 0 and (
            groups != self._groups or any(map(int.__lt__, sizes, self._state_sizes))
        )
        self._groups, self._state_sizes = groups, sizes

        was_looping, self._is_looping = self._is_looping, self.lanes.is_looping(step)
        limit = _STEPS_PER_EPOCH_CHECK if self._starts_epoch else _STEPS_PER_CHECK
        is_check_due = self._steps < _FIRST_STEPS or self._unchecked >= limit or not was_looping
        if self.is_renewed or (self._is_looping and is_check_due):
            prepare()
            self._is_looping, self._unchecked = self.lanes.is_looping(step), 0
        elif self._is_looping:
            self._unchecked, self._will_check = self._unchecked + 1, False

        if len(self._rows.keys) > len(self._assignment.fold):
            self._assignment.extend(self._rows)
        self._waiting.append((step, self._clock.steps))
        self._latest.append(step)
        self._steps, self._starts_epoch = self._steps + 1, False
        most = _MOST_WAITING_BATCHES if self._rows.table is None else MOST_WAITING
        self.is_due = self._is_looping or self._steps <= _FIRST_STEPS or len(self._waiting) >= most

    def prepare(self) -> None:
        """Catch up, and have the shadow take the coming step from the user's present state."""
        self.catch_up()
        if self._steps:
            self.lanes.check_at_rest(self._clock.steps)
        if self.is_renewed:
            self.lanes.unstack()
            for lane in self.lanes.all:
                lane.copy_optimizers(keep_state=True)
        self.lanes.follow_user(optimizers=True)

    def add_hook(self, hook: Hook) -> None:
        self._waiting.append(hook)

    def trust(self, drop_last: bool = False) -> None:
        """Leave the waiting steps unchecked, as the user's weights cannot be compared with them."""
        self._will_check = False
        if drop_last:
            self._waiting.pop()

    def end_epoch(self) -> None:
        self._waiting.append(None)
        self._starts_epoch = True
        if self._clock.epochs == (0 if self._rows.order() is not None else EARLY_EPOCHS - 1):
            self._assignment.check(self._rows.groups is not None, self._notices)

    def shrink(self) -> None:
        """Let an old step share what it can with the one before it, as both may wait for long.

        This is only for a run whose steps, but perhaps for the latest, draw no random numbers.
        """
        if len(self._latest) == self._latest.maxlen:
            self._latest[1].context = self._latest[1].context.sharing_with(self._latest[0].context)

    def catch_up(self) -> None:
        """Take the waiting steps. If a hook comes last, refuse it should it have loaded weights."""
        events: list[Dealt | Hook] = []
        with Uninterrupted():
            self.mid_step = True
            for event in self._waiting:
                if event is None:
                    self._refill.end_epoch()
                else:
                    events.append(event if isinstance(event, Hook) else self._deal(*event))
            self._waiting = []
            self._latest.clear()
            if events:
                self._thaw()
                were_apart = isinstance(events[-1], Hook) and not self.lanes.have_merged()
                self.lanes.replay(events, self._will_check)
                self._will_check = True
                if were_apart and self.lanes.have_merged():
                    raise refusal(
                        "a hook loads weights into the model, which have trained on every row",
                        "load them before or after the fit; restore_best=True keeps the best ones",
                    )
            self.mid_step = False

    def assignment(self) -> Tensor:
        """Return each row's fold, by id."""
        return torch.from_numpy(self._assignment.fold)

    def deployed(self, context: Context | None = None, candidate: int = 0) -> list[Values]:
        """Return each fold's up-to-date values, as they would be shipped. Do not write to them."""
        self.catch_up()
        self.lanes.share_buffers()
        context = context or self._runner.context({})
        first = candidate * self.lanes.block + 1
        return [lane.deployed(context) for lane in self.lanes.all[first : first + self.count]]

    def users(self, context: Context, candidate: int = 0) -> Values:
        """Return the values that have trained on all rows, as they would be shipped."""
        self.catch_up()
        if any(map(averages, self._runner.optimizers)):
            self.lanes.follow_user(optimizers=True)
        return self.lanes.all[candidate * self.lanes.block].deployed(context)

    def score(self, context: Context, check: bool, candidate: int = 0) -> Scores:
        """Score every row under the copy that holds it out, and under the user's weights."""
        lanes, key = self.deployed(context, candidate), (len(self._rows), self._scorer.profile)
        if self._cut is None or self._cut[0] != (*key, self._rows.largest_batch):
            self._cut = (*key, self._rows.largest_batch), self._scorer.cut(self._fold_rows())
        users = self.users(context, candidate)
        scores = self._scorer.score_folds(lanes, users, self._cut[1], context, check)
        # The rows of a group are one draw, and a batch may cut through a group.
        is_grouped = scores.batch is not None and self._rows.groups is not None
        return scores._replace(batch=self.assignment()) if is_grouped else scores

    def held_out_batches(self) -> list[tuple[int, Tensor]]:
        """Cut each fold into validation batches, with each row as often as it counts."""
        counts, size = self._rows.counts(), self._rows.largest_batch
        batches = []
        for fold, ids in enumerate(self._fold_rows()):
            ids = ids.repeat_interleave(counts[ids])
            if self._scorer.profile.sizes == "fixed" or len(ids) == 1:
                batches += [(fold, own) for _, own in self._scorer.cut([ids]).batches]
            elif len(ids):
                batches += [(fold, own) for own in ids.tensor_split(-(-len(ids) // size))]
        return batches

    def state_dict(self) -> dict[str, Any]:
        self.catch_up()
        self.lanes.share_buffers()
        self.lanes.unstack(for_good=False)
        return {
            "assignment": self.assignment(),
            "lanes": [lane.state_dict() for lane in self.lanes.all[1:]],
            "refill": self._refill.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Go on from ``state``. Unless ``same_optimizer``, the optimizers start afresh."""
        self._assignment.extend(self._rows, state["assignment"].cpu().numpy())
        self._refill.load_state_dict(state["refill"], self._clock.epochs)
        weights = self._scorer.weights
        positions = {name: position for position, name in enumerate(self._runner.names)}
        saved = [
            {positions[name]: value for name, value in own["weights"].items() if name in positions}
            for own in state["lanes"]
        ]
        first = weights.first
        weights.move(p for own in saved for p in own if not first[p].equal(own[p].to(first[p])))
        self.lanes.thaw()
        for lane, own, values in zip(self.lanes.all[1:], state["lanes"], saved, strict=True):
            for position in values.keys() & weights.moved:
                lane.values[position].copy_(values[position])
            if same_optimizer:
                lane.load_optimizers(own)

    def _deal(self, step: Step, number: int) -> Dealt:
        own = step.ids_by_rank[self._ranks.rank].numpy()
        folds = self._refill.batches(step.ids_by_rank, self._ranks.rank)
        return Dealt(step, number, np.concatenate([own[None], folds]))

    def _thaw(self) -> None:
        """Give the lanes their own copies of what has begun to move, and their own starts."""
        weights = self._scorer.weights
        weights.watch()
        for moved in self._ranks.gather(weights.moved):
            weights.move(moved)
        self.lanes.thaw()
        if self.own_starts:
            starts, self.own_starts = self.own_starts(), None
            self.lanes.thaw()
            for place, lane in enumerate(self.lanes.all):
                values = [weights.first, *starts][place % self.lanes.block]
                for position in weights.moved:
                    lane.values[position].copy_(values[position])

    def _fold_rows(self) -> list[Tensor]:
        """List each fold's rows, in a random order that does not depend on their arrival."""
        ids = self._rows.sample(len(self._rows))
        fold = self.assignment()[ids]
        return [ids[fold == own] for own in range(self.count)]
