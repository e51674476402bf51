"""A run that is being estimated: replaying its tape, and turning the result into estimates."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import Tensor

from torch_gen_est.base.clock import Clock
from torch_gen_est.base.devices import to_host
from torch_gen_est.base.errors import refusal
from torch_gen_est.engine.choice import MethodChoice, check_black_box
from torch_gen_est.engine.ensemble_record import EnsembleRecord
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.out_of_sample import RowLookup
from torch_gen_est.engine.safeguards import Safeguards
from torch_gen_est.engine.scoring import Estimate
from torch_gen_est.engine.summary import Summarised, Summary
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.probe.review import Review, Revision
from torch_gen_est.probe.study import Probe
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import Batch, Blending, EpochEnd, Event, Step, StepContext, TraceCheck
from torch_gen_est.watch.audit import Auditor
from torch_gen_est.watch.checks import warn_if_fitted
from torch_gen_est.watch.live import LiveRun, Mirror
from torch_gen_est.watch.witness import Witness


class Estimation:
    """Owns the profile and the methods. It is built whole, at the first batch that gives a loss.

    Every rank must make the same calls.

    Args:
        model: The copy that the probe experiments on, and that is scored as the user's model.

    Attributes:
        is_current: Whether the latest estimate is of the weights as they stand.
    """

    def __init__(
        self,
        live: LiveRun,
        model: Mirror,
        data: Intake,
        probe: Probe,
        profile: StepProfile,
        methods: MethodChoice,
        auditor: Auditor,
        options: Options,
        clock: Clock,
        history: History,
        metric: GeneralizationError,
        mostly_frozen: bool,
    ) -> None:
        self._mostly_frozen = mostly_frozen
        self.profile, self.methods = profile, methods
        self.is_current = False
        self._live, self._model, self._data, self._auditor = live, model, data, auditor
        self._options, self._clock, self._history = options, clock, history
        self._probe, self._notices = probe, probe.notices
        self._review = Review(probe, model, data)
        self._summary = Summary(metric, options.metrics, probe.notices)
        loss_given = options.loss is not None
        self._safeguards = Safeguards(history, probe.notices, data.counts.dropped(), loss_given)
        self._target: Tensor | None = None  # Each row's, on the CPU, if the loss is recognised.
        self._ensemble = EnsembleRecord(live, model, data, probe.notices)
        self._ensemble_is_checked = False  # Whether it has been, on a whole epoch's rows.
        self._rows_since_estimate = 0
        self._onsager_interrupted = False
        self._witness: Witness | None = None
        self._is_witnessed = False  # Whether the witness has seen the current batch.

    @property
    def mid_step(self) -> bool:
        """Whether an interrupt has left the method in the middle of a step, beyond repair."""
        folds = self.methods.folds
        return self._onsager_interrupted or (folds is not None and folds.copies.mid_step)

    @property
    def averaging(self) -> bool:
        """Whether it is a running average of the weights that is scored."""
        return self.methods.folds is not None and self.methods.folds.averaging

    @property
    def description(self) -> str | None:
        """The method, the meaning of the estimate and the copies' path, once all are known."""
        methods, profile = self.methods, self.profile
        if not (methods.reason and self._clock.steps):
            return None
        parts = [
            f'method="{methods.name}": {methods.reason}.',
            f"The estimate is {profile.meaning}.",
        ]
        if profile.grows:
            parts.append(
                "That depends on the batch size, which a small fold may not reach, so both errors "
                "are scored on the folds' batches."
            )
        parts += self._probe.setbacks.failed.values()
        if size := profile.required_batch_size:
            parts.append(f"The step takes {size} rows only, so smaller batches repeat some.")
        if not self._data.rows.stored:
            parts.append("Rows are read again by index.")
        if self._data.rows.one_row_batches:
            parts.append("Each batch counts as one row, and is held out whole.")
        if self._data.augmented:
            parts.append(
                "Held-out rows get the loader's augmentation or mixup too. To score clean ones, "
                "move that into on_after_batch_transfer, under `if self.trainer.training`."
            )
        if self._mostly_frozen:
            parts.append(
                "Most of the work is in frozen layers. Computing their outputs once, and training "
                "on those, would be far cheaper."
            )
        if methods.folds:
            parts.append(f"The copies run {methods.folds.copies.path}.")
        return " ".join(parts)

    def watch(self, record: Batch, batch: Any, hooks: ExitStack) -> None:
        """Prepare for the user's step, which is about to run. ``hooks`` closes after it."""
        folds, layout = self.methods.folds, self._data.rows.layout
        if folds and self._clock.steps >= self._auditor.next_step:
            self._auditor.before_step(record, batch, self._clock.steps)
        self._is_witnessed = False
        if folds and folds.copies.uses_traces and layout and record.context.loss_weight:
            self._witness = self._witness or Witness(self._live, layout, self._probe.ranks.size > 1)
            if not record.lazy_init:
                self._witness.before_step(batch, record.context, hooks)
                self._is_witnessed = True
        if self.methods.onsager:
            self.methods.watch(hooks)

    def trace_check(self) -> TraceCheck | None:
        """How a trace fared on the batch that the user's step has just run on, if one was tried."""
        return self._witness.after_step() if self._witness and self._is_witnessed else None

    def replay(self, events: Sequence[Event]) -> None:
        """Let the methods follow the events from the tape."""
        step = None
        for event in events:
            if isinstance(event, Step):
                step = event
                self._count(step)
            elif isinstance(event, Blending):
                self._prepare_for(event)
        try:
            if self.methods.folds:
                self.methods.folds.replay(events)
                if step and self._auditor.in_step:
                    self._auditor.after_step(step)
            if self.methods.onsager:
                self.methods.replay_onsager(events)
        except KeyboardInterrupt:
            # The fold copies know whether they finished the step, but Onsager does not.
            if step and not self.methods.prefer_folds("the first epoch was interrupted"):
                self._onsager_interrupted = True
            raise

    def end_epoch(self, epoch: EpochEnd) -> None:
        """Review the profile if that is due, and settle the choice of method."""
        if self._review.is_due(epoch.number):
            if revision := self._review.after_epoch(self.profile, epoch.context, epoch.number):
                self._adopt(revision)
            if epoch.number > 1:
                experiment = partial(self._review.experiment, self.profile, epoch.context)
                self._review.of_method(partial(self.methods.review, experiment))
        self.replay([epoch])
        self.methods.prefer_onsager()
        if epoch.number == 1:  # An estimate from before is marked as of part of the rows.
            self.is_current = False

    def is_worth_scoring(self) -> bool:
        """Whether training has used enough rows since the last estimate to dwarf another's cost."""
        rows = max(len(self._data.rows), self._data.source.rows or 0)
        return 2 * self._rows_since_estimate >= rows

    def estimate(self, context: StepContext) -> None:
        """Add an estimate of the weights as they stand to the history."""
        estimate = self._estimate_or_revise(context)
        profile, safeguards, history = self.profile, self._safeguards, self._history
        changed = self._review.loss_changed(profile, context, self._target)
        safeguards.check_same_loss(profile, self._target, self._model.device, changed)
        safeguards.check_same_rows(self._data.counts.dropped(), estimate.step)
        safeguards.check_finite(estimate, self._live.parameters)
        safeguards.check_monitored(estimate)
        is_best = history.add(estimate)
        safeguards.check_mode()
        if is_best and history.keep_weights:
            history.best_weights = self._model.deployed_state(self.averaging)
            history.best_copies = self.methods.folds.weights() if self.methods.folds else None
        self.is_current, self._rows_since_estimate = True, 0
        if self._options.ensemble and self.methods.folds and not self._ensemble_is_checked:
            self._ensemble.check(profile, context, estimate, self._target)
            self._ensemble_is_checked = estimate.complete

    def row_lookup(self, context: StepContext) -> RowLookup:
        """What it takes to give each row's results, also after the methods are gone."""
        folds, assignment, copies = self.methods.folds, None, None
        if folds:
            copies = folds.weights() if self.profile.objective is None else None
            assignment = folds.assignment(context)
        return RowLookup(
            self._data, self._model, self.profile, context, assignment, copies, self._target
        )

    def ensemble_parts(self, context: StepContext) -> dict[str, Any]:
        """The plain data from which the ensemble is built. See ``ensemble/parts.py``.

        Between two estimates the copies have moved on from the latest one's predictions, so they
        predict their rows again. That adds nothing to the history.
        """
        folds, latest = self.methods.folds, self._history.latest
        assert folds is not None
        parts: dict[str, Any] = {
            "weights": [self._model.deployed_state(self.averaging), *folds.weights()]
        }
        self._model.load_deployed(self.averaging)
        prediction, target = latest.predictions if latest else None, self._target
        if self.profile.objective and not self.is_current:
            try:
                fresh = folds.predict(self._model, context)
                prediction, target = to_host([fresh.out_of_sample, fresh.target])
            except LossLostError:  # The next estimate will probe the step again.
                prediction = target = None
            parts["predictions"] = prediction
        fold_of = folds.assignment(context)
        return parts | self._ensemble.parts(self.profile, context, fold_of, prediction, target)

    def _count(self, step: Step) -> None:
        self.is_current = False
        for batch in step.batches:
            for ids in batch.ids_by_rank:
                self._data.counts.trained(ids)
                self._rows_since_estimate += len(ids)

    def _prepare_for(self, blending: Blending) -> None:
        self.is_current = False
        if self.methods.prefer_folds("the weights are averaged"):
            for blend in blending.blends:
                warn_if_fitted("a buffer", blend.amount, self._notices)

    def _estimate_or_revise(self, context: StepContext) -> Estimate:
        """Make an estimate. If the loss is lost, probe again: first for a loss, then without."""
        for as_black_box in (False, True):
            try:
                return self._make_estimate(context)
            except LossLostError:
                self._adopt(self._review.revise(self.profile, context, as_black_box=as_black_box))
        return self._make_estimate(context)

    def _make_estimate(self, context: StepContext) -> Estimate:
        folds, clock = self.methods.folds, self._clock
        if folds:
            self._model.load_deployed(self.averaging)
        values, losses, predictions, self._target = self._summarise(context)
        if folds and self._options.validate:
            values |= self._summary.of_validation(folds.validate(context), values)
        count = self._options.folds if folds else None
        onsager = None if folds else self.methods.onsager
        quantities = onsager.quantities if onsager else None
        complete = clock.epochs > 0
        return Estimate(clock.steps, values, predictions, losses, complete, count, quantities)

    def _summarise(self, context: StepContext) -> Summarised:
        """Have the method score every row, and sum the rows up."""
        folds, objective, groups = self.methods.folds, self.profile.objective, self._data.groups
        weights = self._data.counts.weights()
        if objective:
            predictions = self.methods.active.predict(self._model, context)
            self._review.check_substitutes(self.profile, context)
            group_keys = as_ids(groups.keys) if groups else None
            return self._summary.of_predictions(objective.loss, predictions, weights, group_keys)
        assert folds is not None
        losses = folds.step_losses(self._model, context)
        draws = as_ids(folds.assignment(context)) if groups else losses.batch
        return self._summary.of_step(losses, weights, draws)

    def _adopt(self, revision: Revision) -> None:
        """Go on under a new profile. Only folds can go on under another loss."""
        before, after = self.profile.objective, revision.profile.objective
        in_first_epoch = not self._clock.epochs
        if after is None and (self._options.loss or in_first_epoch):
            check_black_box(revision.experiment, self._options, self._live, self._probe)
        same = before and after and (before.tap, before.loss.name) == (after.tap, after.loss.name)
        if (in_first_epoch or not same) and not self.methods.prefer_folds(revision.problem):
            raise refusal(revision.problem, 'use method="folds"')
        self.profile = revision.profile
        self.methods.use(self.profile)
