"""The second Trainer, which runs the validation loop on a copy and can change nothing else."""

import importlib
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_gen_est.base.proxy import Proxy
from torch_gen_est.callback.namespaces import is_a
from torch_gen_est.replica.inert import idle

# Hooks read these from the fit. The rest of a Trainer describes the validation, on one device.
_OF_THE_FIT = (
    *("current_epoch", "global_step", "max_epochs", "min_epochs", "max_steps", "min_steps"),
    *("num_training_batches", "train_dataloader", "is_last_batch", "accumulate_grad_batches"),
    *("check_val_every_n_epoch", "val_check_interval", "log_every_n_steps", "fast_dev_run"),
    *("checkpoint_callback", "checkpoint_callbacks", "early_stopping_callback", "ckpt_path"),
    *("default_root_dir", "log_dir", "estimated_stepping_batches"),
)


def silent_trainer(fit: Any, module: Any) -> Any:
    """A Trainer of the fit's package, device and precision, in the midst of validating ``module``.

    Args:
        fit: The stand-in for the user's Trainer.
    """
    base = next(kind for kind in fit.__class__.__mro__[::-1] if kind.__name__ == "Trainer")
    package = base.__module__.removesuffix(".trainer.trainer")
    strategies = importlib.import_module(f"{package}.strategies")
    environments = importlib.import_module(f"{package}.plugins.environments")
    strategy = strategies.SingleDeviceStrategy(fit.strategy.root_device)
    with _quiet():
        trainer = base(
            accelerator="cpu",
            devices=1,
            strategy=strategy,
            plugins=[environments.LightningEnvironment()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    strategy.accelerator, strategy.precision_plugin = fit.accelerator, fit.precision_plugin
    strategy.batch_to_device = lambda batch, *args, **kwargs: batch  # The batches are there.
    strategy.connect(module)
    trainer.loggers = fit.loggers
    trainer.state.fn, trainer.state.status = fit.state.fn, fit.state.status
    trainer.validating = True
    trainer.__class__, trainer.of_the_fit = _reading_the_fit(base), fit
    module.trainer = trainer
    return trainer


@cache
def _reading_the_fit(base: type) -> type:
    """A subclass of ``base`` that reads the counters, and names that it lacks, from the fit."""

    def read(trainer: Any, name: str) -> Any:
        return getattr(vars(trainer).get("of_the_fit"), name)

    members: dict[str, Any] = {name: property(partial(read, name=name)) for name in _OF_THE_FIT}
    members["optimizers"] = property(lambda trainer: vars(trainer)["idle_optimizers"])
    return type("Trainer", (base,), {**members, "__getattr__": read})


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back what a new Trainer says about the hardware."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled)


class Attempts:
    """Notes what the hooks of one validation try to do to the fit, which a copy cannot reach."""

    def __init__(self, trainer: Any, fit: Any) -> None:
        self._trainer = trainer
        self._noted: set[str] = set()
        self._groups: list[tuple[dict[str, Any], dict[str, Any]]] = []
        trainer.should_stop = False
        trainer.save_checkpoint = partial(self._note, "calls trainer.save_checkpoint")
        trainer.idle_optimizers = [self._idle(optimizer) for optimizer in fit.optimizers]
        trainer.strategy.lr_scheduler_configs = [
            Proxy(config, scheduler=self._idle(config.scheduler))
            for config in fit.lr_scheduler_configs
        ]
        for module in trainer.lightning_module.modules():
            for name, value in vars(module).items():
                if isinstance(value, Optimizer | LRScheduler | ReduceLROnPlateau):
                    vars(module)[name] = self._idle(value)
            if is_a(module, "LightningModule"):
                module.optimizers = lambda *args, **kwargs: trainer.optimizers[0]

    def found(self) -> list[str]:
        """Each attempt so far, in words that follow "A validation hook"."""
        if self._trainer.should_stop:
            self._note("sets trainer.should_stop")
        for group, before in self._groups:
            for name in (name for name in before if group.get(name) is not before[name]):
                self._note(f"sets the optimizer's {name!r}")
        return sorted(self._noted)

    def _note(self, attempt: str, /, *args: Any, **kwargs: Any) -> None:
        self._noted.add(attempt)

    def _idle(self, stepper: Any) -> Any:
        """A stand-in with the settings that the real optimizer or scheduler has at present."""
        while isinstance(stepper, Proxy):
            stepper = stepper.__wrapped__
        stand_in = idle(stepper)
        vars(stand_in)["step"] = partial(self._note, f"calls {type(stepper).__name__}.step")
        self._groups += [(group, dict(group)) for group in stand_in.param_groups]
        return stand_in
