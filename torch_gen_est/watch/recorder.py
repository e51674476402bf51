"""From the events of a training loop to records of what it did."""

import math
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.optimizers import OptimizerWatch, Settings, has_state
from torch_gen_est.replica.step import TrainingStep
from torch_gen_est.tape import BatchRecord, Update
from torch_gen_est.watch.weights import WeightWatch


class Recorder:
    """It first looks at the model when a step is entered, so after all of the user's hooks.

    Attributes:
        scratch: A copy of the model for anyone's use.
        record: The batch that is under way.
        window: The batches whose gradients await an update.
        context: That of the last batch which gave a loss.
    """

    training: TrainingStep
    scratch: ModelCopy
    weights: WeightWatch

    def __init__(self, describe: Callable[[], TrainingStep]) -> None:
        self.optimizer = OptimizerWatch(self._moved, self._stepped)
        self.record: BatchRecord | None = None
        self.window: list[BatchRecord] = []
        self.context: StepContext | None = None
        self._describe = describe
        self._entered: StepContext | None = None
        self._started = self._updated = False
        self._followed: Optimizer | None = None

    def arm(self, optimizer: Optimizer) -> None:
        self.record, self._armed, self._updated = None, optimizer, False
        self.optimizer.arm(optimizer)

    def expect(self, optimizer: Optimizer, settings: Settings) -> None:
        """Go on from a saved run, whose state this optimizer was given."""
        self._followed, self.optimizer.left = optimizer, settings

    def has_same_optimizer(self) -> bool:
        """One whose state was cleared is as good as new."""
        cleared = self.optimizer.edited and not has_state(self._armed)
        return self._armed is self._followed and not cleared

    def is_outdated(self) -> bool:
        if not self._started:
            return True
        training = self.training
        rebuilt = training.attributes.look() and [*training.model.modules()] != training.modules
        return rebuilt or not self.has_same_optimizer()

    def describe_anew(self) -> TrainingStep:
        if not self.has_same_optimizer():
            self.optimizer.forget()
        self._followed = self._armed
        old, new = self.training if self._started else None, self._describe()
        if old and [*map(type, old.modules)] == [*map(type, new.modules)]:
            new.attributes.version = old.attributes.version  # The open window can go on.
        else:
            self.window = []
        self.training, self.context, self._started = new, None, False
        return self.training

    def start(self, scratch: ModelCopy) -> None:
        self.scratch, self.weights, self._started = scratch, WeightWatch(self.training), True

    def enter(self) -> StepContext:
        self._entered = self.training.context()
        return self._entered

    def keep(self, record: BatchRecord) -> None:
        """The batch gave a loss."""
        self.window.append(record)
        self.context = record.context

    def has_stepped(self) -> bool:
        """Whether the model took an update in a batch that was cut short, even a part of one."""
        if self.record is None or not self._started:
            return False
        moved = any(self.weights.changes()) and not self.optimizer.displaced
        return self._updated or (moved and self.optimizer.is_updating)

    def leave(self) -> tuple[BatchRecord | None, Update | None]:
        """The batch is over. Returns its record, and the update that it made."""
        record, self.record, update = self.record, None, self.optimizer.take()
        if record and (not self._updated or self.training.manual):
            self.weights.mark()
        return record, update

    def deliver(self, batch: Any, evaluate: bool, edited: bool) -> Any:
        """What the training loop makes of a batch from the loader, with its hooks on a copy."""
        assert self._entered is not None
        return self.scratch.deliver(batch, self._entered, evaluate, edited)

    def release(self) -> None:
        self.optimizer.release()

    def close(self) -> None:
        self._started = False
        vars(self).pop("weights", None)

    def _moved(self) -> list[bool]:
        gradients = (
            [parameter.grad for parameter in self.training.parameters] if self._started else []
        )
        # A scaler leaves it to a fused optimizer to skip its own step.
        scaled = self.record and self.record.context.loss_scale is not None
        skipped = scaled and not math.isfinite(sum(g.sum() for g in gradients if g is not None))
        return [gradient is not None and not skipped for gradient in gradients]

    def _stepped(self) -> None:
        self._updated = True
        if self._started:
            self.weights.mark()
