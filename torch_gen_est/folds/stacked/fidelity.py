"""Making sure that ``vmap`` computes for each copy what the step would on its own."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.base import limits
from torch_gen_est.base.devices import is_low_precision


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
        pairs.append((ours.nan_to_num(0.0, 0.0, 0.0), reference.nan_to_num(0.0, 0.0, 0.0)))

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
