"""K copies of the model, each trained on the user's batches less one fold of the rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.errors import START_OVER, Notices, refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.folds.assignment import Assignment, read_classes
from torch_gen_est.folds.copies import Copies, DealtStep
from torch_gen_est.folds.dealer import Dealer
from torch_gen_est.folds.given import GivenFolds
from torch_gen_est.folds.held_out import HeldOut, StepLosses
from torch_gen_est.folds.looped import LoopedCopies
from torch_gen_est.folds.plan import Plan
from torch_gen_est.folds.stacked.copies import StackedCopies, obstacle
from torch_gen_est.method import Predictions
from torch_gen_est.replica.copying import snapshot
from torch_gen_est.replica.frozen import merged
from torch_gen_est.replica.host import learnt_state
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.step import HeldOutBatch, Learnt, Validation
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import Batch, Blending, EpochEnd, Event, RepeatedUpdate, Step, StepContext

_SEEDS_PER_STEP = 1009  # More than there are folds, so that no two steps share a seed.


class Folds:
    """Cross-validates in lockstep: each row is predicted by the copy that never trained on it.

    The copies run the user's own training step on the rows that they keep, so a held-out row
    cannot reach them by any route, normalisation statistics included.

    Args:
        new_copy: Makes a copy of the user's model and optimizer. It is called only here.
        spare: A copy of the model that never trains. It reads targets, and runs under ``vmap``.
        target: Where in the batch the target is, if the user said so.
        context: That of the first batch.
        seed: Chooses among the ways to put the rows in folds.
        given: The user's fold for each row of the data set, in place of any such way.
    """

    def __init__(
        self,
        count: int,
        new_copy: Callable[[], TrainedCopy],
        spare: ModelCopy,
        data: Intake,
        profile: StepProfile,
        target: int | str | None,
        context: StepContext,
        ranks: Ranks,
        notices: Notices,
        seed: int = 0,
        given: Sequence[int] | None = None,
    ) -> None:
        self._count, self._spare, self._runner = count, spare, spare.runner
        self._data, self._profile, self._target = data, profile, target
        self._ranks, self._notices = ranks, notices
        self._assignment = Assignment(count, seed)
        self._seed, self._plan = seed, Plan(data, count, seed)
        self._given = None if given is None else GivenFolds(given, data, ranks, notices)
        batch_statistics = any(hasattr(module, "running_mean") for module in spare.modules)
        self._dealer = Dealer(data, profile, count, self._runner.manual, batch_statistics)
        members = {fold: new_copy() for fold in range(ranks.rank, count, ranks.size)}
        for member in members.values():
            member.use_fused_kernel()
        self.copies: Copies
        if reason := obstacle(list(members.values()), data.rows, profile, context):
            self.copies = LoopedCopies(members, data, self._runner, reason)
        else:
            self.copies = StackedCopies(members, data, spare)
        self._held_out: HeldOut | None = None
        self._validation: Validation | None = None
        self._saved_validation: dict[int, Any] = {}
        self._by_group = data.groups is not None  # Whether each batch so far was a single group.
        self._has_average = False

    @property
    def averaging(self) -> bool:
        """Whether the user ends up with a running average that has begun, so that it is scored."""
        return self._runner.ends_averaged and self._has_average

    def replay(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Step):
                self._step(event)
            elif isinstance(event, Batch) and self._by_group:
                self._by_group = self._is_one_group(event)
            elif isinstance(event, Blending):
                self._blend(event)
            elif isinstance(event, RepeatedUpdate):
                self.copies.repeat_update(event.update)
            elif isinstance(event, EpochEnd):
                self._end_epoch(event)

    def use(self, profile: StepProfile) -> None:
        self._profile = self._dealer.profile = profile
        self._held_out = None

    def assignment(self, context: StepContext) -> list[int]:
        """Each row's fold. Rows that are new get theirs here."""
        assigned, known = len(self._assignment.rows), len(self._data.rows.keys)
        if assigned < known:
            new = range(assigned, known)
            chosen = self._chosen(new)
            self._assign(new, context, chosen)
            if self._given and self._assignment.rows[assigned:] != chosen:
                raise refusal(
                    "folds= puts rows of one group in different folds, but groups= asks to hold "
                    "them out together",
                    "take the folds from a splitter that knows the groups, such as GroupKFold, "
                    "or pass only one of the two lists",
                )
        return self._assignment.rows

    def predict(self, model: ModelCopy, context: StepContext) -> Predictions:
        held_out = self._current_held_out(context)
        with self._deployed():
            return held_out.predictions(model, context)

    def step_losses(self, model: ModelCopy, context: StepContext) -> StepLosses:
        """What a black box gives in place of predictions."""
        held_out = self._current_held_out(context)
        with self._deployed():
            return held_out.step_losses(model, context, self._by_group)

    def validate(self, context: StepContext) -> dict[str, float]:
        """What the user's validation logs on all rows, each under the copy that holds it out.

        Every rank validates the whole set, so that the user's hooks run in step on all of them.
        """
        held_out, rows, batches = self._current_held_out(context), self._data.rows, []
        for fold, own in enumerate(held_out.batches(self._by_group)):
            for ids in own:
                filled = held_out.filled(ids)
                read = partial(rows.batch, filled, True)
                batches.append(HeldOutBatch(fold, len(ids), len(filled) > len(ids), read))
        with self._deployed():
            states: dict[int, Any] = {}
            for fold, member in self.copies.members.items():
                member.model.enter(context)
                states[fold] = tuple(learnt_state(member.model))
            parts = self._ranks.gather(states, self._spare.device)
            learnt = {fold: Learnt(*state) for part in parts for fold, state in part.items()}
            values = self._current_validation().run(batches, learnt, context)
        return self._ranks.gather(values)[0]

    def weights(self) -> list[dict[str, Tensor]]:
        """Each copy's ``state_dict``, as it would be deployed. Every rank must call it."""
        frozen, members = self._runner.frozen.tensors, self.copies.members
        with self._deployed():
            own = {fold: snapshot(member.model.module, frozen) for fold, member in members.items()}
        return self._from_all_ranks(own)

    def state_dict(self, context: StepContext) -> dict[str, Any]:
        assignment = as_ids(self.assignment(context))
        self.copies.catch_up(optimizers=True)
        own = {fold: member.state_dict() for fold, member in self.copies.members.items()}
        return {
            "assignment": assignment,
            "seed": self._seed,
            "given": self._given is not None,
            "planned": max(size or 0 for size in self._ranks.gather(self._plan.size)),
            "copies": self._from_all_ranks(own),
            "dealer": self._dealer.state_dict(),
            "validation": (
                self._validation.state_dict() if self._validation else self._saved_validation
            ),
        }

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        folds = state["assignment"].tolist()
        self._check_same_choice(state, folds)
        self._plan.size = state.get("planned", 0)  # Formats 1 and 2 had no plan.
        self._assign(range(len(folds)), context, folds)
        if self._assignment.rows != folds:
            raise refusal(
                "groups= joins rows that the earlier run put in different folds",
                "use the groups that the run began with",
            )
        self._dealer.load_state_dict(state["dealer"])
        self._saved_validation = state.get("validation", {})
        self._has_average = same_optimizer and bool(state["copies"][0]["average"])
        for fold, member in self.copies.members.items():
            member.load_state_dict(state["copies"][fold], same_optimizer)

    def _step(self, step: Step) -> None:
        copies = self.copies
        if not step.batches:
            if step.update:
                copies.adopt_settings(step.update)
            return
        copies.mid_step = True  # If dealing is interrupted, the copies have missed this step.
        shares = self._dealer.deal(step, self.assignment(step.batches[-1].context))
        copies.mid_step = False
        contexts = [batch.context for batch in step.batches for _ in batch.ids_by_rank]
        own = [shares[fold] for fold in copies.members]
        checks = [batch.check for batch in step.batches]
        seed = step.number * _SEEDS_PER_STEP
        copies.train(DealtStep(own, contexts, step.update, seed, checks), self._profile)

    def _blend(self, blending: Blending) -> None:
        self.copies.catch_up()
        self._has_average |= blending.into_average
        for member in self.copies.members.values():
            member.blend(blending.blends)

    def _end_epoch(self, epoch: EpochEnd) -> None:
        self.assignment(epoch.context)
        self._dealer.end_epoch()
        if epoch.number <= limits.EARLY_EPOCHS:
            data, is_last_check = self._data, epoch.number == limits.EARLY_EPOCHS
            all_seen = is_last_check or len(data.rows) == data.source.rows
            self._assignment.check(data, all_seen, self._notices)

    def _is_one_group(self, batch: Batch) -> bool:
        """Whether each rank's part of the batch holds the rows of a single group."""
        assert self._data.groups is not None
        keys = self._data.groups.keys
        return all(len({keys[row] for row in ids.tolist()}) == 1 for ids in batch.ids_by_rank)

    def _chosen(self, new: range) -> list[int | None]:
        """The fold that the user or the plan has for each of these rows, on any rank, or None."""
        with self._runner.isolated():
            own = (self._given or self._plan).folds(new)
        chosen = [
            next((fold for fold in by_rank if fold is not None), None)
            for by_rank in zip(*self._ranks.gather(own), strict=True)
        ]
        if self._given and None in chosen:
            raise refusal(
                "training uses a row for which folds= has no fold",
                "keep one data set for the whole fit, and give a fold to each of its rows",
            )
        return chosen

    def _check_same_choice(self, state: dict[str, Any], saved: list[int]) -> None:
        """Refuse to go on from the ``saved`` folds if the arguments ask for others."""
        seed = state.get("seed", 0)
        if self._given:
            if self._chosen(range(len(saved))) == saved:
                return
            problem = "folds= puts rows in other folds than the earlier run did"
        elif state.get("given"):
            problem = "the run began with a fold for each row in folds=, which is now a count"
        elif seed != self._seed:
            problem = f"the run began with seed={seed}, and now has {self._seed}"
        else:
            return
        raise refusal(problem, f"keep the earlier setting, or {START_OVER}")

    def _assign(self, new: range, context: StepContext, folds: Sequence[int | None]) -> None:
        rows, groups, classes = self._data.rows, self._data.groups, None
        with self._runner.isolated(), suppress(LossLostError):
            classes = read_classes(rows, new, self._profile, self._target, self._spare, context)
        classes = self._ranks.gather(classes)[0]
        keys = rows.keys if groups is None else groups.keys
        self._assignment.extend(keys[new.start : new.stop], classes, folds)

    def _current_held_out(self, context: StepContext) -> HeldOut:
        fold_of = self.assignment(context)
        if self._held_out is None or self._held_out.row_count < len(fold_of):
            self._held_out = HeldOut(
                self.copies, self._data, self._profile, self._ranks, fold_of, self._count
            )
        return self._held_out

    def _current_validation(self) -> Validation:
        if self._validation is None:
            self._validation = self._runner.validation(self._notices)
            self._validation.load_state_dict(self._saved_validation)
        return self._validation

    @contextmanager
    def _deployed(self) -> Iterator[None]:
        """Inside, every copy is up to date and holds the weights that it would be deployed with."""
        self.copies.catch_up()
        with ExitStack() as stack:
            for member in self.copies.members.values():
                if member.deploys_average:
                    stack.enter_context(member.averaged())
            yield

    def _from_all_ranks(self, own: dict[int, Any]) -> list[Any]:
        """One value for each fold, given this rank's by fold."""
        found = {fold: value for part in self._ranks.gather(own) for fold, value in part.items()}
        return merged([found[fold] for fold in range(self._count)], self._runner.frozen.by_name())
