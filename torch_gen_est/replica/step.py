"""The user's training step, in a form that can be run on a copy of the model."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, Dataset

from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.errors import refusal
from torch_gen_est.base.private import is_compiled
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.reach import generators_near, reachable
from torch_gen_est.replica.context import Attributes, StepContext
from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.replica.inert import idle


class TrainingStep:
    """A plain loop's step. A framework overrides the methods below to describe its own.

    Args:
        step: ``step(model, batch)`` returns the loss that is backpropagated.
        clip: ``clip(model)`` edits the gradients before the optimizer's step.
        nearby: Other objects that the step can reach.
        ignored: The names of the attributes that the framework keeps on the model.

    Attributes:
        clips: Whether gradients are clipped.
        edits_gradients: Whether :meth:`edit_gradients` does anything.
        manual: Whether the step takes its own optimizer step, in :meth:`optimize`.
        delivers: Whether :meth:`deliver` runs code of the user's.
        reads_index: Whether the step uses its batch's number.
        hooked: The user's code that runs between the loss and the gradients, if any.
        averaged: Another copy of the model, in which a running average of the weights is kept.
        ends_averaged: Whether that average is what the user gets, whenever training ends.
        written: The parameters that the step itself changes, as it does a momentum encoder's.
        evaluation: How the step is run on held-out rows.
    """

    written: tuple[int, ...] = ()
    manual = ends_averaged = delivers = reads_index = False
    hooked: str | None = None
    averaged: nn.Module | None = None

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        step: Callable[[Any, Any], Any],
        clip: Callable[[Any], object] | None = None,
        nearby: Iterable[object] = (),
        ignored: Collection[str] = (),
    ) -> None:
        self.model, self.optimizer = model, optimizer
        self.modules, self.parameters = list(model.modules()), list(model.parameters())
        self.device = self.parameters[0].device if self.parameters else CPU
        self.clips = self.edits_gradients = clip is not None
        self.evaluation = Evaluation()
        self.attributes = Attributes(self.modules, ignored, [step, clip])
        near = reachable([step, clip, *self.modules, *nearby])
        self.generators, self.compiled = generators_near(near), any(map(is_compiled, near))
        self._step, self._clip = step, clip
        self._default = torch.get_default_device()
        self._isolated = False

    def context(self) -> StepContext:
        attributes, trainable = self.attributes.read(), [p.requires_grad for p in self.parameters]
        return StepContext(attributes, trainable, self.attributes.version, *self._loop())

    def _loop(self) -> tuple[float, float | None, dict[str, Any]]:
        """The context's loss weight, loss scale and counters."""
        return 1.0, None, {}

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Whatever is drawn or seeded inside, from any generator, leaves no trace outside."""
        if self._isolated:
            yield
            return
        with RandomState(self.device, self.generators):
            self._isolated = True
            try:
                yield
            finally:
                self._isolated = False

    def as_user(self) -> AbstractContextManager[Any]:
        """For running the user's code: with their default device, and nothing compiled."""
        stance = self.compiled and getattr(torch.compiler, "set_stance", None)
        if self._default == CPU and not stance:
            return nullcontext()
        stack = ExitStack()
        stack.enter_context(default_device(self._default))
        stack.enter_context(stance("force_eager") if stance else nullcontext())
        return stack

    def precision(self) -> AbstractContextManager[Any]:
        """The autocast, if any, that the loop puts around the step."""
        return nullcontext()

    def stand_in(self, value: object) -> object | None:
        """What copies of the model get for this attribute; None if they should copy it."""
        if isinstance(value, Dataset | DataLoader):
            return value
        return idle(value) if isinstance(value, Optimizer | LRScheduler) else None

    def disarm(self, copy: nn.Module) -> None:
        """Cut a new copy of the model off from the user's logs."""

    def deliver(
        self, copy: nn.Module, batch: Any, context: StepContext, evaluate: bool, edited: bool
    ) -> Any:
        """What the loop makes of a batch from the loader. See :class:`Reader`."""
        return batch

    def loss(self, copy: nn.Module, batch: Any, context: StepContext) -> Tensor | None:
        loss = self._step(copy, batch)
        if loss is None or isinstance(loss, Tensor):
            return loss
        raise refusal(
            f"the step returns a {type(loss).__name__}",
            "have it return just the loss, as a tensor: lambda model, batch: step(model, batch)[0]",
        )

    def backward(self, copy: nn.Module, loss: Tensor, parameters: list[nn.Parameter]) -> None:
        loss.backward(inputs=parameters)

    def show_counters(self, context: StepContext) -> None:
        """Let the copies' hooks see those of ``context``, as :meth:`loss` does."""

    def edit_gradients(self, copy: nn.Module, optimizer: Optimizer) -> None:
        if self._clip is not None:
            self._clip(copy)

    def optimize(self, copy: nn.Module, optimizer: Any) -> AbstractContextManager[Any]:
        """Inside, a manual step really trains ``copy``, with ``optimizer``."""
        return nullcontext()

    def validate(
        self, copy: nn.Module, batches: Iterable[tuple[Any, int]], context: StepContext
    ) -> dict[str, float]:
        """What the user's own validation logs on these batches, each with its row count."""
        return {}
