"""Handing values to Lightning's monitors and loggers."""

import re
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import Trainer

from torch_gen_est.callback.namespaces import is_a

_STEP_KEYS = ("test_error", "train_error", "gap")
# TensorBoard reads one layout per run, so several estimators must share theirs.
_CHARTS: WeakKeyDictionary[object, dict[str, list[object]]] = WeakKeyDictionary()


class Publisher:
    """Monitors always see the newest value, never a mean over the epoch.

    ``self.log`` is not used: it would write a step's value again at later steps that were not
    scored, and four calls of it take longer than a small model's training step.
    """

    def __init__(self, trainer: Trainer, prefix: str) -> None:
        self._trainer, self._prefix = trainer, prefix
        self._keys: set[str] = set()

    def add_chart(self) -> None:
        """One TensorBoard chart with both errors, under Custom Scalars."""
        tags = [f"^{re.escape(self._prefix + name)}$" for name in ("test_error", "train_error")]
        for logger in self._trainer.loggers:
            if is_a(logger, "TensorBoardLogger") and self._trainer.is_global_zero:
                charts = _CHARTS.setdefault(logger, {})
                charts[f"{self._prefix}test_error and {self._prefix}train_error"] = [
                    "Multiline",
                    tags,
                ]
                logger.experiment.add_custom_scalars({"Generalization": charts})  # type: ignore[attr-defined]

    def to_monitors(self, values: dict[str, float]) -> None:
        device = self._trainer.strategy.root_device
        numbers = torch.tensor(list(values.values()), dtype=torch.float32).to(device)
        named = dict(zip((self._prefix + name for name in values), numbers, strict=True))
        named.update(
            {f"{self._prefix}{name}_step": named[self._prefix + name] for name in _STEP_KEYS}
        )
        self._trainer.callback_metrics.update(named)
        self._trainer.logged_metrics.update(named)
        self._keys.update(named)

    def log_step(self, values: dict[str, float]) -> None:
        self._to_loggers({f"{self._prefix}{name}_step": values[name] for name in _STEP_KEYS})

    def log_epoch(self, values: dict[str, float]) -> None:
        self._trainer.progress_bar_metrics[f"{self._prefix}test_error"] = values["test_error"]
        self._to_loggers({self._prefix + name: value for name, value in values.items()})

    def _to_loggers(self, named: dict[str, float]) -> None:
        """Like Lightning, this draws the value after step t at t - 1."""
        trainer = self._trainer
        for logger in trainer.loggers:
            step = max(trainer.global_step - 1, 0)
            logger.log_metrics({**named, "epoch": trainer.current_epoch}, step=step)
            logger.save()

    def withdraw(self) -> None:
        """A key that is merely no longer logged would keep its last value."""
        for key in self._keys:
            self._trainer.callback_metrics.pop(key, None)
            self._trainer.logged_metrics.pop(key, None)
            self._trainer.progress_bar_metrics.pop(key, None)
