"""Running a LightningModule's training step on a copy."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import Cause, refusal
from torch_gen_est.base.generators import generators_near
from torch_gen_est.callback.namespaces import PACKAGES, is_a, overrides
from torch_gen_est.training.inert import Shield, Sink, idle
from torch_gen_est.training.step import StepContext, TrainingStep


def trainer_objections(trainer: Trainer, module: LightningModule) -> list[Cause]:
    """Reasons why a step could not be repeated on a copy."""
    causes = []
    if not module.automatic_optimization:
        causes.append(
            Cause(
                "the module uses manual optimization, so a copy would step your own optimizer",
                "use automatic optimization, or torch_gen_est.Tracker in a plain loop",
            )
        )
    if len(trainer.optimizers) != 1:
        causes.append(
            Cause(
                f"there are several optimizers ({len(trainer.optimizers)})",
                "use one optimizer, with a parameter group for each set of hyperparameters",
            )
        )
    if cause := strategy_objection(trainer):
        causes.append(cause)
    return causes


def strategy_objection(trainer: Trainer) -> Cause | None:
    strategy = trainer.strategy
    replicated = is_a(strategy, "DDPStrategy") and not is_a(strategy, "DeepSpeedStrategy")
    if replicated or is_a(strategy, "SingleDeviceStrategy"):
        return None
    return Cause(
        f"{type(strategy).__name__} may shard the model, so that no rank has all of it to copy",
        'use one device, or strategy="ddp" or "ddp_spawn"',
    )


class LightningStep(TrainingStep):
    """Repeats the parts of Lightning's automatic optimization that the module can change."""

    def __init__(self, trainer: Trainer, module: LightningModule) -> None:
        super().__init__(module, trainer.optimizers[0], type(module).training_step)
        self.clips = bool(trainer.gradient_clip_val) or overrides(
            module, "configure_gradient_clipping"
        )
        self.batch_index = 0
        self._trainer = trainer
        self._stand_in = _StandInTrainer(trainer)
        self._takes_index = _takes_batch_index(module)

    @cached_property
    def generators(self) -> list[Any]:
        trainer: Any = self._trainer
        data = [] if trainer.datamodule is None else [trainer.datamodule, vars(trainer.datamodule)]
        dataset = getattr(trainer.train_dataloader, "dataset", None)
        return generators_near([*self.modules, *data, dataset, *trainer.callbacks], PACKAGES)

    def context(self) -> StepContext:
        trainer = self._trainer
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        return replace(
            super().context(),
            loss_weight=1 / trainer.accumulate_grad_batches,
            loss_scale=scaler.get_scale() if scaler is not None and scaler.is_enabled() else None,
            counters={
                "batch_index": self.batch_index,
                "global_step": trainer.global_step,
                "current_epoch": trainer.current_epoch,
            },
        )

    def stand_in(self, value: object) -> object | None:
        if is_a(value, "Trainer"):
            return self._stand_in
        if is_a(value, "Logger"):
            return _mute(value)
        if is_a(value, "LightningDataModule") or is_a(value, "Callback"):
            return Shield(value)
        return super().stand_in(value)

    def disarm(self, copy: Any) -> None:
        copy.trainer = self._stand_in
        for module in copy.modules():
            if is_a(module, "LightningModule"):
                module.log = module.log_dict = module.print = Sink()
                module.optimizers = lambda *_, **__: idle(self.optimizer)
                if self._trainer.world_size > 1:
                    module.all_gather = _refuse_collective

    def loss(self, copy: Any, batch: Any, context: StepContext) -> Tensor | None:
        vars(self._stand_in).update(context.counters)
        index = (context.counters["batch_index"],) if self._takes_index else ()
        with self._trainer.precision_plugin.train_step_context():
            return loss_of(copy.training_step(batch, *index))

    def backward(self, copy: Any, loss: Tensor, parameters: list[nn.Parameter]) -> None:
        copy.on_before_backward(loss)
        loss.backward(inputs=parameters)
        copy.on_after_backward()

    def edit_gradients(self, copy: Any, optimizer: Optimizer) -> None:
        copy.on_before_optimizer_step(optimizer)
        if self.clips:
            copy.configure_gradient_clipping(
                optimizer,
                gradient_clip_val=self._trainer.gradient_clip_val,
                gradient_clip_algorithm=self._trainer.gradient_clip_algorithm,
            )


def loss_of(output: Any) -> Tensor | None:
    """The loss in what a training step returns."""
    return output.get("loss") if isinstance(output, Mapping) else output


class _StandInTrainer(Shield):
    """What a copy sees as ``self.trainer``: it can read it, but neither log nor change anything."""

    def __init__(self, trainer: Any) -> None:
        loggers = [_mute(logger) for logger in trainer.loggers]
        collectives = ("all_gather", "barrier", "broadcast", "reduce") * (trainer.world_size > 1)
        super().__init__(
            trainer,
            loggers=loggers,
            logger=loggers[0] if loggers else None,
            datamodule=None if trainer.datamodule is None else Shield(trainer.datamodule),
            strategy=Shield(trainer.strategy, **dict.fromkeys(collectives, _refuse_collective)),
            log_dir=trainer.log_dir,
            save_checkpoint=Sink(),
        )

    @property
    def optimizers(self) -> list[Shield]:
        return [idle(optimizer) for optimizer in self._real.optimizers]

    @property
    def lr_scheduler_configs(self) -> list[Shield]:
        configs = self._real.lr_scheduler_configs
        return [Shield(config, scheduler=idle(config.scheduler)) for config in configs]


def _mute(logger: object) -> Shield:
    methods = [name for name in dir(type(logger)) if name.startswith("log_") and name != "log_dir"]
    return Shield(logger, **dict.fromkeys(["experiment", "save", *methods], Sink()))


def _refuse_collective(*args: Any, **kwargs: Any) -> None:
    raise refusal(
        "the training step exchanges data between ranks (all_gather), which a copy cannot join",
        "move that to on_train_batch_end, or use one device",
    )


def _takes_batch_index(module: LightningModule) -> bool:
    try:
        inspect.signature(module.training_step).bind(None, 0)
    except TypeError:
        return False
    return True
