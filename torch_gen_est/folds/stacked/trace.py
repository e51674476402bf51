"""Recording the kernels of one call, to run them again without the Python in between."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.nest import map_tensors
from torch_gen_est.base.private import DispatchMode, written

aten = torch.ops.aten
# These take the same arguments under their public names, which dispatch twice as fast.
_PUBLIC = {
    *(
        getattr(aten, name).default
        for name in ("baddbmm", "bmm", "mm", "relu", "tanh", "sigmoid", "neg", "exp")
    ),
    *(getattr(aten, name).Tensor for name in ("add", "sub", "mul", "div")),
    *(aten.sum.dim_IntList, aten.mean.dim, aten.mul.Scalar, aten.div.Scalar),
}
_LARGEST_FROZEN = 1 << 16  # A larger tensor is data, which no schedule sets.
_UNTRACEABLE = {torch.Tag.dynamic_output_shape}


class _View(NamedTuple):
    """A tensor, as a part of the variable whose memory it is in."""

    name: str
    size: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int

    def turned(self) -> "_View":
        (*size, a, b), (*stride, c, d) = self.size, self.stride
        return self._replace(size=(*size, b, a), stride=(*stride, d, c))


@dataclass
class _Call:
    operation: Any
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[str]
    single: bool
    writes: list[str]


class Program(NamedTuple):
    """``run(inputs)`` gives the outputs, contiguous. ``random`` says that it draws from torch."""

    run: Callable[[Sequence[Tensor]], list[Any]]
    random: bool


class Trace(DispatchMode):
    """Views are not recorded: each operand is cut from its memory in one move, when it is used.

    Later inputs must have the shapes and strides of these. Every Python number is frozen, as is any
    other tensor that the call read.

    Attributes:
        sound: False once something happened that cannot be replayed.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.sound, self.random = True, False
        self._calls: list[_Call] = []
        self._names: dict[int, str] = {}
        self._variables: dict[str, tuple[_View, Tensor]] = {}  # Held, so no address is used twice.
        self._scope: dict[str, Any] = {}
        self._inputs = [self._define(tensor) for tensor in inputs]
        self.sound = len(self._names) == sum(1 for tensor in inputs if tensor.numel())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is aten.lift_fresh.default:  # A literal, which the step may then edit.
            func = aten.clone.default
        if torch.Tag.inplace_view in func.tags:
            self.sound &= "resize" not in func.name() and "set_" not in func.name()
            return func(*args, **kwargs)
        if (
            func is aten.mul.Scalar
            and type(args[1]) is int
            and args[1] == 1
            and args[0].is_floating_point()
        ):
            return aten.alias.default(
                args[0]
            )  # vmap multiplies each bias by one, on the way to a sum.
        operands = [self._operand(value) for value in args]
        options = {name: self._operand(value) for name, value in kwargs.items()}
        result = func(*args, **kwargs)
        targets = _views([self._operand(value) for value in written(func, args, kwargs)])
        parts = list(result) if isinstance(result, list | tuple) else [result]
        known = {_address(tensor) for tensor in _tensors((args, list(kwargs.values())))}
        new = [isinstance(part, Tensor) and _address(part) not in known for part in parts]
        if targets or any(new):
            # A generator of the user's own must be drawn from only where that is undone.
            own = any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values()))
            self.sound &= not (own or _UNTRACEABLE.intersection(func.tags))
            self.random |= torch.Tag.nondeterministic_seeded in func.tags
            names = [self._define(p) if fresh else "_" for p, fresh in zip(parts, new, strict=True)]
            single, writes = not isinstance(result, list | tuple), [view.name for view in targets]
            self._calls.append(_Call(func, operands, options, names, single, writes))
        return result

    def compile(self, outputs: Sequence[Tensor | None]) -> Program:
        views = [self._operand(output) for output in outputs]
        calls = self._varying(self._needed(views))
        uses = [view.name for call in calls for view in _views([call.args, call.kwargs])]
        makers = {call.results[0]: call for call in calls if call.results}
        for call in [call for call in calls if call.operation is aten.add.Tensor]:
            if product := self._fuse(
                call, makers, [*uses, *(view.name for view in _views(views))], calls
            ):
                calls = [other for other in calls if other is not product]
        returned = []
        for view, output in zip(views, outputs, strict=True):
            alone = (
                isinstance(view, _View) and [v.name for v in _views(views)].count(view.name) == 1
            )
            maker = makers.get(view.name) if alone else None
            if output is None or (maker and output.is_contiguous()):
                returned.append(self._source(view))
            elif maker and view.name not in uses and self._turn(maker, view):
                returned.append(view.name)
            else:
                returned.append(f"{self._source(view)}.clone(memory_format=_contiguous)")
        lines = ["def run(inputs):", f"    {''.join(name + ', ' for name in self._inputs)}= inputs"]
        for call in calls:
            operation = call.operation
            function = (
                getattr(torch, operation.overloadpacket.__name__)
                if operation in _PUBLIC
                else operation
            )
            given = [*map(self._source, call.args)]
            given += [f"{name}={self._source(value)}" for name, value in call.kwargs.items()]
            left = ", ".join(call.results) + ("" if call.single else ",") if call.results else "_"
            lines.append(f"    {left} = {self._constant(function)}({', '.join(given)})")
        lines.append(f"    return [{', '.join(returned)}]")
        scope = {**self._scope, "_contiguous": torch.contiguous_format}
        exec("\n".join(lines), scope)  # The text holds only our own names and integers.
        return Program(scope.pop("run"), self.random)

    def _needed(self, outputs: list[Any]) -> list[_Call]:
        """Random draws stay, so that later ones are as they would be without the trace."""
        live, calls = {*self._inputs, *(view.name for view in _views(outputs))}, []
        for call in reversed(self._calls):
            draws = torch.Tag.nondeterministic_seeded in call.operation.tags
            if draws or live.intersection((*call.results, *call.writes)):
                live.update(view.name for view in _views([call.args, call.kwargs]))
                calls.append(call)
        return calls[::-1]

    def _varying(self, calls: list[_Call]) -> list[_Call]:
        """What depends on no input is computed once, and that was while recording."""
        varying, kept = {*self._inputs, *(name for call in calls for name in call.writes)}, []
        for call in calls:
            reads = (view.name for view in _views([call.args, call.kwargs]))
            draws = torch.Tag.nondeterministic_seeded in call.operation.tags
            if draws or varying.intersection((*reads, *call.results)):
                varying.update(call.results)
                kept.append(call)
            else:
                self._scope.update(
                    {n: self._variables[n][1].detach() for n in call.results if n != "_"}
                )
        return kept

    def _fuse(
        self, total: _Call, makers: dict[str, _Call], uses: list[str], calls: list[_Call]
    ) -> _Call | None:
        """Add a bias inside the product just before it. Returns that product, now needless."""
        if len(views := _views(total.args)) != 2 or total.kwargs or len(total.args) > 2:
            return None
        result = self._variables[total.results[0]]
        for bias, view in (views, views[::-1]):
            product = makers.get(view.name)
            if (
                not product
                or product.operation is not aten.bmm.default
                or uses.count(view.name) > 1
            ):
                continue
            whole, tensor = self._variables[view.name]
            adjacent = any(a is product and b is total for a, b in pairwise(calls))
            alike = _same(result[0], whole) and self._variables[bias.name][1].dtype == tensor.dtype
            if adjacent and alike and _same(view, whole):
                total.operation, total.args = aten.baddbmm.default, [bias, *product.args]
                return product
        return None

    def _turn(self, maker: _Call, view: _View) -> bool:
        """Have a product come out transposed, as a weight's gradient is wanted, with no copy."""
        whole = self._variables[view.name][0]
        if maker.operation is not aten.bmm.default or len(_views(maker.args)) < 2:
            return False
        if not _same(view, whole.turned()):
            return False
        maker.args = [operand.turned() for operand in reversed(maker.args)]
        return True

    def _define(self, tensor: Tensor) -> str:
        name = f"v{len(self._variables)}"
        view = _View(name, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))
        self._variables[name] = view, tensor
        if tensor.numel():
            self._names[_address(tensor)] = name
        return name

    def _operand(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._operand(part) for part in value]
        if not isinstance(value, Tensor) or (name := self._names.get(_address(value))) is None:
            return value
        self.sound &= value.dtype == self._variables[name][1].dtype and not value.is_complex()
        return _View(name, tuple(value.shape), value.stride(), int(value.storage_offset()))

    def _source(self, value: Any) -> str:
        if isinstance(value, _View):
            whole, name = self._variables[value.name][0], value.name
            if _same(value, whole):
                return name
            shift = value.offset - whole.offset
            offset = f", {name}.storage_offset() + {shift}" if shift else ""
            return f"{name}.as_strided({value.size}, {value.stride}{offset})"
        if isinstance(value, list) and _views(value):
            return f"[{', '.join(map(self._source, value))}]"
        return self._constant(value)

    def _constant(self, value: Any) -> str:
        self._scope[name := f"c{len(self._scope)}"] = map_tensors(_frozen, value)
        return name


def _frozen(tensor: Tensor) -> Tensor:
    return tensor.detach().clone() if tensor.numel() <= _LARGEST_FROZEN else tensor.detach()


def _same(first: _View, second: _View) -> bool:
    strides = zip(first.size, first.stride, second.stride, strict=False)
    alike = (first.size, first.offset) == (second.size, second.offset)
    return alike and all(size == 1 or one == other for size, one, other in strides)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)


def _views(nest: Any) -> list[_View]:
    if isinstance(nest, _View):
        return [nest]
    parts = nest.values() if isinstance(nest, dict) else nest if isinstance(nest, list) else ()
    return [view for part in parts for view in _views(part)]


def _tensors(nest: Any) -> list[Tensor]:
    if isinstance(nest, list | tuple):
        return [tensor for part in nest for tensor in _tensors(part)]
    return [nest] if isinstance(nest, Tensor) else []
