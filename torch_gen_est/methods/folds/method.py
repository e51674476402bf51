"""K copies of the model, each trained on the user's batches less one fold of the rows."""

from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.errors import EARLY_EPOCHS, refusal
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.methods.folds.assignment import Assignment
from torch_gen_est.methods.folds.audit import Audit, is_due
from torch_gen_est.methods.folds.balance import check_balance
from torch_gen_est.methods.folds.fold_copy import FoldCopy
from torch_gen_est.methods.protocol import Predictions, Run, concatenate
from torch_gen_est.rows.groups import Groups
from torch_gen_est.scoring.experiment import Experiment
from torch_gen_est.training.model_copy import ModelCopy
from torch_gen_est.training.record import BatchRecord, Step
from torch_gen_est.training.step import StepContext

MEMORY = "the fold copies"
_TENSORS_PER_WEIGHT = 4  # The weight, its gradient, and two optimizer moments.


class Folds:
    """A row's out-of-sample prediction comes from the copy that never saw it.

    Copies run the user's own training step on the rows they keep, so a held-out row cannot reach
    them by any route, normalisation statistics included. Rank ``r`` owns folds ``r, r + ranks``...
    """

    def __init__(self, run: Run, folds: int, groups: Groups | None) -> None:
        self._run = run
        self._groups = groups
        self._assignment = Assignment(folds)
        self._folds = folds
        self._epochs = 0
        self._steps = 0
        self._in_window = False
        self._audit: Audit | None = None
        ranks, model = run.ranks, run.training.model
        size = sum(tensor.nbytes for tensor in (*model.parameters(), *model.buffers()))
        copies = -(-folds // ranks.size) + 1  # One more for the audit.
        run.budget.claim(MEMORY, copies * _TENSORS_PER_WEIGHT * size, "use fewer folds")
        self._learners = {
            fold: FoldCopy(ModelCopy(run.training), fuse=True)
            for fold in range(ranks.rank, folds, ranks.size)
        }
        self._batch_statistics = any(hasattr(m, "running_mean") for m in run.training.modules)

    def assignment(self) -> Tensor:
        """Each stored row's fold."""
        if len(self._assignment.rows) < len(self._run.store):
            self._assignment.extend(self._group_keys()[len(self._assignment.rows) :])
        return self._assignment.rows

    def begin_batch(self, visit: BatchRecord) -> None:
        if not self._in_window and is_due(self._steps):
            self._audit = Audit(self._run)
        self._in_window = True
        if self._audit:
            training = self._run.training
            self._audit.expect_batch(RandomState(training.device, training.generators))

    def end_batch(self, visit: BatchRecord) -> None:
        """The copies wait for the step, which tells them the hyperparameters."""

    def release(self) -> None:
        """The copies need no hooks."""

    def step(self, step: Step | None) -> None:
        audit, self._audit, self._in_window = self._audit, None, False
        if step is None:
            return
        self._steps += 1
        if audit:
            audit.finish(step)
        assignment = self.assignment()
        batches = [
            (ids, assignment[ids], visit.context)
            for visit in step.visits
            for ids in visit.ids_by_rank
        ]
        for fold, learner in self._learners.items():
            reseed(step.number * self._folds + fold, self._run.training.device)
            kept = [(ids[folds != fold], len(ids), context) for ids, folds, context in batches]
            self._accumulate(learner, kept)
            learner.update(step.update)

    def end_epoch(self, context: StepContext) -> None:
        self._epochs += 1
        self.assignment()
        run = self._run
        if self._epochs <= EARLY_EPOCHS:
            all_seen = self._epochs == EARLY_EPOCHS or len(run.store) == run.source.rows
            check_balance(self._assignment, self._folds, self._groups, run, all_seen)

    def review(self, experiment: Experiment) -> None:
        """The copies assume nothing that their audits do not check."""

    def predict(self, context: StepContext) -> Predictions:
        run, assignment = self._run, self.assignment()
        held_out = {}
        for fold, learner in self._learners.items():
            ids = (assignment == fold).nonzero()[:, 0]
            pieces = run.objective.predict_rows(learner.model_copy, run.store, ids, context)
            held_out[fold] = [prediction for prediction, _ in pieces]
        run.scratch.load_weights()
        own = run.objective.predict_rows(
            run.scratch, run.store, run.ranks.share(len(assignment)), context
        )
        gathered = run.ranks.gather((held_out, own), run.training.device)
        in_sample, target = concatenate([piece for _, pieces in gathered for piece in pieces])
        out_of_sample = torch.empty_like(in_sample)
        for by_fold, _ in gathered:
            for fold, predictions in by_fold.items():
                if predictions:
                    out_of_sample[assignment == fold] = torch.cat(predictions)
        return Predictions(out_of_sample, in_sample, target)

    def state_dict(self) -> dict[str, Any]:
        own = {fold: learner.state_dict() for fold, learner in self._learners.items()}
        copies = {
            fold: state for part in self._run.ranks.gather(own) for fold, state in part.items()
        }
        return {
            "assignment": self.assignment(),
            "copies": [copies[fold] for fold in range(self._folds)],
            "epochs": self._epochs,
            "steps": self._steps,
        }

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        folds = state["assignment"].tolist()
        self._assignment.extend(self._group_keys()[: len(folds)], folds)
        if self._assignment.rows.tolist() != folds:
            raise refusal(
                "groups= joins rows that the earlier run put in different folds",
                "use the groups that the run began with",
            )
        self._epochs, self._steps = state["epochs"], state["steps"]
        for fold, learner in self._learners.items():
            learner.load_state_dict(state["copies"][fold], same_optimizer)

    def _group_keys(self) -> list[int]:
        return self._run.store.keys if self._groups is None else self._groups.keys()

    def _accumulate(
        self, learner: FoldCopy, batches: list[tuple[Tensor, int, StepContext]]
    ) -> None:
        """Each entry holds the rows that this copy keeps, and the size of the whole batch."""
        run = self._run
        # Batch statistics need two rows, unless the user's own batch has just one.
        usable = [
            (ids, size, context)
            for ids, size, context in batches
            if len(ids) >= (min(2, size) if self._batch_statistics else 1)
        ]
        kept = sum(len(ids) / size for ids, size, _ in usable) / max(len(batches), 1)
        for ids, size, context in usable:
            # A mean is over the rows kept in the whole step, however the step was cut up.
            share = (len(ids) / size / kept if run.objective.averaged else 1.0) / run.ranks.size
            if len(ids) == 1 < size:  # The user's squeeze() may never have met a single row.
                ids, share = ids.repeat(2), share if run.objective.averaged else share / 2
            learner.accumulate(run.store.batch(ids), context, share)
