"""How to run the user's training step on a copy of the model."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, Dataset

from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.base.private import is_compiled
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.reach import generators_near, reachable
from torch_gen_est.replica.backward import Backward
from torch_gen_est.replica.frozen import FrozenWeights
from torch_gen_est.replica.inert import idle
from torch_gen_est.replica.iterators import Iterators
from torch_gen_est.tape import StepContext


class HeldOutBatch(NamedTuple):
    """A batch of the rows that one fold holds out.

    Attributes:
        padded: Whether the batch repeats some of its ``rows``, to reach a size that the step needs.
        read: Builds the batch.
    """

    fold: int
    rows: int
    padded: bool
    read: Callable[[], Any]


class Learnt(NamedTuple):
    """A fold copy's parameters, and its other tensors by module number and the keys to them."""

    parameters: list[Tensor]
    others: dict[tuple[Any, ...], Any]


class Validation(Protocol):
    """The user's own validation, run on out-of-fold predictions at each estimate."""

    def run(
        self, batches: Sequence[HeldOutBatch], learnt: Mapping[int, Learnt], context: StepContext
    ) -> dict[str, float]:
        """What the validation logs on ``batches``, given what each fold has learnt."""

    def state_dict(self) -> dict[int, Any]:
        """What the validation keeps from one epoch to the next."""

    def load_state_dict(self, state: dict[int, Any]) -> None:
        """Go on from what :meth:`state_dict` gave."""


class StepRunner:
    """Runs a plain loop's training step on a copy. A framework overrides it to run its own.

    Args:
        model: The user's model. It is only inspected here, and not kept.
        step: ``step(model, batch)`` returns the loss that is backpropagated.
        clip: ``clip(model)`` edits the gradients before the optimizer's step.
        nearby: Other objects that the step can reach.

    Attributes:
        generators: The user's own random generators, which :meth:`isolated` puts back.
        iterators: The user's iterators, which :meth:`isolated` hides.
        frozen: The frozen weights, which all copies that it runs share.
        compiled: Whether any of the user's code is under ``torch.compile``.
        clips: Whether gradients are clipped.
        edits_gradients: Whether :meth:`edit_gradients` does anything.
        manual: Whether the step calls the optimizer itself, inside :meth:`optimizing`.
        has_batch_hooks: Whether :meth:`deliver` runs code of the user's.
        backward_hook: The name of a hook of the user's around the backward pass, if there is one.
        ends_averaged: Whether the user gets a running average, whenever training ends.
        repeats_last_update: Whether the loop may end with a second update on the last gradients.
    """

    manual = has_batch_hooks = ends_averaged = repeats_last_update = False
    backward_hook: str | None = None

    def __init__(
        self,
        model: nn.Module,
        step: Callable[[Any, Any], Any],
        clip: Callable[[Any], object] | None = None,
        nearby: Iterable[object] = (),
    ) -> None:
        self.step, self.clip = step, clip
        self.device = next((parameter.device for parameter in model.parameters()), CPU)
        self.clips = self.edits_gradients = clip is not None
        roots = [step, clip, *model.modules(), *nearby]
        near = reachable(roots)
        self.iterators = Iterators(roots)
        self.generators = generators_near(near)
        self.compiled = any(map(is_compiled, near))
        self._users_default_device = torch.get_default_device()
        self.frozen = FrozenWeights()
        self._isolated = False
        self._backward = Backward()

    def add_generators(self, generators: Iterable[Any]) -> None:
        """Have :meth:`isolated` put these back too."""
        self.generators = list({id(g): g for g in (*self.generators, *generators)}.values())

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Whatever is drawn or seeded inside, from any generator, leaves no trace outside.

        Saving the random state is slow, so only the outermost of nested blocks does it.
        """
        if self._isolated:
            yield
            return
        with RandomState(self.device, self.generators), self.iterators.hidden():
            self._isolated = True
            try:
                yield
            finally:
                self._isolated = False

    def as_user(self) -> AbstractContextManager[Any]:
        """The settings for running the user's code: their default device, and nothing compiled."""
        set_stance = self.compiled and getattr(torch.compiler, "set_stance", None)
        if self._users_default_device == CPU and not set_stance:
            return nullcontext()
        stack = ExitStack()
        stack.enter_context(default_device(self._users_default_device))
        if set_stance:
            stack.enter_context(set_stance("force_eager"))
        return stack

    def precision(self) -> AbstractContextManager[Any]:
        """The autocast, if any, that the loop puts around the step."""
        return nullcontext()

    def stand_in(self, value: object) -> object | None:
        """What a copy of the model gets in place of this attribute; None if it gets a copy."""
        if issubclass(type(value), Dataset | DataLoader):
            return value
        return idle(value) if issubclass(type(value), Optimizer | LRScheduler) else None

    def disarm(self, copy: nn.Module) -> None:
        """Cut a new copy of the model off from the user's logs."""

    def deliver(
        self, copy: nn.Module, batch: Any, context: StepContext, evaluate: bool, start_hook: bool
    ) -> Any:
        """Do to a batch what the loop does between the loader and the step.

        With ``start_hook``, that includes the hook that runs as the batch starts.
        """
        return batch

    def loss(self, copy: nn.Module, batch: Any, context: StepContext) -> Tensor | None:
        """Run the step, and return its loss."""
        loss = self.step(copy, batch)
        if loss is None or isinstance(loss, Tensor):
            return loss
        raise refusal(
            f"the step returns a {type(loss).__name__}",
            "have it return just the loss, as a tensor: lambda model, batch: step(model, batch)[0]",
        )

    def backward(self, copy: nn.Module, loss: Tensor, parameters: list[nn.Parameter]) -> None:
        """Add the gradients of ``loss`` to ``parameters``, with the hooks around that."""
        self._backward(loss, parameters)

    def show_counters(self, context: StepContext) -> None:
        """Let the copies' hooks see the counters of ``context``, as :meth:`loss` does."""

    def edit_gradients(self, copy: nn.Module, optimizer: Optimizer) -> None:
        """Do what the loop does to the gradients just before the optimizer uses them."""
        if self.clip is not None:
            self.clip(copy)

    def optimizing(self, copy: nn.Module, optimizer: Any) -> AbstractContextManager[Any]:
        """Inside, a step that optimizes manually really trains ``copy``, with ``optimizer``."""
        return nullcontext()

    def validation(self, notices: Notices) -> Validation:
        """A new run of the user's own validation. Only a framework knows of one."""
        raise NotImplementedError
