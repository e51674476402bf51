"""K copies of the model, each trained on the user's batches less one fold of the rows."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.errors import refusal
from torch_gen_est.folds import held_out
from torch_gen_est.folds.assignment import Assignment
from torch_gen_est.folds.audit import Audit, is_due
from torch_gen_est.folds.copies import Copies
from torch_gen_est.folds.dealer import Dealer
from torch_gen_est.method import Predictions, Run
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.optimizers import OptimizerWatch
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.tape import BatchRecord, StepRecord

MEMORY = "the fold copies"
_TENSORS_PER_WEIGHT = 4  # The weight, its gradient, and two optimizer moments.


class Folds:
    """A row's out-of-sample prediction comes from the copy that never saw it.

    Copies run the user's own training step on the rows they keep, so a held-out row cannot reach
    them by any route, normalisation statistics included.

    Args:
        target: Where in the batch the target is, if the user said so.
    """

    def __init__(
        self, run: Run, folds: int, target: int | str | None, watch: OptimizerWatch
    ) -> None:
        self._run, self._folds, self._target, self._watch = run, folds, target, watch
        self._assignment, self._dealer = Assignment(folds), Dealer(run, folds)
        self._audit: Audit | None = None
        self._schedule: held_out.Schedule | None = None
        self._in_window = False
        self._by_group = run.intake.groups is not None  # Whether each batch so far was one group.
        size = sum(tensor.nbytes for tensor in run.scratch.tensors())
        copies = -(-folds // run.ranks.size) + 1  # One more for the audit.
        run.budget.claim(MEMORY, copies * _TENSORS_PER_WEIGHT * size, "use fewer folds")
        self.copies = Copies(run, folds, watch.opening)

    def assignment(self, context: StepContext) -> list[int]:
        """Each row's fold."""
        known = len(self._assignment.rows)
        if known < len(self._run.rows):
            self._extend(range(known, len(self._run.rows)), context)
        return self._assignment.rows

    def watch(self, record: BatchRecord, batch: Any) -> AbstractContextManager[None]:
        if not self._in_window and is_due(self._run.clock.steps) and not record.late:
            with self._run.training.isolated():
                self._audit = Audit(self._run, self._watch.opening)
        self._in_window, self._context = True, record.context
        if self._audit:
            self._audit.expect(batch)
        return nullcontext()

    def end_batch(self, record: BatchRecord) -> None:
        """The copies wait for the step, which tells them the optimizer's settings."""
        if self._by_group and (groups := self._run.intake.groups):
            labels = ({groups.keys[row] for row in ids.tolist()} for ids in record.ids_by_rank)
            self._by_group = all(len(own) == 1 for own in labels)

    def step(self, step: StepRecord) -> None:
        audit, self._audit, self._in_window = self._audit, None, False
        if not step.batches:
            if step.update:
                self.copies.skip(step.update)
            return
        self.copies.torn = True
        shares = self._dealer.deal(step, self.assignment(step.batches[-1].context))
        self.copies.torn = False
        self.copies.step(step, shares)
        if audit:
            with self._run.training.isolated():
                audit.finish(step)

    def end_epoch(self, context: StepContext) -> None:
        run, epochs = self._run, self._run.clock.epochs + 1
        self.assignment(context)
        self._dealer.end_epoch()
        if epochs <= limits.EARLY_EPOCHS:
            self._assignment.check(
                run, epochs == limits.EARLY_EPOCHS or len(run.rows) == run.source.rows
            )

    def review(self, experiment: Experiment) -> None:
        """The copies assume nothing that their audits do not check."""

    def predict(self, context: StepContext) -> Predictions:
        """The scratch copy must hold the user's weights."""
        if self._schedule is None or self._schedule.rows < len(self._run.rows):
            self._schedule = held_out.Schedule(self._run, self.copies, self._members(context))
        with self.copies.deployed():
            return self._schedule.predictions(self._run, self.copies, context)

    def step_losses(self, context: StepContext) -> held_out.StepLosses:
        """What a black box gives in place of predictions."""
        with self.copies.deployed():
            batches = self._batches(context)
            return held_out.step_losses(self._run, self.copies, batches, self._by_group, context)

    def validate(self, context: StepContext) -> list[dict[str, float]]:
        """What the user's validation logs on each fold that has rows."""
        run, batches, found = self._run, self._batches(context), []
        with self.copies.deployed():
            for fold, member in self.copies.members.items():
                if batches[fold]:
                    member.model.enter(context)
                    given = (
                        (run.rows.batch(held_out.filled(run, ids), True), len(ids))
                        for ids in batches[fold]
                    )
                    with member.model.evaluating():
                        found.append(run.training.validate(member.model.module, given, context))
        return [values for own in run.ranks.gather(found) for values in own]

    def weights(self) -> list[dict[str, Tensor]]:
        """Each copy's ``state_dict``, as it would be deployed. Every rank must call it."""
        with self.copies.deployed():
            own = {fold: member.model.snapshot() for fold, member in self.copies.members.items()}
        return self._by_fold(own)

    def state_dict(self) -> dict[str, Any]:
        return {
            "assignment": as_ids(self.assignment(self._context)),
            "copies": self._by_fold(self.copies.state_dict()),
            "dealer": self._dealer.state_dict(),
        }

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        folds, self._context = state["assignment"].tolist(), context
        self._extend(range(len(folds)), context, folds)
        if self._assignment.rows != folds:
            raise refusal(
                "groups= joins rows that the earlier run put in different folds",
                "use the groups that the run began with",
            )
        self._dealer.load_state_dict(state["dealer"])
        self.copies.load_state_dict(state["copies"], same_optimizer)

    def _extend(self, new: range, context: StepContext, folds: list[int] | None = None) -> None:
        run, groups = self._run, self._run.intake.groups
        classes = None
        with run.training.isolated(), suppress(LossLostError):
            classes = None if groups else held_out.classes(run, new, self._target, context)
        keys = run.rows.keys if groups is None else groups.keys
        self._assignment.extend(keys[new.start : new.stop], classes, folds)

    def _by_fold(self, own: dict[int, Any]) -> list[Any]:
        found = {
            fold: value for part in self._run.ranks.gather(own) for fold, value in part.items()
        }
        return [found[fold] for fold in range(self._folds)]

    def _members(self, context: StepContext) -> list[Tensor]:
        """The rows of each fold."""
        folds = as_ids(self.assignment(context))
        return list(
            folds.argsort(stable=True).split(folds.bincount(minlength=self._folds).tolist())
        )

    def _batches(self, context: StepContext) -> list[list[Tensor]]:
        """Each fold's rows as a validation loader would give them, each as often as it counts."""
        run, weights = self._run, self._run.intake.counts.weights()
        return [
            list(self._cut(ids.repeat_interleave(weights[ids]), run.rows.largest_batch))
            for ids in self._members(context)
        ]

    def _cut(self, ids: Tensor, size: int) -> Iterator[Tensor]:
        groups = self._run.intake.groups
        if self._by_group and groups:
            labels = as_ids(groups.keys)[ids]
            for label in labels.unique():
                yield from held_out.cut(ids[labels == label], size)
        else:
            yield from held_out.cut(ids, size)
