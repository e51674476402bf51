"""Averaging the outputs of several models, with one of them in memory at a time."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.nest import rebuild
from torch_gen_est.ensemble.predicting import is_leaf, leaves, precision


def mean(outputs: Iterable[Any]) -> Any:
    """Average several models' outputs, leaf by leaf. Integers are put to the vote."""
    means = None
    for output in outputs:
        if means is None:
            means = rebuild(output, lambda path, leaf: _Mean(), is_leaf)
        for index, each in enumerate(leaves(means)):
            each.add(leaves(output)[index])
        del output  # It would otherwise stay in memory while the next one is computed.
    return rebuild(means, lambda path, each: each.result(), is_leaf)


class _Mean:
    """Combines the values that the models give for one leaf of their output.

    Log-probabilities are normalised again. They are recognised by their exponentials, which sum to
    1 in every model. The classes may be on an output's second axis or on its last.
    """

    def __init__(self) -> None:
        self._total: Tensor | None = None
        self._count = 0
        self._normalised: dict[int, Tensor] = {}
        self._votes: list[Tensor] = []

    def add(self, value: Any) -> None:
        if value is None:
            return
        if not isinstance(value, Tensor):
            raise TypeError(
                f"The model returned a {type(value).__name__}, which cannot be averaged. Return "
                "tensors, alone or in tuples, lists and dicts; or call each of `ensemble.members` "
                "and combine the results."
            )
        if not (value.is_floating_point() or value.is_complex()):
            self._votes.append(value)
            return
        self._count, self._dtype = self._count + 1, value.dtype
        if self._total is None:
            self._total = value.to(torch.promote_types(value.dtype, torch.float32), copy=True)
        elif value.shape == self._total.shape:
            self._total += value
        else:
            raise RuntimeError("The members' outputs differ in shape, so they cannot be averaged.")
        for axis in {1, value.ndim - 1} if value.ndim > 1 else range(value.ndim):
            if value.shape[axis] > 1 and not value.is_complex():
                found = (value.detach().logsumexp(axis).abs() <= precision(value)).all()
                self._normalised[axis] = found & self._normalised.get(axis, found)

    def result(self) -> Tensor | None:
        if self._total is None:
            return _majority(torch.stack(self._votes)) if self._votes else None
        average = self._total.div_(self._count)
        for axis, normalised in self._normalised.items():
            average = average - average.logsumexp(axis, keepdim=True).where(normalised, 0)
        return average.to(self._dtype)


def _majority(stack: Tensor) -> Tensor:
    """Take each entry's commonest value in ``(models, ...)``. A tie goes to the earliest model."""
    votes = torch.stack([(stack == value).sum(0) for value in stack])
    return stack.gather(0, votes.argmax(0, keepdim=True))[0]
