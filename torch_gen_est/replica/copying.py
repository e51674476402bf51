"""Deep copies of the user's model and its attributes, also where ``deepcopy`` alone fails."""

import copy
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from operator import is_
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.nest import memory_of
from torch_gen_est.base.private import is_compiled, uncompiled
from torch_gen_est.replica.inert import Sink, is_writer
from torch_gen_est.replica.step import StepRunner

Memo = dict[int, Any]  # As for ``deepcopy``: what takes the place of the object with each id.
_COPYING = UsersCode("copying the model", "make copy.deepcopy(model) work")
# An object can object to being copied with any exception, as a placeholder's ``__getattr__`` does.
_UNCOPYABLE = (Exception,)


def duplicate(
    model: nn.Module, runner: StepRunner, stand_in: Callable[[object], object | None], given: Memo
) -> nn.Module:
    """A deep copy of the model that runs its own weights, uncompiled.

    Args:
        stand_in: Gives what the copy gets in place of an attribute, or None to copy it.
        given: What the copy gets in place of some parameters.
    """
    with runner.iterators.hidden():
        return _duplicate(model, runner, stand_in, given)


def _duplicate(
    model: nn.Module, runner: StepRunner, stand_in: Callable[[object], object | None], given: Memo
) -> nn.Module:
    modules = list(model.modules())
    attributes = [value for module in modules for value in vars(module).values()]
    shared = {id(value): found for value in attributes if (found := stand_in(value)) is not None}
    # The user's generators are shared, as the runner rewinds them after every draw of ours.
    shared.update((id(generator), generator) for generator in runner.generators)
    shared.update(given)
    with _DetachOnCopy(), _COPYING:
        memo = dict(shared)
        try:
            result = copy.deepcopy(model, memo)
        except _UNCOPYABLE:
            memo = _sharing_uncopyable(attributes, modules, shared)
            result = copy.deepcopy(model, memo)
        if runner.compiled:
            _uncompile(result, memo)
    rebind_functions(result, model, memo)
    return result


def copy_attribute(value: Any, memo: Memo) -> Any:
    """A copy of one attribute that refers to a model copy's layers, which ``memo`` lists."""
    if type(value) is FunctionType:
        return _rebound(value, memo)
    with suppress(*_UNCOPYABLE), _DetachOnCopy():
        return copy.deepcopy(value, memo)
    return _in_place_of_uncopyable(value)


def snapshot(module: nn.Module, frozen: Mapping[int, Tensor]) -> dict[str, Any]:
    """A ``state_dict`` that later training leaves alone.

    Args:
        frozen: Tensors that never change, to stand for the parameters at these positions.
    """
    parameters = list(module.parameters())
    lasting: dict[Hashable, Tensor] = {memory_of(parameters[i]): t for i, t in frozen.items()}

    def kept(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return copy.deepcopy(value)
        return lasting[memory_of(value)] if memory_of(value) in lasting else value.clone()

    return {name: kept(value) for name, value in module.state_dict().items()}


def _sharing_uncopyable(attributes: list[Any], modules: list[nn.Module], shared: Memo) -> Memo:
    """``shared``, and a replacement for each attribute that cannot be copied, such as a lock."""
    layers = {id(module): module for module in modules}
    memo = dict(shared)
    for value in attributes:
        try:
            copy.deepcopy(value, {**memo, **layers})
        except _UNCOPYABLE:
            memo[id(value)] = _in_place_of_uncopyable(value)
    return memo


def _in_place_of_uncopyable(value: Any) -> Any:
    """A copy shares the object with the user's model, unless it could write to it."""
    return Sink() if is_writer(value) else value


def _uncompile(model: nn.Module, memo: Memo) -> None:
    """Replace the compiled methods of a fresh copy, which would still run the original."""
    for module in model.modules():
        attributes = vars(module)
        for name, value in attributes.items():
            if is_compiled(value) and type(value) is FunctionType:
                attributes[name] = copy.deepcopy(uncompiled(value), memo)


def rebind_functions(fresh: nn.Module, model: nn.Module, memo: Memo) -> None:
    """Point the functions in a fresh copy of ``model`` at its own layers.

    ``deepcopy``, whose ``memo`` this is, shares functions and so the layers in their closures.
    """
    layers = {id(layer): memo[id(layer)] for layer in model.modules() if id(layer) in memo}
    for attributes in map(vars, fresh.modules()):
        for name, value in attributes.items():
            if type(value) is FunctionType:
                attributes[name] = _rebound(value, layers)


def _counterpart(value: Any, memo: Memo, outer: tuple[Any, ...]) -> Any:
    """What a copy's closure holds in place of ``value``, inside the ``outer`` functions."""
    if type(value) is MethodType and id(value.__self__) in memo:
        return MethodType(value.__func__, memo[id(value.__self__)])
    if type(value) is FunctionType and value not in outer:
        return _rebound(value, memo, outer)
    return memo.get(id(value), value)


def _rebound(function: Any, memo: Memo, outer: tuple[Any, ...] = ()) -> Any:
    """The function, or a copy of it whose closure holds a copy's layers in place of the user's."""
    cells = list(function.__closure__ or ())
    for place, cell in enumerate(cells):
        with suppress(ValueError):  # The cell is still empty.
            own = _counterpart(cell.cell_contents, memo, (*outer, function))
            if own is not cell.cell_contents:
                cells[place] = CellType(own)
    if all(map(is_, cells, function.__closure__ or ())):
        return function
    rebound = FunctionType(function.__code__, function.__globals__, closure=tuple(cells))
    rebound.__defaults__, rebound.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    vars(rebound).update(vars(function))
    return rebound


class _DetachOnCopy(TorchFunctionMode):
    """Lets ``deepcopy`` take tensors that are part of a graph, such as a stored loss."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
