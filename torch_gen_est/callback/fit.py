"""One call of ``Trainer.fit``: where to listen, when to score, and what to do on a refusal."""

import math
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_info
from torch.nn.parameter import is_lazy

from torch_gen_est.base.errors import (
    EARLY_EPOCHS,
    START_OVER,
    LocalError,
    MemoryLimitError,
    UnsupportedSetupError,
    explained,
    refusal,
)
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.interrupts import listening
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.callback import private
from torch_gen_est.callback.draws import Draws
from torch_gen_est.callback.held_out import HeldOutRun
from torch_gen_est.callback.hooks import HookWatch
from torch_gen_est.callback.loaders import describe_source
from torch_gen_est.callback.monitors import Monitors
from torch_gen_est.callback.objections import trainer_objections
from torch_gen_est.callback.publishing import Publisher
from torch_gen_est.callback.runner import LightningRunner, averaging_callbacks
from torch_gen_est.callback.validation import TrainersValidation, validate_quietly
from torch_gen_est.engine import checkpoint, continuity
from torch_gen_est.engine.engine import Engine
from torch_gen_est.formats import upgraded
from torch_gen_est.results.errors import ERROR_NAMES
from torch_gen_est.results.estimate import Estimate
from torch_gen_est.results.result import Result
from torch_gen_est.step.optimizers import averages, is_torchs, settings_of
from torch_gen_est.step.record import Step


@dataclass(frozen=True)
class Settings:
    """The callback's arguments beyond :class:`Options`. Pickled callbacks hold one of these."""

    every_n_steps: int | None
    restore_best: bool
    on_unsupported: str
    prefix: str


class _Drawn(NamedTuple):
    """A batch that has come from the loader: its number, and its rows' indices if known."""

    number: int
    indices: list[int] | None


class Fit:
    """Drives the engine through one fit, and publishes its estimates.

    It listens to the strategy, which Lightning calls after the callbacks' and the module's hooks.

    Attributes:
        replaced: Whether an average replaced the weights as training ended.
    """

    def __init__(
        self,
        trainer: Any,
        module: LightningModule,
        settings: Settings,
        result: Result,
        draws: Draws,
    ) -> None:
        self._trainer, self._module, self._settings = trainer, module, settings
        self._result, self._draws = result, draws
        options, ranks = result.options, Ranks(trainer.world_size > 1)
        new_runner = partial(LightningRunner, trainer, module)
        self._engine = Engine(new_runner, options, ranks, result.history, result.metric)
        result.follow(self._engine)
        self.notices = self._engine.notices
        self.replaced = False
        has_room = trainer.limit_val_batches > 0 and not private.has_validation_loader(trainer)
        self._trainer_validates = options.validate and has_room  # On our held-out rows.
        self._bare_keys: set[str] = set()  # What it has logged in doing so.
        self._validated: Estimate | None = None  # The latest that has a validation's values.
        bare_keys = self._bare_keys if self._trainer_validates else None
        self._monitors = Monitors(trainer, module, settings.prefix, options.validate, bare_keys)
        self._publisher = Publisher(trainer, settings.prefix)
        self._undo = ExitStack()  # Takes back all that is done to Lightning's objects.
        self._averagers = averaging_callbacks(trainer)
        self._is_lazy = any(map(is_lazy, module.parameters()))
        self._is_idle = False  # Whether every step so far has returned None.
        self._record: Step | None = None  # That of the latest batch.
        self._batch_index = 0
        self._loader: object = None
        self._drawn: _Drawn | None = None  # It is set until the step is entered.
        self._step, self._first_epoch = trainer.global_step, trainer.current_epoch
        self._in_epoch, self._is_automatic = False, module.automatic_optimization
        self._announced: set[object] = set()

    def start(self, callback: object, loaded: dict[str, Any] | None) -> None:
        """Begin to listen. ``loaded`` is the callback's state from a checkpoint, if any."""
        trainer, strategy = self._trainer, self._trainer.strategy
        self._undo.enter_context(self._monitors.gated(self._refresh))
        self._undo.enter_context(listening())
        with self._handling_refusals():
            if causes := trainer_objections(trainer, self._module, self._result.options.validate):
                raise UnsupportedSetupError(causes)
            self._continue_earlier_run(loaded)
            services = self._counters, self._handling_refusals, lambda: not self._result.stopped
            self._undo.enter_context(HookWatch(trainer, self._engine, *services).watching())
            self._undo.callback(Intercept(strategy, "training_step", self._enter).remove)
            self._undo.callback(Intercept(strategy, "on_train_end", self._finish).remove)
            if not (self._is_lazy or all(map(is_torchs, trainer.optimizers))):
                self._undo.callback(private.around_optimization(trainer, self._enter_early).remove)
            self._move_behind_averaging(callback)
            if self._trainer_validates:
                stages = self._begin_validation, self._end_validation
                self._undo.callback(TrainersValidation(trainer, self._engine, *stages).close)
            self._monitors.warn_about_settings(self.notices)
            self._monitors.warn_of_other_criteria(self._result.history.monitor, self.notices)
        if not self._result.stopped:
            self._publisher.add_charts(by_step=self._settings.every_n_steps is not None)

    def see_batch(self, index: int) -> None:
        """Note a batch that has come from the loader. Hooks may yet edit or skip it."""
        indices = self._draws.take(self._trainer.train_dataloader, index, not self._in_epoch)
        self._drawn, self._in_epoch, self._batch_index = _Drawn(index, indices), True, index

    def end_batch(self, index: int) -> None:
        """Let the engine follow the batch, and make an estimate if one is due."""
        trainer, engine = self._trainer, self._engine
        stepped = trainer.global_step > self._step
        if self._record:
            self._record.updates = trainer.global_step - self._step
        self._step = trainer.global_step
        if self._result.stopped:
            return
        is_last = trainer.is_last_batch or index + 1 == trainer.num_training_batches
        interval = trainer.log_every_n_steps
        # Under manual optimization, Lightning's loggers count batches and not optimizer steps.
        count = self._step if self._is_automatic else private.logger_step(trainer) + 1
        lightning_logs = stepped and interval > 0 and count % interval == 0
        is_read = stepped and self._monitors.read_after(index + 1, self._step)
        every = self._settings.every_n_steps
        is_nth = stepped and every is not None and self._step % every == 0
        values = None
        try:
            engine.end_batch()
            if is_last:
                engine.end_epoch()
                values = self._estimate(validated=is_read or not self._trainer_validates)
            elif is_read or is_nth:
                values = self._estimate()
            elif lightning_logs and self._is_worth_logging():
                values = self._estimate(validated=False)
        except Exception as error:
            self._refuse(error)
        if values and (lightning_logs or is_nth):
            self._publisher.log_step(values, self._sizes(), save=lightning_logs)

    def before_validation(self) -> None:
        """Make an estimate for the monitors that check after a validation in mid-epoch."""
        self._monitors.note_validation()
        if self._result.stopped or self._trainer_validates:
            return
        with self._handling_refusals():
            if self._monitors.read_at_validation:
                self._estimate()
            elif self._engine.folds:  # A validation may put other weights in the model for a while.
                with self._engine.own_work():
                    self._engine.folds.catch_up()

    def end_epoch(self) -> None:
        """Log the epoch's estimate."""
        trainer, engine, values = self._trainer, self._engine, None
        self._in_epoch, self._drawn = False, None
        if not self._result.stopped:
            with self._handling_refusals():
                if self._step == trainer.max_steps:
                    engine.check_stream_ended()
                elif not trainer.should_stop:  # After a stop, a resumed run may finish the epoch.
                    engine.end_epoch()
                values = self._estimate(final=True)
        if self._result.stopped and self._settings.on_unsupported == "raise":
            values = self._all_nan()
            trainer.callback_metrics.update(dict.fromkeys(self._bare_keys, torch.tensor(math.nan)))
        elif self._result.stopped:
            self._publisher.withdraw(self._bare_keys)
        if values:
            self._publisher.log_epoch(values, self._sizes())
            self._monitors.end_epoch()

    def close(self, keep: bool) -> None:
        """Leave Lightning's objects as they were. With ``keep``, the results stay readable."""
        self._undo.close()
        self._result.end(keep)

    def recover(self) -> None:
        """Follow the batch that an exception in training has cut short, as far as it went."""
        if not (self._result.stopped or self._result.has_ended):
            self._engine.recover(has_stepped=self._trainer.global_step > self._step)

    def _continue_earlier_run(self, loaded: dict[str, Any] | None) -> None:
        trainer, prefix = self._trainer, self._settings.prefix
        if loaded is not None:
            state = upgraded(loaded)
            if "stopped" in state:
                problem = f"the earlier estimate had stopped, because {state['stopped']}"
                raise refusal(problem, START_OVER)
            is_comparable = state["norms"] is not None and not any(
                map(averages, trainer.optimizers)
            )
            if is_comparable and not checkpoint.has_norms(self._module, state["norms"]):
                raise refusal(
                    "the checkpoint's weights are not those that its estimate was saved with",
                    f"resume from the checkpoint as it was written, or {START_OVER}",
                )
        else:
            state = (
                trainer.ckpt_path is None and continuity.last_state(self._module, prefix)
            ) or {}
            self._engine.trained_before = bool(state) and "steps" not in state
            if trainer.ckpt_path is not None and trainer.global_step > 0:
                raise refusal(
                    f"training resumes at step {trainer.global_step}, but the checkpoint holds no "
                    f"state of an estimator with prefix {prefix!r}, and one cannot join late",
                    f"resume from a checkpoint written with this callback, or {START_OVER}",
                )
        if "steps" in state:
            self._engine.load_state_dict(state, is_resumed=loaded is not None)
            if not state["epochs"]:
                self._monitors.forget()

    def _move_behind_averaging(self, callback: object) -> None:
        """Run after any weight-averaging callback, so that its average is scored once updated."""
        trainer = self._trainer
        if self._averagers:
            order = [other for other in trainer.callbacks if other is not callback]
            place = max(order.index(self._averagers[-1]) + 1, trainer.callbacks.index(callback))
            order.insert(place, callback)
            self._undo.callback(setattr, trainer, "callbacks", trainer.callbacks)
            trainer.callbacks = order

    def _enter(self, step: Callable[..., Any], batch: Any, *args: Any, **kwargs: Any) -> Any:
        """Stands around ``training_step``, which an optimizer may call again for the same batch."""
        drawn, self._drawn = self._drawn, None
        if drawn and not self._is_lazy:
            self._begin(batch, drawn)
        output = step(batch, *args, **kwargs)
        if output is None and self._is_automatic:
            self._engine.note_no_loss()
        elif drawn and self._is_lazy:
            # Lazy layers got their weights in this step, which drew other random numbers for that.
            self._is_lazy = False
            self._begin(batch, drawn)
            if self._engine.folds:
                self._engine.folds.trust()
        if drawn and self._record and self._is_automatic:
            # The step may have stepped a scheduler, and the optimizer reads its options afterwards.
            [optimizer], [before] = self._trainer.optimizers, self._record.settings
            if [own.get("lr") for own in optimizer.param_groups] != [o.get("lr") for o in before]:
                self._record.settings = [settings_of(optimizer)]
        return output

    def _enter_early(self, run: Callable[..., Any], *args: Any) -> Any:
        """Begin the batch before the optimizer, which may set to work before it calls the step."""
        drawn, self._drawn = self._drawn, None
        if drawn:
            self._begin(args[-1]["batch"], drawn)
        return run(*args)

    def _begin(self, batch: Any, drawn: _Drawn) -> None:
        if self._result.stopped:
            return
        trainer, engine, window = self._trainer, self._engine, self._trainer.accumulate_grad_batches
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        is_last = trainer.is_last_batch or drawn.number + 1 == trainer.num_training_batches
        closes = is_last or (drawn.number + 1) % window == 0
        backward = not (self._averagers and private.skips_backward(trainer))
        try:
            if engine.scorer is None and self._is_automatic:
                self._is_idle = engine.leaves_out(batch, self._counters(), closes)
                if self._is_idle:
                    return
            if trainer.train_dataloader is not self._loader:
                self._loader = trainer.train_dataloader
                engine.read_from(describe_source(trainer, engine.deliver))
            self._record = engine.begin_batch(
                batch,
                drawn.indices,
                self._counters(),
                opens=backward and drawn.number % window == 0,
                closes=closes,
                divisor=window,
                loss_scale=scaler.get_scale() if scaler and scaler.is_enabled() else None,
                backward=backward,
            )
        except Exception as error:
            self._refuse(error)

    def _counters(self) -> dict[str, int]:
        return {
            "batch_index": self._batch_index,
            "global_step": self._trainer.global_step,
            "current_epoch": self._trainer.current_epoch,
        }

    def _finish(self, hook: Callable[..., Any]) -> Any:
        """Stands around the strategy's ``on_train_end``, after an average has been swapped in."""
        values, engine = None, self._engine
        if not self._result.stopped:
            with self._handling_refusals():
                if self._is_idle:
                    self.notices.warn("idle", "No step returned a loss, so there is no estimate.")
                if engine.is_outdated:  # A hook has changed the weights.
                    self.replaced = bool(self._averagers)
                    values = self._estimate(final=True)
                self._warn_of_late_change()
                self._monitors.end_fit(self.notices)
        if values:
            self._publisher.log_epoch(values, self._sizes())
        self.close(keep=True)
        return hook()

    def _warn_of_late_change(self) -> None:
        try:
            self._engine.check_at_rest()
        except UnsupportedSetupError:
            self.notices.warn(
                "changed at the end",
                "The weights were changed as training ended. The results describe them as they "
                "were before. To end with the best weights, pass restore_best=True instead.",
            )

    def _refresh(self) -> None:
        """Make an estimate after a batch. An epoch's end and a validation have their own."""
        if self._in_epoch and self._trainer.training and not self._result.stopped:
            with self._handling_refusals():
                self._estimate()

    def _begin_validation(self) -> bool:
        """Bring the estimate up to date, and say whether the Trainer can validate on its folds."""
        if not self._result.stopped:
            with self._handling_refusals():
                self._estimate(validated=False)
        return self._engine.folds is not None

    def _end_validation(self, run: HeldOutRun) -> None:
        """Publish what the Trainer's validation has logged, before the monitors look."""
        self._bare_keys.update(private.validation_results(self._trainer))
        with self._handling_refusals():
            self._amend(run.results())
            self._estimate()

    def _amend(self, values: dict[str, float]) -> Estimate:
        """Add a validation's values to the estimate. Every rank takes those of the first."""
        values = self._trainer.strategy.broadcast(values)
        self._engine.amend({name: values[name] for name in values if name not in ERROR_NAMES})
        self._validated = self._engine.estimate()
        assert self._validated is not None
        return self._validated

    def _is_worth_logging(self) -> bool:
        """Whether to make an estimate just for the loggers, at a step that Lightning logs."""
        is_our_choice = self._settings.every_n_steps is None
        return is_our_choice and bool(self._trainer.loggers) and self._engine.is_worth_scoring()

    def _sizes(self) -> dict[str, float]:
        """The newest estimate's values that are for the loggers alone."""
        latest = self._result.history.latest
        return latest.sizes if latest and not self._result.stopped else {}

    def _estimate(self, final: bool = False, validated: bool = True) -> dict[str, float] | None:
        """Give the monitors a current estimate. They may act on a ``final`` one in any case.

        Under ``validate=True``, a ``validated`` one has the validation's values too.
        """
        engine = self._engine
        estimate, validates = engine.estimate(), self._result.options.validate
        # A resumed fit may end an epoch before its first batch, and cannot validate until then.
        if estimate is None or (validates and engine.folds is None):
            return None
        if validates and validated and estimate is not self._validated:
            estimate = self._amend(validate_quietly(self._trainer, engine))
        self._announce()
        self._publisher.to_monitors(estimate.values)
        self._monitors.allow(estimate.complete or final or self._step == self._trainer.max_steps)
        return estimate.values

    def _all_nan(self) -> dict[str, float]:
        return dict.fromkeys([*ERROR_NAMES, *self._result.history.columns], math.nan)

    def _announce(self) -> None:
        """Print the start-up message, at first and for each new method, loss or path."""
        engine = self._engine
        meaning = engine.scorer.profile.meaning if engine.scorer else None
        facts = engine.method, meaning, engine.folds.lanes.path if engine.folds else None
        if facts not in self._announced and (description := engine.description):
            self._announced.add(facts)
            rank_zero_info(f"GeneralizationEstimator uses {description}")

    @contextmanager
    def _handling_refusals(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._refuse(error)

    def _refuse(self, cause: Exception) -> None:
        """Stop the estimate because of this exception, and raise a refusal or warn of it."""
        if isinstance(cause, Warning):  # The user has asked for warnings to be errors.
            raise cause
        error = cause if isinstance(cause, UnsupportedSetupError) else explained(cause)
        if error is not cause:
            error.__cause__ = cause
        self._result.stopped = error
        if not self._go_on_without_estimate(error):
            raise error
        _forget_frames(error)
        self._engine.close()

    def _go_on_without_estimate(self, error: UnsupportedSetupError) -> bool:
        """Warn, and let training go on; or return False, while a refusal loses little training."""
        if isinstance(error, LocalError) and self._trainer.world_size > 1:
            return False  # The other ranks would wait for this one for ever.
        if self._settings.on_unsupported == "warn":
            self._publisher.withdraw(self._bare_keys)
            self._monitors.excuse()
            self.notices.warn("stopped", f"{error}\nTraining goes on without an estimate.")
            return True
        is_early = self._trainer.current_epoch - self._first_epoch < EARLY_EPOCHS
        if is_early or isinstance(error, MemoryLimitError):
            return False
        self._monitors.allow(True)
        self._publisher.to_monitors(self._all_nan())
        self.notices.warn(
            "stopped",
            f"{error}\nThe estimate is NaN from here on, and no weights will be restored.",
        )
        return True


def _forget_frames(error: BaseException | None) -> None:
    """Clear an exception's frames, which would keep the copies alive when memory has run out."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__
