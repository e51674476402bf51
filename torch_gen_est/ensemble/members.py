"""Copying, moving and calling the models that an ensemble holds."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_gen_est.base.errors import UsersCode
from torch_gen_est.base.nest import map_tensors
from torch_gen_est.ensemble.predicting import chunks, is_leaf, leaves

Arguments = tuple[Sequence[Any], Mapping[str, Any]]
_COPYING = UsersCode("copying the model", "make copy.deepcopy(model) work, as by a __getstate__")


class MemberHolder(nn.Module):
    """A module of several ``members``, which learn of it when it is moved or converted."""

    members: nn.ModuleList

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Convert the tensors as any module does, and then tell each member what has changed.

        A LightningModule learns its ``device`` and ``dtype`` only from its own ``to``, which
        torch does not call on a submodule. An empty tensor shows what ``fn`` does to the two.
        """
        super()._apply(fn, recurse)
        if not recurse:
            return self
        for member in self.members:
            device = getattr(member, "device", None)
            dtype = getattr(member, "dtype", None)
            if isinstance(device, torch.device) and isinstance(dtype, torch.dtype):
                probe = fn(torch.empty(0, device=device, dtype=dtype))
                if probe.dtype != dtype:
                    member.to(probe.dtype)
                if probe.device != device:
                    member.to(probe.device)
        return self


def copy_of(model: nn.Module, common: Mapping[int, Any]) -> nn.Module:
    """Return a deep copy, in which compiled methods are plain again.

    Args:
        common: What the copy gets in place of the objects with these ids.
    """
    memo = dict(common)
    with _DetachOnCopy(), _COPYING:
        fresh = copy.deepcopy(model, memo)
    for attributes in map(vars, fresh.modules()):
        for name, value in attributes.items():
            # A compiled method is a function, so its "copy" would still run the original's layers.
            method = inspect.unwrap(value) if inspect.isfunction(value) else None
            if inspect.ismethod(method) and id(method.__self__) in memo:
                attributes[name] = copy.deepcopy(method, memo)
    return fresh


def members_with(
    weights: Sequence[Any], frozen: Sequence[str], model: nn.Module
) -> list[nn.Module]:
    """Make a copy of ``model`` for each ``state_dict`` in ``weights``.

    Args:
        frozen: The names of the parameters that the members share, if they are equal in all.
    """

    def member(state: Any, common: Mapping[int, Any]) -> nn.Module:
        made = copy_of(model, common)
        made.load_state_dict(state, strict=loads_strictly(model))
        return made

    def is_equal_in_all(name: str) -> bool:
        first, *others = (state.get(name) for state in weights)
        return first is not None and all(t is first or first.equal(t.to(first)) for t in others)

    first = member(weights[0], {})
    shared = filter(is_equal_in_all, frozen)
    common = {id(model.get_parameter(name)): first.get_parameter(name) for name in shared}
    return [first, *(member(state, common) for state in weights[1:])]


def loads_strictly(model: nn.Module) -> bool:
    """False for a module that says so, as when its ``state_dict`` leaves out frozen layers."""
    return getattr(model, "strict_loading", True) is not False


def call_member(member: nn.Module, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Call a member on its own clone of the inputs, since a model may change them in place."""
    named = {name: map_tensors(torch.clone, value, is_leaf) for name, value in kwargs.items()}
    return member(*[map_tensors(torch.clone, value, is_leaf) for value in args], **named)


def leaves_by_chunk(members: Sequence[nn.Module], x: Any, width: int) -> Iterator[list[list[Any]]]:
    """Run the members on ``x``, and yield for each chunk of rows the leaves of every output.

    Args:
        x: The one argument of ``forward``, or a tuple, list or dict of its arguments.
        width: About how many numbers each member gives for a row.
    """
    for chunk in chunks(x, width * len(members)):
        arguments = _as_arguments(chunk, members[0])
        yield [leaves(call_member(member, *arguments)) for member in members]


def as_table(predictions: Sequence[Tensor], width: int) -> Tensor:
    """Stack the members' predictions as ``(members, rows, width)``."""
    first = predictions[0]
    if width not in (first.shape[1:].numel(), first.numel()):
        raise ValueError(
            f"The model's output has the shape {tuple(first.shape)}, but the ensemble was "
            f"calibrated on rows of {width} numbers. Pass rows shaped as in training."
        )
    return torch.stack(list(predictions)).reshape(len(predictions), first.numel() // width, width)


@contextmanager
def in_evaluation(holder: nn.Module) -> Iterator[None]:
    """A context of evaluation without gradients, after which each module has its mode back."""
    modes = {module: module.training for module in holder.modules()}
    try:
        holder.eval()
        with torch.no_grad():
            yield
    finally:
        holder.train(modes[holder])
        for module, mode in modes.items():
            module.training = mode


class _DetachOnCopy(TorchFunctionMode):
    """Lets ``deepcopy`` take tensors that are part of a graph, such as a stored loss."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _as_arguments(x: Any, member: nn.Module) -> Arguments:
    """Unpack a tuple, list or dict if ``forward`` can take its parts, and else pass it whole."""
    if type(x) in (tuple, list, dict):
        args, kwargs = ((), x) if isinstance(x, dict) else (x, {})
        with suppress(TypeError):
            inspect.signature(member.forward).bind(*args, **kwargs)
            return args, kwargs
    return (x,), {}
