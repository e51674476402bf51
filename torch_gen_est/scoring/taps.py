"""Places inside a training step where the prediction and its target can be read or replaced."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout
from torch_gen_est.scoring.call_sites import Place, Search, Site, Sites, Visitor, same_values
from torch_gen_est.scoring.losses import LOSS_FUNCTIONS

_SUBTRACTIONS = frozenset({torch.sub, torch.subtract, Tensor.sub, Tensor.subtract, Tensor.__sub__})
_ELEMENTWISE = frozenset({F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss})
_PRODUCTS = frozenset({torch.mul, Tensor.mul, Tensor.__mul__})


class Tap(Protocol):
    def open(
        self, model_copy: ModelCopy, batch: Any, visit: Visitor
    ) -> AbstractContextManager[Any]:
        """While open, the step goes on with ``visit(prediction, target)`` as its prediction."""

    def successors(self, survey: "Survey") -> "Sequence[Tap]":
        """Its like at the places that are new in a later survey."""

    def describe(self, model_copy: ModelCopy) -> str: ...


@dataclass(frozen=True)
class CallTap:
    """The operands of a call to a loss function, or of a subtraction.

    Attributes:
        position: Which operand is the prediction.
        target: Reads the other operand from a batch, if it is simply one of its fields.
    """

    function: Callable[..., Tensor]
    place: Place
    position: int
    target: Callable[[Any], Tensor] | None

    @contextmanager
    def open(self, model_copy: ModelCopy, batch: Any, visit: Visitor) -> Iterator[None]:
        search, target = Search(self.place, visit), self.target(batch) if self.target else None

        def intercept(function: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
            if function is self.function and len(args) >= 2:
                args[self.position] = search.see(args[self.position], args[1 - self.position])

        with _Interceptor(intercept):
            yield
        if target is not None:
            search.finish(target)

    def successors(self, survey: "Survey") -> Sequence[Tap]:
        calls = [call for call, _ in survey.calls] + survey.other_calls + survey.differences
        new = [call for call in calls if call.place.site not in self.place.surveyed]
        return [call for call in new if call.function is self.function]

    def describe(self, model_copy: ModelCopy) -> str:
        return f"the operands of the step's call to {self.function.__name__}"


@dataclass(frozen=True)
class LayerTap:
    """A submodule's output, and a field of the batch."""

    module: int
    place: Place
    layout: Layout
    target: int

    @contextmanager
    def open(self, model_copy: ModelCopy, batch: Any, visit: Visitor) -> Iterator[None]:
        search, target = Search(self.place, visit), self.layout.field(batch, self.target).clone()
        layer = model_copy.modules[self.module]
        with layer.register_forward_hook(lambda _, __, output: search.see(output, target)):
            yield
        search.finish(target)

    def successors(self, survey: "Survey") -> Sequence[Tap]:
        places = [place for module, place in survey.outputs if module == self.module]
        return [replace(self, place=p) for p in places if p.site not in self.place.surveyed]

    def describe(self, model_copy: ModelCopy) -> str:
        layer = model_copy.name(model_copy.modules[self.module])
        return f"the output of {layer} and {self.layout.name(self.target)}"


@dataclass
class Survey:
    """The candidate taps in one run of a step on ``batch``, which has ``rows`` rows.

    Attributes:
        calls: Calls to known loss functions, with their options.
        other_calls: Calls to torch's other loss functions.
        differences: Subtractions of something constant from something trainable, the last first.
        outputs: ``(module, place)`` of each trainable per-row output, the last first.
        constant: The function and site of each such call that does not depend on the weights.
        broadcast: Whether a column of rows met a flat vector of rows, or any column a loss.
    """

    layout: Layout
    batch: Any
    rows: int
    calls: list[tuple[CallTap, dict[str, Any]]] = field(default_factory=list)
    other_calls: list[CallTap] = field(default_factory=list)
    differences: list[CallTap] = field(default_factory=list)
    outputs: list[tuple[int, Place]] = field(default_factory=list)
    constant: set[tuple[Any, Site]] = field(default_factory=set)
    broadcast: bool = False
    _sites: dict[Any, Sites] = field(default_factory=lambda: defaultdict(Sites))

    @contextmanager
    def watching(self, model_copy: ModelCopy) -> Iterator[None]:
        with ExitStack() as stack:
            for index, module in enumerate(model_copy.modules):
                stack.enter_context(module.register_forward_hook(self._output_hook(index)))
            stack.enter_context(_Interceptor(self._see_call))
            yield

    def _per_row(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.shape[:1] == (self.rows,)

    def _field_like(self, target: Tensor) -> Callable[[Any], Tensor] | None:
        fields = (partial(self.layout.field, index=i) for i in self.layout.tensor_fields())
        return next((read for read in fields if same_values(target, read(self.batch))), None)

    def _output_hook(self, index: int) -> Callable[..., None]:
        def hook(module: Any, args: Any, output: Any) -> None:
            sites = self._sites[index]
            site = sites.here()
            if self._per_row(output) and output.requires_grad:
                self.outputs.insert(0, (index, Place(site, output.shape[1:], sites.seen)))

        return hook

    def _see_call(self, function: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
        is_loss = getattr(function, "__name__", "").endswith(("_loss", "kl_div"))
        if not (
            is_loss or any(function in kind for kind in (LOSS_FUNCTIONS, _SUBTRACTIONS, _PRODUCTS))
        ):
            return
        if len(args) < 2:
            return
        shapes: list[Any] = sorted((getattr(part, "shape", ()) for part in args[:2]), key=len)
        if function in _ELEMENTWISE and len(shapes[0]) == 1 and shapes[0][0] > 1:
            self.broadcast |= shapes[1] == (*shapes[0], 1)
        sites = self._sites[function]
        site = sites.here()
        if not (self._per_row(args[0]) and self._per_row(args[1])):
            return
        if not (args[0].requires_grad or args[1].requires_grad):
            self.constant.add((function, site))
            return
        if args[0].requires_grad != args[1].requires_grad:  # A ranking loss pairs predictions.
            self.broadcast |= {args[0].shape, args[1].shape} == {(self.rows,), (self.rows, 1)}
        position = int(not args[0].requires_grad)
        place = Place(site, args[position].shape[1:], sites.seen)
        tap = CallTap(function, place, position, self._field_like(args[1 - position]))
        if function in LOSS_FUNCTIONS:
            options = inspect.signature(function).bind(*args, **kwargs).arguments
            self.calls.append((tap, dict(list(options.items())[2:])))
        elif is_loss:
            self.other_calls.append(tap)
        elif function in _SUBTRACTIONS and args[0].requires_grad != args[1].requires_grad:
            self.differences.insert(0, tap)


class _Interceptor(TorchFunctionMode):
    """Shows every torch call to a function that may edit its positional arguments."""

    def __init__(self, intercept: Callable[[Any, list[Any], dict[str, Any]], None]) -> None:
        super().__init__()
        self._intercept = intercept

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = list(args), kwargs or {}
        self._intercept(func, args, kwargs)
        return func(*args, **kwargs)
