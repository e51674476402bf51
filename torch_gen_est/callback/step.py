"""Running a LightningModule's training step on a copy."""

import copy as copying
import dis
import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import Cause, refusal
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a, overrides, takes_batch_index
from torch_gen_est.callback.validation import validate
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.inert import Sink, StandIn, idle
from torch_gen_est.replica.step import TrainingStep

_TRANSFER = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_AROUND_BACKWARD = ("on_before_zero_grad", "on_before_backward", "backward", "on_after_backward")


def trainer_objections(trainer: Trainer, module: LightningModule, validates: bool) -> list[Cause]:
    """Reasons why a step could not be repeated on a copy."""
    causes = []
    if len(trainer.optimizers) != 1:
        causes.append(
            Cause(
                f"there are several optimizers ({len(trainer.optimizers)})",
                "use one optimizer, with a parameter group for each set of hyperparameters",
            )
        )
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


def averaging_callbacks(trainer: Any) -> list[Any]:
    kinds = "WeightAveraging", "StochasticWeightAveraging"
    return [c for c in trainer.callbacks if any(is_a(c, kind) for kind in kinds)]


class LightningStep(TrainingStep):
    """Repeats the parts of Lightning's optimization that the module can change.

    Attributes:
        batch_index: That of the batch which is about to be entered.
    """

    def __init__(self, trainer: Any, module: LightningModule) -> None:
        data, loader = trainer.datamodule, trainer.train_dataloader
        nearby = [data, data and vars(data), getattr(loader, "dataset", None), *trainer.callbacks]
        nearby.append(getattr(loader, "collate_fn", None))
        step = type(module).training_step
        super().__init__(
            module, trainer.optimizers[0], step, None, nearby, _lightnings_attributes()
        )
        self.manual = not module.automatic_optimization
        clips = trainer.gradient_clip_val or overrides(module, "configure_gradient_clipping")
        self.clips = bool(clips) and not self.manual
        self.edits_gradients = self.clips or overrides(module, "on_before_optimizer_step")
        self.hooked = next((name for name in _AROUND_BACKWARD if overrides(module, name)), None)
        self.delivers = any(
            overrides(owner, name) for owner in (module, data) for name in _TRANSFER
        )
        self._averagers = averaging_callbacks(trainer)
        for callback in self._averagers[:1]:
            self.averaged = private.average_model(callback)
            self.ends_averaged = is_a(callback, "WeightAveraging")
        self.batch_index = 0
        self._trainer, self._stand_in = trainer, _StandInTrainer(trainer)
        self._takes_index = takes_batch_index(module.training_step)
        self.reads_index = self._takes_index and _uses_last_argument(step)
        self._own: Any = None  # The optimizer of the copy that is training manually.
        self._losses: list[Tensor] = []

    def _loop(self) -> tuple[float, float | None, dict[str, Any]]:
        trainer, epoch = self._trainer, self._trainer.current_epoch
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        # After stochastic averaging, an extra epoch only fits batch statistics to the average.
        extra = any(0 <= getattr(callback, "swa_end", -1) < epoch for callback in self._averagers)
        return (
            0.0 if extra else 1 / trainer.accumulate_grad_batches,
            scaler.get_scale() if scaler is not None and scaler.is_enabled() else None,
            {
                "batch_index": self.batch_index,
                "global_step": trainer.global_step,
                "current_epoch": epoch,
            },
        )

    def precision(self) -> Any:
        return self._trainer.precision_plugin.train_step_context()

    def stand_in(self, value: object) -> object | None:
        if is_a(value, "Trainer"):
            return self._stand_in
        if is_a(value, "Logger"):
            return _mute(value)
        if is_a(value, "LightningDataModule") or is_a(value, "Callback"):
            return StandIn(value)
        return super().stand_in(value)

    def disarm(self, copy: Any) -> None:
        copy.trainer = self._stand_in
        for module in copy.modules():
            if is_a(module, "LightningModule"):
                module.log = module.log_dict = module.print = Sink()
                module.optimizers = lambda *_, **__: self._own or idle(self.optimizer)
                module.manual_backward = partial(self._manual_backward, copy)
                module.toggle_optimizer = module.untoggle_optimizer = Sink()
                if self._trainer.world_size > 1:
                    module.all_gather = _refuse_collective

    def deliver(
        self, copy: Any, batch: Any, context: StepContext, evaluate: bool, edited: bool
    ) -> Any:
        trainer, data = self._trainer, self._trainer.datamodule
        vars(self._stand_in).update(context.counters, training=not evaluate, validating=evaluate)
        if self.delivers and data is not None:
            data = copying.copy(data)
            data.trainer = self._stand_in
        before, move, after = (
            getattr(data if overrides(data, name) else copy, name) for name in _TRANSFER
        )
        batch = before(trainer.precision_plugin.convert_input(batch), 0)
        batch = after(move(batch, self.device, 0), 0)
        if edited:
            copy.on_train_batch_start(batch, context.counters["batch_index"])
        return batch

    def loss(self, copy: Any, batch: Any, context: StepContext) -> Tensor | None:
        self.show_counters(context)
        index = (context.counters["batch_index"],) if self._takes_index else ()
        self._losses, self._scale = [], context.loss_scale or 1.0
        try:
            with self.precision():
                returned = loss_of(copy.training_step(batch, *index))
        except Exception:
            if self._own or not self._losses:
                raise
            returned = None  # What follows a backward pass may need its gradients.
        finally:
            losses, self._losses = self._losses, []
        if losses and (returned is None or losses[0].requires_grad > returned.requires_grad):
            total = sum(losses[1:], losses[0])
            return (
                total
                if returned is None
                else returned + (total - total.detach()) * _ratio(returned, total)
            )
        return returned

    def backward(self, copy: Any, loss: Tensor, parameters: list[nn.Parameter]) -> None:
        if not self.manual:
            copy.on_before_zero_grad(idle(self.optimizer) if self.hooked else None)
        copy.on_before_backward(loss)
        if overrides(copy, "backward"):
            copy.backward(loss)
        else:
            loss.backward(inputs=parameters)
        copy.on_after_backward()

    def show_counters(self, context: StepContext) -> None:
        vars(self._stand_in).update(context.counters, training=True, validating=False)

    def edit_gradients(self, copy: Any, optimizer: Optimizer) -> None:
        copy.on_before_optimizer_step(optimizer)
        if self.clips:
            copy.configure_gradient_clipping(
                optimizer,
                gradient_clip_val=self._trainer.gradient_clip_val,
                gradient_clip_algorithm=self._trainer.gradient_clip_algorithm,
            )

    @contextmanager
    def optimize(self, copy: nn.Module, optimizer: Any) -> Iterator[None]:
        self._own = vars(self._stand_in)["own"] = optimizer
        try:
            yield
        finally:
            self._own = vars(self._stand_in)["own"] = None

    def validate(
        self, copy: nn.Module, batches: Iterable[tuple[Any, int]], context: StepContext
    ) -> dict[str, float]:
        vars(self._stand_in).update(context.counters)
        with self.as_user():
            return validate(copy, self._stand_in, batches)

    def _manual_backward(self, copy: Any, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if not self._own:
            self._losses.append(loss)
            return
        copy.on_before_backward(loss)
        copy.backward(loss * self._scale, *args, **kwargs)
        copy.on_after_backward()


def loss_of(output: Any) -> Tensor | None:
    """The loss in what a training step returns."""
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


def _uses_last_argument(step: Any) -> bool:
    code = getattr(step, "__code__", None)
    if code is None or code.co_argcount < 3:
        return True
    name = code.co_varnames[2]
    named = (part.argval for part in dis.get_instructions(code) if "DELETE" not in part.opname)
    return any(name == found or (isinstance(found, tuple) and name in found) for found in named)


def _ratio(returned: Tensor, total: Tensor) -> Tensor:
    """A manual step may return its loss detached, and send a fraction of it backward."""
    return (returned / total).detach().nan_to_num(1.0, 1.0, 1.0)


class _StandInTrainer(StandIn):
    """What a copy sees as ``self.trainer``: it can read it, but neither log nor change anything."""

    def __init__(self, trainer: Any) -> None:
        loggers = [_mute(logger) for logger in trainer.loggers]
        collectives = ("all_gather", "barrier", "broadcast", "reduce") * (trainer.world_size > 1)
        super().__init__(
            trainer,
            loggers=loggers,
            logger=loggers[0] if loggers else None,
            datamodule=None if trainer.datamodule is None else StandIn(trainer.datamodule),
            strategy=StandIn(trainer.strategy, **dict.fromkeys(collectives, _refuse_collective)),
            log_dir=trainer.log_dir,
            save_checkpoint=Sink(),
            own=None,
        )

    @property
    def optimizers(self) -> list[StandIn]:
        return [self.own] if self.own else [idle(optimizer) for optimizer in self._real.optimizers]

    @property
    def lr_scheduler_configs(self) -> list[StandIn]:
        configs = self._real.lr_scheduler_configs
        return [StandIn(config, scheduler=idle(config.scheduler)) for config in configs]


@cache
def _lightnings_attributes() -> frozenset[str]:
    return frozenset(vars(LightningModule())) - {"_hparams"}


def _mute(logger: object) -> StandIn:
    methods = [name for name in dir(type(logger)) if name.startswith("log_") and name != "log_dir"]
    return StandIn(logger, **dict.fromkeys(["experiment", "save", *methods], Sink()))


def _refuse_collective(*args: Any, **kwargs: Any) -> None:
    raise refusal(
        "the training step exchanges data between ranks (all_gather), which a copy cannot join",
        "move that to on_train_batch_end, or use one device",
    )
