"""The *monitors*: the callbacks and schedulers whose ``monitor`` is one of our keys."""

import math
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_gen_est.base.errors import Notices
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a, overrides
from torch_gen_est.results.errors import ERROR_NAMES, SEARCH_ERROR
from torch_gen_est.results.monitor import Mode, Monitor, name_of

_IN_TRAINING = ("on_train_batch_end", "on_train_epoch_end")
_IN_VALIDATION = ("on_validation_epoch_end", "on_validation_end")
_ASSUMED_EPOCHS = 1000  # A fit with no set end is taken to last as long as Lightning's default.


class Monitors:
    """Keeps the monitors from values that would mislead them, and calls those that nobody would.

    Args:
        validates: Whether we log a validation's values, so that any key with the prefix is ours.
        bare_keys: If the Trainer validates on our rows, the keys that this has logged so far.

    Attributes:
        read_at_validation: Whether a monitor may look at our keys when a validation ends.
    """

    def __init__(
        self,
        trainer: Any,
        module: Any,
        prefix: str,
        validates: bool,
        bare_keys: Collection[str] | None = None,
    ) -> None:
        self._trainer, self._module, self._bare_keys = trainer, module, bare_keys
        names = ("",) if validates and prefix else ("test_", SEARCH_ERROR, *ERROR_NAMES)
        self._key_starts = tuple(prefix + name for name in names)
        self._open = self._excused = self._has_validated = False

        callbacks = [callback for callback in trainer.callbacks if self._has_our_key(callback)]
        self._stoppers = [c for c in callbacks if is_a(c, "EarlyStopping")]
        self._checkpoints = [c for c in callbacks if is_a(c, "ModelCheckpoint")]
        # These read their key only after a validation, as Optuna's pruning does.
        self._waiting = [
            callback
            for callback in callbacks
            if callback not in (*self._stoppers, *self._checkpoints)
            and not any(overrides(callback, hook) for hook in _IN_TRAINING)
        ]
        self._plateaus = [c for c in trainer.lr_scheduler_configs if self._has_our_key(c)]
        self._step_plateaus = [c for c in self._plateaus if c.interval == "step"]
        self._step_intervals = [*filter(None, map(private.step_interval, self._checkpoints))]
        self._batch_intervals = [config.frequency for config in self._step_plateaus]
        self._readers = self._checkpoints + [
            callback
            for callback in trainer.checkpoint_callbacks
            if callback not in self._checkpoints and self._names_our_key(callback)
        ]
        self.read_at_validation = bool(callbacks or self._readers)

    @contextmanager
    def gated(self, refresh: Callable[[], None]) -> Iterator[None]:
        """A context in which monitors ignore our keys, until :meth:`allow` lets them act.

        ``refresh`` brings the keys up to date, for a checkpoint that is about to read them.
        """
        with ExitStack() as stack:
            self.allow(False)
            stack.callback(self.allow, True)
            for saver in self._readers:
                read = partial(self._read, saver, refresh)
                stack.callback(private.around_reading(saver, read).remove)
            for callback in self._trainer.callbacks:
                saves = is_a(callback, "ModelCheckpoint")
                if (saves or is_a(callback, "EarlyStopping")) and self._may_be_ours(callback):
                    hooks = (*_IN_TRAINING, "on_validation_end")
                    gates: dict[str, private.Around] = dict.fromkeys(hooks, self._gate)
                    if saves:
                        gates["check_monitor_top_k"] = self._is_among_best
                    for name, gate in gates.items():
                        stack.callback(Intercept(callback, name, partial(gate, callback)).remove)
            yield

    def read_after(self, batches: int, steps: int) -> bool:
        """Whether a monitor looks after so many batches of the epoch, and steps of the fit."""
        due = [batches % interval for interval in self._batch_intervals]
        return 0 in due + [steps % interval for interval in self._step_intervals]

    def allow(self, allowed: bool) -> None:
        """Let the monitors act on our keys, or keep them from it.

        An estimate from part of the first epoch covers other rows than later ones do, so a lucky
        one must not become the best checkpoint or start a count of patience.
        """
        self._open = allowed
        for config, frequency in zip(self._step_plateaus, self._batch_intervals, strict=True):
            config.frequency = frequency if allowed or self._excused else sys.maxsize

    def excuse(self) -> None:
        """Let training go on without our keys, which will not be logged any more."""
        self._excused = True
        self.allow(False)
        # Lightning makes these configs anew for each fit, so the change need not be undone.
        for config in filter(self._may_be_ours, self._trainer.lr_scheduler_configs):
            config.strict = False

    def forget(self) -> None:
        """Reset the monitors' best scores, which came from part of the first epoch."""
        for stopper in self._stoppers:
            stopper.best_score, stopper.wait_count = _worst(stopper.mode), 0
        for saver in self._checkpoints:
            if saver.best_k_models:
                saver.best_model_score = saver.kth_value = _worst(saver.mode)
                saver.best_k_models = dict.fromkeys(saver.best_k_models, saver.kth_value)
        for scheduler in (config.scheduler for config in self._plateaus):
            if isinstance(scheduler, ReduceLROnPlateau):
                scheduler.best, scheduler.num_bad_epochs = float(_worst(scheduler.mode)), 0

    def note_validation(self) -> None:
        """Note that the Trainer has begun a validation."""
        self._has_validated = True

    def end_epoch(self) -> None:
        """Call the monitors that wait for a validation, if none will ever run."""
        if self._waiting and not (self._has_validated or self._count_validations()):
            for callback in self._waiting:
                for hook in _IN_VALIDATION:
                    getattr(callback, hook)(self._trainer, self._module)

    def end_fit(self, notices: Notices) -> None:
        """Warn of monitors that have waited in vain, as when validations go by the clock."""
        if not (self._has_validated or self._trainer.should_stop):
            self._warn_of_waiting(notices, validations=0)

    def warn_about_settings(self, notices: Notices) -> None:
        """Warn of monitors that will never see our keys."""
        self._warn_of_waiting(notices, self._count_validations())

    def warn_of_other_criteria(self, ours: Monitor, notices: Notices) -> None:
        """Warn if ``EarlyStopping`` seems to call another step the best than ``ours`` does.

        A user who names one key here and another there is taken to mean it.
        """
        watched = [(name_of(own.monitor, ours.prefix), own.mode) for own in self._stoppers]
        if (ours.name, ours.mode) in watched:
            return
        for stopper, (name, mode) in zip(self._stoppers, watched, strict=True):
            if name == ours.name or not ours.chosen:
                notices.warn(
                    "other criterion",
                    f"EarlyStopping looks for the {Monitor(name, mode, ours.prefix).meaning}, but "
                    f"best_step and restore_best go by the {ours.meaning}. For one criterion, give "
                    f'both EarlyStopping and the estimator monitor="{stopper.monitor}" and one '
                    f"mode=. To choose the best step by {ours.key} anyway, pass the estimator "
                    f'monitor="{ours.key}".',
                )

    def _has_our_key(self, monitor: Any) -> bool:
        key = getattr(monitor, "monitor", None)
        return isinstance(key, str) and key.startswith(self._key_starts)

    def _names_our_key(self, saver: Any) -> bool:
        pattern = saver.filename if is_a(saver, "ModelCheckpoint") else None
        return any("{" + start in (pattern or "") for start in self._key_starts)

    def _may_be_ours(self, monitor: Any) -> bool:
        """Whether its key is ours, or may turn out to be: one that training has not logged."""
        if self._has_our_key(monitor):
            return True
        if self._bare_keys is None or monitor.monitor is None:
            return False
        key = monitor.monitor
        return key in self._bare_keys or key not in self._trainer.callback_metrics

    def _gate(self, callback: Any, hook: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        """Stand in for a hook of a stopper or checkpoint. A stopper's may be skipped."""
        if self._open or not self._may_be_ours(callback):
            hook(*args, **kwargs)
        elif is_a(callback, "ModelCheckpoint"):
            # A checkpoint may have other work, such as ``save_last``. It ranks NaN as the worst.
            nan = torch.tensor(math.nan, device=self._module.device)
            with private.showing(self._trainer, callback.monitor, nan):
                hook(*args, **kwargs)

    def _read(
        self, saver: Any, refresh: Callable[[], None], read: Callable[..., Any], *args: Any
    ) -> Any:
        """Stand in for a checkpoint's look at the keys, unless :meth:`_gate` is hiding one."""
        if self._open or not self._may_be_ours(saver):
            refresh()
        return read(*args)

    def _is_among_best(self, saver: Any, check: Callable[..., bool], *args: Any) -> bool:
        """Stand in for ``check_monitor_top_k``. Once our keys are gone, no new weights rank."""
        return not (self._excused and self._may_be_ours(saver)) and check(*args)

    def _warn_of_waiting(self, notices: Notices, validations: float) -> None:
        """Warn of the stoppers and checkpoints that need more validations than the fit has."""
        trainer = self._trainer
        if trainer.fast_dev_run:
            return
        reason = (
            "it waits for validations, and with the Trainer's check_val_every_n_epoch and "
            f"val_check_interval the fit has {validations}"
        )
        for stopper in self._stoppers:
            too_few = not validations or validations <= stopper.patience < self._count_epochs()
            if too_few and not private.checks_at_epoch_end(stopper):
                notices.warn(
                    "EarlyStopping",
                    f"EarlyStopping will never use up its patience on {stopper.monitor!r}: "
                    f"{reason}. Give it check_on_train_epoch_end=True.",
                )
        for checkpoint in self._checkpoints:
            at_end = private.saves_at_epoch_end(checkpoint, trainer)
            if checkpoint.every_n_epochs and not (at_end or validations):
                notices.warn(
                    "ModelCheckpoint",
                    f"ModelCheckpoint will never save on {checkpoint.monitor!r}: {reason}. Give it "
                    "save_on_train_epoch_end=True.",
                )

    def _count_epochs(self) -> float:
        """Count the epochs that the fit has if nothing stops it."""
        trainer = self._trainer
        bounds = [trainer.max_epochs] if (trainer.max_epochs or -1) > 0 else []
        if trainer.max_steps > 0 and 0 < trainer.num_training_batches < math.inf:
            steps = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
            bounds.append(trainer.max_steps / steps)
        return min(bounds, default=_ASSUMED_EPOCHS)

    def _count_validations(self) -> float:
        """Count the validations of a whole fit. The count is infinite if it cannot be foreseen."""
        trainer = self._trainer
        epochs, every = self._count_epochs(), trainer.check_val_every_n_epoch
        has_rows = trainer.enable_validation and private.has_validation_loader(trainer)
        if not has_rows or (every or 0) > math.ceil(epochs):
            return 0
        # The interval is None if validations go by the clock.
        batches, interval = trainer.num_training_batches, trainer.val_check_batch
        if not interval or math.inf in (batches, interval):
            return math.inf
        if every in (None, 1):
            return int(epochs * batches // interval)
        return math.ceil(epochs) // every * int(batches // interval)


def watched_keys(trainer: Any) -> list[tuple[str, Mode]]:
    """Return the key and the mode of each callback and scheduler that has both."""
    pairs = [(getattr(c, "monitor", None), c) for c in trainer.callbacks]
    pairs += [(config.monitor, config.scheduler) for config in trainer.lr_scheduler_configs]
    return [
        (key, watcher.mode)
        for key, watcher in pairs
        if isinstance(key, str) and getattr(watcher, "mode", None) in ("min", "max")
    ]


def _worst(mode: str) -> torch.Tensor:
    return torch.tensor(math.inf if mode == "min" else -math.inf, device="cpu")
