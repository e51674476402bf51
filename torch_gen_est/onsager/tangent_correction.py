"""The correction by tangents, which assumes little of the features but suits small data only."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import (
    Curvature,
    derivatives,
    gauss_newton_parts,
    parameter_jacobians,
)
from torch_gen_est.algorithms.tangents import Expansion, Tangents, operations, tangents_footprint
from torch_gen_est.base.devices import send
from torch_gen_est.onsager.correction import Observation, Shift
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.first_layer import FirstLayer
from torch_gen_est.onsager.sgd import relative_rate
from torch_gen_est.step.lending import Context

# Operations in one stretch of the tangents: the first take under a second on one core, and beyond
# the second folds are cheaper.
_MOST_OPERATIONS, _MOST_OPERATIONS_FOR_AUTO = 2 * 10**10, 6 * 10**8
# Tangents follow this many parameters above the first layer, as each adds a column for every row.
_MOST_UPPER_PARAMETERS = 2048


class TangentCorrection:
    """Feeds the steps to :class:`Tangents`, and the model's derivatives whenever they are due.

    Every rank holds all rows, and does the same work.

    Args:
        gram: (m, m) the inner products of the rows' features.
        upper_rates: The later parameters to follow; see :func:`upper_rates`.
    """

    # The tangents need no curvature from the steps, as they take their own of all rows.
    curvature_kinds: Sequence[Curvature] = ()

    def __init__(
        self, gram: Tensor, upper_rates: dict[int, float], first: FirstLayer, features: Features
    ) -> None:
        self._upper_rates, self._first, self._features = upper_rates, first, features
        self._tangents = Tangents(gram, first.layer.out_features)

    def catch_up(self, observations: Sequence[Observation], context: Context) -> None:
        """Follow these steps as one stretch, since the weights between them are gone."""
        for step in observations:
            self._take_new_rows(context)
            self._tangents.stretch.add(step.rule, step.ids, step.pre_gradient, step.weights)
        if self._tangents.due():
            self._take_new_rows(context)
            self._tangents.settle(self._expand(context))

    def add(self, observation: Observation, context: Context) -> None:
        self.catch_up([observation], context)

    def end_epoch(self) -> str | None:
        """Return None: the tangents' implicit steps are stable at any learning rate."""
        return None

    def shift(self, context: Context) -> Shift:
        self._take_new_rows(context)
        return Shift(self._tangents.correction(), outputs=self._tangents.upper_shift)

    def quantities(self) -> dict[str, Any]:
        """Return nothing, as tangents stand in for both the curvature and the Onsager matrices."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        return {"tangents": {**self._tangents.state_dict(), "upper_rates": self._upper_rates}}

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Restore the tangents, in a correction that was built with the saved matrix and rates."""
        self._tangents.load_state_dict(state["tangents"], same_optimizer)

    def _take_new_rows(self, context: Context) -> None:
        if len(self._first.scorer.rows) > len(self._tangents):
            self._tangents.extend(self._features.gram(context))

    def _expand(self, context: Context) -> Expansion:
        """Expand every row's loss to second order, at the user's current weights."""
        loss = self._first.loss
        with self._first.cut(context) as calls:
            prediction, target = self._first.read(torch.arange(len(self._tangents)))
            pre_activation = calls[-1].pre_activation
            _, curvatures = derivatives(loss, prediction, target, pre_activation, ["hessian"])
            jacobian, loss_hessian = gauss_newton_parts(loss, prediction, target, pre_activation)
            slopes = self._upper_slopes(loss.natural(prediction), like=jacobian)
        root = _square_root(loss_hessian)
        first = root @ jacobian
        return Expansion(
            first=first,
            upper=root @ slopes,
            remainder=curvatures["hessian"] - first.mT @ first,
            slopes=slopes,
            spread=pre_activation.detach().var(0).mean().sqrt(),
        )

    def _upper_slopes(self, outputs: Tensor, like: Tensor) -> Tensor:
        """Return ``Expansion.slopes``, with the dtype and first two sizes of ``like``."""
        parameters = [self._first.scorer.runner.parameters[index] for index in self._upper_rates]
        jacobians = parameter_jacobians(outputs, parameters)
        rates = self._upper_rates.values()
        scaled = [jacobian * rate**0.5 for jacobian, rate in zip(jacobians, rates, strict=True)]
        no_columns = like[..., :0]  # This gives the shape if no parameter is followed.
        return torch.cat([no_columns, *scaled], dim=2).to(like.dtype)


def tangents_size(first: FirstLayer, context: Context, optional: bool) -> int | None:
    """Return how many bytes tangents would take, or None if they would take too much time.

    With ``optional``, folds stand by, and the tangents may cost no more than those would.
    """
    rows, layer = len(first.scorer.rows), first.layer
    if rows < 2:
        return None
    with first.cut(context):
        outputs = first.read(torch.arange(2))[0][0].numel()
    most = _MOST_OPERATIONS_FOR_AUTO if optional else _MOST_OPERATIONS
    if operations(rows, layer.in_features, layer.out_features, outputs) > most:
        return None
    itemsize = layer.weight.element_size()
    return tangents_footprint(rows, layer.out_features, outputs, _MOST_UPPER_PARAMETERS, itemsize)


def upper_rates(first: FirstLayer) -> dict[int, float]:
    """Choose the later parameters that tangents follow: as many of the last ones as fit.

    Returns each one's learning rate over the first layer's, by its position among the parameters.
    """
    layer, runner = first.layer, first.scorer.runner
    rates = {}
    room = _MOST_UPPER_PARAMETERS
    for index, parameter in reversed(list(enumerate(runner.parameters))):
        rate = relative_rate(runner.optimizers[0], parameter, layer.weight)
        in_first_layer = parameter is layer.weight or parameter is layer.bias
        if rate and not in_first_layer and parameter.numel() <= room:
            rates[index] = rate
            room -= parameter.numel()
    return rates


def _square_root(matrices: Tensor) -> Tensor:
    """Return the square root of each symmetric matrix's non-negative part.

    The root is the symmetric one, because that can be averaged over time.
    """
    values, vectors = torch.linalg.eigh(matrices.cpu().double().nan_to_num(0.0, 0.0, 0.0))
    root = (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.mT
    return send(root.to(matrices.dtype), matrices.device)
