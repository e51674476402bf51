"""The callbacks and schedulers that watch our keys."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from torch_gen_est.base.errors import Notices
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a, overrides

_IN_TRAINING = ("on_train_batch_end", "on_train_epoch_end")
_IN_VALIDATION = ("on_validation_epoch_end", "on_validation_end")


class Monitors:
    """Keeps them from values that would mislead them, and feeds those that would get none.

    Args:
        validates: Whether any key with the prefix may be ours.

    Attributes:
        open: Whether they may act on our keys. An estimate from part of the first epoch is of
            other rows than the next, so a lucky one must neither win nor start a count.
    """

    def __init__(self, trainer: Any, module: Any, prefix: str, validates: bool) -> None:
        names = ("",) if validates and prefix else ("test_", "train_error", "gap")
        starts = tuple(prefix + name for name in names)

        def ours(value: object) -> bool:
            if isinstance(value, list | tuple | set | dict) and len(value) < 64:
                parts = [*value, *value.values()] if isinstance(value, dict) else value
                return any(isinstance(part, str) and ours(part) for part in parts)
            return isinstance(value, str) and value.startswith(starts)

        self._trainer, self._module = trainer, module
        self.open, self._excused = False, False
        monitoring = [c for c in trainer.callbacks if ours(getattr(c, "monitor", None))]
        self._stoppers = [c for c in monitoring if is_a(c, "EarlyStopping")]
        self._checkpoints = [c for c in monitoring if is_a(c, "ModelCheckpoint")]
        self._plateaus = [c for c in trainer.lr_scheduler_configs if ours(c.monitor)]
        # Such as Optuna's pruning callback.
        self._after_validation = [
            callback
            for callback in trainer.callbacks
            if not (is_a(callback, "EarlyStopping") or is_a(callback, "ModelCheckpoint"))
            and any(map(ours, vars(callback).values()))
            and any(overrides(callback, hook) for hook in _IN_VALIDATION)
            and not any(overrides(callback, hook) for hook in _IN_TRAINING)
        ]

    @contextmanager
    def gated(self) -> Iterator[None]:
        """Inside, they pass over our keys unless those are :attr:`open`."""
        with ExitStack() as stack:
            for callback in (*self._stoppers, *self._checkpoints):
                for hook in (*_IN_TRAINING, "on_validation_end"):
                    stack.callback(Intercept(callback, hook, partial(self._gate, callback)).remove)
            for checkpoint in self._checkpoints:
                stack.callback(Intercept(checkpoint, "check_monitor_top_k", self._ranks).remove)
            yield

    def feed(self) -> None:
        """An epoch has ended. Call those that wait for a validation which will never run."""
        for callback in () if self._validates else self._after_validation:
            for hook in _IN_VALIDATION:
                getattr(callback, hook)(self._trainer, self._module)

    def read_at(self, step: int) -> bool:
        """Whether one of them looks at our keys right after this optimizer step."""
        intervals = [private.step_interval(checkpoint) for checkpoint in self._checkpoints]
        return any(interval and step % interval == 0 for interval in intervals) or any(
            config.interval == "step" for config in self._plateaus
        )

    @property
    def read_at_validation(self) -> bool:
        return bool(self._stoppers or self._checkpoints or self._after_validation)

    def warn_about_settings(self, notices: Notices, always_fresh: bool) -> None:
        trainer = self._trainer
        if trainer.fast_dev_run:
            return
        validates = self._validates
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

    def forget(self) -> None:
        """What they remember is from part of the first epoch: let any later score beat it."""
        for callback in (*self._stoppers, *self._checkpoints):
            worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf, device="cpu")
            if callback in self._stoppers:
                callback.best_score, callback.wait_count = worst, 0
            elif callback.best_k_models:
                callback.best_k_models = dict.fromkeys(callback.best_k_models, worst)
                callback.best_model_score = callback.kth_value = worst

    def excuse(self) -> None:
        """Our keys are gone: let training go on without them."""
        self.open, self._excused = False, True
        for config in self._plateaus:  # These are made anew for each fit.
            config.strict = False

    @property
    def _validates(self) -> bool:
        return self._trainer.enable_validation and any(self._trainer.num_val_batches or [True])

    def _gate(self, callback: Any, hook: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        if self.open:
            hook(*args, **kwargs)
        elif callback in self._checkpoints:  # It may have other work. NaN ranks as the worst.
            metrics, key = self._trainer.callback_metrics, callback.monitor
            hidden, metrics[key] = (
                metrics.get(key),
                torch.tensor(math.nan, device=self._module.device),
            )
            try:
                hook(*args, **kwargs)
            finally:
                metrics.pop(key, None)
                metrics.update({} if hidden is None else {key: hidden})

    def _ranks(self, check: Callable[..., bool], *args: Any, **kwargs: Any) -> bool:
        return not self._excused and check(*args, **kwargs)
