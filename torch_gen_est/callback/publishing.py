"""Handing values to Lightning's monitors and loggers."""

import re
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import LightningModule, Trainer

from torch_gen_est.callback.namespaces import is_a

_STEP_KEYS = ("test_error", "train_error", "gap")
# TensorBoard reads one layout per run, so several estimators must share theirs.
_CHARTS: WeakKeyDictionary[object, dict[str, list[object]]] = WeakKeyDictionary()


class Publisher:
    """Monitors always see the newest value, never a mean over the epoch."""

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
        # self.log would keep a value for the rest of the epoch, and log it again at later steps.
        device = self._trainer.strategy.root_device
        numbers = torch.tensor(list(values.values()), dtype=torch.float32).to(device)
        named = dict(zip((self._prefix + name for name in values), numbers, strict=True))
        named.update(
            {f"{self._prefix}{name}_step": named[self._prefix + name] for name in _STEP_KEYS}
        )
        self._trainer.callback_metrics.update(named)
        self._keys.update(named)

    def log_step(self, values: dict[str, float]) -> None:
        """Like Lightning, this draws the value after step t at t - 1."""
        named = {f"{self._prefix}{name}_step": values[name] for name in _STEP_KEYS}
        for logger in self._trainer.loggers:
            logger.log_metrics(named, step=self._trainer.global_step - 1)

    def log_epoch(self, module: LightningModule, values: dict[str, float]) -> None:
        for name, value in values.items():
            module.log(
                self._prefix + name,
                value,
                prog_bar=name == "test_error",
                batch_size=1,
                sync_dist=self._trainer.world_size > 1,
            )

    def withdraw(self) -> None:
        """A key that is merely no longer logged would keep its last value."""
        for key in self._keys:
            self._trainer.callback_metrics.pop(key, None)
            self._trainer.progress_bar_metrics.pop(key, None)
