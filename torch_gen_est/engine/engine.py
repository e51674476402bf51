"""The order of events: batches come in, steps go to the method, estimates come out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_gen_est.base.blame import explained
from torch_gen_est.base.clock import Clock
from torch_gen_est.base.devices import CPU, current_default, default_device
from torch_gen_est.base.errors import (
    START_OVER,
    LocalError,
    Notices,
    UnsupportedSetupError,
    refusal,
)
from torch_gen_est.base.interrupts import Uninterrupted
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine import checkpoint
from torch_gen_est.engine.following import Following
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.results import Results
from torch_gen_est.engine.scoring import Estimate, recall
from torch_gen_est.engine.start import Start
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.probe.screening import screen
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.optimizers import averages
from torch_gen_est.replica.step import TrainingStep
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.source import Source
from torch_gen_est.tape import BatchRecord, StepRecord
from torch_gen_est.watch.checks import (
    cannot_copy,
    warn_of_handed,
    warn_of_recurrent_dropout,
)
from torch_gen_est.watch.recorder import Recorder

_TORN = "the copies were interrupted in the middle of a step"


class Engine:
    """For each batch call :meth:`arm`, :meth:`begin_batch` and :meth:`end_batch`.

    Hooks are on the user's model and optimizer only between the first and the last of these.
    After an ``UnsupportedSetupError`` an engine is of no further use.

    Args:
        describe: Gives the training step as it now is.
    """

    def __init__(
        self,
        describe: Callable[[], TrainingStep],
        source: Source,
        options: Options,
        ranks: Ranks,
        history: History,
        metric: GeneralizationError,
    ) -> None:
        self.source, self.options, self.ranks, self.history = source, options, ranks, history
        self.clock, self.notices = Clock(), Notices(silent=ranks.rank > 0)
        self.recorder = Recorder(describe)
        self.intake: Intake | None = None
        self.start = Start(self.recorder, options, history, self.clock, ranks, self.notices)
        self._metric = metric
        self._following: Following | None = None
        self._hooks = ExitStack()
        self._failure: LocalError | None = None
        self._unscored = 0  # Rows trained on since the last estimate, or -1 if that is current.
        self._cut, self._version = False, 0

    @property
    def method(self) -> str | None:
        return self._following.methods.name if self._following else None

    @property
    def description(self) -> str | None:
        return self._following.description if self._following else None

    def isolated(self) -> AbstractContextManager[None]:
        """For several calls in a row, which would each save and restore the random state."""
        return self._following.run.training.isolated() if self._following else nullcontext()

    def arm(self, optimizer: Optimizer) -> None:
        """Comes before the optimizer's ``step`` is called, which may be before the batch begins."""
        self.release()
        self.recorder.arm(optimizer)

    def begin_batch(
        self,
        batch: Any,
        indices: Sequence[Any] | None = None,
        first: bool = False,
        late: bool = False,
    ) -> None:
        """The step is entered. ``first`` says that gradients accumulated so far are thrown away."""
        recorder = self.recorder
        if self._torn:
            raise refusal(_TORN, START_OVER)
        if first and recorder.window and self._following:
            self._step(StepRecord(self.clock.steps, [], None))
        if recorder.is_outdated():
            self._describe_anew()
        try:
            with self._ours():
                context = recorder.enter()
                if not (resuming := bool(self.start.saved)):
                    self._follow_weights(entering=True)
                ids_by_rank = self._admit(batch, indices, context, late)
                if resuming and self.clock.steps:  # Only now are there copies to repeat it on.
                    self._follow_weights(entering=True)
                elif resuming:
                    recorder.weights.mark()
                self._warn_of_hooks(context)
                record = recorder.record = BatchRecord(ids_by_rank, context, late)
                if self._following:
                    self._following.methods.each(
                        lambda method: self._hooks.enter_context(method.watch(record, batch)), False
                    )
        except LocalError as error:
            self._failure = error  # If the step itself is broken, let the user see its own error.

    def end_batch(self, gave_loss: bool = True, ends_window: bool = False) -> None:
        """``ends_window`` says that the loop counts a step, even if the optimizer skipped it."""
        self.release()
        if self._failure:
            raise self._failure
        record, update = self.recorder.leave()
        if record is None:
            return
        if self._following is None:
            if gave_loss and not self.recorder.training.manual:
                raise refusal(
                    "the training step returns no loss when it is repeated on a copy of the model",
                    "make whether it returns one depend on the batch and the module alone",
                )
            self.clock.steps += bool(update or ends_window)
            return
        manual, frozen = self.recorder.training.manual, not record.context.loss_weight
        busy = self.method != "folds" or not self._following.methods.reason  # Onsager runs.
        with Uninterrupted(), self._ours(), self.isolated() if busy else nullcontext():
            if gave_loss or manual:
                self.recorder.keep(record)
                self._following.methods.each(lambda method: method.end_batch(record))
            if update or ends_window or manual or frozen:
                followed = manual or frozen or (update is not None and any(update.moved))
                batches = self.recorder.window if followed else []
                self.clock.steps += bool(update or ends_window) and not frozen
                self._step(StepRecord(self.clock.steps - 1, batches, None if frozen else update))
            if frozen and update and any(update.moved) and self._following.methods.folds:
                self._following.methods.folds.copies.step_again(update)
        if self._following.run.intake.counts.cycled():
            self.end_epoch(cycled=True)

    def end_epoch(self, cycled: bool = False) -> None:
        """Does nothing if no batch came since the last call."""
        following, context = self._following, self.recorder.context
        if not (following and context and following.run.intake.counts.batches):
            return
        with Uninterrupted(), self._ours(), following.run.training.isolated():
            following.run.intake.end_epoch(cycled)
            following.estimates.review.after_epoch(context)
            following.methods.end_epoch(context)
            self.clock.epochs += 1
        if self.clock.epochs == 1:
            self._unscored = max(self._unscored, 0)

    def estimate(self) -> Estimate | None:
        """For the weights as they now stand. None before the first step."""
        following, context = self._following, self.recorder.context
        if following and context:
            with self._ours():
                self._follow_weights()
                if self._unscored >= 0:
                    with following.run.training.isolated():
                        following.estimates.add(context)
                    self._unscored = -1
        return self.history.latest

    def worth_scoring(self) -> bool:
        """Whether training has used enough rows since the last estimate to dwarf another."""
        return bool(self._following and 2 * self._unscored >= self._following.run.expected_rows())

    def finish(self) -> bool:
        """Training is over. Returns whether the weights were then replaced by an average."""
        if self._following is None:
            return False
        with self._ours():
            unscored, replaced = self._unscored, self._follow_weights()
        if replaced and self._following.estimates.averaging:
            self._unscored, replaced = unscored, False  # That average is what was being scored.
        return replaced

    def results(self) -> Results | None:
        """What can be read, apart from the training that goes on. Every rank must call it."""
        with self._ours():
            return self._following.results(self.recorder) if self._following else None

    def read_from(self, source: Source) -> None:
        """The loader was built anew."""
        self.source = source
        if self.intake:
            training = self.recorder.training
            own = source.reader.generators if source.reader else []
            training.generators = list({id(g): g for g in (*training.generators, *own)}.values())
            with self._ours(), training.isolated():
                self.intake.read_from(source)

    def release(self) -> None:
        """Remove every hook."""
        self._hooks.close()
        self.recorder.release()

    def settle(self) -> None:
        """An exception has cut a batch short. Follow its update, if the model took one."""
        if self.recorder.has_stepped() and not self._torn:
            self.end_batch()
        self.release()

    def close(self) -> None:
        """Let go of the copies, and of whatever else is on the device."""
        self._following = None
        self.recorder.close()

    def state_dict(self) -> dict[str, Any]:
        """Empty until there is something to save. Every rank must call it."""
        following = self._following
        if self._torn:
            return checkpoint.stopped(_TORN)
        if following is None:
            return self.start.saved or {}
        with self._ours():
            self._follow_weights(quietly=True)
            return following.state_dict(self.recorder, self.options, self.history)

    def load_state_dict(self, state: dict[str, Any], optimizer: Optimizer | None) -> None:
        """Go on from ``state``. Most of it is put to use at the next batch, which brings rows.

        ``optimizer`` is the one that was resumed with it; None for a new fit.
        """
        self.start.saved, self.start.new_fit = state, optimizer is None
        self.clock.steps, self.clock.epochs = state["steps"], state["epochs"]
        if optimizer is not None:
            self.recorder.expect(optimizer, state["settings"])
        self.history.load_state_dict(state["history"], self.notices)
        recall(self._metric, self.history.latest)

    @contextmanager
    def _ours(self) -> Iterator[None]:
        """Our work: under plain settings, and saying truly whose fault an exception is."""
        try:
            with _plain_settings():
                yield
        except (UnsupportedSetupError, Warning):
            self._hooks.close()
            raise
        except Exception as error:
            self._hooks.close()
            raise explained(error) from error

    def _describe_anew(self) -> None:
        """At first, and after a layer or the optimizer was replaced: then as if on a resume."""
        recorder, start = self.recorder, self.start
        if self._following:
            start.saved, start.same_optimizer, self._following = self.state_dict(), True, None
        start.same_optimizer &= recorder.has_same_optimizer()
        training = recorder.describe_anew()
        if causes := cannot_copy(training.model, [training.optimizer]):
            raise UnsupportedSetupError(causes)
        warn_of_recurrent_dropout(training.model, self.notices)
        with self._ours(), training.isolated():
            start.copy_model()

    def _admit(
        self, batch: Any, indices: Sequence[Any] | None, context: StepContext, late: bool
    ) -> list[Tensor]:
        training = self.recorder.training
        if self.intake is None:
            with training.isolated():
                self.intake = self.start.intake(batch, indices, self.source)
        intake, known, stored = self.intake, len(self.intake.rows), self.intake.rows.stored
        ids_by_rank = intake.admit(batch, indices)
        own = ids_by_rank[self.ranks.rank]
        if len(intake.rows) > known or not (self._following and self.clock.epochs):
            with training.isolated():
                screen(batch, indices, self.recorder.scratch, context, self.ranks)
                intake.label(batch, own)
                if self._following is None:
                    self._following = self.start.follow(intake, own, context, late, self._metric)
        if stored and not intake.rows.stored and self._following:
            problem = "the rows turned out not to be fixed tensors (augmentation or padding)"
            if not self._following.methods.prefer_folds(problem):
                raise refusal(problem, 'use method="folds", which covers this')
        return ids_by_rank

    def _warn_of_hooks(self, context: StepContext) -> None:
        """What they did that the copies cannot be given, or should not be."""
        if self.intake and context.version != self._version:
            self._version = context.version
            warn_of_handed(context, self.intake.rows.fixed, self.notices)
        if self.recorder.optimizer.edited:
            self.notices.warn(
                "optimizer edited",
                "The optimizer's state was changed between steps. The copies' is not, so the "
                "estimate describes a run without that change. To restart the optimizer, clear "
                "all of its state (optimizer.state.clear()) or replace it.",
            )

    def _step(self, step: StepRecord) -> None:
        assert self._following is not None
        methods, counts = self._following.methods, self._following.run.intake.counts
        self.recorder.window, rows = [], 0
        for ids in (ids for record in step.batches for ids in record.ids_by_rank):
            counts.trained(ids)
            rows += len(ids)
        self._unscored = max(self._unscored, 0) + rows
        try:
            methods.each(lambda method: method.step(step))
        except KeyboardInterrupt:  # The copies know whether they finished. Onsager does not.
            self._cut = not methods.prefer_folds("the first epoch was interrupted")
            raise

    @property
    def _torn(self) -> bool:
        folds = self._following and self._following.methods.folds
        return self._cut or bool(folds and folds.copies.torn)

    def _follow_weights(self, entering: bool = False, quietly: bool = False) -> bool:
        """Returns whether the model's own weights were blended since they were last seen."""
        recorder, following = self.recorder, self._following
        training = recorder.training
        # Such an optimizer swaps its average in and out whenever the user likes.
        unsettled = recorder.record or averages(training.optimizer)
        if recorder.optimizer.displaced:
            return False
        if not entering and (unsettled or (quietly and recorder.is_outdated())):
            return False
        blends, unexplained = recorder.weights.changes()
        own = any(blend.target < recorder.weights.own for blend in blends)
        if following and (blends or unexplained):
            self._unscored = max(self._unscored, 0) if blends else self._unscored
            following.repeat(blends, own, unexplained)
        return own


def _plain_settings() -> Any:
    """Gradients on, and new tensors on the CPU. Anomaly detection would fail on wrong guesses."""
    unusual = torch.is_anomaly_enabled() or not torch.is_grad_enabled()
    if not unusual and current_default() == CPU:
        return nullcontext()
    stack = ExitStack()
    stack.enter_context(torch.inference_mode(False))
    stack.enter_context(torch.enable_grad())
    stack.enter_context(torch.autograd.set_detect_anomaly(False))
    stack.enter_context(default_device(CPU))
    return stack
