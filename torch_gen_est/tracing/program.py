"""Turning the kernels that a trace recorded into a Python function that replays them.

The function has one line for each kernel. Variables are named ``v0, v1, ...``, and constants,
which include the kernels themselves, ``c0, c1, ...``::

    def run(inputs):
        v0, v1, = inputs
        v2 = c0(v1, v0.as_strided((5, 8, 4), (32, 1, 8)))
        v3 = c1(v2)
        del v2
        return [v3]

On small tensors a kernel costs about the same whatever it computes, so each optimisation here
saves a call or makes one cheaper. On large tensors memory matters, so each variable is freed after
its last use.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.nest import map_tensors, walk

aten = torch.ops.aten

# The name for a kernel's result that is no new variable, such as that of an in-place operation.
DISCARDED = "_"
# These kernels take the same arguments as ``torch.<name>``, which dispatches twice as fast.
_HAS_PUBLIC_FUNCTION = {
    *(
        getattr(aten, name).default
        for name in ("baddbmm", "bmm", "mm", "relu", "tanh", "sigmoid", "neg", "exp")
    ),
    *(aten.addmm.default, aten.gather.default, aten.scatter_add.default, aten.where.self),
    *(aten.native_batch_norm.default, aten.ne.Scalar),
    *(getattr(aten, name).Tensor for name in ("add", "sub", "mul", "div")),
    *(aten.sum.dim_IntList, aten.mean.dim, aten.mul.Scalar, aten.div.Scalar),
}
# A constant tensor with up to this many entries is copied, in case a schedule changes it in place.
# A larger one is data, which no schedule sets, so the program shares it.
_LARGEST_FROZEN = 1 << 16
_NARROW = 16  # Outputs of a linear layer.


class View(NamedTuple):
    """A tensor, described as a part of the memory of the variable ``name``."""

    name: str
    size: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, name: str, tensor: Tensor) -> "View":
        return cls(name, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))

    def transposed(self) -> "View":
        """The view with its last two dimensions swapped."""
        return self._replace(size=_swap_last_two(self.size), stride=_swap_last_two(self.stride))

    def is_laid_out_like(self, other: "View") -> bool:
        """Whether both put each entry at the same position, whatever their variables."""
        if self.size != other.size or self.offset != other.offset:
            return False
        dimensions = zip(self.size, self.stride, other.stride, strict=True)
        return all(size == 1 or ours == theirs for size, ours, theirs in dimensions)


class Variable(NamedTuple):
    """A block of memory: an input of the traced call, or a result of one of its kernels.

    Attributes:
        whole: The layout that the tensor had when it became a variable.
        tensor: The tensor itself, unless it was computed from the inputs. Those are not held, as
            together they take far more memory than the call does.
    """

    whole: View
    dtype: torch.dtype
    tensor: Tensor | None


@dataclass(eq=False)
class Call:
    """One recorded kernel. Its arguments hold a :class:`View` in place of each variable's tensor.

    Attributes:
        results: For each value that it returns, the new variable's name or ``DISCARDED``.
        returns_several: Whether it returns a sequence of values.
        writes: The variables that it changes in place.
        problem: Why it cannot be run again on other values, if it cannot.
    """

    operation: Any
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[str]
    returns_several: bool
    writes: list[str]
    problem: str | None

    @property
    def reads(self) -> list[str]:
        """The variables among its arguments, each as often as it occurs."""
        return names_in([*self.args, *self.kwargs.values()])


class Program(NamedTuple):
    """A compiled trace.

    Attributes:
        run: Computes the outputs from the inputs. Each output is contiguous and shares its memory
            with nothing else, so the caller may change it in place.
        random: Whether ``run`` draws from torch's global generators.
        writes: The positions of the inputs that ``run`` changes in place.
    """

    run: Callable[[Sequence[Tensor]], list[Any]]
    random: bool
    writes: list[int]


class Compiler:
    """Optimises the calls of one trace, which it changes in place, and writes their function.

    Args:
        inputs: The names of the variables that are the function's inputs, in order.
        variables: All of the trace's variables, by name.
    """

    def __init__(self, inputs: list[str], variables: dict[str, Variable]) -> None:
        self._inputs = inputs
        self._variables = variables
        self._globals: dict[str, Any] = {}  # The function finds its constants here.

    def compile(
        self, calls: list[Call], outputs: Sequence[Tensor | None], views: list[Any]
    ) -> Program:
        """Make the program that runs ``calls`` and returns new values of ``outputs``.

        ``views`` is ``outputs`` with a :class:`View` in place of each variable's tensor.
        """
        calls = self._without_constant(calls)

        makers = {call.results[0]: call for call in calls if call.results}
        times_read = Counter(name for call in calls for name in call.reads)
        times_returned = Counter(names_in(views))
        calls = self._with_biases_fused(calls, makers, times_read + times_returned)

        returned = []
        for output, view in zip(outputs, views, strict=True):
            # An output has memory of its own if a call makes it anew and no other output is in it.
            is_unshared = isinstance(view, View) and times_returned[view.name] == 1
            maker = makers.get(view.name) if is_unshared else None
            if output is None or (maker and output.is_contiguous()):
                returned.append(self._expression(view))
            elif maker and not times_read[view.name] and self._can_transpose(maker, view):
                # As (AB)' = B'A', the product can come out transposed, which saves the copy below.
                maker.args = [operand.transposed() for operand in reversed(maker.args)]
                returned.append(view.name)
            else:
                returned.append(f"{self._expression(view)}.clone(memory_format=_contiguous)")
        function = self._function(calls, returned, set(times_returned))
        written = {name for call in calls for name in call.writes}
        writes = [position for position, name in enumerate(self._inputs) if name in written]
        return Program(function, any(may_draw(call.operation) for call in calls), writes)

    def _without_constant(self, calls: list[Call]) -> list[Call]:
        """Drop the calls that would give the same at each replay, and keep their recorded results.

        A variable that any call changes in place is not constant: each replay must make it anew.
        """
        varying = {*self._inputs, *(name for call in calls for name in call.writes)}
        kept = []
        for call in calls:
            if may_draw(call.operation) or varying.intersection((*call.reads, *call.results)):
                varying.update(call.results)
                kept.append(call)
                continue
            for name in call.results:
                if name != DISCARDED:
                    recorded = self._variables[name].tensor
                    assert recorded is not None
                    self._globals[name] = recorded.detach()
        return kept

    def _with_biases_fused(
        self, calls: list[Call], makers: dict[str, Call], times_used: Counter[str]
    ) -> list[Call]:
        """Merge each batched product and the addition of a bias to it into one ``baddbmm``.

        ``vmap`` splits every linear layer into those two kernels. They are merged only if they are
        neighbours, as a call between them could change the product's operands.
        """
        merged = set()
        for product, addition in pairwise(calls):
            if product.operation is not aten.bmm.default or not _is_plain_addition(addition):
                continue
            for bias, summand in (addition.args, addition.args[::-1]):
                is_only_use = makers.get(summand.name) is product and times_used[summand.name] == 1
                if is_only_use and self._can_fuse(bias, summand, addition):
                    addition.operation = aten.baddbmm.default
                    addition.args = [bias, *product.args]
                    merged.add(product)
                    break
        return [call for call in calls if call not in merged]

    def _can_fuse(self, bias: View, summand: View, addition: Call) -> bool:
        """Whether ``summand`` is a whole product, and the sum has its layout and its dtype."""
        product = self._variables[summand.name]
        total = self._variables[addition.results[0]]
        return (
            summand.is_laid_out_like(product.whole)
            and total.whole.is_laid_out_like(product.whole)
            and self._variables[bias.name].dtype == product.dtype
        )

    def _can_transpose(self, maker: Call, view: View) -> bool:
        """Whether ``view`` is the transpose of a product of two variables.

        The gradient of a linear layer's weight is one.
        """
        if maker.operation is not aten.bmm.default or len(names_in(maker.args)) < 2:
            return False
        return view.is_laid_out_like(self._variables[view.name].whole.transposed())

    def _function(
        self, calls: list[Call], returned: list[str], outputs: set[str]
    ) -> Callable[..., list[Any]]:
        """Define the function that makes ``calls`` and returns the expressions ``returned``.

        Args:
            outputs: The variables that those expressions read.
        """
        inputs = "".join(f"{name}, " for name in self._inputs)
        lines = ["def run(inputs):", f"    {inputs}= inputs"]
        for call, finished in zip(calls, _last_used(calls, outputs), strict=True):
            lines.append(f"    {self._statement(call)}")
            if finished:
                lines.append(f"    del {', '.join(finished)}")
        lines.append(f"    return [{', '.join(returned)}]")
        scope = {**self._globals, "_contiguous": torch.contiguous_format}
        exec("\n".join(lines), scope)  # The text holds only our own names and integers.
        # Left in its own globals, the function would form a cycle, which delays freeing them.
        return scope.pop("run")

    def _statement(self, call: Call) -> str:
        """The line of Python that makes one call."""
        function = call.operation
        if function is aten.baddbmm.default and not call.kwargs and _is_narrow(*call.args[1:]):
            function = _narrow_product
        elif function in _HAS_PUBLIC_FUNCTION:
            function = getattr(torch, function.overloadpacket.__name__)
        arguments = [self._expression(value) for value in call.args]
        arguments += [f"{name}={self._expression(value)}" for name, value in call.kwargs.items()]
        if not call.results:
            targets = DISCARDED
        elif call.returns_several:
            targets = ", ".join(call.results) + ","
        else:
            targets = call.results[0]
        return f"{targets} = {self._constant(function)}({', '.join(arguments)})"

    def _expression(self, value: Any) -> str:
        """The Python for an argument or an output: a view, a list with views, or a constant."""
        if isinstance(value, View):
            return self._view_expression(value)
        if isinstance(value, list | tuple) and names_in(value):
            return f"[{', '.join(map(self._expression, value))}]"
        return self._constant(value)

    def _view_expression(self, view: View) -> str:
        name = view.name
        whole = self._variables[name].whole
        if view.is_laid_out_like(whole):
            return name
        # The offset is relative, since a later input may start elsewhere in its storage.
        shift = view.offset - whole.offset
        offset = f", {name}.storage_offset() + {shift}" if shift else ""
        return f"{name}.as_strided({view.size}, {view.stride}{offset})"

    def _constant(self, value: Any) -> str:
        """Put a value among the function's globals, and return its name."""
        name = f"c{len(self._globals)}"
        self._globals[name] = map_tensors(_frozen, value)
        return name


def may_draw(operation: Any) -> bool:
    """Whether a kernel is random, or is a custom operator, which need not declare that it is."""
    is_custom = operation.namespace not in ("aten", "profiler", "prim")
    return is_custom or torch.Tag.nondeterministic_seeded in operation.tags


def without_unused(calls: Sequence[Any], needed: Iterable[Any]) -> list[Any]:
    """Drop the calls that affect none of the ``needed`` variables, such as those for the log.

    Random draws stay, so that later draws are what they would be without the trace.
    """
    wanted, kept = set(needed), []
    for call in reversed(calls):
        if may_draw(call.operation) or wanted.intersection((*call.results, *call.writes)):
            wanted.update(call.reads)
            kept.append(call)
    return kept[::-1]


def names_in(nest: Any) -> list[str]:
    """The variable of each :class:`View` in a nest."""
    return [leaf.name for _, leaf in walk(nest, is_leaf=_is_view) if _is_view(leaf)]


def _last_used(calls: list[Call], outputs: set[str]) -> list[list[str]]:
    """For each call, the results of it or of earlier calls that nothing needs after it."""
    to_free = {name for call in calls for name in call.results} - outputs
    finished = []
    for call in reversed(calls):
        names = to_free.intersection((*call.reads, *call.results))
        to_free -= names - {DISCARDED}  # That name is given anew by each call that uses it.
        finished.append(sorted(names))
    return finished[::-1]


def _is_view(value: Any) -> bool:
    return isinstance(value, View)


def _is_plain_addition(call: Call) -> bool:
    """Whether the call adds two variables' views, with no factor."""
    if call.operation is not aten.add.Tensor or call.kwargs:
        return False
    return len(call.args) == 2 and all(map(_is_view, call.args))


def _is_narrow(rows: Any, weight: Any) -> bool:
    """Whether a product takes many rows of many features to a few outputs."""
    if not (_is_view(rows) and _is_view(weight)):
        return False
    (length, features), outputs = rows.size[1:], weight.size[2]
    return 1 < outputs <= _NARROW and min(length, features) >= 2 * _NARROW


def _narrow_product(bias: Tensor, rows: Tensor, weight: Tensor) -> Tensor:
    """Do ``baddbmm`` transposed, which takes a third less time on the CPU if it is narrow."""
    if not rows.is_cpu or bias.ndim < 2:
        return torch.baddbmm(bias, rows, weight)
    return torch.baddbmm(bias.mT, weight.mT, rows.mT).mT.contiguous()


def _frozen(tensor: Tensor) -> Tensor:
    return tensor.detach().clone() if tensor.numel() <= _LARGEST_FROZEN else tensor.detach()


def _swap_last_two(numbers: tuple[int, ...]) -> tuple[int, ...]:
    return (*numbers[:-2], numbers[-1], numbers[-2])
