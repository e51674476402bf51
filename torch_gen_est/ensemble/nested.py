"""A model's inputs and outputs: tensors, alone or in tuples, lists and dicts."""

import copy
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor


def leaves(nest: Any) -> list[Any]:
    """Whatever is not a container, depth first."""
    if isinstance(nest, MutableMapping):
        nest = list(nest.values())
    if isinstance(nest, tuple | list):
        return [leaf for part in nest for leaf in leaves(part)]
    return [nest]


def rebuilt(nest: Any, values: Iterator[Any]) -> Any:
    """Containers of the same types as in ``nest``, with ``values`` for leaves."""
    if isinstance(nest, MutableMapping):
        mapping = copy.copy(nest)
        for key, part in nest.items():
            mapping[key] = rebuilt(part, values)
        return mapping
    if isinstance(nest, tuple | list):
        parts = [rebuilt(part, values) for part in nest]
        return type(nest)(*parts) if hasattr(nest, "_fields") else type(nest)(parts)
    return next(values)


def map_tensors(function: Callable[[Tensor], Tensor], nest: Any) -> Any:
    return rebuilt(nest, (function(v) if isinstance(v, Tensor) else v for v in leaves(nest)))


def chunks(nest: Any, width: int) -> Iterator[Any]:
    """Runs of rows of about a million numbers, at ``width`` or more to a row.

    What is not made of tensors of one length, such as a graph, comes whole. No run has a single
    row unless ``nest`` has, since ``squeeze()`` would then change the shape of a model's output.
    """
    tensors = [leaf for leaf in leaves(nest) if isinstance(leaf, Tensor) and leaf.ndim]
    plain = all(isinstance(v, Tensor | int | float | str | None) for v in leaves(nest))
    if not plain or len({len(tensor) for tensor in tensors}) != 1:
        yield nest
        return
    rows, width = len(tensors[0]), max(width, sum(t.shape[1:].numel() for t in tensors))
    count = max(1, rows // min(max(2**20 // width, 16), 4096))
    for index in range(count):
        run = slice(rows * index // count, rows * (index + 1) // count)
        parts = (v[run] if isinstance(v, Tensor) and v.ndim else v for v in leaves(nest))
        yield rebuilt(nest, parts)


def mean(outputs: Sequence[Any]) -> Any:
    """The mean of several models' outputs, leaf by leaf. Integers are put to the vote."""
    columns = zip(*map(leaves, outputs), strict=True)
    return rebuilt(outputs[0], map(_mean, columns))


def precision(*tensors: Tensor) -> float:
    """The relative difference that rounding explains, between two ways to compute one output."""
    return max(1e-4, *(4 * torch.finfo(tensor.dtype).eps for tensor in tensors))


def _mean(values: Sequence[Any]) -> Tensor | None:
    if all(value is None for value in values):
        return None
    if not all(isinstance(value, Tensor) for value in values):
        found = next(type(v).__name__ for v in values if not isinstance(v, Tensor))
        raise TypeError(
            f"The model returned a {found}, which cannot be averaged. Return tensors, alone or in "
            "tuples, lists and dicts; or call each of `ensemble.members` and combine the results."
        )
    stack = torch.stack(list(values))
    if stack.is_complex():
        return stack.mean(0)
    if not stack.is_floating_point():  # A tie goes to the earliest model.
        votes = torch.stack([(stack == value).sum(0) for value in values])
        return stack.gather(0, votes.argmax(0, keepdim=True))[0]
    average = stack.mean(0)
    for axis in {1, average.ndim - 1} if average.ndim > 1 else range(average.ndim):
        if average.shape[axis] > 1:  # Log-probabilities are known by their sum, and keep it.
            normalised = (stack.detach().logsumexp(axis + 1).abs() <= precision(stack)).all()
            average = torch.where(normalised, average.log_softmax(axis), average).to(stack.dtype)
    return average
