"""Working beside an accelerator: seldom waiting for it, and never breaking it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from torch_gen_est.base.nest import map_tensors
from torch_gen_est.base.private import DispatchMode

CPU = torch.device("cpu")
COARSE_EPS = 2.0**-10  # TF32's.
QUEUING = {"cuda"}  # Devices that take an upload while the host goes on.
_IN_NUMPY = frozenset({torch.float32, torch.float64, torch.int64})
_PLAIN = (torch.empty(0, device=CPU),)
_BOUNDED = ("binary_cross_entropy", "bernoulli", "multinomial")  # These assert on floats too.


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors on the CPU, for the price of one wait."""
    if all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors):
        return list(tensors)
    away = [tensor for tensor in tensors if not tensor.is_cpu and tensor.numel()]
    if len(away) < 2 or len({tensor.device for tensor in away}) > 1:
        return [tensor.detach().cpu() for tensor in tensors]
    flat = [t.detach().flatten().clone(memory_format=torch.contiguous_format) for t in away]
    parts = torch.cat([t.view(torch.uint8) for t in flat]).cpu().split([t.nbytes for t in flat])
    back = {id(t): p.clone().view(t.dtype).view(t.shape) for t, p in zip(away, parts, strict=True)}
    return [back[id(t)] if id(t) in back else t.detach().cpu() for t in tensors]


def select(tensor: Tensor, ids: Tensor) -> Tensor:
    """``tensor[ids]``, for ids of any shape on the CPU."""
    if tensor.is_cpu:
        if tensor.dtype in _IN_NUMPY:  # Three times as fast on a few rows.
            return torch.from_numpy(tensor.numpy(force=True).take(ids.numpy(), 0))
        return tensor[ids]
    return tensor[as_index(ids, tensor.device)]


def add_rows(target: Tensor, ids: Tensor, rows: Tensor, alpha: float = 1.0) -> Tensor:
    """``target[ids] += alpha * rows``, for ids on the CPU that may repeat."""
    if target.is_cpu:
        return target.index_add_(0, ids, rows, alpha=alpha)
    return target.index_put_((as_index(ids, target.device),), alpha * rows, accumulate=True)


def as_index(ids: Tensor, device: torch.device) -> Tensor:
    """Sent ahead where that saves a wait. Elsewhere indexing takes them from the CPU."""
    return send(ids, device) if device.type in QUEUING else ids


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """A tensor of the CPU's on ``device``, without a wait. MPS might read it after it is freed."""
    if device.type == "cpu":
        return tensor
    staged = tensor.pin_memory() if device.type == "cuda" and tensor.is_cpu else tensor
    return staged.to(device, non_blocking=device.type != "mps")


def is_low_precision(tensor: Tensor) -> bool:
    """Whether products of such tensors may be rounded to TF32, or differ from run to run."""
    return not tensor.is_cpu or torch.get_float32_matmul_precision() != "highest"


def default_device(device: torch.device) -> AbstractContextManager[Any]:
    """Inside, new tensors are made on ``device``. Free if they are anyway."""
    return nullcontext() if current_default() == device else device


def current_default() -> torch.device:
    """A default device is a torch function mode, and asking if there is any is much faster."""
    return torch.get_default_device() if has_torch_function(_PLAIN) else CPU


def checked_on_cpu(device: torch.device) -> AbstractContextManager[Any]:
    """Inside, a label or probability out of range raises, where a GPU would assert and be lost."""
    return nullcontext() if device.type == "cpu" else _Rehearsal()


class _Rehearsal(DispatchMode):
    """Tries on the CPU first whatever takes indices or probabilities."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, seen = kwargs or {}, list[Tensor]()
        map_tensors(seen.append, (args, kwargs))
        indexed = len(seen) > 1 and any(t.dtype in (torch.int64, torch.int32) for t in seen)
        if (indexed or func.name().partition("::")[2].startswith(_BOUNDED)) and not all(
            tensor.is_cpu for tensor in seen
        ):
            host_args, host_kwargs = map_tensors(lambda t: t.to(CPU, copy=True), (args, kwargs))
            host_kwargs = {k: v for k, v in host_kwargs.items() if k not in ("device", "generator")}
            with suppress(NotImplementedError):  # A kernel that only the device has.
                func(*host_args, **host_kwargs)
        return func(*args, **kwargs)
