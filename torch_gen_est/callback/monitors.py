"""The callbacks and schedulers that watch our keys."""

from typing import Any

from lightning.pytorch import Trainer

from torch_gen_est.base.errors import Notices
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a


class Monitors:
    def __init__(self, trainer: Trainer, prefix: str) -> None:
        def ours(monitor: Any) -> bool:
            return str(monitor.monitor).startswith(
                (f"{prefix}test_", f"{prefix}train_error", f"{prefix}gap")
            )

        callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
        self._trainer = trainer
        self._stoppers = [c for c in callbacks if is_a(c, "EarlyStopping") and ours(c)]
        self._checkpoints = [c for c in callbacks if is_a(c, "ModelCheckpoint") and ours(c)]
        self._plateaus = [
            c for c in trainer.lr_scheduler_configs if c.reduce_on_plateau and ours(c)
        ]

    def read_at(self, step: int) -> bool:
        """Whether one of them looks at our keys right after this optimizer step."""
        intervals = [private.step_interval(checkpoint) for checkpoint in self._checkpoints]
        return any(interval and step % interval == 0 for interval in intervals) or any(
            config.interval == "step" for config in self._plateaus
        )

    @property
    def read_at_validation(self) -> bool:
        return bool(self._stoppers or self._checkpoints)

    def warn_about_settings(self, notices: Notices, always_fresh: bool) -> None:
        trainer = self._trainer
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        validates = trainer.enable_validation and any(trainer.num_val_batches or [True])
        settings = (
            f"check_val_every_n_epoch={trainer.check_val_every_n_epoch}, "
            f"val_check_interval={trainer.val_check_interval} and no validation loader"
        )
        for stopper in self._stoppers:
            if not validates and not private.checks_at_epoch_end(stopper):
                notices.warn(
                    "EarlyStopping",
                    f"EarlyStopping will never check {stopper.monitor!r}: with {settings} it waits "
                    "for a validation that never runs. Give it check_on_train_epoch_end=True.",
                )
        for checkpoint in self._checkpoints:
            at_end = private.saves_at_epoch_end(checkpoint)
            at_end = trainer.check_val_every_n_epoch == 1 if at_end is None else at_end
            if checkpoint.every_n_epochs and not validates and not at_end:
                notices.warn(
                    "ModelCheckpoint",
                    f"ModelCheckpoint will never save on {checkpoint.monitor!r}: with {settings} "
                    "it waits for a validation that never runs. Give it "
                    "save_on_train_epoch_end=True.",
                )
            if private.saves_by_clock(checkpoint) and not always_fresh:
                notices.warn(
                    "stale",
                    f"ModelCheckpoint saves by the clock, when {checkpoint.monitor!r} may be "
                    "stale: it would rank weights by an earlier step's estimate. Give it "
                    "every_n_train_steps, or give GeneralizationEstimator every_n_steps=1.",
                )

    def excuse(self) -> None:
        """Our keys are gone: let training go on without them."""
        for monitor in (*self._stoppers, *self._plateaus):
            monitor.strict = False
