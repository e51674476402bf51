"""From the calls of a training loop to the events on the tape."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch.optim import Optimizer

from torch_gen_est.base.clock import Clock
from torch_gen_est.tape import (
    Batch,
    GroupSettings,
    RepeatedUpdate,
    Step,
    StepContext,
    Tape,
    TraceCheck,
)
from torch_gen_est.watch.live import LiveRun
from torch_gen_est.watch.optimizer import OptimizerWatch
from torch_gen_est.watch.weights import WeightChanges, WeightWatch


class LoopState(NamedTuple):
    """The training loop's part of a :class:`StepContext`, which explains each field."""

    loss_weight: float
    loss_scale: float | None
    counters: dict[str, Any]


PLAIN_LOOP = LoopState(loss_weight=1.0, loss_scale=None, counters={})


class Recorder:
    """Watches the model and the optimizer, writes the tape, and counts the steps on the clock.

    It first looks at the model when the step is entered, so after all of the user's hooks.

    Args:
        describe: Gives the live run as it now is.

    Attributes:
        batch: The batch that is under way, if one is.
        entered: The context of the last batch that was entered.
        context: The context of the last batch that gave a loss.
    """

    live: LiveRun
    weights: WeightWatch
    entered: StepContext

    def __init__(self, describe: Callable[[], LiveRun], clock: Clock) -> None:
        self.tape: Tape = []
        self.optimizer = OptimizerWatch(self._usable_gradients, self._after_step)
        self.batch: Batch | None = None
        self.context: StepContext | None = None
        self._describe, self._clock = describe, clock
        self._window: list[Batch] = []  # The batches whose gradients await an update.
        self._watching = False  # Whether ``live`` and ``weights`` are set.
        self._stepped = False  # Whether the optimizer has finished a step in the current batch.
        self._followed: Optimizer | None = None

    def arm(self, optimizer: Optimizer) -> None:
        """Start to watch the optimizer, for a batch that is about to begin."""
        self.batch, self._stepped = None, False
        self.optimizer.arm(optimizer)

    def expect(self, optimizer: Optimizer, settings: GroupSettings) -> None:
        """Go on from a saved run, whose state this optimizer was given."""
        self._followed, self.optimizer.last_settings = optimizer, settings

    def has_same_optimizer(self) -> bool:
        """Whether the optimizer is the one followed so far. Clearing its state makes it new."""
        watch = self.optimizer
        return watch.optimizer is self._followed and not (
            watch.state_edited and watch.was_cleared()
        )

    def is_outdated(self) -> bool:
        """Whether ``live`` is missing, or a layer or the optimizer has been replaced since."""
        if not self._watching:
            return True
        live = self.live
        rebuilt = live.attributes.have_changed() and list(live.model.modules()) != live.modules
        return rebuilt or not self.has_same_optimizer()

    def describe_anew(self) -> LiveRun:
        """Look at the run afresh. Call :meth:`watch_weights` once it is known to be supported."""
        if not self.has_same_optimizer():
            self.optimizer.forget()
        self._followed = self.optimizer.optimizer
        old, new = self.live if self._watching else None, self._describe()
        if old and list(map(type, old.modules)) == list(map(type, new.modules)):
            # The contexts of the batches in the window still fit the model, so the window stays.
            new.attributes.version = old.attributes.version
        else:
            self._window = []
        self.live, self.context, self._watching = new, None, False
        self.optimizer.parameters = new.parameters
        return new

    def watch_weights(self) -> None:
        self.weights, self._watching = WeightWatch(self.live), True

    def enter(self, loop: LoopState) -> StepContext:
        """Read what the step, which is being entered, can see."""
        live = self.live
        attributes = live.attributes.read()
        trainable = [parameter.requires_grad for parameter in live.parameters]
        iterators = live.runner.iterators
        positions = iterators.positions() if iterators.found else {}
        live.attributes.version += iterators.drawn  # A step that draws sees new values each time.
        self.entered = StepContext(attributes, trainable, live.attributes.version, *loop, positions)
        return self.entered

    def see_weights(self) -> WeightChanges | None:
        """Look for changes of the weights since the last step, and write the blends to the tape."""
        if self.optimizer.displaced:  # The optimizer has moved them, and is in mid-step.
            return None
        changes = self.weights.changes()
        if changes and changes.blending:
            self.tape.append(changes.blending)
        return changes

    def discard_window(self) -> bool:
        """Record that the gradients accumulated so far are thrown away. False if there are none."""
        if not self._window:
            return False
        self.tape.append(Step(self._clock.steps, [], None))
        self._window = []
        return True

    def end_batch(self, gave_loss: bool, ends_window: bool, check: TraceCheck | None) -> None:
        """Write the batch that is under way to the tape, and the step if it completes one.

        Args:
            ends_window: Whether the loop counts a step, even if the optimizer skipped it.
        """
        batch, update, manual = self.batch, self.optimizer.update, self.live.runner.manual
        assert batch is not None
        batch = Batch(batch.ids_by_rank, batch.context, batch.lazy_init, check)
        self.batch = self.optimizer.update = None
        if manual or not self._stepped:  # Otherwise the optimizer's step has just marked them.
            self.weights.mark()
        if gave_loss or manual:
            self.tape.append(batch)
            self._window.append(batch)
            self.context = batch.context
        moved = update is not None and any(update.moved)
        if not batch.context.loss_weight:
            # The epoch only fits batch statistics: the copies run forward, and no step is counted.
            self.tape.append(Step(self._clock.steps - 1, self._window, None))
            self._window = []
            if update and moved:
                self.tape.append(RepeatedUpdate(update))
        elif update or ends_window or manual:
            if update or ends_window:
                self._clock.steps += 1
            batches = self._window if moved or manual else []
            self.tape.append(Step(self._clock.steps - 1, batches, update))
            self._window = []

    def skip_batch(self, ends_window: bool) -> None:
        """Count the batch that is under way, if it made a step, but write nothing to the tape."""
        if self.optimizer.update or ends_window:
            self._clock.steps += 1
        self.batch = self.optimizer.update = None
        self.weights.mark()

    def has_stepped(self) -> bool:
        """Whether the model took an update, or a part of one, in a batch that was cut short."""
        if self.batch is None or not self._watching:
            return False
        moved = self.weights.changes() is not None and not self.optimizer.displaced
        return self._stepped or (moved and self.optimizer.update is not None)

    def close(self) -> None:
        """Let go of the sample of the weights, which is on the device."""
        self._watching = False
        vars(self).pop("weights", None)

    def _usable_gradients(self) -> list[bool]:
        if not self._watching:
            return []
        parameters = self.live.parameters
        if self.batch and self.batch.context.loss_scale is not None:
            # After an overflow, a scaler leaves it to a fused optimizer to skip its own step.
            total = sum(p.grad.sum() for p in parameters if p.grad is not None)
            if not math.isfinite(total):
                return [False] * len(parameters)
        return [parameter.grad is not None for parameter in parameters]

    def _after_step(self) -> None:
        self._stepped = True
        if self._watching:
            self.weights.mark()
