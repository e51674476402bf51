"""Handing values to Lightning's monitors and loggers."""

import math
import re
import time
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import Trainer

from torch_gen_est.base.devices import CPU, send
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a

# These values are also logged for single steps, with "_step" after their names.
_STEP_KEYS = ("test_error", "train_error", "gap")
_SECONDS_BETWEEN_SAVES = 1.0
# TensorBoard reads one layout per run, so several estimators must share theirs.
_CHARTS: WeakKeyDictionary[object, dict[str, list[object]]] = WeakKeyDictionary()


class Publisher:
    """Writes our values to the Trainer's metrics, its loggers and its progress bar.

    Monitors such as ``EarlyStopping`` get the latest estimate, and never a mean over the epoch.

    ``self.log`` is not used: it would write a step's value again at later steps that were not
    scored, and four calls of it take longer than a small model's training step.
    """

    def __init__(self, trainer: Trainer, prefix: str) -> None:
        self._trainer = trainer
        self._prefix = prefix
        self._keys: set[str] = set()  # Every key that monitors were given.
        # The latest values, and their tensors, which are made once for each estimate.
        self._values: dict[str, float] | None = None
        self._tensors: dict[str, torch.Tensor] = {}
        self._saved_at = -math.inf

    def add_charts(self, by_step: bool) -> None:
        """Add a TensorBoard chart of both errors under Custom Scalars, and one more ``by_step``."""
        own: dict[str, list[object]] = {}
        for suffix in ("", "_step") if by_step else ("",):
            keys = [f"{self._prefix}{name}{suffix}" for name in ("test_error", "train_error")]
            own[" and ".join(keys)] = ["Multiline", [f"^{re.escape(key)}$" for key in keys]]
        for logger in self._trainer.loggers:
            if is_a(logger, "TensorBoardLogger") and self._trainer.is_global_zero:
                charts = _CHARTS.setdefault(logger, {})
                charts.update(own)
                logger.experiment.add_custom_scalars({"Generalization": charts})  # type: ignore[attr-defined]

    def to_monitors(self, values: dict[str, float]) -> None:
        """Put the values where callbacks and schedulers look for them."""
        if values is not self._values:
            self._tensors = self._as_tensors(values)
            self._values = values
            self._keys.update(self._tensors)
        self._trainer.callback_metrics.update(self._tensors)
        self._trainer.logged_metrics.update(self._tensors)

    def _as_tensors(self, values: dict[str, float]) -> dict[str, torch.Tensor]:
        """Turn the values into scalars under their full keys, with one upload to the device."""
        device = self._trainer.strategy.root_device
        prefix = self._prefix
        numbers = send(torch.tensor(list(values.values()), dtype=torch.float32, device=CPU), device)
        named = dict(zip([prefix + name for name in values], numbers.unbind(), strict=True))
        return named | {f"{prefix}{name}_step": named[prefix + name] for name in _STEP_KEYS}

    def log_step(self, values: dict[str, float], sizes: dict[str, float], save: bool) -> None:
        """Write the estimate of a single step to the loggers, and with ``save`` on to their files.

        ``sizes`` are the further values of the Onsager methods.
        """
        logged = {name: values[name] for name in _STEP_KEYS} | sizes
        named = {f"{self._prefix}{name}_step": value for name, value in logged.items()}
        self._to_loggers(named, private.logger_step(self._trainer))
        self._save(at_once=save)

    def log_epoch(self, values: dict[str, float], sizes: dict[str, float]) -> None:
        """Write the estimate at an epoch's end to the loggers and the progress bar."""
        self._trainer.progress_bar_metrics[f"{self._prefix}test_error"] = values["test_error"]
        named = {self._prefix + name: value for name, value in (values | sizes).items()}
        # Lightning has counted the epoch's last batch by now, and logs the epoch at that batch.
        self._to_loggers(named, max(private.logger_step(self._trainer) - 1, 0))
        self._save(at_once=False)

    def _to_loggers(self, named: dict[str, float], step: int) -> None:
        """Hand values to each logger."""
        trainer = self._trainer
        for logger in trainer.loggers:
            logger.log_metrics({**named, "epoch": trainer.current_epoch}, step=step)

    def _save(self, at_once: bool) -> None:
        """Have the loggers write their files: now, or else if they have not done so lately.

        Steps and epochs may take milliseconds. Lightning saves the rest when a fit ends or fails.
        """
        if at_once or time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES:
            self._saved_at = time.monotonic()
            for logger in self._trainer.loggers:
                logger.save()

    def withdraw(self, others: set[str]) -> None:
        """Remove our keys and ``others`` from the Trainer, where they would keep their values."""
        for key in self._keys | others:
            self._trainer.callback_metrics.pop(key, None)
            self._trainer.logged_metrics.pop(key, None)
            self._trainer.progress_bar_metrics.pop(key, None)
