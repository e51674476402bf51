"""Running a LightningModule's training step on a copy."""

import copy as copying
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import Notices
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.base.reach import is_user_module
from torch_gen_est.base.restoring import keeping_attributes
from torch_gen_est.callback.namespaces import is_a, overrides, takes_batch_index
from torch_gen_est.callback.stand_ins import TrainerStandIn, muted, refuse_collective
from torch_gen_est.callback.validation.out_of_fold import OutOfFoldValidation
from torch_gen_est.replica.inert import Sink, idle
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.tape import StepContext

_TRANSFER = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_AROUND_BACKWARD = ("on_before_zero_grad", "on_before_backward", "backward", "on_after_backward")


def averaging_callbacks(trainer: Any) -> list[Any]:
    """The Trainer's callbacks that keep a running average of the weights."""
    kinds = "WeightAveraging", "StochasticWeightAveraging"
    return [c for c in trainer.callbacks if any(is_a(c, kind) for kind in kinds)]


class LightningStep(StepRunner):
    """Repeats, on a copy, those parts of Lightning's optimization that the module can change."""

    def __init__(self, trainer: Any, module: LightningModule) -> None:
        data, loader = trainer.datamodule, trainer.train_dataloader
        nearby = [data, data and vars(data), getattr(loader, "dataset", None), *trainer.callbacks]
        nearby += [getattr(loader, "collate_fn", None), vars(trainer)]
        super().__init__(module, type(module).training_step, nearby=nearby)
        self.manual = not module.automatic_optimization
        clips = trainer.gradient_clip_val or overrides(module, "configure_gradient_clipping")
        self.clips = bool(clips) and not self.manual
        self.edits_gradients = self.clips or overrides(module, "on_before_optimizer_step")
        self.backward_hook = next((n for n in _AROUND_BACKWARD if overrides(module, n)), None)
        self.has_batch_hooks = any(
            overrides(owner, name) for owner in (module, data) for name in _TRANSFER
        )
        if averagers := averaging_callbacks(trainer):
            self.ends_averaged = is_a(averagers[0], "WeightAveraging")
            self.repeats_last_update = not self.ends_averaged
        self._trainer, self._stand_in = trainer, TrainerStandIn(trainer)
        # A copy's step can call methods of the user's data module and callbacks. ``loss`` undoes
        # what those do to their attributes, such as advancing a counter.
        shared = [owner for owner in (data, *trainer.callbacks) if owner is not None]
        self._shared = [owner for owner in shared if is_user_module(type(owner).__module__)]
        self._takes_index = takes_batch_index(module.training_step)
        self._sent_backward: list[Tensor] = []  # What the step has given ``manual_backward``.
        self._loss_scale = 1.0

    def precision(self) -> Any:
        return self._trainer.precision_plugin.train_step_context()

    def stand_in(self, value: object) -> object | None:
        if is_a(value, "Trainer"):
            return self._stand_in
        if is_a(value, "Logger"):
            return muted(value)
        if is_a(value, "LightningDataModule") or is_a(value, "Callback"):
            return Proxy(value)
        return super().stand_in(value)

    def disarm(self, copy: Any) -> None:
        copy.trainer = self._stand_in
        for module in copy.modules():
            if is_a(module, "LightningModule"):
                module.log = module.log_dict = module.print = Sink()
                module.optimizers = self._optimizer
                module.manual_backward = partial(self._manual_backward, copy)
                module.toggle_optimizer = module.untoggle_optimizer = Sink()
                if self._trainer.world_size > 1:
                    module.all_gather = refuse_collective

    def deliver(
        self, copy: Any, batch: Any, context: StepContext, evaluate: bool, start_hook: bool
    ) -> Any:
        trainer, data = self._trainer, self._trainer.datamodule
        vars(self._stand_in).update(context.counters, training=not evaluate, validating=evaluate)
        if self.has_batch_hooks and data is not None:
            data = copying.copy(data)
            data.trainer = self._stand_in
        before, move, after = (
            getattr(data if overrides(data, name) else copy, name) for name in _TRANSFER
        )
        batch = before(trainer.precision_plugin.convert_input(batch), 0)
        batch = after(move(batch, self.device, 0), 0)
        if start_hook:
            copy.on_train_batch_start(batch, context.counters["batch_index"])
        return batch

    def loss(self, copy: Any, batch: Any, context: StepContext) -> Tensor | None:
        """Run the step. If it optimizes manually, its loss is what it would send backward."""
        self.show_counters(context)
        index = (context.counters["batch_index"],) if self._takes_index else ()
        self._sent_backward, self._loss_scale = [], context.loss_scale or 1.0
        try:
            with keeping_attributes(self._shared), self.precision():
                returned = loss_of(copy.training_step(batch, *index))
        except Exception:
            if not self._sent_backward:
                raise
            returned = None  # We skipped a backward pass, whose gradients the rest may need.
        finally:
            sent, self._sent_backward = self._sent_backward, []
        if not sent:
            return returned
        total = sum(sent[1:], sent[0])
        if returned is None:
            return total
        if returned.requires_grad or not sent[0].requires_grad:
            return returned
        # The step returned its loss detached, and may have sent only a fraction of it backward.
        # This has the returned value, and the gradient that goes with that.
        ratio = (returned / total).detach().nan_to_num(1.0, 1.0, 1.0)
        return returned + (total - total.detach()) * ratio

    def backward(self, copy: Any, loss: Tensor, parameters: list[nn.Parameter]) -> None:
        if not self.manual:
            copy.on_before_zero_grad(self._optimizer() if self.backward_hook else None)
        copy.on_before_backward(loss)
        if overrides(copy, "backward"):
            copy.backward(loss)
        else:
            self._backward(loss, parameters)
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
    def optimizing(self, copy: nn.Module, optimizer: Any) -> Iterator[None]:
        self._stand_in.own_optimizer = optimizer
        try:
            yield
        finally:
            self._stand_in.own_optimizer = None

    def validation(self, notices: Notices) -> OutOfFoldValidation:
        new_copy = partial(ModelCopy, self._trainer.lightning_module, self)
        return OutOfFoldValidation(new_copy, self._stand_in, notices)

    def _optimizer(self, *args: Any, **kwargs: Any) -> Any:
        """Takes the place of a copy's ``self.optimizers()``."""
        return self._stand_in.own_optimizer or idle(self._trainer.optimizers[0])

    def _manual_backward(self, copy: Any, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Takes the place of a copy's ``manual_backward``. Unless it trains, the loss is noted."""
        if not self._stand_in.own_optimizer:
            self._sent_backward.append(loss)
            return
        copy.on_before_backward(loss)
        copy.backward(loss * self._loss_scale, *args, **kwargs)
        copy.on_after_backward()


def loss_of(output: Any) -> Tensor | None:
    """The loss in what a training step returns."""
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None
