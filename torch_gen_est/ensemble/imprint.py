"""What a member's outputs depend on besides its weights, saved so that a loaded one agrees.

An *imprint* is a dict of plain data, and holds none of the rows that ``forward`` was given:

- ``attributes``: those that ``forward`` reads, such as a mean that ``setup`` set, by dotted name.
- ``shapes``: the arguments of ``forward`` with empty tensors, if an input can be made up from them.
- ``output``: some entries of the output for that input, if it is the same each time.
- ``precision``: an empty tensor of the weights' dtype.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gen_est.base import private
from torch_gen_est.base.errors import UsersCode, UsersCodeError
from torch_gen_est.base.nest import map_tensors, tensors_in
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.ensemble.members import Arguments, call_member, copy_of
from torch_gen_est.ensemble.predicting import leaves

Imprint = dict[str, Any]
_FORWARD = UsersCode("calling forward on a made-up input", "make it work without the trainer")
_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict}
_ENTRIES = 64  # About this many entries of each output are compared.
_TOLERANCE = 0.01  # Devices differ by less than this share of an output's largest entry.


def first_imprint(member: nn.Module, entry: str, arguments: Arguments) -> Imprint:
    """Take the imprint of a member that ``forward`` can be called on with these arguments.

    An attribute that ``forward`` changes is left out, since it may hold the last rows it was given.
    """
    watched, torchs_own = _twin(member), vars(nn.Module())
    reads: dict[str, tuple[dict[str, Any], str, list[Any]]] = {}

    def watch(path: str, layer: nn.Module) -> None:
        kind, attributes = type(layer), vars(layer)
        before = {name: leaves(attributes[name]) for name in attributes.keys() - torchs_own.keys()}

        def read(self: nn.Module, name: str) -> Any:
            if name in before:
                reads[f"{path}.{name}"] = attributes, name, before[name]
            return kind.__getattribute__(self, name)

        layer.__class__ = type(kind.__name__, (kind,), {"__getattribute__": read})

    for path, layer in watched.named_modules():
        if not type(layer).__module__.startswith("torch."):
            with suppress(UsersCodeError), _FORWARD:  # A class may forbid subclasses.
                watch(path, layer)
    with suppress(UsersCodeError), RandomState(_weight(member).device):
        _sample(watched, entry, arguments)
    unchanged = [
        dotted
        for dotted, (attributes, name, before) in reads.items()
        if list(map(id, leaves(attributes.get(name)))) == list(map(id, before))
    ]
    return _imprint(member, entry, unchanged, arguments)


def renewed(imprint: Imprint, member: nn.Module, entry: str) -> Imprint:
    """Take the imprint again, as the member may have been changed or converted since."""
    return _imprint(member, entry, imprint["attributes"], _made_up(imprint, member))


def restore_attributes(imprint: Imprint, member: nn.Module) -> None:
    """Give the member the saved attributes, on its own device and in its own precision."""
    layers = dict(member.named_modules())
    for dotted, value in _placed(imprint["attributes"], imprint, member).items():
        path, _, name = dotted.rpartition(".")
        if path in layers:
            vars(layers[path])[name] = _decoded(value)


def check_output(imprint: Imprint, member: nn.Module, entry: str) -> None:
    """Raise unless the member gives the saved output for the made-up input."""
    if imprint["output"] is None:
        return
    refusal = ValueError(
        "With the saved weights, this model does not predict as the one that was saved. Build it "
        "with the same arguments, and first give it the objects that forward uses, such as a "
        "scaler that setup() fits."
    )
    try:
        with RandomState(_weight(member).device):
            found = _sample(_twin(member), entry, _made_up(imprint, member))
    except UsersCodeError as error:
        raise refusal from error
    epsilon = max(torch.finfo(t.dtype).eps for t in (imprint["precision"], _weight(member)))
    if not _agree(found, imprint["output"], max(_TOLERANCE, 16 * epsilon)):
        raise refusal


def _imprint(member: nn.Module, entry: str, names: Iterable[str], arguments: Any) -> Imprint:
    precision = torch.empty(0, dtype=_weight(member).dtype, device="cpu")
    imprint: Imprint = {"attributes": {}, "shapes": None, "output": None, "precision": precision}
    layers = dict(member.named_modules())
    for dotted in names:
        path, _, name = dotted.rpartition(".")
        with suppress(KeyError, TypeError):  # What is not plain data is left to the check.
            imprint["attributes"][dotted] = _encoded(vars(layers[path])[name])
    if arguments is None:
        return imprint
    with suppress(TypeError, UsersCodeError):  # Not every input can be made up.
        imprint["shapes"] = _encoded(arguments, shapes_only=True)
        made_up, twin = _made_up(imprint, member), _twin(member)
        with RandomState(_weight(member).device):
            output, again = _sample(twin, entry, made_up), _sample(twin, entry, made_up)
        imprint["output"] = output if _agree(again, output, _TOLERANCE / 10) else None
    return imprint


def _twin(member: nn.Module) -> nn.Module:
    """A copy with the same parameters, in which a call leaves no trace on the member."""
    return copy_of(member, {id(weight): weight for weight in member.parameters()}).eval()


def _sample(twin: nn.Module, entry: str, arguments: Arguments) -> list[Tensor]:
    """Evenly spaced entries of each tensor of floats that ``forward`` returns."""
    with private.eagerly(), torch.no_grad(), _FORWARD:
        output = call_member(twin.get_submodule(entry), *arguments)
        flat = [t.flatten() for t in tensors_in(output) if t.is_floating_point() and t.numel()]
        return [t[:: len(t) // _ENTRIES | 1].cpu().float().nan_to_num(0, 0, 0) for t in flat]


def _agree(found: list[Tensor], saved: list[Tensor], tolerance: float) -> bool:
    return [t.shape for t in found] == [t.shape for t in saved] and all(
        (a - b.cpu()).abs().max() <= tolerance * float(b.abs().max())
        for a, b in zip(found, saved, strict=True)
    )


def _made_up(imprint: Imprint, member: nn.Module) -> Any:
    """Arguments of the saved shapes: floats between 0 and 1, and ones for all else."""

    def filled(empty: Tensor) -> Tensor:
        shape = empty.shape[1:]
        steps = torch.arange(shape.numel(), device="cpu").reshape(shape)
        values = (steps * 37 % 61 + 1) / 64 if empty.is_floating_point() else torch.ones_like(steps)
        return values.to(empty.dtype)

    return _decoded(_placed(map_tensors(filled, imprint["shapes"]), imprint, member))


def _weight(member: nn.Module) -> Tensor:
    return next((p for p in member.parameters() if p.is_floating_point()), torch.empty(0))


def _placed(nest: Any, imprint: Imprint, member: nn.Module) -> Any:
    """Copy the tensors to the member's device, and convert them as its weights were converted."""
    weight, saved = _weight(member), imprint["precision"].dtype

    def place(tensor: Tensor) -> Tensor:
        is_converted = weight.dtype != saved and tensor.is_floating_point()
        return tensor.to(weight.device, weight.dtype if is_converted else tensor.dtype, copy=True)

    return map_tensors(place, nest)


def _encoded(value: Any, shapes_only: bool = False) -> Any:
    """Turn plain data into what JSON and torch's safe loader keep, or raise a ``TypeError``."""
    if isinstance(value, Tensor) and value.layout == torch.strided:
        if shapes_only:
            return torch.empty(0, *value.shape, dtype=value.dtype, device="cpu")
        return value.detach().to("cpu", copy=True)
    if type(value) in (list, tuple):
        return [type(value).__name__, [_encoded(part, shapes_only) for part in value]]
    if type(value) is dict:
        items = [[_encoded(key), _encoded(part, shapes_only)] for key, part in value.items()]
        return ["dict", [["tuple", item] for item in items]]
    if value is None or type(value) is bool:
        return value
    if type(value) in (int, float, str) and not shapes_only:
        return value
    if isinstance(value, np.ndarray | np.generic) and not shapes_only:
        return [str(value.dtype), torch.from_numpy(np.array(value))]
    raise TypeError(f"A {type(value).__name__} is not plain data.")


def _decoded(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, contents = value
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(_decoded, contents))
    return np.array(contents.tolist(), dtype=kind)[()]
