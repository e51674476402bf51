"""The first Linear: watching it in the user's model, and overriding it in a copy."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import repeat
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.scoring.objective import Objective, Reached


def linear_calls(experiment: Experiment) -> list[int]:
    """Indices of the Linear layers that a training step calls, in order."""
    calls: list[int] = []
    with ExitStack() as stack:
        for index, module in enumerate(experiment.model.modules):
            if isinstance(module, nn.Linear):
                hook = module.register_forward_pre_hook(lambda *_, i=index: calls.append(i))
                stack.enter_context(hook)
        experiment.model.loss(experiment.batch(), experiment.context)
    return calls


class Watch:
    """Hooks on the user's layer for one batch. They read, and change nothing.

    Attributes:
        features: (m, n) the layer's input.
        pre_activation: (m, q) its output.
        pre_gradient: (m, q) the gradient of the loss in that output.
    """

    def __init__(self, layer: nn.Module) -> None:
        self.calls = 0
        self.features: Tensor | None = None
        self.pre_activation: Tensor | None = None
        self.pre_gradient: Tensor | None = None

        def backward(gradient: Tensor) -> None:
            self.pre_gradient = gradient.detach().clone()

        def forward(module: nn.Module, args: Any, kwargs: Any, output: Tensor) -> None:
            # Another estimator may have copied the model, and this hook with it.
            if module is layer and output.requires_grad:
                self.calls += 1
                self.features = _input(args, kwargs).detach()
                self.pre_activation = output.detach().clone()  # An in-place ReLU may follow.
                output.register_hook(backward)

        self._handle = layer.register_forward_hook(forward, with_kwargs=True, prepend=True)

    def remove(self) -> None:
        self._handle.remove()


class FirstLayer:
    """The first Linear of a copy of the model."""

    def __init__(self, scratch: ModelCopy, index: int) -> None:
        layer = scratch.modules[index]
        assert isinstance(layer, nn.Linear)
        self.scratch, self.index, self.layer = scratch, index, layer

    def features(self, batch: Any, context: StepContext) -> Tensor:
        """The layer's input."""

        def stop(module: nn.Module, args: Any, kwargs: Any) -> None:
            raise Reached(_input(args, kwargs))

        try:
            with self.layer.register_forward_pre_hook(stop, with_kwargs=True):
                self.scratch.loss(batch, context)
        except Reached as reached:
            return reached.args[0]
        raise RuntimeError("The training step no longer calls its first Linear.")

    def overridden(self, pre_activation: Tensor) -> AbstractContextManager[None]:
        return self._giving(map(Tensor.clone, repeat(pre_activation)))

    @contextmanager
    def _giving(self, outputs: Iterator[Tensor]) -> Iterator[None]:
        """The layer answers its calls with these."""
        dtype = self.layer.weight.dtype
        vars(self.layer)["forward"] = lambda *_, **__: next(outputs).to(dtype)
        try:
            yield
        finally:
            del vars(self.layer)["forward"]


class Head(FirstLayer):
    """Everything after the first Linear of a copy, as a function of that layer's output."""

    def __init__(self, scratch: ModelCopy, index: int, objective: Objective) -> None:
        super().__init__(scratch, index)
        self.objective = objective

    def predict(
        self, batch: Any, pre_activation: Tensor, context: StepContext, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Prediction and target, had the first layer given ``pre_activation``."""
        with self.overridden(pre_activation):
            return self.objective.predict(self.scratch, batch, context, evaluate)

    @torch.no_grad()
    def predict_shifted(
        self, batches: tuple[Any, Any], shift: Tensor, context: StepContext
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Predictions with and without ``shift`` added to the layer's output, and the target.

        ``batches`` holds the same rows twice, as the step may edit its batch. The layer itself,
        which is most of the work on wide data, runs once.
        """
        outputs: list[Tensor] = []
        first, second = batches
        with self.layer.register_forward_hook(lambda _, __, out: outputs.append(out + shift)):
            plain, target = self.objective.predict(self.scratch, first, context)
        with self._giving(iter(outputs)):  # A step may run the model twice, to log something.
            return self.objective.predict(self.scratch, second, context)[0], plain, target


def _input(args: Any, kwargs: Any) -> Tensor:
    return args[0] if args else next(iter(kwargs.values()))
