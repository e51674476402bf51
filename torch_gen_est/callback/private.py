"""The only uses of Lightning's private attributes: some callbacks do not publish these."""

from contextlib import suppress
from typing import Any

from lightning.pytorch.utilities import data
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


def unwrapped(sampler: Any) -> Any:
    """Return the user's own sampler, which Lightning wraps in order to share it among ranks."""
    is_wrapper = type(sampler).__name__ == "DistributedSamplerWrapper"
    return getattr(sampler.dataset, "_sampler", sampler) if is_wrapper else sampler


def run_validation_loop(trainer: Any, module: Any, loaders: Any) -> None:
    """Run the loop that ``trainer`` would run after an epoch of a fit.

    ``Trainer.validate`` is public, but it would call ``setup`` and ``teardown`` again, install
    signal handlers, move the module to the CPU, and end the process on an interrupt.
    """
    module._metric_attributes = None  # A copy inherits the addresses of the original's metrics.
    trainer._data_connector.attach_data(module, val_dataloaders=loaders)
    trainer.fit_loop.epoch_loop.val_loop.run()


def set_batch_size(trainer: Any, size: int) -> None:
    """Set the current batch's weight in an epoch's mean, for logs that give no ``batch_size``."""
    trainer._results.batch_size = size


def inferred_batch_size(batch: Any) -> int | None:
    """The size that Lightning takes a batch to have, without its warning or its error."""
    with suppress(RecursionError):
        return next(filter(None, data._extract_batch_size(batch)), None)
    return None
