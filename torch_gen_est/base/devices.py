"""Tensor operations that seldom make the host wait for an accelerator, and never break it.

A *wait* is a synchronisation: the host stands still until the device has done all queued work.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import has_torch_function

CPU = torch.device("cpu")
# The machine epsilon of TF32, to which a GPU may round the factors of a float32 product.
COARSE_EPS = 2.0**-10
# The types of device that take an upload while the host goes on.
QUEUING = {"cuda"}
_NUMPY_DTYPES = frozenset({torch.float32, torch.float64, torch.int64})
_PLAIN_TENSORS = (torch.empty(0, device=CPU),)


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return the tensors on the CPU, detached, for the price of one wait.

    Those on an accelerator are packed into one buffer of bytes, whatever their dtypes.
    """
    for tensor in tensors:
        if not tensor.is_cpu or tensor.requires_grad:
            break
    else:
        return list(tensors)
    remote = [tensor for tensor in tensors if not tensor.is_cpu and tensor.numel()]
    if len(remote) < 2 or len({tensor.device for tensor in remote}) > 1:
        return [tensor.detach().cpu() for tensor in tensors]
    flat = [t.detach().flatten().clone(memory_format=torch.contiguous_format) for t in remote]
    packed = torch.cat([tensor.view(torch.uint8) for tensor in flat]).cpu()
    parts = packed.split([tensor.nbytes for tensor in flat])
    # A part is cloned because its bytes may not be aligned as its dtype requires.
    fetched = {
        id(tensor): part.clone().view(tensor.dtype).view(tensor.shape)
        for tensor, part in zip(remote, parts, strict=True)
    }
    return [fetched[id(t)] if id(t) in fetched else t.detach().cpu() for t in tensors]


def select(tensor: Tensor, ids: Tensor) -> Tensor:
    """Return ``tensor[ids]``, for ids of any shape on the CPU."""
    if tensor.is_cpu:
        if tensor.dtype in _NUMPY_DTYPES:  # NumPy is three times as fast on a few rows.
            return torch.from_numpy(tensor.numpy(force=True).take(ids.numpy(), 0))
        return tensor[ids]
    return tensor[as_index(ids, tensor.device)]


def add_rows(target: Tensor, ids: Tensor, rows: Tensor, alpha: float = 1.0) -> Tensor:
    """Do ``target[ids] += alpha * rows``, for ids on the CPU that may repeat."""
    if target.is_cpu:
        return target.index_add_(0, ids, rows, alpha=alpha)
    return target.index_put_((as_index(ids, target.device),), alpha * rows, accumulate=True)


def as_index(ids: Tensor, device: torch.device) -> Tensor:
    """Prepare ids from the CPU for indexing a tensor on ``device``.

    They are uploaded where that saves a wait. Elsewhere indexing takes them from the CPU.
    """
    return send(ids, device) if device.type in QUEUING else ids


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Upload a tensor from the CPU to ``device``, without a wait where that is safe.

    It is not safe on MPS, which might read the tensor after it has been freed.
    """
    if device.type == "cpu":
        return tensor
    staged = tensor.pin_memory() if device.type == "cuda" and tensor.is_cpu else tensor
    return staged.to(device, non_blocking=device.type != "mps")


def is_low_precision(tensor: Tensor) -> bool:
    """Whether products of such tensors may be rounded to TF32, or differ from run to run."""
    return not tensor.is_cpu or torch.get_float32_matmul_precision() != "highest"


def default_device(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which new tensors are made on ``device``. It is empty if they are anyway."""
    return nullcontext() if current_default() == device else device


def current_default() -> torch.device:
    """Return the device on which torch makes new tensors.

    A default device is a torch function mode. Asking whether any mode is active is much faster
    than asking for the device, and for a plain tensor ``has_torch_function`` answers just that.
    """
    return torch.get_default_device() if has_torch_function(_PLAIN_TENSORS) else CPU


def is_same(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors of one shape have the same entries, where NaN equals NaN."""
    return first.equal(second) or torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)


def is_close(first: Tensor, second: Tensor, tolerance: float = 1e-4) -> bool:
    """Whether two tensors differ by at most this share of their norm, or by what rounding may do.

    Entries that are not finite must be so in both.
    """
    if first.shape != second.shape or not first.is_floating_point():
        return first.shape == second.shape and first.equal(second.to(first))
    if first.equal(second):
        return True
    if is_low_precision(first) or first.element_size() < 4:
        tolerance = max(tolerance, 20 * COARSE_EPS)
    ours, theirs = (own.detach().float().nan_to_num(0.0, 0.0, 0.0) for own in (first, second))
    is_near = (ours - theirs).norm() <= tolerance * theirs.norm()
    return bool(is_near & (first.isfinite() == second.isfinite()).all())
