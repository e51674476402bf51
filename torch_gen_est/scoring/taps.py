"""Reading or replacing the prediction in the middle of a training step.

A step returns one number, but a row's error needs that row's prediction and target. A *tap* is a
point inside the step at which both can be had: the operands of a torch call, or a layer's output
together with a field of the batch. A *survey* watches one run of the step and lists the candidates.
``probe/detect/`` chooses among them.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout
from torch_gen_est.scoring.call_sites import Place, Search, Site, Sites, Visitor, same_values
from torch_gen_est.scoring.losses import LOSS_FUNCTIONS

_SUBTRACTIONS = frozenset({torch.sub, torch.subtract, Tensor.sub, Tensor.subtract, Tensor.__sub__})
# A product is never a tap. It is watched because a loss written by hand can broadcast there.
_PRODUCTS = frozenset({torch.mul, Tensor.mul, Tensor.__mul__})
_WATCHED = LOSS_FUNCTIONS | _SUBTRACTIONS | _PRODUCTS
# These of LOSS_FUNCTIONS broadcast operands of different shapes. The others raise.
_BROADCASTING_LOSSES = frozenset({F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss})


class Tap(Protocol):
    """A point inside a step at which the prediction and its target are known."""

    def open(
        self, model_copy: ModelCopy, batch: Any, visit: Visitor
    ) -> AbstractContextManager[Any]:
        """A context in which to run the step once on ``batch``.

        At the tap, the step goes on with ``visit(prediction, target)`` as its prediction.
        """

    def successors(self, survey: "Survey") -> "Sequence[Tap]":
        """The taps on the same function or layer, at the sites that are new in a later survey."""

    def describe(self, model_copy: ModelCopy) -> str:
        """What the tap reads, in words for a message to the user."""


@dataclass(frozen=True)
class CallTap:
    """A tap on the first two operands of a call to a loss function, or of a subtraction.

    Attributes:
        position: Which of the two operands, 0 or 1, is the prediction.
        target: Reads the other operand from a batch, if it is simply one of the batch's fields.
            Without it, no other call can be a substitute for this one.
    """

    function: Callable[..., Tensor]
    place: Place
    position: int
    target: Callable[[Any], Tensor] | None

    @contextmanager
    def open(self, model_copy: ModelCopy, batch: Any, visit: Visitor) -> Iterator[None]:
        search = Search(self.place, visit)
        target = self.target(batch) if self.target else None

        def intercept(function: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
            if function is self.function and len(args) >= 2:
                args[self.position] = search.see(args[self.position], args[1 - self.position])

        with _Interceptor(intercept):
            yield
        if target is not None:
            search.finish(target)

    def successors(self, survey: "Survey") -> Sequence[Tap]:
        return [
            tap
            for tap in (*survey.loss_taps(), *survey.differences)
            if tap.function is self.function and tap.place.site not in self.place.surveyed
        ]

    def describe(self, model_copy: ModelCopy) -> str:
        return f"the operands of the step's call to {self.function.__name__}"


@dataclass(frozen=True)
class LayerTap:
    """A tap that takes a submodule's output as the prediction, and a batch's field as the target.

    Attributes:
        module: The submodule's index in ``ModelCopy.modules``.
        target: The field's index in ``layout``.
    """

    module: int
    place: Place
    layout: Layout
    target: int

    @contextmanager
    def open(self, model_copy: ModelCopy, batch: Any, visit: Visitor) -> Iterator[None]:
        search = Search(self.place, visit)
        target = self.layout.field(batch, self.target).clone()  # The step may change its batch.

        def hook(module: Any, args: Any, output: Any) -> Any:
            return search.see(output, target)

        with model_copy.modules[self.module].register_forward_hook(hook):
            yield
        search.finish(target)

    def successors(self, survey: "Survey") -> Sequence[Tap]:
        return [
            replace(self, place=output.place)
            for output in survey.outputs
            if output.module == self.module and output.place.site not in self.place.surveyed
        ]

    def describe(self, model_copy: ModelCopy) -> str:
        layer = model_copy.name(model_copy.modules[self.module])
        return f"the output of {layer} and {self.layout.name(self.target)}"


class LossCall(NamedTuple):
    """A call to one of ``LOSS_FUNCTIONS``, and its arguments after the first two, by name."""

    tap: CallTap
    options: dict[str, Any]


class LayerOutput(NamedTuple):
    """One call to the submodule with the index ``module``."""

    module: int
    place: Place


@dataclass
class Survey:
    """The candidate taps in one run of a step on ``batch``, which has ``rows`` rows.

    A candidate's tensors have one entry per row, and its prediction depends on the weights.

    Attributes:
        calls: The calls to the loss functions that we know.
        other_calls: The calls to torch's other loss functions.
        differences: The subtractions in which just one side depends on the weights, the last first.
        outputs: The outputs of submodules, the last first.
        constant: The function and site of each call that would be a candidate if it depended on
            the weights, such as the loss of a baseline.
        broadcast: Whether the step combined a column ``(m, 1)`` with a vector ``(m,)``, in a way
            that compares every prediction with every target.
    """

    layout: Layout
    batch: Any
    rows: int
    calls: list[LossCall] = field(default_factory=list)
    other_calls: list[CallTap] = field(default_factory=list)
    differences: list[CallTap] = field(default_factory=list)
    outputs: list[LayerOutput] = field(default_factory=list)
    constant: set[tuple[Any, Site]] = field(default_factory=set)
    broadcast: bool = False
    # The key is a function, or the index of a submodule.
    _sites: dict[Any, Sites] = field(default_factory=lambda: defaultdict(Sites))

    @contextmanager
    def watching(self, model_copy: ModelCopy) -> Iterator[None]:
        """A context in which to run the step once, to fill in the survey."""
        with ExitStack() as stack:
            for index, module in enumerate(model_copy.modules):
                stack.enter_context(module.register_forward_hook(partial(self._see_output, index)))
            stack.enter_context(_Interceptor(self._see_call))
            yield

    def loss_taps(self) -> list[CallTap]:
        """The taps on all calls to loss functions, those that we know first."""
        return [call.tap for call in self.calls] + self.other_calls

    def _see_output(self, index: int, module: Any, args: Any, output: Any) -> None:
        sites = self._sites[index]
        site = sites.here()
        if self._is_per_row(output) and output.requires_grad:
            self.outputs.insert(0, LayerOutput(index, Place(site, output.shape[1:], sites.seen)))

    def _see_call(self, function: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
        """Note one torch call: as a candidate tap, as a constant call, or as a broadcast."""
        is_loss = getattr(function, "__name__", "").endswith(("_loss", "kl_div"))
        if not (is_loss or function in _WATCHED) or len(args) < 2:
            return
        first, second = args[:2]
        if function in _BROADCASTING_LOSSES and _are_column_and_vector(first, second):
            self.broadcast = True

        # Every call is counted, candidate or not, because a later search counts them all too.
        sites = self._sites[function]
        site = sites.here()
        if not (self._is_per_row(first) and self._is_per_row(second)):
            return
        if not (first.requires_grad or second.requires_grad):
            self.constant.add((function, site))
            return

        # If both sides depend on the weights, a broadcast may be meant, as in a ranking loss.
        has_constant_side = first.requires_grad != second.requires_grad
        if has_constant_side and {first.shape, second.shape} == {(self.rows,), (self.rows, 1)}:
            self.broadcast = True

        position = 0 if first.requires_grad else 1
        place = Place(site, args[position].shape[1:], sites.seen)
        tap = CallTap(function, place, position, self._field_reader(args[1 - position]))
        if function in LOSS_FUNCTIONS:
            arguments = inspect.signature(function).bind(*args, **kwargs).arguments
            self.calls.append(LossCall(tap, options=dict(list(arguments.items())[2:])))
        elif is_loss:
            self.other_calls.append(tap)
        elif function in _SUBTRACTIONS and has_constant_side:
            self.differences.insert(0, tap)

    def _is_per_row(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.shape[:1] == (self.rows,)

    def _field_reader(self, target: Tensor) -> Callable[[Any], Tensor] | None:
        """A function that reads from any batch the field that equals ``target`` in this one."""
        for index in self.layout.tensor_fields():
            read = partial(self.layout.field, index=index)
            if same_values(target, read(self.batch)):
                return read
        return None


def _are_column_and_vector(first: Any, second: Any) -> bool:
    """Whether the shapes are ``(m, 1)`` and ``(m,)``, in either order, for some ``m > 1``."""
    shapes: list[Any] = [getattr(operand, "shape", ()) for operand in (first, second)]
    vector, column = sorted(shapes, key=len)
    return len(vector) == 1 and vector[0] > 1 and column == (vector[0], 1)


class _Interceptor(TorchFunctionMode):
    """Shows every torch call to ``intercept``, which may replace its positional arguments."""

    def __init__(self, intercept: Callable[[Any, list[Any], dict[str, Any]], None]) -> None:
        super().__init__()
        self._intercept = intercept

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = list(args)
        kwargs = kwargs or {}
        self._intercept(func, args, kwargs)
        return func(*args, **kwargs)
