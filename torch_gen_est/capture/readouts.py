"""Places inside a training step where the prediction and its target can be read or replaced."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.capture.batches import Layout
from torch_gen_est.capture.losses import LOSS_FUNCTIONS
from torch_gen_est.capture.replica import Replica
from torch_gen_est.capture.sites import Site, Sites

Visitor = Callable[[Tensor, Tensor], Tensor]
_SUBTRACTIONS = frozenset({torch.sub, torch.subtract, Tensor.sub, Tensor.subtract, Tensor.__sub__})
_PRODUCTS = frozenset({torch.mul, Tensor.mul, Tensor.__mul__})


class Readout(Protocol):
    def tap(self, replica: Replica, batch: Any, visit: Visitor) -> AbstractContextManager[Any]:
        """While open, the step goes on with ``visit(prediction, target)`` as its prediction."""

    def successors(self, survey: "Survey") -> "Sequence[Readout]":
        """Its like at the places that are new in a later survey."""

    def describe(self, replica: Replica) -> str: ...


@dataclass(frozen=True)
class Place:
    """One call to a function or a layer, as a survey found it.

    Attributes:
        shape: Of one row of the prediction there.
        surveyed: The sites of all calls to that function or layer in the survey.
    """

    site: Site
    shape: tuple[int, ...]
    surveyed: Collection[Site]


class _Search:
    """Looks for a place in one run of a step.

    A step may take another branch than it did in the survey. If it never comes to the place, a
    call that is new stands in for it, provided that there is no choice. That is known only once the
    step has ended, so such a call can be read but not replaced.
    """

    def __init__(self, place: Place, visit: Visitor) -> None:
        self._place, self._visit, self._sites = place, visit, Sites()
        self._found = False
        self._new: list[tuple[Tensor, Tensor]] = []

    def see(self, prediction: Any, target: Any) -> Any:
        """What the step should go on with as ``prediction``."""
        site, place = self._sites.here(), self._place
        if site == place.site:
            self._found = True
            return self._visit(prediction, target)
        tensors = isinstance(prediction, Tensor) and isinstance(target, Tensor)
        if tensors and site not in place.surveyed and prediction.shape[1:] == place.shape:
            self._new.append((prediction.clone(), target.clone()))
        return prediction

    def finish(self) -> None:
        if self._found or not self._new:
            return
        first, *rest = self._new
        if all(all(map(torch.equal, first, other)) for other in rest):
            self._visit(*first)


@dataclass(frozen=True)
class CallReadout:
    """The operands of a call to a loss function, or of a subtraction.

    Attributes:
        position: Which operand is the prediction.
    """

    function: Callable[..., Tensor]
    place: Place
    position: int

    @contextmanager
    def tap(self, replica: Replica, batch: Any, visit: Visitor) -> Iterator[None]:
        search = _Search(self.place, visit)

        def intercept(function: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
            if function is self.function and len(args) >= 2:
                args[self.position] = search.see(args[self.position], args[1 - self.position])

        with _Interceptor(intercept):
            yield
        search.finish()

    def successors(self, survey: "Survey") -> Sequence[Readout]:
        calls = [call for call, _ in survey.calls] + survey.other_calls + survey.differences
        new = [call for call in calls if call.place.site not in self.place.surveyed]
        return [call for call in new if call.function is self.function]

    def describe(self, replica: Replica) -> str:
        return f"the operands of the step's call to {self.function.__name__}"


@dataclass(frozen=True)
class LayerReadout:
    """A submodule's output, and a field of the batch."""

    module: int
    place: Place
    layout: Layout
    target: int

    @contextmanager
    def tap(self, replica: Replica, batch: Any, visit: Visitor) -> Iterator[None]:
        search, target = _Search(self.place, visit), self.layout.field(batch, self.target).clone()
        layer = replica.modules[self.module]
        with layer.register_forward_hook(lambda _, __, output: search.see(output, target)):
            yield
        search.finish()

    def successors(self, survey: "Survey") -> Sequence[Readout]:
        places = [place for module, place in survey.outputs if module == self.module]
        return [replace(self, place=p) for p in places if p.site not in self.place.surveyed]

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
        outputs: ``(module, place)`` of each trainable per-row output, the last first.
        broadcast: Whether a column of rows met a flat vector of rows.
    """

    rows: int
    calls: list[tuple[CallReadout, dict[str, Any]]] = field(default_factory=list)
    other_calls: list[CallReadout] = field(default_factory=list)
    differences: list[CallReadout] = field(default_factory=list)
    outputs: list[tuple[int, Place]] = field(default_factory=list)
    broadcast: bool = False
    _sites: dict[Any, Sites] = field(default_factory=lambda: defaultdict(Sites))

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
        sites = self._sites[function]
        site = sites.here()
        if not (self._per_row(args[0]) and self._per_row(args[1])):
            return
        if not (args[0].requires_grad or args[1].requires_grad):
            return
        self.broadcast |= {args[0].shape, args[1].shape} == {(self.rows,), (self.rows, 1)}
        position = int(not args[0].requires_grad)
        readout = CallReadout(function, Place(site, args[position].shape[1:], sites.seen), position)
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
