"""The private parts of Lightning that it takes to run a fit's validation loop by itself.

``Trainer.validate`` is public, but it would call ``setup`` and ``teardown`` again, install signal
handlers, move the module to the CPU, and end the process on an interrupt.
"""

from contextlib import suppress
from typing import Any

from lightning.pytorch.utilities import data


def run_validation_loop(trainer: Any, module: Any, loaders: Any) -> None:
    """Run the loop that ``trainer`` would run after an epoch of a fit."""
    module._metric_attributes = None  # A copy inherits the addresses of the original's metrics.
    trainer._data_connector.attach_data(module, val_dataloaders=loaders)
    trainer.fit_loop.epoch_loop.val_loop.run()


def set_callback_metrics(trainer: Any, metrics: dict[str, Any]) -> None:
    """Make ``metrics`` the very dictionary that ``trainer.callback_metrics`` gives."""
    trainer._logger_connector._callback_metrics = metrics


def set_batch_size(trainer: Any, size: int) -> None:
    """Set the current batch's weight in an epoch's mean, for logs that give no ``batch_size``."""
    trainer._results.batch_size = size


def inferred_batch_size(batch: Any) -> int | None:
    """The size that Lightning takes a batch to have, without its warning or its error."""
    with suppress(RecursionError):
        return next(filter(None, data._extract_batch_size(batch)), None)
    return None
