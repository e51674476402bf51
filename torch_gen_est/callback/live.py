"""The live run of a Lightning fit."""

from functools import cache
from typing import Any

from lightning.pytorch import LightningModule

from torch_gen_est.callback import private
from torch_gen_est.callback.step import LightningStep, averaging_callbacks
from torch_gen_est.watch.live import LiveRun


def describe_run(trainer: Any, module: LightningModule) -> LiveRun:
    """The module, its optimizer and any running average, as they now are."""
    averagers = averaging_callbacks(trainer)
    averaged = private.average_model(averagers[0]) if averagers else None
    runner = LightningStep(trainer, module)
    return LiveRun(module, trainer.optimizers[0], runner, _lightnings_attributes(), averaged)


@cache
def _lightnings_attributes() -> frozenset[str]:
    """The attributes that Lightning keeps on a module. The hyperparameters are the user's."""
    return frozenset(vars(LightningModule())) - {"_hparams"}
