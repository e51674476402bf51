"""One call of ``Trainer.fit``: where to listen, when to score, and what to do on a refusal."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.blame import explained
from torch_gen_est.base.errors import LocalError, MemoryLimitError, UnsupportedSetupError
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.interrupts import listening
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.callback import continuity, private
from torch_gen_est.callback.draws import Draws
from torch_gen_est.callback.live import describe_run
from torch_gen_est.callback.loaders import describe_source
from torch_gen_est.callback.monitors import Monitors
from torch_gen_est.callback.objections import trainer_objections
from torch_gen_est.callback.publishing import Publisher
from torch_gen_est.callback.step import averaging_callbacks
from torch_gen_est.engine import checkpoint
from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.provenance import Provenance
from torch_gen_est.engine.results import Result
from torch_gen_est.engine.summary import ERROR_NAMES
from torch_gen_est.rows.matching import Candidates
from torch_gen_est.watch.checks import is_lazy
from torch_gen_est.watch.live import LiveRun
from torch_gen_est.watch.recorder import LoopState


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
    indices: list[Any] | Candidates | None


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
        ledger: Tensor,
    ) -> None:
        self._trainer, self._module, self._settings = trainer, module, settings
        self._result, self._draws = result, draws
        options, ranks = result.options, Ranks(trainer.world_size > 1)
        self._engine = Engine(self._describe, options, ranks, result.history, result.metric)
        result.follow(self._engine, partial(describe_run, trainer, module))
        self.provenance, self.notices = Provenance(module, ledger), self._engine.notices
        self.replaced = False
        self._monitors = Monitors(trainer, module, settings.prefix, options.validate)
        self._publisher = Publisher(trainer, settings.prefix)
        self._undo = ExitStack()  # Takes back all that is done to Lightning's objects.
        self._averagers = averaging_callbacks(trainer)
        self._described = False  # Whether the engine has looked at the module yet.
        self._loader: object = None
        self._drawn: _Drawn | None = None  # It is set until the step is entered.
        self._step, self._first_epoch = trainer.global_step, trainer.current_epoch
        self._in_epoch, self._is_automatic = False, module.automatic_optimization
        self._announced: str | None = None

    def start(self, callback: object, loaded: dict[str, Any] | None) -> None:
        """Begin to listen. ``loaded`` is the callback's state from a checkpoint, if any."""
        trainer, strategy = self._trainer, self._trainer.strategy
        self._undo.enter_context(self._monitors.gated())
        self._undo.enter_context(listening())
        with self._handling_refusals():
            if causes := trainer_objections(trainer, self._module, self._result.options.validate):
                raise UnsupportedSetupError(causes)
            self._continue_earlier_run(loaded)
            self._undo.callback(Intercept(strategy, "on_train_batch_start", self._arm).remove)
            self._undo.callback(Intercept(strategy, "training_step", self._enter).remove)
            self._undo.callback(Intercept(strategy, "on_train_end", self._finish).remove)
            self._move_behind_averaging(callback)
            one_step = trainer.num_training_batches <= trainer.accumulate_grad_batches
            self._monitors.warn_about_settings(
                self.notices, always_fresh=one_step or self._settings.every_n_steps == 1
            )
            self._monitors.warn_of_other_criteria(self._result.history.monitor, self.notices)
        if not self._result.stopped:
            self._publisher.add_charts(by_step=self._settings.every_n_steps is not None)

    def see_batch(self, index: int) -> None:
        """Note a batch that has come from the loader. Hooks may yet edit or skip it."""
        indices = self._draws.take(self._trainer.train_dataloader, index, not self._in_epoch)
        self._drawn, self._in_epoch = _Drawn(index, indices), True

    def end_batch(self, index: int, outputs: Any) -> None:
        """Let the engine follow the batch, and make an estimate if one is due."""
        trainer, engine = self._trainer, self._engine
        stepped = trainer.global_step > self._step
        self._step = trainer.global_step
        if self._result.stopped:
            return
        is_last = trainer.is_last_batch or index + 1 == trainer.num_training_batches
        interval = trainer.log_every_n_steps
        # Under manual optimization, Lightning's loggers count batches and not optimizer steps.
        count = self._step if self._is_automatic else private.logger_step(trainer) + 1
        lightning_logs = stepped and interval > 0 and count % interval == 0
        scheduler_reads = False
        for frequency in self._monitors.batch_intervals:
            scheduler_reads |= (index + 1) % frequency == 0
        gave_loss = isinstance(outputs, Mapping) and outputs.get("loss") is not None
        values = None
        with self._handling_refusals(), engine.isolated() if is_last else nullcontext():
            engine.end_batch(gave_loss, ends_window=stepped)
            if is_last:
                engine.end_epoch()
            if is_last or (stepped and (scheduler_reads or self._is_due(lightning_logs))):
                values = self._estimate()
            if not self._announced:
                self._announce()
        if values and (lightning_logs or (stepped and self._is_nth_step())):
            self._publisher.log_step(values, self._sizes(), save=lightning_logs)

    def before_validation(self) -> None:
        """Make an estimate for the monitors that check after a validation in mid-epoch."""
        self._monitors.note_validation()
        if not self._result.stopped and self._monitors.read_at_validation:
            with self._handling_refusals():
                self._estimate()

    def end_epoch(self) -> None:
        """Log the epoch's estimate."""
        trainer, engine, values = self._trainer, self._engine, None
        self._in_epoch, self._drawn = False, None
        if not self._result.stopped:
            with self._handling_refusals():
                engine.release()
                if self._step == trainer.max_steps:
                    engine.check_stream_ended()
                elif not trainer.should_stop:  # After a stop, a resumed run may finish the epoch.
                    engine.end_epoch()
                values = self._estimate(final=True)
        if self._result.stopped and self._settings.on_unsupported == "raise":
            values = self._all_nan()
        if values:
            self._publisher.log_epoch(values, self._sizes())
            self._monitors.end_epoch(self.notices)

    def close(self, keep: bool) -> None:
        """Leave Lightning's objects as they were. With ``keep``, the results stay readable."""
        self._undo.close()
        self._result.end(keep)

    def recover(self) -> None:
        """Follow the batch that an exception in training has cut short, as far as it went."""
        if not (self._result.stopped or self._result.has_ended):
            self._engine.recover()

    def _continue_earlier_run(self, loaded: dict[str, Any] | None) -> None:
        trainer, prefix = self._trainer, self._settings.prefix
        state, trained = continuity.earlier_state(
            trainer, self._module, prefix, loaded, self.provenance.trained_before
        )
        if state:
            self._engine.load_state_dict(state, None if loaded is None else trainer.optimizers[0])
            if not state["epochs"]:
                self._monitors.forget()
        elif trained:
            self._engine.note_trained_before()
            self.notices.warn("trained", checkpoint.TRAINED_BEFORE)

    def _move_behind_averaging(self, callback: object) -> None:
        """Run after any weight-averaging callback, so that its average is scored once updated."""
        trainer = self._trainer
        if self._averagers:
            order = [other for other in trainer.callbacks if other is not callback]
            place = max(order.index(self._averagers[-1]) + 1, trainer.callbacks.index(callback))
            order.insert(place, callback)
            self._undo.callback(setattr, trainer, "callbacks", trainer.callbacks)
            trainer.callbacks = order

    def _describe(self) -> LiveRun:
        live, self._described = describe_run(self._trainer, self._module), True
        return live

    def _arm(self, hook: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Stands around the strategy's ``on_train_batch_start``."""
        if self._drawn and not self._result.stopped:
            self._engine.arm(self._trainer.optimizers[0])
        return hook(*args, **kwargs)

    def _enter(self, step: Callable[..., Any], batch: Any, *args: Any, **kwargs: Any) -> Any:
        """Stands around ``training_step``, which an optimizer may call again for the same batch."""
        drawn = None if self._result.stopped else self._drawn
        self._drawn = None
        lazy_init = drawn is not None and not self._described and is_lazy(self._module)
        if drawn and not lazy_init:
            self._begin(batch, drawn, lazy_init=False)
        output = step(batch, *args, **kwargs)
        if drawn and lazy_init:
            self._begin(batch, drawn, lazy_init=True)
        if self._described:
            self._engine.end_step()
        return output

    def _begin(self, batch: Any, drawn: _Drawn, lazy_init: bool) -> None:
        trainer, engine = self._trainer, self._engine
        with self._handling_refusals():
            if trainer.train_dataloader is not self._loader:
                self._loader = trainer.train_dataloader
                engine.read_from(describe_source(trainer, engine.deliver))
            starts_window = drawn.number % trainer.accumulate_grad_batches == 0
            loop = self._loop_state(drawn.number)
            engine.begin_batch(batch, drawn.indices, loop, starts_window, lazy_init)

    def _loop_state(self, batch_index: int) -> LoopState:
        trainer, epoch = self._trainer, self._trainer.current_epoch
        loss_weight = 1 / trainer.accumulate_grad_batches
        for callback in self._averagers:
            # After stochastic averaging, an extra epoch only fits batch statistics to the average.
            if 0 <= getattr(callback, "swa_end", -1) < epoch:
                loss_weight = 0.0
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        loss_scale = scaler.get_scale() if scaler is not None and scaler.is_enabled() else None
        counters = {
            "batch_index": batch_index,
            "global_step": trainer.global_step,
            "current_epoch": epoch,
        }
        return LoopState(loss_weight, loss_scale, counters)

    def _finish(self, hook: Callable[..., Any]) -> Any:
        """Stands around the strategy's ``on_train_end``, after an average has been swapped in."""
        values = None
        if not self._result.stopped:
            with self._handling_refusals():
                self.replaced = self._engine.finish()
                values = self._estimate(final=True) if self.replaced else None
                self._monitors.end_fit(self.notices)
        if values:
            self._publisher.log_epoch(values, self._sizes())
        self.close(keep=True)
        return hook()

    def _is_due(self, lightning_logs: bool) -> bool:
        """Whether to make an estimate after this step, which is not the epoch's last."""
        for interval in self._monitors.step_intervals:
            if self._step % interval == 0:
                return True
        if self._settings.every_n_steps is not None:
            return self._is_nth_step()
        return lightning_logs and bool(self._trainer.loggers) and self._engine.is_worth_scoring()

    def _is_nth_step(self) -> bool:
        """Whether ``every_n_steps`` asks for an estimate after this step."""
        interval = self._settings.every_n_steps
        return interval is not None and self._step % interval == 0

    def _sizes(self) -> dict[str, float]:
        """The newest estimate's values that are for the loggers alone."""
        latest = self._result.history.latest
        return latest.sizes if latest and not self._result.stopped else {}

    def _estimate(self, final: bool = False) -> dict[str, float] | None:
        """Give the monitors a current estimate. They may act on a ``final`` one in any case."""
        estimate = self._engine.estimate()
        if estimate is None:
            return None
        self._announce()
        self._publisher.to_monitors(estimate.values)
        self._monitors.allow(estimate.complete or final or self._step == self._trainer.max_steps)
        return estimate.values

    def _all_nan(self) -> dict[str, float]:
        return dict.fromkeys([*ERROR_NAMES, *self._result.history.columns], math.nan)

    def _announce(self) -> None:
        """Print the start-up message, once it is known and whenever it changes."""
        description = self._engine.description
        if description and description != self._announced:
            self._announced = description
            rank_zero_info(f"GeneralizationEstimator uses {description}")

    @contextmanager
    def _handling_refusals(self) -> Iterator[None]:
        """Turn any exception inside into a refusal, and stop the estimate on a refusal."""
        try:
            try:
                yield
            except (UnsupportedSetupError, Warning):
                raise
            except Exception as error:
                raise explained(error) from error
        except UnsupportedSetupError as error:
            self._engine.release()
            self._result.stopped = error
            if not self._go_on_without_estimate(error):
                raise
            _forget_frames(error)
            self._engine.close()

    def _go_on_without_estimate(self, error: UnsupportedSetupError) -> bool:
        """Warn, and let training go on; or return False, while a refusal loses little training."""
        if isinstance(error, LocalError) and self._trainer.world_size > 1:
            return False  # The other ranks would wait for this one for ever.
        if self._settings.on_unsupported == "warn":
            self._publisher.withdraw()
            self._monitors.excuse()
            self.notices.warn("stopped", f"{error}\nTraining goes on without an estimate.")
            return True
        is_early = self._trainer.current_epoch - self._first_epoch < limits.EARLY_EPOCHS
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
