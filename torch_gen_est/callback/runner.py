"""The parts of a training step, as Lightning runs them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a, overrides, takes_batch_index
from torch_gen_est.step.attributes import Sink, empty_block, idle, is_own
from torch_gen_est.step.lending import Context, Lender
from torch_gen_est.step.runner import STEP, Runner, loss_of

_TRANSFER = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_REPEATED = ("on_before_backward", "on_after_backward", "on_before_optimizer_step")
_COLLECTIVES = ("all_gather", "barrier", "broadcast", "reduce")


def averaging_callbacks(trainer: Any) -> list[Any]:
    """List the Trainer's callbacks that keep a running average of the weights."""
    kinds = "WeightAveraging", "StochasticWeightAveraging"
    return [c for c in trainer.callbacks if any(is_a(c, kind) for kind in kinds)]


def is_users(callback: object) -> bool:
    """Whether a callback is neither Lightning's nor ours."""
    package = type(callback).__module__.partition(".")[0]
    return package not in ("lightning", "pytorch_lightning", "torch_gen_est")


class LightningRunner(Runner):
    """Repeats those parts of Lightning's optimization that the module can change.

    Attributes:
        trainer: What the lent module has in place of its Trainer.
    """

    def __init__(self, trainer: Any, module: Any) -> None:
        self._trainer, self._module, self.trainer = trainer, module, _TrainerStandIn(trainer, self)
        self.manual = not module.automatic_optimization
        clips = trainer.gradient_clip_val or overrides(module, "configure_gradient_clipping")
        self.clips = bool(clips) and not self.manual
        self.edits_gradients = self.clips or overrides(module, "on_before_optimizer_step")
        data = trainer.datamodule
        self._transfers = [(data if overrides(data, name) else module, name) for name in _TRANSFER]
        self.has_batch_hooks = any(overrides(*pair) for pair in self._transfers)
        self._takes_index = takes_batch_index(module.training_step)
        self._sent: list[Tensor] = []  # What a manual step has sent backward.
        averagers = averaging_callbacks(trainer)
        helpers = [one for one in trainer.callbacks if is_users(one) or one in averagers]
        average = private.averaging_module(averagers[0]) if averagers else None
        functions = [module.training_step, module.forward, *_further_methods(module)]
        functions += [getattr(*pair) for pair in self._transfers if overrides(*pair)]
        Lender.__init__(self, module, functions, helpers + [data] * (data is not None), average)

    @property
    def optimizers(self) -> Sequence[Optimizer]:
        return self._trainer.optimizers

    def stand_in(self, value: Any) -> Any:
        if value is self._trainer:
            return self.trainer
        return _muted(value) if is_a(value, "Logger") else super().stand_in(value)

    def enter(self, context: Context, evaluate: bool) -> None:
        super().enter(context, evaluate)
        vars(self.trainer).update(context.counters, training=True, validating=False)
        for owner, state in context.attributes:
            if "_trainer" in state or "log" in state:  # It is a LightningModule or a callback.
                vars(owner).update(log=Sink(), log_dict=Sink(), print=Sink())
        vars(self._module).update(
            optimizers=self._lent_optimizers, manual_backward=self._manual_backward
        )
        if self._trainer.world_size > 1:
            vars(self._module)["all_gather"] = _refuse_collective

    def deliver(self, batch: Any, evaluate: bool) -> Any:
        vars(self.trainer).update(training=not evaluate, validating=evaluate)
        before, move, after = (getattr(*pair) for pair in self._transfers)
        batch = before(self._trainer.precision_plugin.convert_input(batch), 0)
        return after(move(batch, self.device, 0), 0)

    def step(self, batch: Any) -> Any:
        """Run the step. If it optimizes manually, its loss is what it sends backward."""
        index = (self.trainer.batch_index,) if self._takes_index else ()
        with STEP, self._trainer.precision_plugin.train_step_context():
            try:
                output = self._module.training_step(batch, *index)
            finally:
                sent, self._sent = self._sent, []
        returned = loss_of(output)
        if not sent or (returned is not None and returned.requires_grad):
            return output
        loss = sum(sent[1:], sent[0])
        if returned is not None:  # This has the returned value, and the gradient that was sent.
            loss = returned + (loss - loss.detach())
        return {**output, "loss": loss} if isinstance(output, Mapping) else loss

    def zero_grad(self, optimizer: Optimizer) -> None:
        with STEP:
            self._module.on_before_zero_grad(optimizer)
            trainer = self.trainer
            self._module.optimizer_zero_grad(trainer.current_epoch, trainer.batch_index, optimizer)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        with STEP:
            self._module.on_before_backward(loss)
            self._module.backward(loss, *args, **kwargs)
            self._module.on_after_backward()

    def edit_gradients(self, optimizer: Optimizer) -> None:
        with STEP:
            self._module.on_before_optimizer_step(optimizer)
            if self.clips:
                self._module.configure_gradient_clipping(
                    optimizer,
                    gradient_clip_val=self._trainer.gradient_clip_val,
                    gradient_clip_algorithm=self._trainer.gradient_clip_algorithm,
                )

    def update(self, optimizer: Optimizer, closure: Callable[[], Any]) -> None:
        trainer = self.trainer
        self._module.optimizer_step(trainer.current_epoch, trainer.batch_index, optimizer, closure)

    def _lent_optimizers(self, *args: Any, **kwargs: Any) -> Any:
        """Takes the place of ``self.optimizers()``."""
        optimizers = self.trainer.optimizers
        if self.learner and self.manual:
            optimizers = [
                Proxy(own, step=partial(self._manual_step, own), optimizer=own)
                for own in optimizers
            ]
            for proxy in optimizers:
                proxy.toggle_model = empty_block
        return optimizers[0] if len(optimizers) == 1 else optimizers

    def _manual_backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self.learner:
            self.learner.backward(loss, *args, **kwargs)
            return
        self._sent.append(loss)
        if loss.requires_grad:  # The rest of the step may read the gradients.
            self.backward(loss, *args, **{**kwargs, "retain_graph": True})

    def _manual_step(self, optimizer: Optimizer, closure: Any = None, **options: Any) -> Any:
        lane = self.learner

        def prepared() -> Any:
            loss = closure() if closure else None
            lane.prepare_update(optimizer)
            return loss

        return lane.update(optimizer, partial(optimizer.step, closure=prepared, **options))


class _TrainerStandIn(Proxy):
    """The lent module's ``self.trainer``. It can be read, but neither logs nor changes anything."""

    def __init__(self, trainer: Any, runner: Runner) -> None:
        loggers = [_muted(logger) for logger in trainer.loggers]
        refused = dict.fromkeys(_COLLECTIVES, _refuse_collective) if trainer.world_size > 1 else {}
        super().__init__(
            trainer,
            loggers=loggers,
            logger=loggers[0] if loggers else None,
            strategy=Proxy(trainer.strategy, **refused),
            log_dir=trainer.log_dir,  # Reading it is a collective, so it is read once, here.
            save_checkpoint=Sink(),
            batch_index=0,
            runner=runner,
        )

    @property
    def optimizers(self) -> list[Any]:
        if self.runner.learner:
            return self.runner.learner.optimizers
        return [idle(optimizer) for optimizer in self.__wrapped__.optimizers]

    @property
    def lr_scheduler_configs(self) -> list[Proxy]:
        configs = self.__wrapped__.lr_scheduler_configs
        return [Proxy(config, scheduler=idle(config.scheduler)) for config in configs]


def _further_methods(module: Any) -> list[Any]:
    """List the module's gradient hooks, and the methods that it adds, which its step may call."""
    classes = type(module).__mro__
    base = next(kind for kind in classes if kind.__name__ == "LightningModule")
    return [
        function
        for kind in filter(is_own, classes)
        for name, function in vars(kind).items()
        if inspect.isfunction(function) and (name in _REPEATED or not hasattr(base, name))
    ]


def _muted(logger: object) -> Proxy:
    """Return a stand-in for a logger that writes nothing."""
    methods = [name for name in dir(type(logger)) if name.startswith("log_") and name != "log_dir"]
    return Proxy(logger, **dict.fromkeys(["experiment", "save", *methods], Sink()))


def _refuse_collective(*args: Any, **kwargs: Any) -> None:
    """Takes the place of a call that all ranks must make together."""
    raise refusal(
        "the training step exchanges data between ranks (all_gather), which a copy cannot join",
        "move that to on_train_batch_end, or use one device",
    )
