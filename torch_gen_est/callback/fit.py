"""One call of ``Trainer.fit``: where to listen, when to score, and what to do on a refusal."""

import math
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.blame import explained
from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import (
    LocalError,
    MemoryLimitError,
    UnsupportedSetupError,
)
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.interrupts import listening
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.callback import continuity
from torch_gen_est.callback.draws import Draws
from torch_gen_est.callback.loaders import describe_source
from torch_gen_est.callback.monitors import Monitors
from torch_gen_est.callback.publishing import Publisher
from torch_gen_est.callback.step import (
    LightningStep,
    averaging_callbacks,
    loss_of,
    trainer_objections,
)
from torch_gen_est.engine import checkpoint
from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.provenance import Provenance
from torch_gen_est.engine.results import Results
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.rows.source import Source
from torch_gen_est.watch.checks import is_lazy

_ERRORS = ("test_error", "train_error", "gap", "test_error_se")


@dataclass(frozen=True)
class Settings:
    """The callback's arguments beyond :class:`Options`."""

    every_n_steps: int | None
    restore_best: bool
    on_unsupported: str
    prefix: str


class Fit:
    """Listens to the strategy, which Lightning calls after the callbacks' and the module's hooks.

    Attributes:
        replaced: Whether an average replaced the weights as training ended.
    """

    def __init__(
        self,
        trainer: Any,
        module: LightningModule,
        settings: Settings,
        options: Options,
        history: History,
        metric: GeneralizationError,
        draws: Draws,
        ledger: Tensor,
    ) -> None:
        self.trainer, self.module, self.settings, self.history = trainer, module, settings, history
        ranks = Ranks(trainer.world_size > 1)
        self.engine = Engine(self._describe, Source(), options, ranks, history, metric)
        self.provenance, self.notices = Provenance(module, ledger), self.engine.notices
        self.stopped: UnsupportedSetupError | None = None
        self.replaced = False
        self.final: tuple[dict[str, Any], Results | None, str | None] | None = None
        self._monitors = Monitors(trainer, module, settings.prefix, options.validate)
        self._publisher = Publisher(trainer, settings.prefix)
        self._draws, self._undo = draws, ExitStack()
        self._training: LightningStep | None = None
        self._loader: object = None
        self._batch: tuple[int, list[Any] | None] | None = None  # Until the step is entered.
        self._step, self._first_epoch = trainer.global_step, trainer.current_epoch
        self._in_epoch = self._gave_loss = False
        self._announced: str | None = None

    def start(self, callback: object, loaded: dict[str, Any] | None) -> None:
        trainer, module, strategy = self.trainer, self.module, self.trainer.strategy
        self._undo.enter_context(self._monitors.gated())
        self._undo.enter_context(listening())
        with self._policy():
            if causes := trainer_objections(trainer, module, self.engine.options.validate):
                raise UnsupportedSetupError(causes)
            state, trained = continuity.earlier_state(
                trainer, module, self.settings.prefix, loaded, self.provenance.trained_before
            )
            if state:
                self.engine.load_state_dict(
                    state, None if loaded is None else trainer.optimizers[0]
                )
                if not state["epochs"]:
                    self._monitors.forget()
            elif trained:
                self.engine.start.trained_before = True
                self.notices.warn("trained", checkpoint.TRAINED_BEFORE)
            self._undo.callback(Intercept(strategy, "on_train_batch_start", self._arm).remove)
            self._undo.callback(Intercept(strategy, "training_step", self._enter).remove)
            self._undo.callback(Intercept(strategy, "on_train_end", self._finish).remove)
            if averagers := averaging_callbacks(trainer):  # Score an average after its update.
                order = [other for other in trainer.callbacks if other is not callback]
                order.insert(
                    max(order.index(averagers[-1]) + 1, trainer.callbacks.index(callback)), callback
                )
                self._undo.callback(setattr, trainer, "callbacks", trainer.callbacks)
                trainer.callbacks = order
            one_step = trainer.num_training_batches <= trainer.accumulate_grad_batches
            self._monitors.warn_about_settings(
                self.notices, always_fresh=one_step or self.settings.every_n_steps == 1
            )
        if not self.stopped:
            self._publisher.add_chart()

    def see_batch(self, index: int) -> None:
        """A batch has come from the loader. Hooks may yet edit or skip it."""
        indices = self._draws.take(self.trainer.train_dataloader, new_epoch=not self._in_epoch)
        self._batch, self._in_epoch = (index, indices), True

    def end_batch(self, index: int) -> None:
        trainer, engine = self.trainer, self.engine
        stepped, self._step = trainer.global_step > self._step, trainer.global_step
        if self.stopped:
            return
        last = trainer.is_last_batch or index + 1 == trainer.num_training_batches
        interval = trainer.log_every_n_steps
        logs = stepped and interval > 0 and self._step % interval == 0
        values = None
        with self._policy(), engine.isolated() if last else nullcontext():
            engine.end_batch(self._gave_loss, ends_window=stepped)
            if last:
                engine.end_epoch()
            if last or (stepped and self._is_due(logs)):
                values = self._score()
            if not self._announced:
                self._announce()
        if values and logs:
            self._publisher.log_step(values)

    def before_validation(self) -> None:
        """Monitors check after validation, which may come in the middle of an epoch."""
        if not self.stopped and self._monitors.read_at_validation:
            with self._policy():
                self._score()

    def end_epoch(self) -> None:
        trainer, engine, values = self.trainer, self.engine, None
        self._in_epoch, self._batch = False, None
        if not self.stopped:
            with self._policy():
                engine.release()
                out_of_steps = self._step == trainer.max_steps
                if engine.intake and engine.intake.counts.streaming and out_of_steps:
                    raise engine.intake.counts.endless()
                if not (out_of_steps or trainer.should_stop):  # A resumed run may finish the epoch.
                    engine.end_epoch()
                values = self._score(final=True)
        if self.stopped and self.settings.on_unsupported == "raise":
            values = self._nothing()
        if values:
            self._publisher.log_epoch(values)
            self._monitors.feed()

    def state_dict(self) -> dict[str, Any]:
        if self.stopped:
            return checkpoint.stopped(self.stopped.causes[0].problem)
        return self.final[0] if self.final else self.engine.state_dict()

    def results(self) -> Results | None:
        return self.final[1] if self.final else self.engine.results()

    @property
    def method(self) -> str | None:
        return None if self.stopped else self.final[2] if self.final else self.engine.method

    def close(self, keep: bool) -> None:
        """Leave Lightning's objects as they were, and the device. Keep the results if ``keep``."""
        self._undo.close()
        self.engine.release()
        if self.final is None:
            keep = keep and not self.stopped
            state = copy_to(self.state_dict(), CPU, share=True) if keep else {}
            results = self.engine.results() if keep else None
            self.final = state, results, self.engine.method
            if results:
                results.park()
            self.history.park()
            self.engine.close()

    def settle(self) -> None:
        """Training has raised."""
        if not self.stopped and self.final is None:
            self.engine.settle()

    def _describe(self) -> LightningStep:
        self._training = LightningStep(self.trainer, self.module)
        self._training.batch_index = self._index
        return self._training

    def _arm(self, hook: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._batch and not self.stopped:
            self.engine.arm(self.trainer.optimizers[0])
        return hook(*args, **kwargs)

    def _enter(self, step: Callable[..., Any], batch: Any, *args: Any, **kwargs: Any) -> Any:
        """``training_step`` is called. An optimizer may call it again for the same batch."""
        entered, self._batch = None if self.stopped else self._batch, None
        late = entered and self._training is None and is_lazy(self.module)
        if entered and not late:
            self._begin(batch, *entered)
        output = step(batch, *args, **kwargs)
        if entered and late:
            self._begin(batch, *entered, late=True)
        if self._training:
            self._gave_loss = loss_of(output) is not None
            self._training.attributes.leave()
        return output

    def _begin(self, batch: Any, index: int, indices: list[Any] | None, late: bool = False) -> None:
        trainer, engine = self.trainer, self.engine
        self._index = index
        if self._training:
            self._training.batch_index = index
        with self._policy():
            if trainer.train_dataloader is not self._loader:
                self._loader = trainer.train_dataloader
                engine.read_from(describe_source(trainer, engine.recorder.deliver))
            engine.begin_batch(batch, indices, index % trainer.accumulate_grad_batches == 0, late)

    def _finish(self, hook: Callable[..., Any]) -> Any:
        values = None
        if not self.stopped:
            with self._policy():
                self.replaced = self.engine.finish()
                values = self._score(final=True) if self.replaced else None
        if values:
            self._publisher.log_epoch(values)
        self.close(keep=True)
        return hook()

    def _is_due(self, logs: bool) -> bool:
        if self._monitors.read_at(self._step):
            return True
        if self.settings.every_n_steps is not None:
            return self._step % self.settings.every_n_steps == 0
        return logs and bool(self.trainer.loggers) and self.engine.worth_scoring()

    def _score(self, final: bool = False) -> dict[str, float] | None:
        if (estimate := self.engine.estimate()) is None:
            return None
        self._announce()
        self._publisher.to_monitors(estimate.values)
        final = final or self._step == self.trainer.max_steps
        self._monitors.open = estimate.complete or final
        return estimate.values

    def _nothing(self) -> dict[str, float]:
        return dict.fromkeys([*_ERRORS, *self.history.columns], math.nan)

    def _announce(self) -> None:
        if (description := self.engine.description) and description != self._announced:
            self._announced = description
            rank_zero_info(f"GeneralizationEstimator uses {description}")

    @contextmanager
    def _policy(self) -> Iterator[None]:
        """Raise a refusal while little training is lost by it. Otherwise warn, and go on."""
        try:
            try:
                yield
            except (UnsupportedSetupError, Warning):
                raise
            except Exception as error:
                raise explained(error) from error
        except UnsupportedSetupError as error:
            self.engine.release()
            self.stopped = error
            late = self.trainer.current_epoch - self._first_epoch >= limits.EARLY_EPOCHS
            if isinstance(error, LocalError) and self.trainer.world_size > 1:
                raise  # The other ranks would wait for this one for ever.
            if self.settings.on_unsupported == "warn":
                self._publisher.withdraw()
                self._monitors.excuse()
                self.notices.warn("stopped", f"{error}\nTraining goes on without an estimate.")
            elif late and not isinstance(error, MemoryLimitError):
                self._monitors.open = True
                self._publisher.to_monitors(self._nothing())
                self.notices.warn(
                    "stopped",
                    f"{error}\nThe estimate is NaN from here on, and no weights will be restored.",
                )
            else:
                raise
            _forget_frames(error)
            self.engine.close()


def _forget_frames(error: BaseException | None) -> None:
    """A kept exception must not keep the copies alive, least of all when memory has run out."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__
