"""The only uses of Lightning's private attributes: some callbacks do not publish these."""

from typing import Any

from torch.optim.swa_utils import AveragedModel


def checks_at_epoch_end(early_stopping: Any) -> bool:
    """Whether an ``EarlyStopping`` checks when an epoch ends, and not after a validation."""
    return bool(early_stopping._check_on_train_epoch_end)


def saves_at_epoch_end(checkpoint: Any) -> bool | None:
    """Whether a ``ModelCheckpoint`` saves when an epoch ends; None if Lightning is to decide."""
    return checkpoint._save_on_train_epoch_end


def step_interval(checkpoint: Any) -> int:
    """Return the ``every_n_train_steps`` of a ``ModelCheckpoint``, or zero if it has none."""
    return checkpoint._every_n_train_steps


def saves_by_clock(checkpoint: Any) -> bool:
    """Whether a ``ModelCheckpoint`` has a ``train_time_interval``."""
    return checkpoint._train_time_interval is not None


def average_model(averaging: Any) -> Any:
    """Return the copy of the module in which a weight-averaging callback keeps its average."""
    model = averaging._average_model
    return model.module if isinstance(model, AveragedModel) else model


def logger_step(trainer: Any) -> int:
    """Return the step by which Lightning logs. It rises after a batch, unless that accumulates."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def set_callback_metrics(trainer: Any, metrics: dict[str, Any]) -> None:
    """Make ``trainer.callback_metrics`` this very dict."""
    trainer._logger_connector._callback_metrics = metrics
