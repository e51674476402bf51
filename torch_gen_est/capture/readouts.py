"""Places inside a training step where the prediction and its target can be read or replaced."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.capture.batches import Layout
from torch_gen_est.capture.losses import LOSS_FUNCTIONS
from torch_gen_est.capture.replica import Replica

Visitor = Callable[[Tensor, Tensor], Tensor]
_SUBTRACTIONS = frozenset({torch.sub, torch.subtract, Tensor.sub, Tensor.subtract, Tensor.__sub__})
_PRODUCTS = frozenset({torch.mul, Tensor.mul, Tensor.__mul__})


class Readout(Protocol):
    def tap(self, replica: Replica, batch: Any, visit: Visitor) -> AbstractContextManager[Any]:
        """While open, the step goes on with ``visit(prediction, target)`` as its prediction."""

    def describe(self, replica: Replica) -> str: ...


@dataclass(frozen=True)
class CallReadout:
    """The operands of a call to a loss function, or of a subtraction.

    Attributes:
        ordinal: How many calls to that function come before it.
        position: Which operand is the prediction.
    """

    function: Callable[..., Tensor]
    ordinal: int
    position: int

    def tap(self, replica: Replica, batch: Any, visit: Visitor) -> AbstractContextManager[Any]:
        calls = 0

        def intercept(function: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
            nonlocal calls
            if function is self.function:
                if calls == self.ordinal:
                    args[self.position] = visit(args[self.position], args[1 - self.position])
                calls += 1

        return _Interceptor(intercept)

    def describe(self, replica: Replica) -> str:
        return f"the operands of the step's call to {self.function.__name__}"


@dataclass(frozen=True)
class LayerReadout:
    """A submodule's output, and a field of the batch."""

    module: int
    ordinal: int
    layout: Layout
    target: int

    def tap(self, replica: Replica, batch: Any, visit: Visitor) -> AbstractContextManager[Any]:
        target = self.layout.field(batch, self.target).clone()
        calls = 0

        def hook(module: Any, args: Any, output: Tensor) -> Tensor | None:
            nonlocal calls
            calls += 1
            return visit(output, target) if calls == self.ordinal + 1 else None

        return replica.modules[self.module].register_forward_hook(hook)

    def describe(self, replica: Replica) -> str:
        layer = replica.name(replica.modules[self.module])
        return f"the output of {layer} and {self.layout.name(self.target)}"


@dataclass
class Survey:
    """The candidate readouts in one run of a step on ``rows`` rows.

    Attributes:
        calls: Calls to known loss functions, with their options.
        other_calls: Calls to torch's other loss functions.
        differences: Subtractions of something constant from something trainable, the last first.
        outputs: ``(module, ordinal)`` of each trainable per-row output, the last first.
        broadcast: Whether a column of rows met a flat vector of rows.
    """

    rows: int
    calls: list[tuple[CallReadout, dict[str, Any]]] = field(default_factory=list)
    other_calls: list[CallReadout] = field(default_factory=list)
    differences: list[CallReadout] = field(default_factory=list)
    outputs: list[tuple[int, int]] = field(default_factory=list)
    broadcast: bool = False
    _counts: Counter[Any] = field(default_factory=Counter)

    @contextmanager
    def watching(self, replica: Replica) -> Iterator[None]:
        with ExitStack() as stack:
            for index, module in enumerate(replica.modules):
                stack.enter_context(module.register_forward_hook(self._output_hook(index)))
            stack.enter_context(_Interceptor(self._see_call))
            yield

    def _per_row(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.shape[:1] == (self.rows,)

    def _output_hook(self, index: int) -> Callable[..., None]:
        def hook(module: Any, args: Any, output: Any) -> None:
            if self._per_row(output) and output.requires_grad:
                self.outputs.insert(0, (index, self._counts[index]))
            self._counts[index] += 1

        return hook

    def _see_call(self, function: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
        is_loss = getattr(function, "__name__", "").endswith(("_loss", "kl_div"))
        if not (
            is_loss or any(function in kind for kind in (LOSS_FUNCTIONS, _SUBTRACTIONS, _PRODUCTS))
        ):
            return
        ordinal = self._counts[function]
        self._counts[function] += 1
        if len(args) < 2 or not (self._per_row(args[0]) and self._per_row(args[1])):
            return
        if not (args[0].requires_grad or args[1].requires_grad):
            return
        self.broadcast |= {args[0].shape, args[1].shape} == {(self.rows,), (self.rows, 1)}
        readout = CallReadout(function, ordinal, position=int(not args[0].requires_grad))
        if function in LOSS_FUNCTIONS:
            options = inspect.signature(function).bind(*args, **kwargs).arguments
            self.calls.append((readout, dict(list(options.items())[2:])))
        elif is_loss:
            self.other_calls.append(readout)
        elif function in _SUBTRACTIONS and args[0].requires_grad != args[1].requires_grad:
            self.differences.insert(0, readout)


class _Interceptor(TorchFunctionMode):
    """Shows every torch call to a function that may edit its positional arguments."""

    def __init__(self, intercept: Callable[[Any, list[Any], dict[str, Any]], None]) -> None:
        super().__init__()
        self._intercept = intercept

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = list(args), kwargs or {}
        self._intercept(func, args, kwargs)
        return func(*args, **kwargs)
