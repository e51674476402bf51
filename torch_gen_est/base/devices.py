"""Tensor operations that seldom make the host wait for an accelerator, and never break it.

A *wait* is a synchronisation: the host stands still until the device has done all queued work.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from torch_gen_est.base.nest import map_tensors, tensors_in
from torch_gen_est.base.private import DispatchMode

CPU = torch.device("cpu")
# The machine epsilon of TF32, to which a GPU may round the factors of a float32 product.
COARSE_EPS = 2.0**-10
# The types of device that take an upload while the host goes on.
QUEUING = {"cuda"}
_NUMPY_DTYPES = frozenset({torch.float32, torch.float64, torch.int64})
_PLAIN_TENSORS = (torch.empty(0, device=CPU),)
# The GPU kernels whose names start like this assert that their probabilities are in range.
_TAKE_PROBABILITIES = ("binary_cross_entropy", "bernoulli", "multinomial")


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


def checked_on_cpu(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which a label or a probability that is out of range raises an exception.

    A GPU would fail an assertion instead, after which the process cannot use it any more.
    """
    return nullcontext() if device.type == "cpu" else _CpuFirst()


class _CpuFirst(DispatchMode):
    """Runs each operation that takes indices or probabilities on the CPU, before its real run."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = tensors_in((args, kwargs))
        if _may_assert(func, tensors) and not all(tensor.is_cpu for tensor in tensors):
            host_args, host_kwargs = map_tensors(lambda t: t.to(CPU, copy=True), (args, kwargs))
            host_kwargs.pop("device", None)
            host_kwargs.pop("generator", None)
            with suppress(NotImplementedError):  # Some kernels exist only on the device.
                func(*host_args, **host_kwargs)
        return func(*args, **kwargs)


def _may_assert(operation: Any, tensors: list[Tensor]) -> bool:
    """Whether an operation takes probabilities, or integers that may index another tensor."""
    if len(tensors) > 1 and any(tensor.dtype in (torch.int64, torch.int32) for tensor in tensors):
        return True
    return operation.name().partition("::")[2].startswith(_TAKE_PROBABILITIES)
