"""The callbacks and schedulers that watch our keys."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a, overrides
from torch_gen_est.engine.summary import ERROR_NAMES

_IN_TRAINING = ("on_train_batch_end", "on_train_epoch_end")
_IN_VALIDATION = ("on_validation_epoch_end", "on_validation_end")
# After the prefix, the keys that we log in training start with one of these.
_KEY_STARTS = ("test_", *ERROR_NAMES)


class Monitors:
    """Manages the *monitors*: the callbacks and schedulers that act on a key of ours.

    It keeps them from values that would mislead them, and calls those that would never be called.

    Args:
        prefix: What all our keys start with.
        validates: Whether we log validation metrics too, so that any key with the prefix may be
            ours.

    Attributes:
        open: Whether monitors may act on our keys. An estimate from part of the first epoch covers
            other rows than later ones do, so a lucky one must not become the best checkpoint or
            start the count of ``EarlyStopping``.
    """

    def __init__(self, trainer: Any, module: Any, prefix: str, validates: bool) -> None:
        self._trainer = trainer
        self._module = module
        if validates and prefix:
            self._key_starts: tuple[str, ...] = (prefix,)
        else:
            self._key_starts = tuple(prefix + start for start in _KEY_STARTS)
        self.open = False
        self._excused = False

        monitoring = [c for c in trainer.callbacks if self._names_key(getattr(c, "monitor", None))]
        self._stoppers = [c for c in monitoring if is_a(c, "EarlyStopping")]
        self._checkpoints = [c for c in monitoring if is_a(c, "ModelCheckpoint")]
        self._plateaus = [c for c in trainer.lr_scheduler_configs if self._names_key(c.monitor)]
        # After every so many optimizer steps, a checkpoint or a scheduler looks at our keys.
        self.step_intervals = [*filter(None, map(private.step_interval, self._checkpoints))]
        self.step_intervals += [1 for config in self._plateaus if config.interval == "step"]
        self._after_validation = [c for c in trainer.callbacks if self._waits_for_validation(c)]

    def _names_key(self, value: object) -> bool:
        """Whether a setting is one of our keys, or a small container with one directly in it."""
        candidates = [value]
        too_many = limits.TOO_MANY_FOR_MONITORED_KEYS
        if isinstance(value, list | tuple | set | dict) and len(value) < too_many:
            candidates = [*value, *value.values()] if isinstance(value, dict) else list(value)
        return any(isinstance(key, str) and key.startswith(self._key_starts) for key in candidates)

    def _waits_for_validation(self, callback: Any) -> bool:
        """Whether a callback reads our keys only after a validation, as Optuna's pruning does."""
        if is_a(callback, "EarlyStopping") or is_a(callback, "ModelCheckpoint"):
            return False
        return (
            any(self._names_key(setting) for setting in vars(callback).values())
            and any(overrides(callback, hook) for hook in _IN_VALIDATION)
            and not any(overrides(callback, hook) for hook in _IN_TRAINING)
        )

    @contextmanager
    def gated(self) -> Iterator[None]:
        """A context in which stoppers and checkpoints ignore our keys, unless :attr:`open`."""
        with ExitStack() as stack:
            for callback in (*self._stoppers, *self._checkpoints):
                for hook in (*_IN_TRAINING, "on_validation_end"):
                    stack.callback(Intercept(callback, hook, partial(self._gate, callback)).remove)
            for checkpoint in self._checkpoints:
                intercept = Intercept(checkpoint, "check_monitor_top_k", self._is_among_best)
                stack.callback(intercept.remove)
            yield

    def feed(self) -> None:
        """At an epoch's end, call the monitors that wait for a validation which will never run."""
        if self._runs_validation:
            return
        for callback in self._after_validation:
            for hook in _IN_VALIDATION:
                getattr(callback, hook)(self._trainer, self._module)

    @property
    def read_at_validation(self) -> bool:
        """Whether a monitor may look at our keys when a validation ends."""
        return bool(self._stoppers or self._checkpoints or self._after_validation)

    def warn_about_settings(self, notices: Notices, always_fresh: bool) -> None:
        """Warn of monitors that will never see our keys, or will see stale values.

        ``always_fresh`` says that there is a new estimate after every step.
        """
        trainer = self._trainer
        if trainer.fast_dev_run:
            return
        validates = self._runs_validation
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
            if at_end is None:  # The user left the choice to Lightning.
                at_end = trainer.check_val_every_n_epoch == 1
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
        """Reset the monitors' best scores, so that any later score beats them.

        This is for scores that come from part of the first epoch.
        """
        for callback in (*self._stoppers, *self._checkpoints):
            worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf, device="cpu")
            if callback in self._stoppers:
                callback.best_score = worst
                callback.wait_count = 0
            elif callback.best_k_models:
                callback.best_k_models = dict.fromkeys(callback.best_k_models, worst)
                callback.best_model_score = callback.kth_value = worst

    def excuse(self) -> None:
        """Let training go on without our keys, which will not be logged any more."""
        self.open = False
        self._excused = True
        # Lightning makes these configs anew for each fit, so the change need not be undone.
        for config in self._plateaus:
            config.strict = False

    @property
    def _runs_validation(self) -> bool:
        """Whether the Trainer validates. Until it has counted the batches, we assume some."""
        if not self._trainer.enable_validation:
            return False
        batches = self._trainer.num_val_batches
        return not batches or any(batches)

    def _gate(self, callback: Any, hook: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        """Stand in for a hook of a stopper or checkpoint. Unless open, a stopper's is skipped."""
        if self.open:
            hook(*args, **kwargs)
        elif callback in self._checkpoints:
            # A checkpoint may have other work, such as ``save_last``. It ranks NaN as the worst.
            with self._shown_as_nan(callback.monitor):
                hook(*args, **kwargs)

    @contextmanager
    def _shown_as_nan(self, key: str) -> Iterator[None]:
        """A context in which monitors find NaN under ``key``."""
        metrics = self._trainer.callback_metrics
        hidden = metrics.get(key)
        metrics[key] = torch.tensor(math.nan, device=self._module.device)
        try:
            yield
        finally:
            metrics.pop(key, None)
            if hidden is not None:
                metrics[key] = hidden

    def _is_among_best(self, check: Callable[..., bool], *args: Any, **kwargs: Any) -> bool:
        """Stand in for ``check_monitor_top_k``. Once our keys are gone, no new weights rank."""
        return not self._excused and check(*args, **kwargs)
