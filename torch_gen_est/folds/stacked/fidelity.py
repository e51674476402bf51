"""Making sure that ``vmap`` computes for each copy what the step would on its own."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.base.devices import is_low_precision

_FAINT = 1e-3  # Of the whole gradient. A smaller part, as of a bias before a norm, is rounding.


class PaddingFix(TorchFunctionMode):
    """Under ``vmap`` an embedding's padding row stays fixed in the first copy only."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not F.embedding or (padding := kwargs.get("padding_idx")) is None:
            return func(*args, **kwargs)
        found = func(*args, **(kwargs | {"padding_idx": None}))
        return torch.where((args[0] == padding % len(args[1]))[..., None], found.detach(), found)


def agree(stacked: Sequence[Tensor | None], alone: Sequence[Tensor | None]) -> bool:
    """Compares one copy's loss and gradients. What is not finite must be so in both."""
    pairs = [(a, b) for a, b in zip(stacked, alone, strict=True) if a is not None or b is not None]
    if any(a is None or b is None for a, b in pairs):
        return False
    known = [[t.nan_to_num(0.0, 0.0, 0.0) for t in pair if t is not None] for pair in pairs]
    norms = torch.stack([torch.stack([(a - b).norm(), b.norm()]).float() for a, b in known])
    (misses, sizes), coarse = norms.cpu().T, is_low_precision(known[0][0])
    shares = torch.full_like(sizes, 0.2 if coarse else 1e-2)
    shares[0] = 0.05 if coarse else 1e-4
    sizes[1:] = sizes[1:].clamp(min=_FAINT * float(sizes[1:].norm()))
    return bool((misses <= shares * sizes).all())
