"""Cutting a model's inputs into chunks of rows, and finding the parts of its output.

Inputs and outputs are tensors, alone or in tuples, lists and mutable mappings.
"""

from collections.abc import Iterator, MutableMapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.nest import map_tensors, walk

# A chunk holds about this many numbers, to bound memory, within these limits on its rows.
_CHUNK_NUMBERS = 2**20
_FEWEST_CHUNK_ROWS = 16
_MOST_CHUNK_ROWS = 4096


def is_leaf(node: Any) -> bool:
    """Whether an ensemble takes ``node`` whole, as it does dataclasses and immutable mappings.

    Saved ensembles know an output by its position among the leaves, so this rule must not change.
    """
    return not isinstance(node, tuple | list | MutableMapping)


def leaves(nest: Any) -> list[Any]:
    """List the leaves of an input or output, depth first. ``Link.leaf`` indexes this list."""
    return [leaf for _, leaf in walk(nest, is_leaf)]


def chunks(inputs: Any, width: int) -> Iterator[Any]:
    """Cut a model's inputs into runs of rows, given that each row yields ``width`` numbers.

    What is not made of tensors of one length, such as a graph, comes whole. No run has a single
    row unless ``inputs`` has, since ``squeeze()`` would then change the shape of a model's output.
    """
    parts = leaves(inputs)
    tensors = [part for part in parts if isinstance(part, Tensor) and part.ndim]
    plain = all(isinstance(part, Tensor | int | float | str | None) for part in parts)
    if not plain or len({len(tensor) for tensor in tensors}) != 1:
        yield inputs
        return
    rows = len(tensors[0])
    row_numbers = max(width, sum(tensor.shape[1:].numel() for tensor in tensors))
    chunk_rows = min(max(_CHUNK_NUMBERS // row_numbers, _FEWEST_CHUNK_ROWS), _MOST_CHUNK_ROWS)
    count = max(1, rows // chunk_rows)
    for index in range(count):
        run = slice(rows * index // count, rows * (index + 1) // count)
        yield map_tensors(partial(_take_rows, run), inputs, is_leaf)


def precision(*tensors: Tensor) -> float:
    """Return the relative difference that rounding explains, between two ways to one output."""
    return max(1e-4, *(4 * torch.finfo(tensor.dtype).eps for tensor in tensors))


def _take_rows(run: slice, tensor: Tensor) -> Tensor:
    return tensor[run] if tensor.ndim else tensor
