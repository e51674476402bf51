"""An ensemble's ``state_dict`` as tensors alone, of which no two share memory.

Formats such as safetensors take nothing else. So all that is not a weight is packed into one tensor
of bytes, and a weight that several members share is saved once. The bytes are the length of a JSON
header, the header, and the contents of the tensors that it describes.
"""

import copy
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gen_est.base.format import FORMAT
from torch_gen_est.base.nest import map_tensors

EXTRA_STATE = "_extra_state"  # Torch's key for what ``get_extra_state`` returns.
_LENGTH_BYTES = 8
_NOT_A_STATE = "This is not an ensemble's state. Save `ensemble.state_dict()`."


def pack_state(plain: dict[str, Any]) -> Tensor:
    """Turn nested dicts and lists of tensors, numbers and strings into one tensor of bytes."""
    contents = bytearray()

    def describe(tensor: Tensor) -> dict[str, Any]:
        start = len(contents)
        if tensor.numel():
            contents.extend(tensor.flatten().contiguous().view(torch.uint8).numpy().tobytes())
        dtype = str(tensor.dtype).removeprefix("torch.")
        return {"dtype": dtype, "shape": list(tensor.shape), "bytes": [start, len(contents)]}

    header = json.dumps({"format": FORMAT, **map_tensors(describe, plain)}).encode()
    return _as_tensor(len(header).to_bytes(_LENGTH_BYTES, "little") + header + contents)


def unpack_state(extra: Any) -> Mapping[str, Any]:
    """Undo :func:`pack_state`. A state of format 2 is plain data already."""
    if isinstance(extra, Mapping) and "copies" in extra:
        return extra
    if not isinstance(extra, Tensor):
        raise ValueError(_NOT_A_STATE)
    if extra.dtype != torch.uint8:
        raise ValueError(
            f"The state's {EXTRA_STATE!r} holds bytes, but was converted to {extra.dtype}. Convert "
            "the ensemble before you take its state, or only the floating-point tensors."
        )
    data = extra.cpu().numpy().tobytes()
    end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")

    def restore(node: dict[str, Any]) -> Any:
        if node.keys() != {"dtype", "shape", "bytes"}:
            return node
        (start, stop), dtype = node["bytes"], getattr(torch, node["dtype"])
        if start == stop:
            return torch.empty(node["shape"], dtype=dtype, device="cpu")
        return _as_tensor(data[end + start : end + stop]).view(dtype).reshape(node["shape"])

    try:
        plain = json.loads(data[_LENGTH_BYTES:end], object_hook=restore)
    except (ValueError, RuntimeError) as error:
        raise ValueError(_NOT_A_STATE) from error
    check_format(plain["format"])
    return plain


def check_format(found: Any) -> None:
    """Raise unless this release can read what was saved in this format."""
    if not isinstance(found, int) or found > FORMAT:
        raise ValueError(
            f"The ensemble was saved in format {found!r}, which is newer than or unknown to this "
            f"release (format {FORMAT}). Upgrade torch_gen_est."
        )


def repeated_keys(members: nn.Module) -> dict[str, str]:
    """Map each key of the members' state whose tensor has come before to its first key."""
    state = members.state_dict(prefix="members.", keep_vars=True)
    first: dict[int, str] = {}
    tensors = {key: value for key, value in state.items() if isinstance(value, Tensor)}
    earliest = {key: first.setdefault(id(tensor), key) for key, tensor in tensors.items()}
    return {key: source for key, source in earliest.items() if key != source}


def tied_names(members: Iterable[nn.Module]) -> list[str]:
    """Name the parameters that are one object in all members."""
    first, *others = (dict(m.named_parameters(remove_duplicate=False)) for m in members)
    return [
        name
        for name, parameter in first.items()
        if others and all(other.get(name) is parameter for other in others)
    ]


def tie_only(members: Iterable[nn.Module], names: Collection[str]) -> None:
    """Have all members use the first one's parameters of these names, and their own otherwise."""
    first, *others = members
    common = dict(first.named_parameters(remove_duplicate=False))
    for member in others:
        memo: dict[int, object] = {}  # It keeps the ties within one member.
        for name, parameter in list(member.named_parameters(remove_duplicate=False)):
            path, _, attribute = name.rpartition(".")
            if name in names and name in common:
                setattr(member.get_submodule(path), attribute, common[name])
            elif parameter is common.get(name):
                setattr(member.get_submodule(path), attribute, copy.deepcopy(parameter, memo))


def _as_tensor(data: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, dtype=np.uint8).copy())
