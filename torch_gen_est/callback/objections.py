"""The Trainer settings and modules under which no estimate can be made."""

import inspect

from lightning.pytorch import LightningModule, Trainer

from torch_gen_est.base.errors import Cause
from torch_gen_est.callback.namespaces import is_a, overrides


def trainer_objections(trainer: Trainer, module: LightningModule, validates: bool) -> list[Cause]:
    """The reasons why a step could not be repeated on other weights."""
    causes = []
    if not any(group["params"] for one in trainer.optimizers for group in one.param_groups):
        causes.append(Cause("the module has no optimizer", "return one from configure_optimizers"))
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        causes.append(
            Cause(
                "training_step takes dataloader_iter, so no one else sees its batches",
                "have it take (batch, batch_idx)",
            )
        )
    if validates and not overrides(module, "validation_step"):
        causes.append(
            Cause(
                "validate=True runs the module's validation_step, and it has none",
                "define validation_step, or leave out validate=True",
            )
        )
    if cause := strategy_objection(trainer):
        causes.append(cause)
    return causes


def strategy_objection(trainer: Trainer) -> Cause | None:
    """Why the strategy cannot be followed, or None if every rank has the whole model."""
    strategy = trainer.strategy
    if is_a(strategy.accelerator, "XLAAccelerator") or "XLA" in type(strategy).__name__:
        return Cause(
            "XLA compiles whole steps, and has a random state that we cannot put back",
            'use accelerator="cpu", "cuda" or "mps"',
        )
    replicated = is_a(strategy, "DDPStrategy") and not is_a(strategy, "DeepSpeedStrategy")
    if replicated or is_a(strategy, "SingleDeviceStrategy"):
        return None
    return Cause(
        f"{type(strategy).__name__} may shard the model, so that no rank has all of it to copy",
        'use one device, or strategy="ddp" or "ddp_spawn"',
    )
