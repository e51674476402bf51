"""Running one recorded call on many sets of inputs at once.

The user's step is recorded as it is, on one set of weights. Only the kernels that lead to its
outputs are kept, so ``.item()``, metrics and NumPy for the log drop out. What is left runs under
``torch.vmap``, and ``trace.py`` records that in turn.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.nest import map_tensors, tensors_in
from torch_gen_est.base.private import DispatchMode, written
from torch_gen_est.tracing.program import without_unused
from torch_gen_est.tracing.trace import UntraceableError, why_not_replayable

aten = torch.ops.aten
# Under vmap a tensor may have other strides than it had, which ``view`` would reject.
_VIEWS = (aten.view.default, aten._unsafe_view.default)


class _Slot:
    """Stands for a tensor in a recorded call: the memory that it lies in, and how it lies there."""

    def __init__(self, tensor: Tensor) -> None:
        self.memory = tensor.untyped_storage().data_ptr()
        self.key = self.memory, tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


class _Kernel(NamedTuple):
    """One recorded kernel. ``reads``, ``results`` and ``writes`` are blocks of memory."""

    operation: Any
    args: Any
    kwargs: dict[str, Any]
    slots: list[_Slot]
    reads: list[int]
    results: list[int]
    writes: list[int]
    problem: str | None


class Recording(DispatchMode):
    """A context manager that records every kernel, views included, of a call on ``inputs``."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._inputs = list(map(_Slot, inputs))
        self._kernels: list[_Kernel] = []
        # While a block of memory lives, no other can get its address. Holding the tensors instead
        # would make autograd copy each gradient.
        self._alive = [tensor.untyped_storage() for tensor in inputs]
        self._keys = {slot.key for slot in self._inputs}
        self._memories = {slot.memory for slot in self._inputs}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if name.startswith("_foreach_"):  # These have no rule under vmap. Clipping uses them.
            with self:
                return _tensor_by_tensor(name.removeprefix("_foreach_"), args, kwargs)
        if func is aten.native_dropout.default:  # All lanes are to share one mask, the user's.
            with self:
                ones = torch.ones_like(args[0])
            factor, mask = self._record(func, (ones, *args[1:]), kwargs)
            return self._record(aten.mul.Tensor, (args[0], factor), {}), mask
        if func is aten.lift_fresh.default:  # This is a literal, which the step may then change.
            func = aten.clone.default
        return self._record(func, args, kwargs, name.endswith("_like") or name.startswith("new_"))

    def function(self, outputs: Sequence[Tensor], weights: int) -> "LaneFunction":
        """Return what computes these outputs, and repeats writes to the first so many inputs."""
        slots = list(map(_Slot, outputs))
        kernels = without_unused(self._kernels, [s.memory for s in slots + self._inputs[:weights]])
        problems = [kernel.problem for kernel in kernels if kernel.problem]
        if any(not self._memories.issuperset(kernel.writes) for kernel in kernels):
            problems.append("the step writes to a tensor that is neither a weight nor a buffer")
        if problems or not self._keys.issuperset(slot.key for slot in slots):
            raise UntraceableError(problems[0] if problems else "a gradient is not torch's work")
        return LaneFunction(kernels, self._inputs, slots)

    def _record(self, func: Any, args: Any, kwargs: Any, takes_shape: bool = False) -> Any:
        """Run and note a kernel. With ``takes_shape``, its first operand's values do not matter."""
        given = tensors_in([args[1:] if takes_shape else args, kwargs])
        if any(tensor.layout != torch.strided for tensor in given):
            raise UntraceableError("the step uses sparse tensors")
        operands = map_tensors(self._slot, list(args))
        if takes_shape:
            operands[0] = args[0].detach()
        options = map_tensors(self._slot, kwargs)
        result = func(*args, **kwargs)
        made = tensors_in(result)
        if any(tensor.layout != torch.strided for tensor in made):
            raise UntraceableError("the step uses sparse tensors")
        slots = list(map(_Slot, made))
        self._alive += [tensor.untyped_storage() for tensor in (*given, *made)]
        self._keys.update(slot.key for slot in slots)
        reads, results = _memories(given), _memories(made)
        self._memories.update(set(results).difference(reads))
        writes = _memories(tensors_in(written(func, args, kwargs)))
        problem = why_not_replayable(func, args, kwargs)
        self._kernels.append(
            _Kernel(func, operands, options, slots, reads, results, writes, problem)
        )
        return result

    def _slot(self, tensor: Tensor) -> _Slot | Tensor:
        """Return a tensor's slot, or the tensor itself if it is a constant."""
        slot = _Slot(tensor)
        if tensor.numel() and slot.key not in self._keys and slot.memory in self._memories:
            raise UntraceableError("the step reads a tensor's memory behind torch's back")
        return slot if slot.key in self._keys else tensor.detach()


class LaneFunction:
    """Recorded kernels, to be run on inputs whose first dimension is the lanes.

    Whatever does not depend on the inputs is computed once for all lanes. That includes random
    masks, so every lane gets those that the user's own step drew.

    Attributes:
        writes: The positions of the inputs that are changed in place.
        operations: The names of the kernels.
    """

    def __init__(self, kernels: list[_Kernel], inputs: list[_Slot], outputs: list[_Slot]) -> None:
        self._inputs, self._outputs = inputs, outputs
        varying, known = {slot.memory for slot in inputs}, 0
        while len(varying) > known:  # A block that is filled later varies from its creation on.
            known = len(varying)
            for kernel in kernels:
                if varying.intersection(kernel.reads):
                    varying.update(kernel.results, kernel.writes)
        self._shared: list[Any] = []
        self._own: list[Any] = []
        for kernel in kernels:
            is_own = varying.intersection((*kernel.reads, *kernel.results))
            (self._own if is_own else self._shared).append(kernel)
        self._varying = varying
        changed = {memory for kernel in kernels for memory in kernel.writes}
        self.writes = [place for place, slot in enumerate(inputs) if slot.memory in changed]
        self.operations = {kernel.operation.overloadpacket.__name__ for kernel in self._own}

    def vectorised(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Run all lanes in each kernel."""
        shared = self._run_shared()
        nothing = torch.zeros(len(inputs[0]), dtype=torch.bool, device=inputs[0].device)

        def run(nothing: Tensor, *lane: Tensor) -> list[Tensor]:
            return self._run_lane(shared, lane, nothing)

        return torch.vmap(run, randomness="same")(nothing, *inputs)

    def without_vmap(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Run each lane's kernels in turn, which any kernel allows."""
        shared = self._run_shared()
        lanes = [self._run_lane(shared, lane, None) for lane in zip(*inputs, strict=True)]
        return [torch.stack(parts) for parts in zip(*lanes, strict=True)]

    def _run_shared(self) -> dict[Any, Tensor]:
        values: dict[Any, Tensor] = {}
        for kernel in self._shared:
            values.update(_run(kernel, values))
        return values

    def _run_lane(
        self, shared: dict[Any, Tensor], inputs: Sequence[Tensor], nothing: Tensor | None
    ) -> list[Tensor]:
        values = shared | {s.key: tensor for s, tensor in zip(self._inputs, inputs, strict=True)}
        for kernel in self._own:
            results = _run(kernel, values)
            if nothing is not None and not self._varying.intersection(kernel.reads):
                # Adding a zero of each lane's own gives each lane a block that it can write to.
                results = {key: tensor + nothing for key, tensor in results.items()}
            values.update(results)
        return [values[slot.key] for slot in self._outputs]


def _run(kernel: _Kernel, values: dict[Any, Tensor]) -> dict[Any, Tensor]:
    """Run one kernel on the current values, and return its results by their keys."""

    def filled(operand: Any) -> Any:
        if isinstance(operand, list | tuple):
            return type(operand)(map(filled, operand))
        return values[operand.key] if isinstance(operand, _Slot) else operand

    operation = aten.reshape.default if kernel.operation in _VIEWS else kernel.operation
    options = {name: filled(value) for name, value in kernel.kwargs.items()}
    results = tensors_in(operation(*filled(kernel.args), **options))
    return {slot.key: tensor for slot, tensor in zip(kernel.slots, results, strict=True)}


def _tensor_by_tensor(name: str, args: Any, kwargs: Any) -> list[Tensor] | None:
    """Do what the kernel ``_foreach_<name>`` does, with one kernel for each tensor."""
    operation = getattr(aten, "linalg_vector_norm" if name == "norm" else name)
    results = [
        operation(*(arg[place] if isinstance(arg, list | tuple) else arg for arg in args), **kwargs)
        for place in range(len(args[0]))
    ]
    return None if name.endswith("_") else results


def _memories(tensors: Sequence[Tensor]) -> list[int]:
    return [tensor.untyped_storage().data_ptr() for tensor in tensors if tensor.numel()]
