"""The first Linear: watching it in the user's model, and overriding it in a copy."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.scoring.objective import Objective, Reached, read
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import Mirror


def linear_calls(experiment: Experiment) -> list[int]:
    """List the Linear layers that a training step calls, in order, by position in the modules."""
    calls: list[int] = []

    def record(index: int, *_: Any) -> None:
        calls.append(index)

    with ExitStack() as stack:
        for index, module in enumerate(experiment.model.modules):
            if isinstance(module, nn.Linear):
                stack.enter_context(module.register_forward_pre_hook(partial(record, index)))
        experiment.training_loss()
    return calls


class LayerWatch:
    """Hooks on the user's first layer for one batch of b rows. They read, and change nothing.

    Attributes:
        calls: How often the layer ran with gradients enabled. The tensors are of its last call.
        features: (b, n) the layer's input.
        pre_activation: (b, q) its output.
        pre_gradient: (b, q) the gradient of the loss in that output.
    """

    def __init__(self, layer: nn.Module) -> None:
        self.calls = 0
        self.features: Tensor | None = None
        self.pre_activation: Tensor | None = None
        self.pre_gradient: Tensor | None = None

        # The hooks are closures and not methods, because a deep copy of the model would copy a
        # method's object too.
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
        """Take the hook off the layer. What was read stays here."""
        self._handle.remove()


class FirstLayer:
    """The first Linear of a copy of the model.

    Attributes:
        model: The copy.
        index: The layer's position in the modules, which is the same in the user's model.
        layer: The copy's layer.
    """

    def __init__(self, model: Mirror, index: int) -> None:
        layer = model.modules[index]
        assert isinstance(layer, nn.Linear)
        self.model = model
        self.index = index
        self.layer = layer

    @property
    def name(self) -> str:
        """The name by which the user knows the layer."""
        return self.model.name(self.layer)

    def features(self, batch: Any, context: StepContext) -> Tensor:
        """Run the training step as far as the layer, and return the layer's input."""

        def stop(module: nn.Module, args: Any, kwargs: Any) -> None:
            raise Reached(_input(args, kwargs))

        try:
            with self.layer.register_forward_pre_hook(stop, with_kwargs=True):
                self.model.loss(batch, context)
        except Reached as reached:
            return reached.args[0]
        raise RuntimeError("The training step no longer calls its first Linear.")

    def overridden(self, pre_activation: Tensor) -> AbstractContextManager[None]:
        """Inside, the layer ignores its input and returns a copy of ``pre_activation``."""
        return self._returning(map(Tensor.clone, repeat(pre_activation)))

    @contextmanager
    def _returning(self, outputs: Iterator[Tensor]) -> Iterator[None]:
        """Inside, each call of the layer returns the next of ``outputs``."""
        dtype = self.layer.weight.dtype
        vars(self.layer)["forward"] = lambda *_, **__: next(outputs).to(dtype)
        try:
            yield
        finally:
            del vars(self.layer)["forward"]


class Head(FirstLayer):
    """Everything after the first Linear of a copy, as a function of that layer's output.

    Attributes:
        profile: What is known of the step. It is replaced when the step changes.
    """

    def __init__(self, model: Mirror, index: int, profile: StepProfile) -> None:
        super().__init__(model, index)
        self.profile = profile

    @property
    def objective(self) -> Objective:
        """The step's loss. The correction runs only on a step whose loss is recognised."""
        assert self.profile.objective is not None
        return self.profile.objective

    def batch(self, rows: Rows, ids: Tensor | range) -> Any:
        """Build a batch for the step, with no copying if the step leaves its batch unchanged."""
        return rows.batch(ids, copy=not self.profile.keeps_batch)

    def predict(self, batch: Any, context: StepContext) -> tuple[Tensor, Tensor]:
        """Return the prediction and the target, as on held-out rows."""
        return read(self.objective.tap, self.model, batch, context, self.profile.evaluation)

    def predict_from(
        self, pre_activation: Tensor, batch: Any, context: StepContext
    ) -> tuple[Tensor, Tensor]:
        """Return the prediction and the target in training mode, from this first-layer output."""
        with self.overridden(pre_activation):
            return read(self.objective.tap, self.model, batch, context, evaluation=None)

    @torch.no_grad()
    def predict_shifted(
        self, batch: Any, same_batch: Any, shift: Tensor, context: StepContext
    ) -> tuple[Tensor, ...]:
        """Predict some rows with ``shift`` added to the layer's output, and without.

        Returns the columns of ``Predictions``, and then the layer's shifted output.

        The layer itself, which is most of the work on wide data, runs for only one of the two.
        Each of the two runs gets a batch of its own, as the step may edit it.
        """
        shifted_outputs: list[Tensor] = []  # A step may run the model twice, to log something.

        def record(module: nn.Module, args: Any, output: Tensor) -> None:
            shifted_outputs.append(output + shift)

        with self.layer.register_forward_hook(record):
            in_sample, target = self.predict(batch, context)
        corrected = shifted_outputs[-1].clone()  # An in-place ReLU may follow.
        with self._returning(iter(shifted_outputs)):
            out_of_sample, _ = self.predict(same_batch, context)
        return out_of_sample, in_sample, target, corrected


def _input(args: Any, kwargs: Any) -> Tensor:
    """Return a Linear's only argument, whether it was passed by position or by name."""
    return args[0] if args else next(iter(kwargs.values()))
