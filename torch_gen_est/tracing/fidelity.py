"""Making sure that ``vmap`` and traces compute what the step would on its own."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.base import limits
from torch_gen_est.base.devices import is_low_precision

_MANY_ENTRIES = 10_000  # From this size on, NumPy compares faster than ``torch.equal``.


class PaddingFix(TorchFunctionMode):
    """Keeps every copy's gradient away from the padding row of an embedding.

    Under ``vmap``, torch honours ``padding_idx`` in the first copy only. So this mode looks the
    indices up without it, and detaches the vectors that came from the padding row.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not F.embedding or kwargs.get("padding_idx") is None:
            return func(*args, **kwargs)
        vectors = func(*args, **(kwargs | {"padding_idx": None}))
        indices, table = args[:2]
        padding_row = kwargs["padding_idx"] % len(table)  # The index may be negative.
        return torch.where((indices == padding_row)[..., None], vectors.detach(), vectors)


def same_computation(
    ours: Sequence[Tensor | None], real: Sequence[Tensor | None], fused: bool = False
) -> bool:
    """Whether a trace gave what the real thing did. On the CPU that is mostly so to the last bit.

    Args:
        fused: Whether the trace may have merged some kernels, which then round in another way.
    """
    inexact = []
    for first, second in zip(ours, real, strict=True):
        if first is None or second is None:
            if first is not second:
                return False
        elif not _is_identical(first, second):
            if first.shape != second.shape:
                return False
            inexact.append((_finite(first), _finite(second)))
    if not inexact:
        return True
    like = inexact[0][0]
    tolerance = limits.TRACE_ROUNDING * max(torch.finfo(first.dtype).eps for first, _ in inexact)
    if fused or is_low_precision(like):
        tolerance = max(tolerance, limits.STACKED_GRADIENT_TOLERANCE)
    if fused and is_low_precision(like):
        tolerance = limits.LOW_PRECISION_STACKED_GRADIENT_TOLERANCE
    # All norms go to the CPU together, so that a GPU is waited for only once.
    norms = [
        torch.stack([(first - second).norm(), second.norm()]).float() for first, second in inexact
    ]
    misses, lengths = torch.stack(norms).cpu().T
    lengths = lengths.clamp(min=limits.STACKED_FAINT_GRADIENT * float(lengths.norm()))
    return bool(
        (misses <= min(tolerance, limits.LOW_PRECISION_STACKED_GRADIENT_TOLERANCE) * lengths).all()
    )


def same_scores(stacked: Tensor, alone: Tensor) -> bool:
    """Whether a lane's predictions, targets or loss are those of its own run, but for rounding."""
    if stacked.shape != alone.shape:
        return False
    if _is_identical(stacked, alone):
        return True
    stacked, alone = _finite(stacked), _finite(alone)
    tolerance = limits.TRACE_ROUNDING * torch.finfo(stacked.dtype).eps
    if is_low_precision(stacked):
        tolerance = limits.LOW_PRECISION_STACKED_LOSS_TOLERANCE
    return bool(torch.dist(stacked, alone) <= tolerance * alone.norm())


def _is_identical(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors are equal to the last bit. On a device, asking would cost a wait."""
    if not first.is_cpu or first.is_sparse or second.is_sparse:
        return False
    if first.numel() < _MANY_ENTRIES or first.dtype != torch.float32 or first.shape != second.shape:
        return torch.equal(first, second)
    return bool((first.numpy(force=True) == second.numpy(force=True)).all())


def _finite(tensor: Tensor) -> Tensor:
    """A dense tensor of floats, with zero wherever this one is not finite."""
    dense = tensor if tensor.layout == torch.strided else tensor.to_dense()
    return dense.nan_to_num(0.0, 0.0, 0.0) if dense.is_floating_point() else dense.float()


def agree(stacked: Sequence[Tensor | None], alone: Sequence[Tensor | None]) -> bool:
    """Whether one copy's results under ``vmap`` equal those of its own run, but for rounding.

    Each sequence holds the loss, and then each parameter's gradient or None. An entry that is not
    finite is compared as zero, so two runs that diverge alike agree.
    """
    pairs = []
    for ours, reference in zip(stacked, alone, strict=True):
        if ours is None and reference is None:
            continue
        if ours is None or reference is None:
            return False
        pairs.append((_finite(ours), _finite(reference)))

    # All norms go to the CPU together, so that a GPU is waited for only once.
    norms = [torch.stack([(ours - ref).norm(), ref.norm()]).float() for ours, ref in pairs]
    misses, lengths = torch.stack(norms).cpu().T
    lengths[1:] = lengths[1:].clamp(min=limits.STACKED_FAINT_GRADIENT * float(lengths[1:].norm()))

    stacked_loss = pairs[0][0]
    if is_low_precision(stacked_loss):
        tolerances = torch.full_like(lengths, limits.LOW_PRECISION_STACKED_GRADIENT_TOLERANCE)
        tolerances[0] = limits.LOW_PRECISION_STACKED_LOSS_TOLERANCE
    else:
        tolerances = torch.full_like(lengths, limits.STACKED_GRADIENT_TOLERANCE)
        tolerances[0] = limits.STACKED_LOSS_TOLERANCE
    return bool((misses <= tolerances * lengths).all())
