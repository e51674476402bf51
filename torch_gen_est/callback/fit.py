"""One call of ``Trainer.fit``: when to score, and what to do when the estimate is refused."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_gen_est.base.errors import (
    EARLY_EPOCHS,
    CopyFailedError,
    MemoryLimitError,
    Notices,
    UnsupportedSetupError,
)
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.callback import continuity
from torch_gen_est.callback.averaging import Averaging
from torch_gen_est.callback.loaders import describe_source
from torch_gen_est.callback.monitors import Monitors
from torch_gen_est.callback.publishing import Publisher
from torch_gen_est.callback.step import LightningStep, loss_of, trainer_objections
from torch_gen_est.engine.checkpoint import FORMAT
from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.provenance import Provenance
from torch_gen_est.training.checks import cannot_copy, cannot_step

_ERRORS = ("test_error", "train_error", "gap", "test_error_se")


@dataclass(frozen=True)
class Settings:
    """The callback's arguments beyond :class:`Options`."""

    every_n_steps: int | None
    restore_best: bool
    on_unsupported: str
    prefix: str


class Fit:
    def __init__(
        self,
        trainer: Trainer,
        module: LightningModule,
        settings: Settings,
        history: History,
        ledger: Tensor,
    ) -> None:
        self.trainer, self.module, self.settings, self.history = trainer, module, settings, history
        self.engine: Engine | None = None
        self.stopped: UnsupportedSetupError | None = None
        self.notices = Notices(silent=not trainer.is_global_zero)
        self._monitors = Monitors(trainer, settings.prefix)
        self._averaging = Averaging(trainer)
        self._publisher = Publisher(trainer, settings.prefix)
        self._training: LightningStep | None = None
        self._step = trainer.global_step
        self._first_epoch = trainer.current_epoch
        self._announced = False
        self.provenance = Provenance(module, ledger)

    def start(self, options: Options, loaded: dict[str, Any] | None) -> None:
        trainer, module = self.trainer, self.module
        with self._policy():
            causes = trainer_objections(trainer, module)
            if causes:
                causes += cannot_copy(module, trainer.optimizers) + cannot_step(trainer.optimizers)
                raise UnsupportedSetupError(causes)
            self._training = LightningStep(trainer, module)
            source, ranks = describe_source(trainer, module), Ranks(trainer.world_size > 1)
            engine = Engine(self._training, source, options, ranks, self.history)
            state = continuity.earlier_state(
                trainer,
                module,
                self.settings.prefix,
                loaded,
                self.notices,
                self.provenance.trained_before,
            )
            if state:
                engine.load_state_dict(state, same_optimizer=loaded is not None)
            self.engine = engine
            one_step = trainer.num_training_batches <= trainer.accumulate_grad_batches
            self._monitors.warn_about_settings(
                self.notices, always_fresh=one_step or self.settings.every_n_steps == 1
            )
            self._averaging.warn(self.notices)
            self._publisher.add_chart()

    def begin_batch(self, batch: Any, index: int) -> None:
        if self.engine and self._training and not self.stopped and not self._averaging.done:
            self._training.batch_index = index
            with self._policy():
                self.engine.release()  # In case the last batch was cut short.
                self.engine.begin_batch(batch)

    def end_batch(self, outputs: Any, index: int) -> None:
        trainer, engine = self.trainer, self.engine
        stepped, self._step = trainer.global_step > self._step, trainer.global_step
        if engine is None or self.stopped or self._averaging.done:
            return
        last = trainer.is_last_batch or index + 1 == trainer.num_training_batches
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        logs, estimate = interval > 0 and self._step % interval == 0, None
        with self._policy(), engine.apart():
            engine.end_batch(gave_loss=loss_of(outputs) is not None, ends_window=stepped)
            if last:
                engine.end_epoch()
            self._announce(engine)
            if last or (stepped and self._is_due(engine, logs)):
                estimate = engine.estimate()
        if estimate:
            self._publisher.to_monitors(estimate.values)
            if stepped and logs:
                self._publisher.log_step(estimate.values)

    def before_validation(self) -> None:
        """Monitors check after validation, which may come in the middle of an epoch."""
        if self.engine and not self.stopped and self._monitors.read_at_validation:
            with self._policy():
                self._score(self.engine)

    def end_epoch(self) -> None:
        engine, values = self.engine, None
        if engine and not self.stopped:
            with self._policy():
                engine.release()
                if engine.counts.streaming and self._step == self.trainer.max_steps:
                    raise engine.counts.endless()
                engine.end_epoch()  # If max_steps or a stop cut the epoch short.
                self._announce(engine)
                values = self._score(engine)
        if self.stopped and self.settings.on_unsupported == "raise":
            values = self._nothing()
        if values:
            self._publisher.log_epoch(values)

    def state_dict(self) -> dict[str, Any]:
        if self.stopped:
            return {"format": FORMAT, "stopped": self.stopped.causes[0].problem}
        return self.engine.state_dict() if self.engine else {}

    def _is_due(self, engine: Engine, logs: bool) -> bool:
        if self._monitors.read_at(self._step):
            return True
        if self.settings.every_n_steps is not None:
            return self._step % self.settings.every_n_steps == 0
        return logs and bool(self.trainer.loggers) and engine.worth_scoring()

    def _score(self, engine: Engine) -> dict[str, float] | None:
        estimate = engine.estimate()
        if estimate:
            self._publisher.to_monitors(estimate.values)
        return estimate.values if estimate else None

    def _nothing(self) -> dict[str, float]:
        return dict.fromkeys([*_ERRORS, *self.history.columns], math.nan)

    def _announce(self, engine: Engine) -> None:
        methods = engine.methods
        if methods and methods.reason and not self._announced:
            self._announced = True
            rank_zero_info(
                f'GeneralizationEstimator uses method="{methods.name}": {methods.reason}.'
            )

    @contextmanager
    def _policy(self) -> Iterator[None]:
        """Raise a refusal while little training is lost by it. Otherwise warn, and go on."""
        try:
            yield
        except UnsupportedSetupError as error:
            if self.engine:
                self.engine.release()
            self.stopped = error
            late = self.trainer.current_epoch - self._first_epoch >= EARLY_EPOCHS
            if isinstance(error, CopyFailedError) and self.trainer.world_size > 1:
                raise  # The other ranks would wait for this one for ever.
            if self.settings.on_unsupported == "warn":
                self._publisher.withdraw()
                self._monitors.excuse()
                self.notices.warn("stopped", f"{error}\nTraining goes on without an estimate.")
            elif late and not isinstance(error, MemoryLimitError):
                self._publisher.to_monitors(self._nothing())
                self.notices.warn(
                    "stopped",
                    f"{error}\nThe estimate is NaN from here on, and no weights will be restored.",
                )
            else:
                raise
