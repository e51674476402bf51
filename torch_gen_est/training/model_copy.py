"""A private copy of the user's model, on which the user's own step can be run."""

import copy
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torchmetrics import Metric

from torch_gen_est.base.errors import refusal
from torch_gen_est.training.inert import Sink, is_writer
from torch_gen_est.training.step import StepContext, TrainingStep


class ModelCopy:
    """Nothing done to it reaches the user's model, metrics or logs."""

    def __init__(self, training: TrainingStep) -> None:
        self.training = training
        self.module = _copy(training)
        self.modules = list(self.module.modules())
        self.parameters = list(self.module.parameters())
        for module in self.modules:
            if isinstance(module, Metric):
                keep_local(module)
        training.disarm(self.module)
        self._lists = [
            (vars(module), name, len(value))
            for module in self.modules
            for name, value in vars(module).items()
            if type(value) is list
        ]

    @torch.no_grad()
    def load_weights(self) -> None:
        """Take on the user's current weights and buffers."""
        for mine, theirs in zip(self.parameters, self.training.parameters, strict=True):
            mine.copy_(theirs)
        for module, original in zip(self.modules, self.training.modules, strict=True):
            for name, buffer in original.named_buffers(recurse=False):
                setattr(module, name, buffer.clone())

    def loss(self, batch: Any, context: StepContext, evaluate: bool = False) -> Tensor | None:
        """Run the user's step as at ``moment``; in evaluation mode if ``evaluate``."""
        for module, attributes in zip(self.modules, context.attributes, strict=True):
            own = vars(module)
            for name, value in attributes.items():
                if type(value) is dict:
                    mine = own.get(name)
                    own[name] = copy.copy(mine) if isinstance(mine, dict) else {}
                    own[name].update(value)
                elif type(value) is list:
                    own[name] = list(value)
                elif type(value) is SimpleNamespace:
                    mine = own.get(name)
                    own[name] = copy.copy(mine if hasattr(mine, "__dict__") else value)
                    vars(own[name]).update(vars(value))
                # A None may be a placeholder that the copy has since filled with its own state.
                elif value is not None:
                    own[name] = value.clone() if isinstance(value, Tensor) else value
            if evaluate:
                own["training"] = False
        for parameter, trainable in zip(self.parameters, context.trainable, strict=True):
            if parameter.requires_grad != trainable:
                parameter.requires_grad_(trainable)
        try:
            with self._evaluating() if evaluate else nullcontext():
                return self.training.loss(self.module, batch, context)
        finally:
            for own, name, length in self._lists:  # Steps append outputs that no one would clear.
                if type(own[name]) is list:
                    del own[name][length:]

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """The step works on scratch buffers, so that held-out rows leave no trace in the copy."""
        kept = [(m, *named) for m in self.modules for named in m.named_buffers(recurse=False)]
        for module, name, buffer in kept:
            setattr(module, name, buffer.clone())
        vars(self.module)["train"] = lambda mode=True: self.module  # Some steps begin with it.
        try:
            yield
        finally:
            del vars(self.module)["train"]
            for module, name, buffer in kept:
                setattr(module, name, buffer)

    def name(self, module: nn.Module) -> str:
        """How the user knows one of this copy's layers."""
        name = next(name for name, candidate in self.module.named_modules() if candidate is module)
        return f"{name or 'the model'} ({type(module).__name__})"


def keep_local(metric: Metric) -> None:
    """Stop a metric from talking to other ranks, which do not call it in step with us."""
    metric.distributed_available_fn = _never


def _never() -> bool:
    return False


@contextmanager
def guarding(model: nn.Module) -> Iterator[None]:
    """Refuse a step that, run on a copy, calls a layer of the original."""

    def guard(name: str) -> Callable[..., None]:
        def hook(*_: Any) -> None:
            raise refusal(
                f"a copy of the model still calls the original's {name or 'forward'}, "
                "through a lambda, a closure or a global variable",
                "reach every layer through the model that the step is given (self.layer)",
            )

        return hook

    with ExitStack() as stack:
        for name, module in model.named_modules():
            if any(True for _ in module.parameters(recurse=False)):
                stack.enter_context(module.register_forward_pre_hook(guard(name)))
        yield


class _DetachOnCopy(TorchFunctionMode):
    """``deepcopy`` refuses tensors that are part of a graph, such as a stored loss."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _copy(training: TrainingStep) -> nn.Module:
    values = [value for module in training.modules for value in vars(module).values()]
    shared = {id(v): found for v in values if (found := training.stand_in(v)) is not None}
    shared.update((id(generator), generator) for generator in training.generators)  # Are rewound.
    with _DetachOnCopy():
        try:
            return copy.deepcopy(training.model, dict(shared))
        except (TypeError, RuntimeError, pickle.PicklingError):
            pass
        # Some attribute cannot be copied: an open file, a lock. Copies share it, unless
        # they could write to it.
        layers = {id(module): module for module in training.modules}
        for value in values:
            try:
                copy.deepcopy(value, {**shared, **layers})
            except (TypeError, RuntimeError, pickle.PicklingError):
                shared[id(value)] = Sink() if is_writer(value) else value
        return copy.deepcopy(training.model, shared)
