"""Samples of the weights, which show cheaply whether they were changed."""

from collections.abc import Iterable

import torch
from torch import Tensor


def fingerprint(tensors: Iterable[Tensor]) -> Tensor:
    """A sample of some weights, to tell cheaply whether they were changed."""
    return torch.cat(samples(tensors)).nan_to_num_()


def samples(tensors: Iterable[Tensor]) -> list[Tensor]:
    """About 64 entries of each tensor. The stride is odd, so as not to stay in one column."""
    return [tensor.detach().reshape(-1)[:: (tensor.numel() // 64) | 1] for tensor in tensors]
