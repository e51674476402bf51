"""A private copy of the user's model, on which the user's own step can be run."""

import copy
import pickle
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from types import CellType, FunctionType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torchmetrics import Metric

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.errors import refusal
from torch_gen_est.base.private import is_compiled, own_buffers, uncompiled
from torch_gen_est.replica.context import HookValue, StepContext, slots_of
from torch_gen_est.replica.inert import Sink, is_writer
from torch_gen_est.replica.step import TrainingStep

STEP = UsersCode(
    "repeating the training step on a copy of the model, for some of the rows,",
    "make the step work for a batch of any size, on a deepcopy of the model; the traceback above "
    "shows where it failed",
)
_COPYING = UsersCode("copying the model", "make copy.deepcopy(model) work")
_UNCOPYABLE = (TypeError, RuntimeError, pickle.PicklingError)


class ModelCopy:
    """Nothing done to it reaches the user's model, metrics or logs."""

    def __init__(self, training: TrainingStep) -> None:
        self.training = training
        self.module = duplicate(training, training.stand_in)
        self.modules = list(self.module.modules())
        self.parameters = list(self.module.parameters())
        for module in self.modules:
            if isinstance(module, Metric):
                keep_local(module)
        training.disarm(self.module)
        self._handed: dict[tuple[int, Any], HookValue] = {}
        self._lists = [
            (own, name)
            for own in map(vars, self.modules)
            for name, value in own.items()
            if type(value) is list
        ]

    def tensors(self) -> list[Tensor]:
        return tensors_of(self.parameters, self.modules)

    @torch.no_grad()
    def load_weights(self) -> None:
        """Take on the user's current weights and buffers."""
        for mine, theirs in zip(self.parameters, self.training.parameters, strict=True):
            mine.copy_(theirs)
        for module, original in zip(self.modules, self.training.modules, strict=True):
            for name, buffer in own_buffers(original):
                setattr(module, name, buffer.detach().clone())

    def loss(self, batch: Any, context: StepContext, evaluate: bool = False) -> Tensor | None:
        """Run the user's step as in ``context``; as on held-out rows if ``evaluate``."""
        training = self.training
        self.enter(context)
        lists = [(own, n, len(own[n])) for own, n in self._lists if type(own.get(n)) is list]
        try:
            if not evaluate:
                with training.as_user(), STEP:
                    return training.loss(self.module, batch, context)
            evaluation = training.evaluation
            with (
                self.evaluating(evaluation.training),
                training.as_user(),
                evaluation.applied(),
                STEP,
            ):
                return training.loss(self.module, batch, context)
        finally:
            for own, name, length in lists:  # Steps append outputs that no one would clear.
                if type(own.get(name)) is list:
                    del own[name][length:]

    def deliver(self, batch: Any, context: StepContext, evaluate: bool, edited: bool) -> Any:
        """A batch from the loader, through this copy's hooks."""
        training, hooked = self.training, self.training.delivers or edited
        if hooked:
            self.enter(context)
        with self.evaluating() if hooked and evaluate else nullcontext(), training.as_user():
            return training.deliver(self.module, batch, context, evaluate, edited)

    def enter(self, context: StepContext) -> None:
        """Take on the user's attributes."""
        for module, attributes in zip(self.modules, context.attributes, strict=True):
            own = vars(module)
            for name, value in attributes.items():
                if type(value) in _SETTERS:
                    _SETTERS[type(value)](own, name, value)
                elif type(value) is not HookValue:
                    own[name] = value
                elif self._handed.get((id(module), name)) is not value:
                    self._handed[id(module), name] = value
                    self._hand(own, name, value)
        for parameter, trainable in zip(self.parameters, context.trainable, strict=True):
            if parameter.requires_grad != trainable:
                parameter.requires_grad_(trainable)

    @contextmanager
    def evaluating(self, but: Collection[int] = ()) -> Iterator[None]:
        """Evaluation mode, on scratch buffers and attributes: held-out rows leave no trace."""
        attributes = [(own, dict(own)) for own in map(vars, self.modules)]
        kept = [(m, *named) for m in self.modules for named in own_buffers(m)]
        for module, name, buffer in kept:
            setattr(module, name, buffer.clone())
        written = [self.parameters[index] for index in self.training.written]
        weights = [parameter.detach().clone() for parameter in written]
        for index, (own, _) in enumerate(attributes):
            own["training"] = own["training"] and index in but
        vars(self.module)["train"] = lambda mode=True: self.module  # Some steps begin with it.
        try:
            yield
        finally:
            for parameter, weight in zip(written, weights, strict=True):
                parameter.data.copy_(weight)
            for own, before in attributes:
                own.clear()
                own.update(before)
            for module, name, buffer in kept:
                setattr(module, name, buffer)

    def snapshot(self) -> dict[str, Any]:
        return snapshot(self.module)

    def name(self, module: nn.Module) -> str:
        """How the user knows one of this copy's layers."""
        name = next(name for name, candidate in self.module.named_modules() if candidate is module)
        return f"{name or 'the model'} ({type(module).__name__})"

    def memo(self) -> dict[int, Any]:
        """For ``deepcopy``: what this copy has in place of the user's layers and parameters."""
        theirs = *self.training.modules, *self.training.parameters
        return dict(zip(map(id, theirs), (*self.modules, *self.parameters), strict=True))

    def _hand(self, own: dict[str, Any], name: Any, handed: HookValue) -> None:
        if handed.owner is None:
            own[name] = self._own(handed.value)
            return
        slots: Any = own
        with suppress(LookupError, TypeError):  # The step has rebuilt this copy's container.
            for key in name[:-1]:
                slots = slots_of(owner := slots[key])
            if owner is not handed.owner:  # What cannot be copied is shared with the user.
                slots[name[-1]] = self._own(handed.value)

    def _own(self, value: Any) -> Any:
        if (found := self.training.stand_in(value)) is not None:
            return found
        if type(value) is FunctionType:
            return _rebound(value, self.memo())
        with suppress(*_UNCOPYABLE), _DetachOnCopy():
            return copy.deepcopy(value, self.memo())
        return Sink() if is_writer(value) else value


def _rebound(function: Any, memo: dict[int, Any]) -> Any:
    """A closure over the user's layers must call a copy's."""
    cells = list(function.__closure__ or ())
    for place, cell in enumerate(cells):
        with suppress(KeyError, ValueError):  # Something else, or nothing yet.
            cells[place] = CellType(memo[id(cell.cell_contents)])
    own = FunctionType(function.__code__, function.__globals__, closure=tuple(cells))
    own.__defaults__, own.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    vars(own).update(vars(function))
    return own


def tensors_of(parameters: Sequence[Tensor], modules: Sequence[nn.Module]) -> list[Tensor]:
    """The parameters and the dense buffers, in an order that all copies share."""
    buffers = modules[0].buffers() if modules else ()
    return [*parameters, *(buffer for buffer in buffers if buffer.layout == torch.strided)]


def snapshot(module: nn.Module) -> dict[str, Any]:
    """A ``state_dict`` that later training leaves alone."""
    state = module.state_dict().items()
    return {name: v.clone() if isinstance(v, Tensor) else copy.deepcopy(v) for name, v in state}


def keep_local(metric: Metric) -> None:
    """Stop a metric from talking to other ranks, which do not call it in step with us."""
    metric.distributed_available_fn = _never


def _never() -> bool:
    return False


def _set_items(own: dict[str, Any], name: str, items: dict[Any, Any]) -> None:
    own[name] = copy.copy(own[name]) if isinstance(own.get(name), dict) else {}
    own[name].update(items)


def _set_list(own: dict[str, Any], name: str, items: list[Any]) -> None:
    own[name] = list(items)


def _set_fields(own: dict[str, Any], name: str, record: SimpleNamespace) -> None:
    own[name] = copy.copy(own[name] if hasattr(own.get(name), "__dict__") else record)
    vars(own[name]).update(vars(record))


_SETTERS: dict[type, Callable[[dict[str, Any], str, Any], None]] = {
    dict: _set_items,
    list: _set_list,
    SimpleNamespace: _set_fields,
}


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


def duplicate(training: TrainingStep, stand_in: Callable[[object], object | None]) -> nn.Module:
    """A deep copy of the model that runs its own weights, uncompiled."""
    values = [value for module in training.modules for value in vars(module).values()]
    shared = {id(value): found for value in values if (found := stand_in(value)) is not None}
    shared.update((id(generator), generator) for generator in training.generators)  # Are rewound.
    with _DetachOnCopy(), _COPYING:
        try:
            model = copy.deepcopy(training.model, memo := dict(shared))
        except _UNCOPYABLE:
            # Some attribute cannot be copied: an open file, a lock. Copies share it, unless
            # they could write to it.
            layers = {id(module): module for module in training.modules}
            for value in values:
                try:
                    copy.deepcopy(value, {**shared, **layers})
                except _UNCOPYABLE:
                    shared[id(value)] = Sink() if is_writer(value) else value
            model = copy.deepcopy(training.model, memo := shared)
        for own in map(vars, model.modules()) if training.compiled else ():
            for name, value in own.items():
                if is_compiled(value) and not isinstance(value, nn.Module):
                    own[name] = copy.deepcopy(uncompiled(value), memo)
    return model


class _DetachOnCopy(TorchFunctionMode):
    """``deepcopy`` refuses tensors that are part of a graph, such as a stored loss."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
