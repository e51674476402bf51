"""The order of events: batches come in, the tape is replayed, and estimates come out."""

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
    MemoryLimitError,
    Notices,
    UnsupportedSetupError,
    refusal,
)
from torch_gen_est.base.interrupts import Uninterrupted
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine import checkpoint
from torch_gen_est.engine.choice import check_black_box
from torch_gen_est.engine.estimation import Estimation
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.out_of_sample import RowLookup
from torch_gen_est.engine.scoring import Estimate, recall
from torch_gen_est.engine.start import EarlierRun, Start
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.probe.first_batch import first_experiment
from torch_gen_est.probe.frozen_work import cut_off_weights, is_mostly_frozen
from torch_gen_est.probe.screening import screen
from torch_gen_est.probe.setbacks import Setbacks
from torch_gen_est.probe.study import Probe
from torch_gen_est.replica.optimizers import averages
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.matching import Candidates
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.rows.source import Source
from torch_gen_est.tape import Batch, EpochEnd, StepContext
from torch_gen_est.watch import checks
from torch_gen_est.watch.audit import Auditor
from torch_gen_est.watch.live import LiveRun, Mirror
from torch_gen_est.watch.recorder import PLAIN_LOOP, LoopState, Recorder
from torch_gen_est.watch.weights import WeightChanges

_MID_STEP = "the copies were interrupted in the middle of a step"


class Engine:
    """Follows a training loop. For each batch call ``arm``, ``begin_batch`` and ``end_batch``.

    Hooks are on the user's model and optimizer only between the first and the last of these.
    After an ``UnsupportedSetupError`` an engine is of no further use.

    Args:
        describe: Gives the live run as it now is.
    """

    _model: Mirror

    def __init__(
        self,
        describe: Callable[[], LiveRun],
        options: Options,
        ranks: Ranks,
        history: History,
        metric: GeneralizationError,
    ) -> None:
        self.options, self.notices = options, Notices(silent=ranks.rank > 0)
        self._ranks, self._history, self._metric = ranks, history, metric
        self._clock, self._source = Clock(), Source()
        self._recorder = Recorder(describe, self._clock)
        budget = MemoryBudget(options.max_memory)
        self._start = Start(options, self._clock, ranks, budget, self.notices)
        self._setbacks = Setbacks(self.notices)
        self._data: Intake | None = None
        self._estimation: Estimation | None = None
        self._hooks = ExitStack()
        self._failure: LocalError | None = None
        self._checked_version = 0  # Of the attributes that were last checked for hooks' values.

    @property
    def method(self) -> str | None:
        return self._estimation.methods.name if self._estimation else None

    @property
    def description(self) -> str | None:
        return self._estimation.description if self._estimation else None

    def note_trained_before(self) -> None:
        """Note that the weights which the run starts from have been trained."""
        self._start.trained_before = True

    def isolated(self) -> AbstractContextManager[None]:
        """Saves and restores the random state once, for several calls that would each do so."""
        return self._recorder.live.runner.isolated() if self._estimation else nullcontext()

    def arm(self, optimizer: Optimizer) -> None:
        """Watch the optimizer. Its ``step`` may be called before the batch begins."""
        self.release()
        self._recorder.arm(optimizer)

    def begin_batch(
        self,
        batch: Any,
        indices: Sequence[Any] | Candidates | None = None,
        loop: LoopState = PLAIN_LOOP,
        starts_window: bool = False,
        lazy_init: bool = False,
    ) -> None:
        """Record a batch, as the user's step is entered.

        Args:
            indices: The places of its rows in the data set, if they are known.
            starts_window: Whether the loop throws away the gradients accumulated so far.
            lazy_init: Whether the step has in fact just returned; see ``Batch``.
        """
        recorder = self._recorder
        if self._estimation and self._estimation.mid_step:
            raise refusal(_MID_STEP, START_OVER)
        if starts_window and recorder.discard_window():
            self._replay()
        if recorder.is_outdated():
            self._describe_anew()
        try:
            with self._own_work():
                context = recorder.enter(loop)
                resuming = self._start.earlier is not None
                if not resuming:
                    self._follow_weights()
                if isinstance(indices, Candidates):
                    with recorder.live.runner.isolated():
                        device = recorder.live.runner.device
                        indices = indices.choose(batch, self._source.reader, device)
                ids_by_rank = self._admit(batch, indices, context, lazy_init)
                if resuming and self._clock.steps:
                    # The copies have only just been rebuilt. Apply to them any change of the
                    # weights since the checkpoint.
                    self._follow_weights()
                elif resuming:
                    recorder.weights.mark()
                if context.version != self._checked_version or recorder.optimizer.state_edited:
                    self._warn_of_hooks(context)
                recorder.batch = Batch(ids_by_rank, context, lazy_init)
                if self._estimation:
                    self._estimation.watch(recorder.batch, batch, self._hooks)
                self._check_frozen()
        except LocalError as error:
            if self._ranks.size > 1:  # The step would wait for ranks that are waiting for us.
                raise
            # It is raised after the step, so that a step that is broken shows its own error.
            self._failure = error

    def end_step(self) -> None:
        """Note that the user's step has returned. Hooks may still run before the batch ends."""
        self._recorder.live.attributes.end_step()

    def end_batch(self, gave_loss: bool = True, ends_window: bool = False) -> None:
        """Write the batch to the tape, and replay it.

        Args:
            ends_window: Whether the loop counts a step, even if the optimizer skipped it.
        """
        self.release()
        recorder = self._recorder
        if self._failure:
            raise self._failure
        if recorder.batch is None:
            return
        if self._estimation is None or self._data is None:
            if gave_loss and not recorder.live.runner.manual:
                raise refusal(
                    "the training step returns no loss when it is repeated on a copy of the model",
                    "make whether it returns one depend on the batch and the module alone",
                )
            recorder.skip_batch(ends_window)
            return
        with Uninterrupted(), self._own_work():
            self._check_frozen()
            recorder.end_batch(gave_loss, ends_window, self._estimation.trace_check())
            self._replay()
        if self._clock.epochs == 0 and self._data.counts.cycled():
            self.end_epoch(cycled=True)

    def end_epoch(self, cycled: bool = False) -> None:
        """End the epoch, unless no batch has come since the last call.

        Args:
            cycled: Whether it ends because a loader with no end has come round to its first rows.
        """
        estimation, data, context = self._estimation, self._data, self._recorder.context
        if not (estimation and data and context and data.counts.batches):
            return
        with Uninterrupted(), self._own_work(), self.isolated():
            data.end_epoch(cycled)
            estimation.end_epoch(EpochEnd(self._clock.epochs + 1, context))
            self._clock.epochs += 1

    def check_stream_ended(self) -> None:
        """Refuse a loader with no length whose rows have not come back, as steps run out."""
        if self._data and self._data.counts.streaming:
            raise self._data.counts.endless()

    def estimate(self) -> Estimate | None:
        """The estimate for the weights as they now stand. It is None before the first step."""
        estimation, context = self._estimation, self._recorder.context
        if estimation and context:
            with self._own_work():
                if self._weights_are_at_rest():
                    self._follow_weights()
                if not estimation.is_current:
                    with self.isolated():
                        estimation.estimate(context)
        return self._history.latest

    def is_worth_scoring(self) -> bool:
        """Whether an estimate would cost little, beside the training since the last one."""
        return self._estimation is not None and self._estimation.is_worth_scoring()

    def finish(self) -> bool:
        """End training. Returns whether an average that was not scored replaced the weights."""
        estimation = self._estimation
        if estimation is None or not self._weights_are_at_rest():
            return False
        was_current = estimation.is_current
        with self._own_work():
            changes = self._follow_weights()
        replaced = bool(changes and changes.blending and changes.blending.into_model)
        if replaced and estimation.averaging:  # That average is what was being scored all along.
            estimation.is_current = was_current
            return False
        return replaced

    def row_lookup(self) -> RowLookup | None:
        """What gives each row's results. Every rank must call it."""
        context = self._recorder.context
        with self._own_work():
            return self._estimation.row_lookup(context) if self._estimation and context else None

    def read_from(self, source: Source) -> None:
        """Take the rows from this source, as the loader was built, or built anew."""
        self._source = source
        if self._data:
            runner = self._recorder.live.runner
            runner.add_generators(source.reader.generators if source.reader else [])
            with self._own_work(), runner.isolated():
                self._data.read_from(source)

    def deliver(self, batch: Any, evaluate: bool, start_hook: bool) -> Any:
        """What the training loop makes of a batch from the loader, with its hooks on a copy."""
        return self._model.deliver(batch, self._recorder.entered, evaluate, start_hook)

    def release(self) -> None:
        """Remove every hook."""
        self._hooks.close()
        self._recorder.optimizer.release()

    def recover(self) -> None:
        """After an exception has cut a batch short, follow its update if the model took one."""
        if self._recorder.has_stepped() and not (self._estimation and self._estimation.mid_step):
            self.end_batch()
        self.release()

    def close(self) -> None:
        """Let go of the copies, and of whatever else is on the device."""
        if hasattr(self, "_model"):
            self._model.frozen.release()
        self._estimation = None
        self._recorder.close()

    def state_dict(self) -> dict[str, Any]:
        """The state for a checkpoint, which is empty at first. Every rank must call it."""
        estimation, data, recorder = self._estimation, self._data, self._recorder
        if estimation is None or data is None:
            return self._start.earlier.state if self._start.earlier else {}
        if estimation.mid_step:
            return checkpoint.stopped(_MID_STEP)
        with self._own_work():
            if self._weights_are_at_rest() and not recorder.is_outdated():
                self._follow_weights()
            recorder.live.frozen.check()
            state = {
                "format": checkpoint.FORMAT,
                "identity": checkpoint.identity(self._model.module, self.options),
                "steps": self._clock.steps,
                "epochs": self._clock.epochs,
                "weights": recorder.weights.parameters,
                "average": recorder.weights.average,
                "settings": recorder.optimizer.last_settings,
                "indexed": not data.rows.stored,
                "keys": as_ids(data.rows.keys),
                "counts": data.counts.state_dict(),
                "methods": estimation.methods.state_dict(recorder.entered),
                "history": self._history.state_dict(),
            }
            if frozen := self._model.frozen.by_name():
                state["frozen"] = list(frozen)
            if self.options.ensemble and estimation.methods.folds and recorder.context:
                with self.isolated():
                    state["ensemble"] = estimation.ensemble_parts(recorder.context)
            return state

    def load_state_dict(self, state: dict[str, Any], optimizer: Optimizer | None) -> None:
        """Go on from ``state``. Most of it is put to use at the next batch, which brings the rows.

        Args:
            optimizer: The one that was resumed with the state, or None for a new fit.
        """
        self._start.earlier = EarlierRun(state, is_last_fit=optimizer is None)
        self._clock.steps, self._clock.epochs = state["steps"], state["epochs"]
        if optimizer is not None:
            self._recorder.expect(optimizer, state["settings"])
        self._history.load_state_dict(state["history"], self.notices)
        recall(self._metric, self._history.latest)

    @contextmanager
    def _own_work(self) -> Iterator[None]:
        """Run our code under plain torch settings, and say whose fault an exception is."""
        unusual = torch.is_anomaly_enabled() or not torch.is_grad_enabled()
        try:
            with _plain_settings() if unusual or current_default() != CPU else nullcontext():
                yield
        except (UnsupportedSetupError, Warning):
            self._hooks.close()
            raise
        except Exception as error:
            self._hooks.close()
            raise explained(error) from error

    def _check_frozen(self) -> None:
        """See that the shared weights are still frozen: in full at step 0 and at powers of two."""
        steps = self._clock.steps
        self._recorder.live.frozen.check(every_entry=steps & (steps - 1) == 0)

    def _replay(self) -> None:
        """Take all events off the tape, and give them to the methods."""
        events, self._recorder.tape = self._recorder.tape, []
        if self._estimation:
            self._estimation.replay(events)

    def _describe_anew(self) -> None:
        """Look at the model: at first, and after a layer or the optimizer was replaced.

        In the second case the run goes on from its own state, as it would from a checkpoint.
        """
        recorder, start = self._recorder, self._start
        if self._estimation:
            start.earlier, self._estimation = EarlierRun(self.state_dict()), None
        if start.earlier and not recorder.has_same_optimizer():
            start.earlier.same_optimizer = False
        live = recorder.describe_anew()
        if causes := checks.cannot_copy(live.model, [live.optimizer]):
            raise UnsupportedSetupError(causes)
        checks.warn_of_recurrent_dropout(live.model, self.notices)
        with self._own_work(), live.runner.isolated():
            live.share_frozen_weights()
            self._history.share(live.runner.frozen.by_name())
            self._model = Mirror(live)
            recorder.watch_weights()
            if earlier := start.earlier:
                checkpoint.check_identity(earlier.state, live.model, self.options)
                average = earlier.state.get("average") if earlier.same_optimizer else None
                recorder.weights.expect(earlier.state["weights"], average)

    def _admit(
        self, batch: Any, indices: Sequence[Any] | None, context: StepContext, lazy_init: bool
    ) -> list[Tensor]:
        """Give the batch's rows their ids, and set the run up if this is its first batch."""
        live = self._recorder.live
        if self._data is None:
            with live.runner.isolated():
                self._data = self._start.rows(batch, indices, self._source, live)
            if self._start.earlier is None:  # An earlier fit may have turned out to be unrelated.
                self._history.clear()
        data = self._data
        known, were_stored = len(data.rows.keys), data.rows.stored
        try:
            ids_by_rank = data.admit(batch, indices)
        except MemoryLimitError:
            methods = self._estimation.methods if self._estimation else None
            has_folds = methods is None or methods.prefer_folds("the rows exceed max_memory")
            if not (has_folds and data.stop_storing(batch, indices)):
                raise
            ids_by_rank = data.admit(batch, indices)
        if len(data.rows.keys) > known or not (self._estimation and self._clock.epochs):
            own = ids_by_rank[self._ranks.rank]
            with live.runner.isolated():
                screen(batch, indices, self._model, context, self._ranks, self._setbacks)
                data.label(batch, own)
                if self._estimation is None:
                    try:
                        self._estimation = self._set_up(data, own, context, lazy_init)
                    except MemoryLimitError:  # The rows fit, but not beside the copies.
                        if not data.stop_storing(batch, indices):
                            raise
                        self._estimation = self._set_up(data, own, context, lazy_init)
        if were_stored and not data.rows.stored and self._estimation:
            problem = "the rows turned out not to be fixed tensors (augmentation or padding)"
            if not self._estimation.methods.prefer_folds(problem):
                raise refusal(problem, 'use method="folds", which covers this')
        return ids_by_rank

    def _set_up(
        self, data: Intake, ids: Tensor, context: StepContext, lazy_init: bool
    ) -> Estimation | None:
        """Probe the step and start the methods. None if the step gives no loss for these rows."""
        options, ranks, model = self.options, self._ranks, self._model
        live, optimizer = self._recorder.live, self._recorder.optimizer
        can_reread = data.source.reader is not None
        experiment = first_experiment(model, data.rows, context, ids, can_reread, self._setbacks)
        if not all(ranks.gather(experiment is not None)) or experiment is None:
            return None
        live.frozen.share_cut_off(set.intersection(*ranks.gather(cut_off_weights(experiment))))
        self._history.share(live.runner.frozen.by_name())
        model.load_weights()
        probe = Probe(options.loss, options.target, ranks, self.notices, self._setbacks)
        profile = probe.profile(experiment)
        experiment = experiment.evaluated(profile.evaluation.training, profile.evaluation.order)
        if profile.objective is None:
            check_black_box(experiment, options, live, probe)
        return Estimation(
            live=live,
            model=model,
            data=data,
            probe=probe,
            profile=profile,
            methods=self._start.methods(live, optimizer, data, profile, experiment, lazy_init),
            auditor=Auditor(live, optimizer, ranks, self.notices),
            options=options,
            clock=self._clock,
            history=self._history,
            metric=self._metric,
            mostly_frozen=is_mostly_frozen(experiment),
        )

    def _warn_of_hooks(self, context: StepContext) -> None:
        """Warn of what hooks have done that the copies cannot be given, or should not be."""
        if context.version != self._checked_version:
            self._checked_version = context.version
            size = self._estimation.profile.required_batch_size if self._estimation else 0
            checks.warn_of_hook_values(context, size, self.notices)
        if self._recorder.optimizer.state_edited:
            self.notices.warn(
                "optimizer edited",
                "The optimizer's state was changed between steps. The copies' is not, so the "
                "estimate describes a run without that change. To restart the optimizer, clear "
                "all of its state (optimizer.state.clear()) or replace it.",
            )

    def _weights_are_at_rest(self) -> bool:
        """Whether the weights can be compared now, though no step is being entered.

        They cannot in mid-batch, nor under an optimizer that swaps an average in when it is told.
        """
        return self._recorder.batch is None and not averages(self._recorder.live.optimizer)

    def _follow_weights(self) -> WeightChanges | None:
        """Do to the copies what was done to the weights between steps, or warn that we cannot."""
        changes = self._recorder.see_weights()
        if changes is None:
            return None
        self._replay()
        if self._estimation:
            into_model = changes.blending is not None and changes.blending.into_model
            # Onsager cannot follow a blend. Of an average that Lightning keeps, it has warned.
            followed = self._estimation.methods.folds or self._recorder.live.averaged is not None
            if changes.unexplained or (into_model and not followed):
                checks.report_outside_change(self._clock.steps, self.notices)
        return changes


@contextmanager
def _plain_settings() -> Iterator[None]:
    """Gradients on, new tensors on the CPU, and no anomaly detection, which wrong guesses trip."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autograd.set_detect_anomaly(False),
        default_device(CPU),
    ):
        yield
