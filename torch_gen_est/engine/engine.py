"""The order of events: batches come in, steps go to the estimator, estimates come out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd import set_detect_anomaly

from torch_gen_est.base.errors import CopyFailedError, Notices, UnsupportedSetupError, refusal
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.randomness import isolated, reseed
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine import checkpoint
from torch_gen_est.engine.choice import Methods
from torch_gen_est.engine.health import Health
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.review import Review, check_layers
from torch_gen_est.engine.scoring import Estimate, Scorer, scored_by
from torch_gen_est.engine.study import study
from torch_gen_est.methods.protocol import Run
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.counts import RowCounts
from torch_gen_est.rows.groups import Groups
from torch_gen_est.rows.source import Source
from torch_gen_est.scoring.experiment import Experiment
from torch_gen_est.scoring.losses import RowLoss
from torch_gen_est.training.checks import cannot_copy, cannot_step
from torch_gen_est.training.model_copy import ModelCopy
from torch_gen_est.training.record import BatchRecord, Step
from torch_gen_est.training.recorder import UpdateWatch
from torch_gen_est.training.step import StepContext, TrainingStep


class Engine:
    """Call ``begin_batch`` and ``end_batch`` around each batch, and ``end_epoch`` after the last.

    Hooks are on the user's model and optimizer only between ``begin_batch`` and ``end_batch``.
    After an ``UnsupportedSetupError`` an engine is of no further use.
    """

    def __init__(
        self,
        training: TrainingStep,
        source: Source,
        options: Options,
        ranks: Ranks,
        history: History,
    ) -> None:
        if causes := cannot_copy(training.model, [training.optimizer]):
            raise UnsupportedSetupError(causes + cannot_step([training.optimizer]))
        self.training, self.source, self.options, self.ranks = training, source, options, ranks
        self.history = history
        self.steps = 0
        self.counts = RowCounts(source)
        self.store: RowTable | None = None
        self.methods: Methods | None = None
        self.notices = Notices(silent=ranks.rank > 0)
        self._budget = MemoryBudget(options.max_memory)
        self._scorer = Scorer(options.metrics, self.notices)
        self._health = Health(self.notices)
        self.updates = UpdateWatch(training, self.notices)
        self._run: Run | None = None
        self._groups: Groups | None = None
        self._visit: BatchRecord | None = None
        self._window: list[BatchRecord] = []
        self._context: StepContext | None = (
            None  # Of the last batch for which the step gave a loss.
        )
        self._saved: dict[str, Any] | None = None
        self._same_optimizer, self._resumed = True, False
        self._failure: CopyFailedError | None = None
        self._review = Review(options)
        self._rows_since_estimate = 0
        self._fresh = False
        self._apart = False

    def begin_batch(self, batch: Any) -> None:
        context = self.training.context()
        try:
            with self.apart() if self._run is None else nullcontext():
                ids_by_rank = self._admit(batch)
                if self._run is None:
                    self._prepare(context)
        except CopyFailedError as error:
            self._failure = error  # If the step itself is broken, let the user see its own error.
            return
        if self._groups and self.counts.epochs == 0:
            with self.apart():
                self._groups.check(batch, ids_by_rank[self.ranks.rank])
        visit = self._visit = BatchRecord(ids_by_rank, context)
        self.updates.begin_batch(scaled=context.loss_scale is not None)
        if self.methods:
            self.methods.each(lambda estimator: estimator.begin_batch(visit))

    def end_batch(self, gave_loss: bool = True, ends_window: bool = False) -> None:
        """``ends_window`` says that the loop counts a step, even if the optimizer skipped it."""
        self.release()
        if self._failure:
            raise self._failure
        visit, self._visit = self._visit, None
        if visit is None:
            return
        update = self.updates.take()
        with self.apart():
            if gave_loss and self.methods:
                self._context = visit.context
                self._window.append(visit)
                self.methods.each(lambda estimator: estimator.end_batch(visit))
            elif gave_loss:
                raise refusal(
                    "the training step returns no loss for a sample of its own rows",
                    "return a loss for batches of any size",
                )
            if update or ends_window:
                followed = update and self._window and any(update.moved)
                step = Step(self.steps, self._window, update) if update and followed else None
                self._window, self._fresh = [], False
                self.steps += 1
                if self.methods:
                    self.methods.each(lambda estimator: estimator.step(step))
        if self.counts.cycled():
            self.end_epoch(cycled=True)

    def end_epoch(self, cycled: bool = False) -> None:
        """Does nothing if no batch came since the last call."""
        if not (self.counts.batches and self._run and self.methods and self._context):
            return
        with self.apart():
            self.counts.end_epoch(cycled)
            check_layers(self.training)
            if self.counts.epochs == 1:
                self.counts.recount(self._run.store, self.ranks)
                self._health.check_repeats(self.counts.repeated_share())
                self._fresh = False
            self._review.after_epoch(self.counts.epochs, self._run, self.methods, self._context)
            self.methods.end_epoch(self._context)

    def estimate(self) -> Estimate | None:
        """For the weights as they now stand. None before the first step."""
        run, context = self._run, self._context
        if not (run and self.methods and context) or self._fresh:
            return self.history.latest
        with self.apart():
            if self.steps == 0:
                self.updates.check()
            if run.objective.noisy:  # The same noise at every step keeps the curve smooth.
                reseed(0, self.training.device)
            predictions = self.methods.active.predict(context)
            self._review.check_stand_ins(run, context)
            if self._resumed:
                self._check_same_loss(run.objective.loss, predictions.target)
            groups = torch.tensor(self._groups.keys()) if self._groups else None
            values, losses = self._scorer.score(
                run.objective.loss, predictions, self.counts.weights(), groups
            )
        if not math.isfinite(values["test_error"]):
            values.update(test_error=math.nan, gap=math.nan)
        self._health.check_values(values, self.steps, self.methods.name)
        complete = self.counts.epochs > 0
        estimate = Estimate(self.steps, values, predictions.out_of_sample.cpu(), losses, complete)
        self.history.add(estimate, self.training.model)
        self._fresh, self._rows_since_estimate = True, 0
        return estimate

    def worth_scoring(self) -> bool:
        """Whether training has used enough rows since the last estimate to dwarf another."""
        return 2 * self._rows_since_estimate >= max(len(self.store or ()), self.source.rows or 0)

    def release(self) -> None:
        """Remove every hook."""
        self.updates.release()
        if self.methods:
            self.methods.each(lambda estimator: estimator.release())

    def state_dict(self) -> dict[str, Any]:
        """Empty until there is something to save. Every rank must call it."""
        if self.methods is None or self.store is None:
            return self._saved or {}
        return {
            "format": checkpoint.FORMAT,
            "identity": checkpoint.identity(self.training.model, self.options),
            "steps": self.steps,
            "weights": self.updates.last_weights,
            "keys": torch.tensor(self.store.keys),
            "census": self.counts.state_dict(),
            "methods": self.methods.state_dict(),
            "history": self.history.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool = True) -> None:
        """Go on from ``state``. Most of it is put to use at the next batch, which brings rows."""
        checkpoint.check_identity(
            state["identity"], checkpoint.identity(self.training.model, self.options)
        )
        self._saved, self._same_optimizer = state, same_optimizer
        self.steps, self._resumed = state["steps"], True
        self.updates.expect(state["weights"])
        self.counts.load_state_dict(state["census"])
        self.history.load_state_dict(state["history"], self.notices)

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Our work: with its own random numbers, and leaving no hook behind if it fails.

        Every method enters this as needed. Entering it once around several calls is cheaper.
        """
        if self._apart:
            yield
            return
        self._apart = True
        try:
            with (
                isolated(self.training.device, self.training.generators),
                torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext(),
                torch.enable_grad(),
                # Anomaly detection fails on batched gradients, and on the NaNs of wrong guesses.
                set_detect_anomaly(False) if torch.is_anomaly_enabled() else nullcontext(),
            ):
                yield
        except BaseException as error:
            self.release()
            if isinstance(error, UnsupportedSetupError | Warning) or not isinstance(
                error, Exception
            ):
                raise
            raise CopyFailedError.after(error) from error
        finally:
            self._apart = False

    def _check_same_loss(self, loss: RowLoss, target: Tensor) -> None:
        """Each fit recognises its loss anew, and a schedule or the user may have changed it."""
        self._resumed, earlier = False, self.history.latest
        if earlier and not scored_by(earlier, loss, target):
            self.history.forget_best()
            self.notices.warn("other loss", checkpoint.other_loss(loss.name, earlier.step))

    def _admit(self, batch: Any) -> list[Tensor]:
        if self.store is None:
            layout = Layout(batch)
            if len(layout.split(batch)[0]) > (self.source.batch_rows or math.inf):
                # An item of the data set is several rows, so its length does not count them.
                self.source = replace(self.source, rows=None)
            self.source = self.counts.source = self.source.pooled(self.ranks)
            self.store = RowTable(layout, self.source, self.ranks, self._budget)
            if self._saved:
                self._refill(self.store, self._saved["keys"].tolist())
        ids_by_rank = self.store.admit(self.store.layout.split(batch))
        self.counts.count(ids_by_rank, len(self.store))
        self._rows_since_estimate += sum(map(len, ids_by_rank))
        return ids_by_rank

    def _refill(self, store: RowTable, keys: list[int]) -> None:
        found = store.refill(keys)
        if found == 0 and not self._same_optimizer:  # A new fit on new rows leaks nothing.
            self._saved, self.steps, self.counts = None, 0, RowCounts(self.source)
            self.history.clear()
            self.notices.warn("trained", checkpoint.TRAINED_BEFORE)
        elif found < len(keys):
            raise checkpoint.other_data(found, len(keys))

    def _prepare(self, context: StepContext) -> None:
        assert self.store is not None
        scratch = ModelCopy(self.training)
        experiment = Experiment(scratch, self.store, context)
        objective = study(experiment, self.options, self.notices)
        if objective is None:
            return
        self._review.rows = len(self.store)
        run = Run(
            self.training,
            self.source,
            self.store,
            scratch,
            objective,
            self.ranks,
            self._budget,
            self.notices,
        )
        if self.options.groups is not None:
            self._groups = Groups(self.options.groups, self.store, self.source, self.ranks)
        state = self._saved and self._saved["methods"]
        methods = Methods(run, experiment, self.options, self._groups, state)
        if state:
            methods.load_state_dict(state, context, self._same_optimizer)
        self._run, self.methods, self._saved = run, methods, None
