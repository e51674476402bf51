"""The backward pass of a copy, which must leave the gradients of the user's tensors alone."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor


class Backward:
    """Adds a loss's gradients to some parameters, and to no other tensor.

    Torch does that if it is given ``inputs``, but reentrant activation checkpointing forbids them.
    Searching a graph for that takes time, so it is done once for each number of parameters: a
    checkpointed part is not in the graph while it is frozen.
    """

    def __init__(self) -> None:
        self._is_reentrant: dict[int, bool] = {}

    def __call__(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        count = len(parameters)
        if count not in self._is_reentrant:
            names = (node.name() for node in _nodes(loss))
            self._is_reentrant[count] = "CheckpointFunctionBackward" in names
        if not self._is_reentrant[count]:
            loss.backward(inputs=parameters)
            return
        own = set(map(id, parameters))
        leaves = [node.variable for node in _nodes(loss) if hasattr(node, "variable")]
        others = [(leaf, leaf.grad) for leaf in leaves if id(leaf) not in own]
        try:
            for leaf, _ in others:
                leaf.grad = None
            loss.backward()
        finally:
            for leaf, gradient in others:
                leaf.grad = gradient


def _nodes(loss: Tensor) -> set[Any]:
    """Every node of the loss's graph."""
    found: set[Any] = set()
    waiting = [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found:
            found.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return found
