"""Recording the kernels of one call, to run them again without the Python in between.

On a small model, most of a stacked step's time goes to Python, ``vmap`` and autograd. A trace
listens below all three, where only kernels are left. ``program.py`` turns it into a function.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.nest import map_tensors, tensors_in
from torch_gen_est.base.private import DispatchMode, written
from torch_gen_est.tracing.program import (
    DISCARDED,
    Call,
    Compiler,
    Program,
    Variable,
    View,
    names_in,
    without_unused,
)

aten = torch.ops.aten


class UntraceableError(Exception):
    """The call cannot be replayed from a trace. The message says why."""


def trace(
    function: Callable[[Sequence[Tensor]], Sequence[Tensor | None]], inputs: Sequence[Tensor]
) -> Program:
    """Call ``function(inputs)``, and return a program that repeats it on like tensors."""
    with Trace(inputs) as recording:
        outputs = function(inputs)
    return recording.compile(outputs)


class Trace(DispatchMode):
    """A context manager that records each kernel that makes or changes a tensor.

    Every block of memory, whether an input or a kernel's result, becomes a *variable*. Operations
    that only make a view, such as a transpose or a slice, are not recorded. Each operand is noted
    as a view of its variable instead, so that a chain of views is replayed in one operation.

    A trace knows only what this one call did. Later inputs must have the shapes and strides of
    ``inputs``. Every Python number is frozen, as is any other tensor that the call read. It is for
    the caller to notice when the call would do something else.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._calls: list[Call] = []
        self._variables: dict[str, Variable] = {}
        self._name_at_address: dict[int, str] = {}
        # Once a variable's memory is freed, its address may be given to any other tensor.
        self._memory: dict[str, weakref.ref[Any]] = {}
        self._inputs = [self._define(tensor, varies=True) for tensor in inputs]
        self._read_at: int | None = None  # After so many calls, Python first read a varying value.
        self._problem: str | None = None  # What has happened that cannot be replayed.
        if len(self._name_at_address) < sum(1 for tensor in inputs if tensor.numel()):
            self._problem = "some weights share their memory"  # Variables are known by address.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is aten.lift_fresh.default:
            # This is a literal, as from torch.tensor(). The step may go on to change it in place,
            # so each replay needs a copy of its own.
            func = aten.clone.default
        if torch.Tag.inplace_view in func.tags:
            # A change of shape or strides shows in the next operand's view. New memory does not.
            if "resize" in func.name() or "set_" in func.name():
                self._problem = "the step resizes a tensor in place"
            return func(*args, **kwargs)
        if _multiplies_by_one(func, args):
            # vmap multiplies each linear layer's bias by one before adding it. A view is free.
            return aten.alias.default(args[0])
        return self._run_and_record(func, args, kwargs)

    def compile(self, outputs: Sequence[Tensor | None]) -> Program:
        """Make the program that computes ``outputs`` from new inputs. Call this only once."""
        views = self._as_views(list(outputs))
        calls = without_unused(self._calls, [*self._inputs, *names_in(views)])
        problems = [self._problem, *(call.problem for call in calls)]
        if self._read_at is not None and set(calls).intersection(self._calls[self._read_at :]):
            problems.append("the step reads a tensor's value, and may branch on it")
        if problem := next(filter(None, problems), None):
            raise UntraceableError(problem)
        return Compiler(self._inputs, self._variables).compile(calls, outputs, views)

    def _run_and_record(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Run an operation, and record it unless all it does is return views of its operands."""
        operands = self._as_views(list(args))
        options = self._as_views(kwargs) if kwargs else {}
        writes = names_in(self._as_views(written(func, args, kwargs)))

        result = func(*args, **kwargs)
        returns_several = isinstance(result, list | tuple)
        parts = list(result) if returns_several else [result]
        given = {_address(tensor) for tensor in tensors_in([*args, *kwargs.values()])}
        is_new = [isinstance(part, Tensor) and _address(part) not in given for part in parts]
        read = names_in([*operands, *options.values()])
        varies = any(self._variables[name].tensor is None for name in read)
        if not writes and not any(is_new):
            if varies and self._read_at is None and isinstance(result, int | float):
                self._read_at = len(self._calls)
            return result

        names = [
            self._define(part, varies) if new else DISCARDED
            for part, new in zip(parts, is_new, strict=True)
        ]
        problem = why_not_replayable(func, args, kwargs)
        self._calls.append(Call(func, operands, options, names, returns_several, writes, problem))
        return result

    def _define(self, tensor: Tensor, varies: bool) -> str:
        """Make a variable of a tensor's memory, and return its name.

        Args:
            varies: Whether the tensor is an input, or is computed from one.
        """
        name = f"v{len(self._variables)}"
        self._variables[name] = Variable(
            View.of(name, tensor), tensor.dtype, None if varies else tensor
        )
        self._memory[name] = weakref.ref(_memory_of(tensor))
        if tensor.numel():  # An empty tensor has no address of its own.
            self._name_at_address[_address(tensor)] = name
        return name

    def _as_views(self, nest: Any) -> Any:
        """The nest, with a view in place of each tensor that lies in a variable's memory."""
        return map_tensors(self._as_view, nest)

    def _as_view(self, tensor: Tensor) -> View | Tensor:
        name = self._name_at_address.get(_address(tensor))
        if name is None or self._memory[name]() is None:
            return tensor
        # A view holds sizes and strides. It cannot express another dtype, or a conjugation.
        if tensor.dtype != self._variables[name].dtype or tensor.is_complex():
            self._problem = "the step uses complex numbers, or views a tensor as another type"
        return View.of(name, tensor)


def _multiplies_by_one(func: Any, args: Sequence[Any]) -> bool:
    """Whether the operation multiplies a floating-point tensor by the integer 1."""
    if func is not aten.mul.Scalar:
        return False
    return type(args[1]) is int and args[1] == 1 and args[0].is_floating_point()


def why_not_replayable(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> str | None:
    """Why this kernel cannot be run again on other values, or None if it can."""
    # The views have fixed sizes. Indexing has a fixed size too, unless it is by a mask.
    has_fixed_shape = torch.Tag.dynamic_output_shape not in func.tags
    if func is aten.index.Tensor:
        has_fixed_shape = all(i.dtype in (torch.int64, torch.int32) for i in tensors_in(args[1]))
    if not has_fixed_shape:
        return "the shape of a tensor in the step depends on its values"
    # A replay restores only torch's global generators, so it would change the user's later draws.
    if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
        return "the step draws from a generator other than torch's own"
    return None


def _memory_of(tensor: Tensor) -> object:
    """An object that lives for as long as the tensor's :func:`_address` is taken."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _address(tensor: Tensor) -> int:
    """A number that a tensor shares with its views. A sparse tensor has no single storage."""
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)
