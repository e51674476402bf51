"""The only uses of Lightning's private attributes, for which it has no public counterpart."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.optim.swa_utils import AveragedModel

from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.proxy import Proxy

Around = Callable[..., Any]  # It is called with the original method, and then its arguments.


def checks_at_epoch_end(early_stopping: Any) -> bool:
    """Whether an ``EarlyStopping`` checks when an epoch ends, and not after a validation."""
    return bool(early_stopping._check_on_train_epoch_end)


def saves_at_epoch_end(checkpoint: Any, trainer: Any) -> bool:
    """Whether a ``ModelCheckpoint`` saves when an epoch ends, and not after a validation."""
    return checkpoint._should_save_on_train_epoch_end(trainer)


def step_interval(checkpoint: Any) -> int:
    """Return the ``every_n_train_steps`` of a ``ModelCheckpoint``, or zero if it has none."""
    return checkpoint._every_n_train_steps


def last_saved_step(checkpoint: Any) -> int:
    """Return the step at which a ``ModelCheckpoint`` last wrote a file."""
    return checkpoint._last_global_step_saved


def save_through(checkpoint: Any, trainer: Any, path: str) -> None:
    """Have a ``ModelCheckpoint`` write a file as it writes its own, and tell the loggers."""
    checkpoint._save_checkpoint(trainer, path)


def around_reading(checkpoint: Any, around: Around) -> Intercept:
    """Intercept a ``ModelCheckpoint``'s look at the logged values, to rank and name a file."""
    return Intercept(checkpoint, "_monitor_candidates", around)


def averaging_module(averaging: Any) -> Any:
    """Return the module that a weight-averaging callback holds, or None before it has one."""
    return averaging._average_model


def average_model(averaging: Any) -> Any:
    """Return the copy of the user's module in which such a callback keeps its average."""
    model = averaging_module(averaging)
    return model.module if isinstance(model, AveragedModel) else model


def logger_step(trainer: Any) -> int:
    """Return the step by which Lightning logs. It rises after a batch, unless that accumulates."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def skips_backward(trainer: Any) -> bool:
    """Whether the loop runs only the forward pass, as it does after stochastic averaging."""
    return trainer.fit_loop._skip_backward


@contextmanager
def showing(trainer: Any, key: str, value: Any) -> Iterator[None]:
    """A context in which ``trainer.callback_metrics`` has this value, whatever has been logged."""
    connector = trainer._logger_connector
    trainer._logger_connector = Proxy(
        connector, callback_metrics={**connector.callback_metrics, key: value}
    )
    try:
        yield
    finally:
        trainer._logger_connector = connector


def set_trainer(module: Any, trainer: Any) -> None:
    """Set the Trainer of this one module. The public setter would set its children's too."""
    vars(module)["_trainer"] = trainer


def unwrapped(sampler: Any) -> Any:
    """Return the user's own sampler, which Lightning wraps in order to share it among ranks."""
    is_wrapper = type(sampler).__name__ == "DistributedSamplerWrapper"
    return getattr(sampler.dataset, "_sampler", sampler) if is_wrapper else sampler


def validation_loop(trainer: Any) -> Any:
    """Return the loop that validates during a fit."""
    return trainer.fit_loop.epoch_loop.val_loop


def has_validation_loader(trainer: Any) -> bool:
    """Whether the fit has a validation loader, other than one that is known to be empty."""
    loop = validation_loop(trainer)
    return loop._data_source.is_defined() and (loop._combined_loader is None or not loop.skip)


def set_validation_loader(trainer: Any, loader: Any) -> Callable[[], None]:
    """Have the fit's next validation read ``loader``. Returns a function that undoes this."""
    loop = validation_loop(trainer)
    before = {n: vars(loop)[n] for n in ("_data_source", "_combined_loader", "_max_batches")}
    loop._data_source = type(loop._data_source)(loader, "val_dataloader")
    loop._combined_loader, loop._max_batches = None, []
    return lambda: vars(loop).update(before)


def around_optimization(trainer: Any, around: Around) -> Intercept:
    """Intercept a batch's automatic optimization. The last argument has the batch as "batch"."""
    return Intercept(trainer.fit_loop.epoch_loop.automatic_optimization, "run", around)


def around_validation_check(trainer: Any, around: Around) -> Intercept:
    """Intercept the question, asked after each batch, of whether a validation is due."""
    return Intercept(trainer.fit_loop.epoch_loop, "_should_check_val_fx", around)


def around_validation_batch(trainer: Any, around: Around) -> Intercept:
    """Intercept the transfer, the hooks and the step of a batch. Its index follows the batch."""
    return Intercept(validation_loop(trainer), "_evaluation_step", around)


def around_validation_end(trainer: Any, around: Around) -> Intercept:
    """Intercept the ``on_validation_end`` hooks, before which everything has been logged."""
    return Intercept(validation_loop(trainer), "_on_evaluation_end", around)


def around_transfers(trainer: Any, around: Around) -> list[Intercept]:
    """Intercept each call that a batch goes through between the loader and the step."""
    return [
        Intercept(trainer.precision_plugin, "convert_input", around),
        Intercept(trainer.lightning_module, "_on_before_batch_transfer", around),
        Intercept(trainer.strategy, "batch_to_device", around),
    ]


def validation_results(trainer: Any) -> dict[str, Any]:
    """Return what the validation that is now ending has logged for the whole set."""
    return dict(validation_loop(trainer)._results.metrics(on_step=False)["callback"])


def detached_trainer(trainer: Any, strategy: Any) -> Any:
    """Return a Trainer that reads the fit's state, but has its own validation loop and metrics.

    It is ready to validate, and has no callbacks. ``Trainer.validate`` would not do: it calls
    ``setup`` and ``teardown`` again, installs signal handlers and moves the module to the CPU.
    """
    other, fit_loop = copy.copy(trainer), trainer.fit_loop
    other.state, other.callbacks = copy.copy(trainer.state), []
    other.validating, other.limit_val_batches = True, 1.0
    other._accelerator_connector = Proxy(trainer._accelerator_connector, strategy=strategy)
    other._logger_connector = type(trainer._logger_connector)(other)
    other.callback_metrics.update(trainer.callback_metrics)
    loop = type(validation_loop(trainer))(
        other, other.state.fn, other.state.stage, verbose=False, inference_mode=False
    )
    other.fit_loop = Proxy(fit_loop, epoch_loop=Proxy(fit_loop.epoch_loop, val_loop=loop))
    return other
