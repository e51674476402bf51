"""Copying, moving and calling the models that an ensemble holds."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base.nest import map_tensors
from torch_gen_est.ensemble.predicting import chunks, is_leaf, leaves
from torch_gen_est.replica.copying import Memo, rebind_functions

Arguments = tuple[Sequence[Any], Mapping[str, Any]]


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


def copy_of(model: nn.Module, common: Memo) -> nn.Module:
    """Return a deep copy that runs its own layers, also those that it reaches by a closure.

    The objects in ``common``, which are listed by their ids, are shared and not copied.
    """
    memo = dict(common)
    fresh = copy.deepcopy(model, memo)
    rebind_functions(fresh, model, memo)
    return fresh


def reattach(member: nn.Module, model: nn.Module) -> None:
    """Give a copy of ``model`` the attributes that copying set to None, such as its trainer."""
    for own, original in zip(member.modules(), model.modules(), strict=True):
        dropped = [name for name, value in vars(own).items() if value is None]
        vars(own).update({name: vars(original).get(name) for name in dropped})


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
    reading = None
    for chunk in chunks(x, width * len(members)):
        reading = reading or _reading_for(members[0], chunk)
        yield [leaves(call_member(member, *reading(chunk))) for member in members]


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


def _whole(x: Any) -> Arguments:
    return (x,), {}


def _unpacked(x: Any) -> Arguments:
    return ((), x) if isinstance(x, Mapping) else (x, {})


def _reading_for(member: nn.Module, x: Any) -> Callable[[Any], Arguments]:
    """Decide whether ``x`` is one argument of ``forward`` or several.

    If the signature allows both, as when the second input is optional, ``x`` is one argument if
    the member runs on it.
    """
    if type(x) not in (tuple, list, dict) or not _binds(member, _unpacked(x)):
        return _whole
    if _binds(member, _whole(x)):
        with suppress(Exception):
            call_member(member, *_whole(x))
            return _whole
    return _unpacked


def _binds(member: nn.Module, arguments: Arguments) -> bool:
    args, kwargs = arguments
    try:
        signature(member.forward).bind(*args, **kwargs)
    except TypeError:
        return False
    return True
